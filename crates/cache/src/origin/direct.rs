//! Clients' writes, zeroings and discards that go straight to the origin.
//!
//! Each takes its place in the queue at its first poll, and must be run to its end.

use std::ops::Range;

use bytes::Bytes;
use hotplate_device::total_len;
use hotplate_export::IoError;
use tokio::sync::RwLockReadGuard;

use super::erasure::DirectErasure;
use super::{HeldData, MAX_HELD_BYTES, Origin};

/// A longer zeroing is flushed before it is acknowledged, since the cache could not adopt it.
pub(crate) const MAX_HELD_ZEROING: u64 = 4 << 20;

/// A place in the queue of changes in flight.
struct InFlight<'a>(&'a Origin, u64);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.unflushed.lock().leave(self.1);
        self.0.landed.notify_waiters();
    }
}

impl Origin {
    /// A write of which the cache has no dirty copy.
    pub async fn write_direct(&self, offset: u64, data: Vec<Bytes>) -> Result<(), IoError> {
        let _admitted = self.admit(offset..offset + total_len(&data)).await?;
        let result = self.write(offset, data.clone()).await;
        // A slice keeps its whole block alive.
        let cost = self.block_size.bytes() as u64;
        let (mut unflushed, mut start) = (self.unflushed.lock(), offset);
        for piece in data {
            let range = start..start + piece.len() as u64;
            let contents = result.is_ok().then_some(HeldData::Data(start, piece));
            start = range.end;
            unflushed.record(range, cost, contents);
        }
        result
    }

    /// False if the origin has declined. What is not held is durable on return, as is any change
    /// that `must_flush`. A discard is never held, since what it leaves could not be written again.
    pub async fn erase_direct(
        &self,
        range: Range<u64>,
        how: DirectErasure,
        must_flush: bool,
    ) -> Result<bool, IoError> {
        let (attempt, len) = (self.begin_attempt(), range.end - range.start);
        let admitted = self.admit(range.clone()).await?;
        let result = self.erase(range.clone(), how).await;
        if how == DirectErasure::Discard && matches!(result, Ok(false)) {
            return result;
        }
        let held = how
            .zeroing()
            .filter(|_| matches!(result, Ok(true)) && !must_flush && len <= MAX_HELD_ZEROING);
        let cost = held.map_or(self.block_size.bytes() as u64, |_| len);
        let contents = held.map(HeldData::Zeroes);
        let mark = self.unflushed.lock().record(range.clone(), cost, contents);
        drop(admitted);
        if held.is_some() || !matches!(result, Ok(true)) {
            return result;
        }
        let turn = self.turn_to_flush(mark).await;
        self.check(attempt)?;
        if let Some(turn) = turn {
            self.flush(turn).await?;
        }
        Ok(true)
    }

    async fn admit(
        &self,
        range: Range<u64>,
    ) -> Result<(RwLockReadGuard<'_, ()>, InFlight<'_>), IoError> {
        let place = InFlight(self, self.unflushed.lock().begin(range.clone()));
        self.wait_for_changes_before(place.1, &range).await;
        while self.unflushed.lock().cost() >= MAX_HELD_BYTES {
            self.flush_direct().await?;
        }
        self.settle_doubt().await?;
        Ok((self.writing.read().await, place))
    }
}
