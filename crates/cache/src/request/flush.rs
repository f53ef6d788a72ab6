//! A flush: of the writes in DRAM, and of those that went straight to the origin.

use std::pin::pin;

use futures::future::{Either, join, select};
use hotplate_export::IoError;

use crate::Volume;
use crate::origin::Watermark;

impl Volume {
    /// Invariant 2.
    pub(crate) async fn flush(&self) -> Result<(), IoError> {
        let (persisted, flushed) = join(self.persist(None), self.flush_origin()).await;
        persisted.and(flushed)
    }

    /// The same for a client, who need not wait for direct writes that are flushed before their answer.
    pub(crate) async fn flush_acknowledged(&self) -> Result<(), IoError> {
        match self.live.origin.owes_clients() {
            true => self.flush().await,
            false => self.persist(None).await,
        }
    }

    /// Makes durable the acknowledged writes that went straight to the origin: there, or on flash
    /// if the origin fails or stalls and the volume writes back.
    pub(crate) async fn flush_origin(&self) -> Result<(), IoError> {
        let origin = &self.live.origin;
        let Some(owed) = origin.owed() else {
            return Ok(());
        };
        let (mut flush, mut adopt) = (pin!(self.flush_through(owed)), pin!(self.adopt(owed)));
        let in_time = match origin.pulse.is_stalled() {
            true => None,
            false => self.unless_origin_stalls(&mut flush).await,
        };
        let flushed = match in_time {
            Some(flushed) => flushed,
            None => match select(&mut flush, &mut adopt).await {
                Either::Left((flushed, _)) => flushed,
                Either::Right((true, _)) => return Ok(()),
                Either::Right((false, _)) => return flush.await,
            },
        };
        if flushed.is_err() && adopt.await {
            return Ok(());
        }
        flushed
    }

    async fn flush_through(&self, mark: Watermark) -> Result<(), IoError> {
        // Not in the task below, or those who give up on a hung origin would leave one each.
        let Some(turn) = self.live.origin.turn_to_flush(mark).await else {
            return Ok(());
        };
        // If the caller gave up, a failure of this flush must still be noted.
        let live = self.live.clone();
        let flush = async move { live.origin.flush(turn).await };
        self.engine
            .runtime
            .to_the_end(flush)
            .await
            .ok_or(IoError::Closed)?
    }
}
