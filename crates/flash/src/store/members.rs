//! Members that come, leave and fail, and emptying the chunks that are to be given up.

use super::journal::Ticket;
use crate::drives::Drives;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hotplate_device::{DeviceError, Health};
use serde::{Deserialize, Serialize};

use super::Store;
use super::chunk::Phase;
use super::chunks::Ground;
use super::jobs::StoreJob;
use super::tally::Tally;
use super::zones::{Access, Zone};
use crate::drive::Drive;
use crate::format::checkpoint::segments;
use crate::format::geometry::SEGMENT_CHUNKS;
use crate::format::placement::{Member, MemberId, MemberState, Placement};
use crate::media::Media;
use crate::units::{ChunkId, Slot, VolumeId};

/// How many chunks are looked at in one hold of the lock.
const SEARCH_STEP: usize = 16 << 10;
/// Dirty blocks move only while all of them would fill at most this much of what is open.
const MOST_DIRTY_PERCENT: u64 = 78;
/// A block that is given up keeps a slot, which says so, until it is overwritten.
const MOST_LOST_PERCENT: u64 = 50;

/// One device of the cache. The field names are public, as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub device: String,
    pub state: MemberState,
    /// The cache would go on with the other devices if this one failed.
    pub expendable: bool,
    /// As much of the device as the cache has taken.
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub dirty_bytes: u64,
    /// Dirty data on it that cannot be read.
    pub lost_bytes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub health: Health,
}

/// What reclaim does for it.
impl Store {
    pub fn is_evacuating(&self) -> bool {
        self.evacuation.next.is_some()
    }

    /// Otherwise they must be destaged where they are.
    pub fn may_move_dirty_blocks(&self) -> bool {
        let dirty = self.table.dirty_blocks() - self.table.leaving_dirty_blocks().lost;
        dirty * 100 <= self.table.capacity() * MOST_DIRTY_PERCENT
    }

    /// The next chunk that is to be given up, as a victim.
    pub fn take_evacuee(&mut self) -> Option<(VolumeId, ChunkId, Ground)> {
        let may_move_dirty = self.may_move_dirty_blocks();
        for _ in 0..SEARCH_STEP {
            let (from, chunks) = (self.evacuation.next.take()?, &mut self.table.chunks);
            let rest = |zone: &Zone| (zone.chunks.start.max(from)..zone.unused).next();
            let id = ChunkId(chunks.zones.with(Access::Barred).find_map(rest)?);
            self.evacuation.next = Some(id.0 + 1);
            let chunk = chunks.get(id);
            let is_worth_trying = !chunk.is_stranded
                || self.evacuation.tries_again
                || self.evacuation.abandoned.contains(&id.0);
            // Only reading them shows that they are lost, and so need no room.
            let may_be_read = may_move_dirty || self.evacuation.tries_again;
            if chunk.phase == Phase::Closed
                && chunk.is_idle()
                && !chunks.holdings[chunk.volume].is_being_emptied
                && (chunk.tally.dirty == 0 || (may_be_read && is_worth_trying))
            {
                chunks.close(id, Phase::Reclaiming);
                let has_failed = self.has_failed_under(self.table.geometry().first_slot(id));
                return Some((
                    chunk.volume,
                    id,
                    if has_failed {
                        Ground::Failed
                    } else {
                        Ground::Vacated
                    },
                ));
            }
        }
        None
    }

    /// A dirty slot has been read. Says whether it may move. Otherwise it is for the destager.
    pub fn note_readable(&mut self, slot: Slot) -> bool {
        let chunk = self.table.geometry().chunk_of(slot);
        if !self.is_barred(chunk) {
            return true;
        }
        self.table
            .chunks
            .update(chunk, |chunk| chunk.is_stranded = false);
        self.may_move_dirty_blocks()
    }

    /// A dirty slot could not be read. Says whether it is to be given up as lost. Otherwise it
    /// stays where it is, in case its device comes back.
    pub fn note_unreadable(&mut self, slot: Slot) -> bool {
        let chunk = self.table.geometry().chunk_of(slot);
        if self.is_barred(chunk) {
            self.table
                .chunks
                .update(chunk, |chunk| chunk.is_stranded = true);
        }
        self.evacuation.abandoned.contains(&chunk.0)
    }

    /// The room for the policies' history in a checkpoint.
    pub fn history_bytes(&self) -> u64 {
        let drives = self.copies.lead().map(|lead| lead.drives());
        let rooms = drives
            .iter()
            .flat_map(|drives| drives.written())
            .map(|(member, _)| member.history_bytes());
        rooms.max().unwrap_or(0)
    }

    pub fn members(&self) -> Vec<MemberStatus> {
        let Some(drives) = self.copies.lead().map(|lead| lead.drives()) else {
            return Vec::new();
        };
        let (plan, bytes) = (drives.plan(), |blocks| {
            drives.geometry.block_size.bytes_of(blocks)
        });
        let status = |(member, drive): (&Member, &Arc<Drive>)| {
            let tally = self.tally_on(&drives.placement, member.id);
            let taken = drives.placement.end_of(&drives.geometry, member.id);
            MemberStatus {
                device: member.name.clone(),
                state: if self.is_working() {
                    member.state
                } else {
                    MemberState::Failed
                },
                expendable: drives.can_spare(member.id)
                    && drives.placement.spans.iter().all(|span| {
                        span.tables.iter().any(|table| {
                            table.member != member.id
                                && drives.placement.member(table.member).is_working()
                        })
                    }),
                size_bytes: if plan.has_grown(member.id) {
                    taken
                } else {
                    drive.size.max(taken)
                },
                used_bytes: bytes(tally.live),
                dirty_bytes: bytes(tally.dirty),
                lost_bytes: bytes(tally.lost),
                read_bytes: drive.monitor.read_bytes.load(Relaxed),
                written_bytes: drive.monitor.written_bytes.load(Relaxed),
                health: drive.monitor.health(),
            }
        };
        drives.iter().map(status).collect()
    }
}

/// What the driver does.
impl Store {
    /// Whether another member works, and checkpoints would have a place for every chunk in use.
    pub(crate) fn can_spare(&self, drives: &Drives, id: MemberId) -> bool {
        self.has_tables_on(&drives.placement, |member| {
            member.id != id && member.is_written()
        }) && drives.can_spare(id)
    }

    fn has_tables_on(&self, placement: &Placement, counts: impl Fn(&Member) -> bool) -> bool {
        placement.spans.iter().all(|span| {
            let mut zones = self.table.chunks.zones.within(&span.chunks);
            span.tables
                .iter()
                .any(|table| counts(placement.member(table.member)))
                || zones.all(|zone| zone.used().is_empty())
        })
    }

    /// False if `lead` cannot go on without the member.
    pub(crate) fn fail_member(
        &mut self,
        lead: &Arc<Media>,
        id: MemberId,
        error: &DeviceError,
    ) -> bool {
        let drives = lead.drives();
        let Some((member, _)) = drives
            .iter()
            .find(|(member, _)| member.id == id && member.is_written())
        else {
            return true;
        };
        if !self.is_working()
            || !self.copies.is_lead(lead)
            || !self.can_spare(&drives, id)
            || !lead.take_out(id, MemberState::Failed)
        {
            return false;
        }
        tracing::error!(
            "giving up flash {}, to go on with the others: {error}",
            member.name
        );
        self.counters.failed_members += 1;
        self.copies.note_lost_member();
        self.follow_members();
        true
    }

    /// Bars the chunks of the lead's members that do not work, and has the reshaping job look.
    pub(crate) fn follow_members(&mut self) {
        let Ok(drives) = self.copies.working_lead().map(|lead| lead.drives()) else {
            return;
        };
        for span in &drives.placement.spans {
            if !drives.placement.member(span.member).is_working() {
                self.bar(&span.chunks);
            }
        }
        self.copies.follow_placement();
        self.retire_tracks(|_| true);
        (self.evacuation.has_news, self.evacuation.is_retry_due) = (true, true);
        self.start(StoreJob::Reshape);
        self.waiters.wake();
    }

    /// Whether the reshaping job should look again.
    pub(crate) fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.evacuation.has_news) || !self.is_working() || self.is_stopping
    }

    /// False if there is news for it.
    pub(crate) fn end_reshaping(&mut self) -> bool {
        let is_done = !self.take_news() || !self.is_working() || self.is_stopping;
        if is_done {
            self.end(StoreJob::Reshape);
        }
        is_done
    }

    pub(crate) fn note_goodbye(&mut self, id: MemberId) {
        self.evacuation.gone.push(id);
        self.waiters.wake();
    }

    pub(crate) fn has_left(&self, id: MemberId) -> bool {
        self.evacuation.gone.contains(&id)
    }

    pub(crate) fn bar(&mut self, chunks: &Range<u32>) {
        self.table.chunks.bar(chunks);
        self.retire_tracks(|_| true);
    }

    /// False, with nothing given up, if the other chunks could not remember so many lost blocks.
    pub(crate) fn abandon(&mut self, chunks: &[Range<u32>]) -> bool {
        let lost: u64 = self
            .table
            .chunks
            .zones
            .iter()
            .map(|zone| zone.tally.lost)
            .sum();
        let has_room = lost * 100 <= self.table.capacity() * MOST_LOST_PERCENT;
        if has_room {
            self.evacuation.abandoned.extend(chunks.iter().cloned());
            self.follow_members();
        }
        has_room
    }

    /// Has reclaim go on emptying what is barred.
    pub(crate) fn evacuate(&mut self, tries_again: bool) {
        let evacuation = &mut self.evacuation;
        evacuation.is_retry_due |= tries_again;
        if evacuation.next.is_none() {
            evacuation.next = Some(0);
            evacuation.tries_again = std::mem::take(&mut evacuation.is_retry_due);
        }
        self.start(StoreJob::Reclaim);
    }

    pub(crate) fn is_empty(&self, chunks: &Range<u32>) -> bool {
        self.table.chunks.zones.within(chunks).all(Zone::is_empty)
    }

    /// How many blocks the chunks hold, if none of those can be read.
    pub(crate) fn stranded_in(&self, chunks: &[Range<u32>]) -> Option<u64> {
        let zones = chunks
            .iter()
            .flat_map(|chunks| self.table.chunks.zones.within(chunks));
        let tally: Tally<u64> = zones.map(|zone| zone.tally).sum();
        (tally.live > 0
            && tally.lost == tally.live
            && self.evacuation.next.is_none()
            && !self.evacuation.is_retry_due
            && !chunks
                .iter()
                .any(|chunks| self.evacuation.abandoned.overlaps(chunks))
            && self.space.reserved_chunks == 0)
            .then_some(tally.lost)
    }

    /// From now until `end_adding`, every commit is in the ring, of which a new member has a copy.
    pub(crate) fn begin_adding(&mut self) -> Ticket {
        self.evacuation.newcomers += 1;
        self.retire_tracks(|_| true);
        self.draw_ticket()
    }

    pub(crate) fn end_adding(&mut self) {
        self.evacuation.newcomers = self.evacuation.newcomers.saturating_sub(1);
    }

    pub(super) fn may_be_inline(&self) -> bool {
        self.copies.has_single_lead() && self.evacuation.newcomers == 0
    }

    pub(crate) fn add_chunks(&mut self, chunks: Range<u32>) {
        self.table
            .chunks
            .zones
            .add(chunks.clone(), chunks.start, Access::Unopened);
    }

    pub(crate) fn open_new_chunks(&mut self) {
        (self.table.chunks.zones).set_access(|zone| zone.access == Access::Unopened, Access::Open);
        self.start(StoreJob::Commit);
        self.waiters.wake();
    }

    pub(crate) fn has_unopened_chunks(&self) -> bool {
        self.table
            .chunks
            .zones
            .with(Access::Unopened)
            .next()
            .is_some()
    }

    /// They must be empty.
    pub(crate) fn remove_chunks(&mut self, chunks: &Range<u32>) {
        self.table.chunks.zones.remove(chunks);
        self.evacuation.abandoned.remove(chunks.clone());
        segments(chunks.start / SEGMENT_CHUNKS * SEGMENT_CHUNKS..chunks.end)
            .for_each(|segment| self.table.stamps.note_change(ChunkId(segment.start)));
        self.waiters.wake();
    }

    pub(super) fn has_failed_under(&self, slot: Slot) -> bool {
        self.is_barred(self.table.geometry().chunk_of(slot))
            && (self.copies.lead()).is_some_and(|lead| lead.drives().has_failed_under(slot))
    }

    fn is_barred(&self, chunk: ChunkId) -> bool {
        self.table
            .chunks
            .zones
            .of(chunk)
            .is_some_and(|zone| zone.access == Access::Barred)
    }

    fn tally_on(&self, placement: &Placement, id: MemberId) -> Tally<u64> {
        let zones = placement
            .spans_on(id)
            .flat_map(|span| self.table.chunks.zones.within(&span.chunks));
        zones.map(|zone| zone.tally).sum()
    }
}
