//! A second copy of the log's metadata and dirty data, at the same offsets on another device.
//!
//! While the mirror is current, nothing is acknowledged as durable before both copies have it.
//! When it is lost, that is recorded on the flash and in the ledger before anything more is.

mod pairing;
mod resync;
pub(crate) mod watch;

use std::sync::Arc;

use futures::future::join;

pub(crate) use self::pairing::Candidate;
use crate::engine::Engine;
use crate::flash::media::{Media, Write};
use crate::state::State;
use crate::{Error, IoError, MirrorOptions, MirrorState, MirrorStatus, OnMirrorLoss};

pub(crate) struct Mirror {
    pub options: MirrorOptions,
    pub state: MirrorState,
    /// Why it is not current.
    pub problem: Option<String>,
}

impl State {
    pub fn mirror_is_current(&self) -> bool {
        self.mirror
            .as_ref()
            .is_some_and(|mirror| mirror.state == MirrorState::Current)
    }

    /// Whether volumes in write-back must write through for now.
    pub fn lacks_mirror(&self) -> bool {
        let writes_through = |mirror: &Mirror| mirror.options.on_loss == OnMirrorLoss::WriteThrough;
        self.mirror.as_ref().is_some_and(writes_through) && !self.mirror_is_current()
    }

    pub fn mirror_status(&self) -> Option<MirrorStatus> {
        let mirror = self.mirror.as_ref()?;
        Some(MirrorStatus {
            device: mirror.options.source.name(),
            state: mirror.state,
            problem: mirror.problem.clone(),
        })
    }

    fn set_mirror_state(&mut self, state: MirrorState, problem: Option<String>) {
        let is_ours = |mirror: &&mut Mirror| mirror.state != MirrorState::TakenOver;
        let Some(mirror) = self.mirror.as_mut().filter(is_ours) else {
            return;
        };
        let name = mirror.options.source.name();
        match (&problem, mirror.options.on_loss) {
            (None, _) if mirror.problem.is_some() && state == MirrorState::Current => {
                tracing::warn!("mirror {name} is current again")
            }
            (Some(problem), _) if mirror.problem.is_some() && mirror.state == state => {
                tracing::debug!("mirror {name}: {problem}")
            }
            (Some(problem), OnMirrorLoss::WriteThrough) => tracing::error!(
                "mirror {name} is lost, so volumes drain and write through until you mend or \
                 replace it: {problem}"
            ),
            (Some(problem), OnMirrorLoss::Unmirrored) => {
                tracing::error!(
                    "mirror {name} is lost, so dirty data has one copy until you mend or \
                     replace it: {problem}"
                )
            }
            (None, _) => {}
        }
        mirror.state = state;
        if state != MirrorState::Syncing {
            mirror.problem = problem;
        }
        let lacks_mirror = self.lacks_mirror();
        for id in self.volumes.ids() {
            if std::mem::replace(&mut self.volumes[id].lacks_mirror, lacks_mirror) != lacks_mirror {
                self.nudge_destager(id);
            }
        }
    }

    /// Stops using `lost`, unless another connection has taken its place already.
    pub fn lose_mirror(&mut self, lost: &Arc<Media>, problem: &dyn std::fmt::Display) {
        let Some(media) = self.media().filter(|media| {
            media
                .mirror()
                .is_some_and(|mirror| Arc::ptr_eq(&mirror, lost))
        }) else {
            return;
        };
        media.set_mirror(None);
        self.mirror_loss_unrecorded |= self.mirror_is_current();
        self.set_mirror_state(MirrorState::Lost, Some(problem.to_string()));
    }
}

impl Engine {
    /// Makes `writes` durable on the flash, and those of them that are `mirrored` on the mirror.
    pub async fn write_log(
        self: &Arc<Self>,
        media: &Media,
        writes: Vec<Write>,
        mirrored: impl FnOnce() -> Vec<Write>,
    ) -> Result<(), Error> {
        let own = self.write_flash(|| media.write_durably(writes.clone()));
        match media.mirror() {
            None => own.await?,
            Some(mirror) => {
                let (own, copied) = join(own, mirror.write_durably(mirrored())).await;
                self.check_mirror(&mirror, copied);
                own?;
            }
        }
        self.record_mirror_loss().await
    }

    /// Gives the mirror up on an error. A retry would only keep clients waiting.
    pub fn check_mirror<T>(
        self: &Arc<Self>,
        mirror: &Arc<Media>,
        result: Result<T, IoError>,
    ) -> Option<T> {
        result
            .inspect_err(|error| self.with(|state| state.lose_mirror(mirror, error)))
            .ok()
    }

    async fn record_mirror_loss(self: &Arc<Self>) -> Result<(), Error> {
        let configured = self.has_mirror && self.with(|state| state.mirror_loss_unrecorded);
        if configured {
            self.save_superblock(|_| {}).await
        } else {
            Ok(())
        }
    }
}
