//! One flash with its mirror, as far as it is in memory. Nothing here does I/O.
//!
//! - A change is asked for, goes into a commit, and reaches the table only once that is durable.
//! - The table and the catalog have the same volumes, and a volume's blocks go before it does.
//! - Once the flash has failed, nothing waits for a commit, and no job starts.

pub(crate) mod batch;
mod chores;
pub(crate) mod chunk;
pub(crate) mod chunks;
pub(crate) mod commit;
pub(crate) mod copies;
mod gather;
pub(crate) mod grooming;
pub(crate) mod jobs;
pub(crate) mod journal;
pub(crate) mod lanes;
mod lead;
pub(crate) mod load;
pub(crate) mod members;
mod pipeline;
pub(crate) mod stamps;
pub(crate) mod table;
pub(crate) mod tally;
pub(crate) mod volumes;
mod zones;

use std::ops::Range;

use bytes::Bytes;
use hotplate_device::{DeviceError, Waiters};

use self::chores::{Evacuation, Grooming};
use self::chunks::Ground;
use self::copies::{Copies, Event};
use self::jobs::{Jobs, StoreJob};
use self::journal::{Backlog, Journal, Ticket};
use self::lanes::Lanes;
use self::pipeline::Pipeline;
use self::stamps::{Capture, Stamps};
use self::table::Table;
use crate::format::catalog::CatalogEntry;
use crate::format::geometry::Geometry;
use crate::format::slots::{Masks, SlotTable};
use crate::media::SlotRef;
use crate::per_volume::PerVolume;
use crate::units::{BlockSize, ChunkId, Slot, VolumeId};

/// Since the flash was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub commits: u64,
    pub checkpoints: u64,
    pub rewritten_blocks: u64,
    pub scrubbed_blocks: u64,
    pub mended_blocks: u64,
    pub failed_members: u64,
}

/// How reclaim stands with the writers.
#[derive(Default)]
struct Space {
    /// The last commit found no slot for something.
    is_starved: bool,
    /// Chunks that the current round of reclaim may need for its rewrites.
    reserved_chunks: u32,
    /// Victims in a row that gave almost no space back.
    barren_victims: u32,
}

/// Its host keeps it under a lock. After each use, and before it lets go of the lock, the host
/// acts on every [`Store::next_event`]. It then starts every [`Store::next_job`].
pub struct Store {
    table: Table,
    catalog: PerVolume<CatalogEntry>,
    journal: Journal,
    backlog: Backlog,
    copies: Copies,
    space: Space,
    counters: Counters,
    jobs: Jobs,
    pipeline: Pipeline,
    lanes: Lanes,
    grooming: Grooming,
    evacuation: Evacuation,
    is_stopping: bool,
    has_clients: bool,
    /// Woken when a commit or a job ends.
    waiters: Waiters,
}

impl Store {
    /// For a cache with no flash. It has a catalog, and no slots.
    pub fn without_flash(block_size: BlockSize) -> Self {
        let geometry = Geometry::empty(block_size);
        Self {
            table: Table::new(geometry, SlotTable::new(&geometry), Vec::new()),
            catalog: PerVolume::default(),
            journal: Journal::default(),
            backlog: Backlog::default(),
            copies: Copies::default(),
            space: Space::default(),
            counters: Counters::default(),
            jobs: Jobs::default(),
            pipeline: Pipeline::default(),
            lanes: Lanes::default(),
            grooming: Grooming::default(),
            evacuation: Evacuation::default(),
            is_stopping: false,
            has_clients: false,
            waiters: Waiters::default(),
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn copies(&self) -> &Copies {
        &self.copies
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// False with no flash, too.
    pub fn is_working(&self) -> bool {
        self.copies.is_working()
    }

    #[inline]
    pub fn next_event(&mut self) -> Option<Event> {
        self.copies.next_event()
    }

    #[inline]
    pub fn next_job(&mut self) -> Option<StoreJob> {
        self.jobs.next_to_start()
    }

    /// It reaches the flash with the next checkpoint.
    pub fn set_heat(&mut self, slot: Slot, heat: u8) {
        self.table.set_heat(slot, heat);
    }

    pub fn note_scrubbed(&mut self, blocks: usize) {
        self.counters.scrubbed_blocks += blocks as u64;
    }

    /// Panics unless every count is that of the table, and the parts agree.
    pub fn check(&self) {
        self.table.check(&self.catalog.ids(), self.grooming.chunks);
        self.pipeline.check();
        self.journal.check();
        self.copies.check();
        let is_waiting = self.is_working() || self.is_stopping || self.backlog.is_empty();
        assert!(is_waiting, "changes wait for a flash that has failed");
    }

    pub(crate) fn journal(&self) -> &Journal {
        &self.journal
    }

    pub(crate) fn copies_mut(&mut self) -> &mut Copies {
        &mut self.copies
    }

    pub(crate) fn waiters(&mut self) -> &mut Waiters {
        &mut self.waiters
    }

    pub(crate) fn stamps(&mut self) -> &mut Stamps {
        &mut self.table.stamps
    }

    /// Whether a checkpoint may take over from the journal's next page. The ring must have all inline
    /// commits by then, or the checkpoint before would lack them, with no gap to show it.
    pub(crate) fn try_to_end_inline(&mut self) -> bool {
        let has_ended = !self.is_working()
            || (self.journal.ring_has_all()
                && !self.pipeline.flights.iter().any(|flight| flight.is_inline));
        self.lanes.suspend(!has_ended);
        if !has_ended && (self.journal.inline_changes() > 0 || self.pipeline.is_gathering) {
            self.probe();
        }
        has_ended
    }

    /// Stands for every commit that has been begun, until `next_to_finish` reaches it.
    pub(crate) fn commits_begun(&self) -> u64 {
        self.pipeline.next_number()
    }

    /// The chunk is not freed until `unpin`.
    pub(crate) fn pin(&mut self, chunk: ChunkId) {
        self.table.chunks.update(chunk, |chunk| chunk.pins += 1);
    }

    pub(crate) fn unpin(&mut self, chunk: ChunkId) {
        self.table.chunks.update(chunk, |chunk| chunk.pins -= 1);
        self.waiters.wake();
    }

    /// Called a few times a second while there are commits.
    pub(crate) fn tick(&mut self) {
        self.lanes.tick();
    }

    fn retire_tracks(&mut self, is_meant: impl Fn(VolumeId) -> bool) {
        if self.lanes.retire(is_meant) {
            self.probe();
        }
    }

    /// Once no more is written.
    fn drop_tracks(&mut self) {
        self.lanes.retire(|_| true);
        self.lanes
            .turn_over()
            .1
            .into_iter()
            .for_each(|chunk| self.unpin(chunk));
    }

    pub(crate) fn note_checkpoint(&mut self, capture: &Capture, journal_page: u64) {
        if self.is_working() {
            self.table.stamps.end(capture);
            self.journal.note_checkpoint(journal_page);
            self.counters.checkpoints += 1;
        }
    }
}

/// Asking for changes. None of these does anything once the flash has failed.
impl Store {
    /// Asks the next commit to take from the slot every sector that `keep` leaves out.
    pub fn narrow(&mut self, slot: Slot, keep: Masks) {
        if self.is_working() && !self.table.is_being_emptied(slot) {
            let pending = self.backlog.narrowings.entry(slot).or_insert(keep);
            *pending = pending.and(keep);
            self.start(StoreJob::Commit);
        }
    }

    /// The slot's bytes are no good. What was clean is dropped; what was dirty is lost.
    pub fn condemn(&mut self, slot: Slot) {
        self.narrow(slot, Masks::UNREADABLE);
    }

    /// Has the block moved to a new slot by the next commit, which a ticket starts.
    pub fn rewrite(&mut self, from: SlotRef, data: Bytes) {
        if self.is_working() {
            self.backlog.rewrites.push_back((from, data));
        }
    }

    /// Has the next commit note that these lost bytes have been overwritten.
    pub fn heal(&mut self, id: VolumeId, bytes: Range<u64>) {
        if self.is_working() {
            self.backlog.healings.push_back((id, bytes));
        }
    }

    /// Has a record written, even an empty one.
    pub fn probe(&mut self) {
        self.journal.ask_for_record();
        self.start(StoreJob::Commit);
    }

    pub fn draw_ticket(&mut self) -> Ticket {
        if !self.is_working() {
            return Ticket::default();
        }
        self.start(StoreJob::Commit);
        self.journal.draw_ticket()
    }

    /// Also true once the flash has failed.
    pub(crate) fn is_honoured(&self, ticket: Ticket) -> bool {
        !self.is_working() || self.journal.is_honoured(ticket)
    }

    /// Has the blocks that were bad on one copy written again to both.
    pub(crate) fn rewrite_mended(&mut self) {
        // Reclaim's reserve is not for this. The blocks will be found again.
        let has_room = self.table.free_chunks() >= self.table.free_chunks_wanted();
        let lead = self.copies.working_lead();
        let mended = lead.map_or(Vec::new(), |lead| lead.take_mended());
        if has_room && !mended.is_empty() {
            self.counters.mended_blocks += mended.len() as u64;
            self.backlog.rewrites.extend(mended);
            self.start(StoreJob::Commit);
        }
    }
}

/// Reclaim. The host chooses whose chunks go, and which blocks in them stay.
impl Store {
    pub fn is_starved(&self) -> bool {
        self.space.is_starved
    }

    /// The volume's best chunk to reclaim. `desperate` also takes one that is nearly all dirty.
    pub fn take_victim(&mut self, id: VolumeId, desperate: bool) -> Option<(ChunkId, Ground)> {
        self.table.chunks.take_victim(id, desperate)
    }

    /// Victims in a row that gave almost no space back.
    pub fn barren_victims(&self) -> u32 {
        self.space.barren_victims
    }

    pub fn note_kept(&mut self, blocks_of_victim: u32) {
        let is_barren = blocks_of_victim * 8 > self.table.geometry().chunk_slots() * 7;
        self.space.barren_victims = if is_barren {
            self.space.barren_victims + 1
        } else {
            0
        };
    }

    /// Keeps a chunk free for the rewrites of each victim.
    pub fn begin_reclaiming(&mut self, victims: usize) {
        self.space.reserved_chunks = victims as u32;
    }

    /// False if no victim could be emptied.
    pub fn end_reclaiming(&mut self, victims: &[ChunkId]) -> bool {
        let emptied = (victims.iter()).filter(|&&chunk| self.table.release_victim(chunk));
        let has_freed = emptied.count() > 0;
        self.space.reserved_chunks = 0;
        self.start(StoreJob::Commit);
        has_freed
    }
}

/// Jobs, and the end of the flash.
impl Store {
    /// Unless it is running, or the flash does not work.
    pub fn start(&mut self, job: StoreJob) {
        match job {
            _ if !self.is_working() => {}
            StoreJob::Commit if self.pipeline.is_job_queued => {}
            StoreJob::Commit if !self.pipeline.has_room() => self.pipeline.is_wanted = true,
            StoreJob::Commit => {
                self.pipeline.is_job_queued = true;
                self.jobs.start_another(job);
            }
            _ => self.jobs.start(job),
        }
    }

    /// Called by the job, in the same hold of the lock in which it finds nothing to do.
    pub fn end(&mut self, job: StoreJob) {
        self.jobs.end(job);
        if job != StoreJob::Seal {
            self.waiters.wake();
        }
    }

    pub fn is_running(&self, job: StoreJob) -> bool {
        self.jobs.is_running(job)
    }

    /// Whether a job may be writing blocks or checkpoints.
    pub fn is_busy(&self) -> bool {
        [StoreJob::Commit, StoreJob::Reclaim, StoreJob::Checkpoint]
            .into_iter()
            .any(|job| self.is_running(job))
    }

    /// Takes the job's place, unless it is running. Commit jobs end soon.
    pub(crate) fn try_take(&mut self, job: StoreJob) -> bool {
        let is_taken = self.jobs.try_take(job);
        if job == StoreJob::Commit {
            self.pipeline.is_held = true;
        }
        is_taken
    }

    pub(crate) fn let_commits_go_on(&mut self) {
        self.end(StoreJob::Commit);
        self.pipeline.is_held = false;
        self.start(StoreJob::Commit);
    }

    /// Keeps commits and reclaim from ever starting again, unless a job is running.
    pub(crate) fn try_retire(&mut self) -> bool {
        self.try_to_end_inline()
            && !self.is_busy()
            && self.try_take(StoreJob::Commit)
            && self.try_take(StoreJob::Reclaim)
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    /// Ends the tending of the copies. Commits go on. False if it was stopping already.
    pub fn begin_stopping(&mut self) -> bool {
        !std::mem::replace(&mut self.is_stopping, true)
    }

    /// With clients, a record that the ledger cannot take is tried until it can.
    pub fn set_has_clients(&mut self, has_clients: bool) {
        self.has_clients = has_clients;
    }

    pub(crate) fn has_clients(&self) -> bool {
        self.has_clients
    }

    /// Gives the flash up, unless it has been already.
    pub fn fail(&mut self, cause: DeviceError) {
        if !self.is_working() {
            return;
        }
        tracing::error!(
            "giving up the flash, to go on from the origins: {cause}; `hotplate flash attach` \
             takes a new one"
        );
        self.copies.fail(cause);
        self.backlog = Backlog::default();
        self.drop_tracks();
        self.waiters.wake();
    }

    /// Writes nothing more, to any copy.
    pub fn halt(&mut self) {
        self.is_stopping = true;
        self.copies.halt();
        self.drop_tracks();
        self.waiters.wake();
    }
}
