//! Whether there is room for a write, and how long a request waits for the origin to make some.

use std::time::Duration;

use hotplate_export::IoError;
use hotplate_flash::VolumeId;

use super::State;
use super::volume::VolumeState;
use crate::rescue::Stage;

/// Destage batches in a row that must achieve nothing before a waiting request fails.
const FAILURES_TO_GIVE_UP: u32 = 3;
/// How long a full flash may take nothing before only the origin is thought able to make room.
const RECLAIM_TIME: Duration = Duration::from_secs(5);

/// Ends a request's wait for the destager when the origin keeps failing. Nothing is lost by it:
/// the data stays dirty, and the destager goes on trying.
#[derive(Default)]
pub(crate) struct OriginWait {
    failed_batches_at_start: Option<u64>,
    /// Since when the flash has been full, with how many of the volume's frames persisted.
    starved: Option<(Duration, u64)>,
}

impl OriginWait {
    pub fn exhausted(&mut self, volume: &VolumeState) -> Option<IoError> {
        self.exhausted_after(volume, FAILURES_TO_GIVE_UP)
    }

    pub fn exhausted_after(&mut self, volume: &VolumeState, failures: u32) -> Option<IoError> {
        let setbacks = volume.write_back.setbacks();
        // An origin that has come back deserves one more try.
        let tried_since =
            setbacks.ever > *self.failed_batches_at_start.get_or_insert(setbacks.ever);
        setbacks
            .last_error
            .clone()
            .filter(|_| tried_since && setbacks.in_a_row >= failures)
    }

    /// For a wait that depends on the origin only when flash is full or gone.
    pub fn exhausted_persisting(&mut self, state: &State, id: VolumeId) -> Option<IoError> {
        let (volume, persisted_frames) =
            (&state.volumes[id], state.dram.writes(id).persisted_frames());
        // A busy flash is full again and again, and reclaim makes room by itself.
        let unchanged = self
            .starved
            .filter(|&(_, persisted)| persisted == persisted_frames);
        self.starved = Some(unchanged.unwrap_or((state.now, persisted_frames)))
            .filter(|_| state.store.is_starved());
        let needs_origin = !volume.rescue.has_flash()
            || (self.starved).is_some_and(|(since, _)| state.now - since >= RECLAIM_TIME);
        self.exhausted(volume).filter(|_| needs_origin)
    }
}

impl State {
    pub fn has_room_for_writes(&self, id: VolumeId) -> bool {
        let volume = &self.volumes[id];
        // Evicted blocks that have nowhere to go take the place of clean ones.
        let is_stranded = || {
            volume.rescue.stage() == Stage::WithoutFlash
                && (volume.write_back.setbacks().in_a_row > 0 || volume.origin_is_failing())
        };
        (self.dram.lengths(id).outgoing() < self.outgoing_limit() || is_stranded())
            && self.destageable_blocks(id) < self.dirty_allowance(id)
    }

    /// For a writer that has found no room. An error ends its wait.
    pub fn wait_for_room(&mut self, id: VolumeId, wait: &mut OriginWait) -> Option<IoError> {
        let dirty = self.destageable_blocks(id);
        if dirty > 0 {
            self.nudge_destager(id);
        }
        if dirty >= self.dirty_allowance(id) {
            wait.exhausted(&self.volumes[id])
        } else {
            wait.exhausted_persisting(self, id)
        }
    }
}
