//! Where inline commits go, which are one write each: their blocks, and behind those their record.
//!
//! A *track* is a chunk of one volume, divided into *lanes* that take turns. Each commit overwrites
//! the last record of its lane, so no space is lost.
//!
//! - Each inline record has all that the earlier ones had. With two in flight, the two that were
//!   durable last are still whole in the other lanes.
//! - A track is used only while the ring's last record names it, and is durable.
//! - Its chunk stays pinned until a record in the ring is durable that does not name it.

use std::ops::Range;

use crate::format::geometry::Geometry;
use crate::format::record::MAX_TRACKS;
use crate::units::{ChunkId, Slot, VolumeId};

const LANES: usize = 4;
pub(super) const MAX_IN_FLIGHT: usize = 2;
pub const MAX_INLINE_BLOCKS: usize = 8;
/// With fewer small commits between two ticks, naming tracks would cost more than it saves.
const BUSY_COMMITS: u32 = 4;
/// A track that has not been used for this long makes way for another volume's.
const IDLE_TICKS: u64 = 10;

struct Track {
    volume: VolumeId,
    chunk: ChunkId,
    /// The slots that are left of each lane.
    lanes: [Range<u32>; LANES],
    turn: usize,
    /// The tick at which it was last used.
    used_at: u64,
    is_named: bool,
    is_retired: bool,
}

#[derive(Default)]
pub(super) struct Lanes {
    tracks: Vec<Track>,
    /// Since the last tick, and between the two before.
    small_commits: [u32; 2],
    ticks: u64,
    /// Records name no track for now.
    is_paused: bool,
}

impl Lanes {
    /// The first of `blocks` slots for an inline commit, with room for its record behind them.
    pub fn offer(&mut self, volume: VolumeId, blocks: usize) -> Option<Slot> {
        let track = self.track_of(volume).filter(|track| track.is_named)?;
        let lane = &track.lanes[track.turn];
        track.is_retired = lane.len() <= blocks;
        (!track.is_retired).then_some(Slot(lane.start))
    }

    /// So many of the slots that were offered have been taken.
    pub fn advance(&mut self, volume: VolumeId, blocks: usize) {
        let (now, track) = (
            self.ticks,
            self.track_of(volume).expect("it has made an offer"),
        );
        track.used_at = now;
        track.lanes[track.turn].start += blocks as u32;
        track.turn = (track.turn + 1) % LANES;
    }

    pub fn note_small_commit(&mut self) {
        self.small_commits[0] += 1;
    }

    pub fn tick(&mut self) {
        (self.small_commits, self.ticks) = ([0, self.small_commits[0]], self.ticks + 1);
    }

    /// Whether a new track for the volume would be used, if there may be `most`.
    pub fn wants_track(&mut self, volume: VolumeId, most: usize, geometry: &Geometry) -> bool {
        if !self.is_busy()
            || (geometry.chunk_slots() as usize) < 2 * LANES
            || self.track_of(volume).is_some()
        {
            return false;
        }
        let mut live = Vec::from_iter(self.tracks.iter_mut().filter(|track| !track.is_retired));
        if live.len() < most.min(MAX_TRACKS) {
            return true;
        }
        let idle = live
            .iter_mut()
            .find(|track| self.ticks - track.used_at >= IDLE_TICKS);
        idle.map(|track| track.is_retired = true).is_some()
    }

    pub fn add_track(&mut self, volume: VolumeId, chunk: ChunkId, geometry: &Geometry) {
        let (first, len) = (
            geometry.first_slot(chunk).0,
            geometry.chunk_slots() / LANES as u32,
        );
        let lanes = std::array::from_fn(|n| first + n as u32 * len..first + (n as u32 + 1) * len);
        self.tracks.push(Track {
            volume,
            chunk,
            lanes,
            turn: 0,
            used_at: self.ticks,
            is_named: false,
            is_retired: false,
        });
    }

    /// For the ring's next record: the chunks that it names, and those to unpin once it is durable.
    pub fn turn_over(&mut self) -> (Vec<ChunkId>, Vec<ChunkId>) {
        let retired = self.tracks.extract_if(.., |track| track.is_retired);
        let (unpinned, is_busy) = (retired.map(|track| track.chunk).collect(), self.is_busy());
        self.tracks
            .iter_mut()
            .for_each(|track| track.is_named = is_busy && !self.is_paused);
        let named = self.tracks.iter().filter(|track| track.is_named);
        (named.map(|track| track.chunk).collect(), unpinned)
    }

    /// No commit is inline before the ring's next record; with `pauses`, nor before the next call.
    pub fn suspend(&mut self, pauses: bool) {
        self.is_paused = pauses;
        self.tracks
            .iter_mut()
            .for_each(|track| track.is_named = false);
    }

    /// Says whether a record in the ring is needed to let go of any.
    pub fn retire(&mut self, is_meant: impl Fn(VolumeId) -> bool) -> bool {
        (self.tracks.iter_mut()).for_each(|track| track.is_retired |= is_meant(track.volume));
        self.tracks.iter().any(|track| track.is_retired)
    }

    fn is_busy(&self) -> bool {
        self.small_commits
            .iter()
            .any(|&count| count >= BUSY_COMMITS)
    }

    fn track_of(&mut self, volume: VolumeId) -> Option<&mut Track> {
        (self.tracks.iter_mut()).find(|track| track.volume == volume && !track.is_retired)
    }
}
