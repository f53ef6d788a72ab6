//! Looks at the mirror every second: reconnects to a lost one, notices a take-over, and has
//! blocks that were bad on one copy written again to both.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Candidate;
use crate::engine::Engine;

use crate::state::State;
use crate::state::log::Rewrite;
use crate::{Error, MirrorOptions, MirrorState};

const INTERVAL: Duration = Duration::from_secs(1);

pub(crate) async fn run(engine: Arc<Engine>) {
    loop {
        engine.runtime.sleep(INTERVAL).await;
        if engine.with(|state| state.stopping) {
            return;
        }
        engine.look_at_mirror().await;
        let _ = engine.record_mirror_loss().await;
    }
}

impl Engine {
    pub async fn look_at_mirror(self: &Arc<Self>) {
        let Some(options) = self.with(|state| Some(state.mirror.as_ref()?.options.clone())) else {
            return;
        };
        if let Err(error) = self.tend_mirror(&options).await {
            self.with(|state| state.mirror_failed(&error));
        }
    }

    async fn tend_mirror(self: &Arc<Self>, options: &MirrorOptions) -> Result<(), Error> {
        let (Some(media), working) =
            self.with(|state| (state.media(), state.working_log().is_some()))
        else {
            return Ok(());
        };
        self.with(State::rewrite_mended);
        let Some(own) = self.superblocks.lock().await.own.clone() else {
            return Ok(());
        };
        let Some(mirror) = media.mirror() else {
            let candidate = Candidate::connect(options).await?;
            candidate.check(&own)?;
            return if working {
                self.resync(candidate).await
            } else {
                Ok(())
            };
        };
        // Not while they are being written, when one copy is allowed to be torn.
        let _turn = self.superblocks.lock().await;
        let candidate = Candidate::read(mirror.device().clone()).await?;
        candidate.check(&own)?;
        candidate
            .twin(&own)
            .map(drop)
            .ok_or_else(|| Error::refused("it has been erased", "find out what else writes to it"))
    }
}

impl State {
    pub fn mirror_failed(&mut self, error: &Error) {
        match self.media().and_then(|media| media.mirror()) {
            _ if matches!(error, Error::Superseded { .. }) => self.fence(error),
            Some(mirror) => self.lose_mirror(&mirror, error),
            None => self.set_mirror_state(MirrorState::Lost, Some(error.to_string())),
        }
    }

    /// Another server has the cache now: ends every request, and starts nothing more.
    fn fence(&mut self, why: &Error) {
        tracing::error!("no longer serving: {why}");
        self.stopping = true;
        if let Some(mirror) = &mut self.mirror {
            (mirror.state, mirror.problem) = (MirrorState::TakenOver, Some(why.to_string()));
        }
        if let Some(log) = &mut self.log {
            log.failure = Some(crate::IoError::Closed);
            // What is under way must not go on to write over the new owner's copy.
            log.media.set_mirror(None);
        }
        for id in self.volumes.ids() {
            let volume = &mut self.volumes[id];
            if let Some(served) = &volume.served {
                served.closed.store(true, Relaxed);
                served.detached.store(true, Relaxed);
            }
            volume.waiters.wake();
        }
        self.flash_waiters.wake();
    }

    fn rewrite_mended(&mut self) {
        // Reclaim's reserve is not for this. The blocks will be found again.
        let has_room = self.chunks.free_count() >= self.free_chunks_wanted();
        let Some(log) = self.working_log() else {
            return;
        };
        let mended = log.media.take_mended();
        if has_room && !mended.is_empty() {
            log.mended_blocks += mended.len() as u64;
            log.rewrites.extend(
                mended
                    .into_iter()
                    .map(|(from, data)| Rewrite { from, data }),
            );
            self.start_commit();
        }
    }
}
