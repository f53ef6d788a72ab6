//! A second copy of the log's metadata and dirty data, at the same offsets on another device.
//!
//! While the mirror is current, nothing is acknowledged as durable before both copies have it.
//! When it is lost, that is recorded on the flash and in the ledger before anything more is.
//!
//! The copy that takes every write and every read *leads*. That is the flash, unless it has failed
//! or is being filled, and the mirror has taken its place.

mod lead;
mod pairing;
mod resync;
pub(crate) mod watch;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::pairing::Candidate;
use crate::engine::Engine;
use crate::flash::media::{Media, PATIENCE};
use crate::state::State;
use crate::units::ChunkId;
use crate::{Error, MirrorOptions, MirrorState, MirrorStatus, OnMirrorLoss};
use hotplate_device::DeviceError;
use hotplate_export::IoError;

/// A mirror's source gives up first, and says why.
const FOLLOWER_PATIENCE: Duration = PATIENCE.saturating_add(Duration::from_secs(1));

pub(crate) struct Mirror {
    pub options: MirrorOptions,
    /// Of the copy that does not lead.
    pub state: MirrorState,
    /// Why it is not current.
    pub problem: Option<String>,
    pub leads: bool,
    /// Chunks with dirty blocks that could not be read when it was filled.
    uncopied: VecDeque<ChunkId>,
    /// How often the lead has changed since a write to the log last succeeded.
    switches: u32,
}

impl Mirror {
    pub fn new(options: MirrorOptions, leads: bool) -> Self {
        Self {
            options,
            state: MirrorState::Lost,
            problem: None,
            leads,
            uncopied: VecDeque::new(),
            switches: 0,
        }
    }
}

/// What the superblocks and the ledger have yet to be told, while `mirror_loss_unrecorded`.
#[derive(Default)]
pub(crate) struct Unrecorded {
    /// Counts the changes, so that one that comes while another is being recorded is not missed.
    changes: u64,
    pub is_take_over: bool,
    /// Recovery may have needed the mirror, which a new mark would make stale. So that mark
    /// waits for the checkpoint that makes the lead whole, and is saved together with it.
    pub awaits_checkpoint: bool,
    /// The mirror that was lost has every write that has been acknowledged.
    mirror_was_current: bool,
}

impl State {
    /// Has a new mark recorded before anything more is promised.
    pub fn note_changed_copies(&mut self, is_take_over: bool) {
        self.mirror_loss_unrecorded = true;
        self.unrecorded.changes += 1;
        self.unrecorded.is_take_over |= is_take_over;
        self.unrecorded.mirror_was_current = false;
    }

    pub fn unrecorded_change(&self) -> Option<u64> {
        self.mirror_loss_unrecorded
            .then_some(self.unrecorded.changes)
    }

    pub fn mirror_leads(&self) -> bool {
        self.mirror.as_ref().is_some_and(|mirror| mirror.leads)
    }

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

    /// A bad dirty block is not given up while a mirror that may have it is away.
    pub fn check_mirror_was_asked(&mut self) -> Result<(), IoError> {
        let away = self
            .mirror
            .as_ref()
            .filter(|m| m.state == MirrorState::Lost && !m.leads);
        let away = away.map(|mirror| mirror.options.source.name());
        let Some((mirror, log)) = away.zip(self.working_log()) else {
            return Ok(());
        };
        let why = format!(
            "a dirty block fails its checksum, and mirror {mirror} is away; bring that back, or \
             put a blank one in its place"
        );
        Err(IoError::Device(hotplate_device::DeviceError::new(
            "reading",
            &log.media.monitor.name,
            std::io::Error::new(std::io::ErrorKind::NotConnected, why),
        )))
    }

    pub fn mirror_status(&self) -> Option<MirrorStatus> {
        let mirror = self.mirror.as_ref()?;
        Some(MirrorStatus {
            device: mirror.options.source.name(),
            state: mirror.state,
            leads: mirror.leads,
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
            (Some(problem), _) if mirror.leads => {
                tracing::warn!("the cache runs on mirror {name} alone: {problem}")
            }
            _ if mirror.leads => {}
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
        if self.mirror_is_current() && self.working_log().is_some() {
            self.note_changed_copies(false);
            self.unrecorded.mirror_was_current = true;
        }
        self.set_mirror_state(MirrorState::Lost, Some(problem.to_string()));
    }

    /// With the flash given up. A mirror that was being filled may still have blocks to rescue.
    pub fn give_up_mirror_too(&mut self) {
        if let Some(mirror) = self
            .mirror
            .as_mut()
            .filter(|m| m.state != MirrorState::TakenOver)
        {
            let problem = "the flash has failed, and the mirror could not take its place";
            (mirror.state, mirror.leads) = (MirrorState::Lost, false);
            mirror.problem = Some(problem.into());
        }
    }
}

impl Engine {
    /// Gives the mirror up on an error. A retry would only keep clients waiting.
    pub async fn on_mirror<T>(
        self: &Arc<Self>,
        mirror: &Arc<Media>,
        work: impl Future<Output = Result<T, DeviceError>>,
    ) -> Option<T> {
        let result = self.bounded(mirror, work).await;
        let lose = |error: &DeviceError| self.with(|state| state.lose_mirror(mirror, error));
        result.inspect_err(lose).ok()
    }

    /// For work on a copy that can be done without.
    pub async fn bounded<T, E: From<DeviceError>>(
        &self,
        copy: &Media,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let result = self.within(FOLLOWER_PATIENCE, work).await;
        result.unwrap_or_else(|| Err(copy.no_answer("reaching").into()))
    }

    async fn record_changed_copies(self: &Arc<Self>) -> Result<(), Error> {
        if self.with(|state| state.mirror_loss_unrecorded && !state.unrecorded.awaits_checkpoint) {
            self.save_superblock(|_| {}).await?;
        }
        Ok(())
    }
}
