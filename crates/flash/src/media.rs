//! One copy of the cache: checked reads of its slots, with its mirror to fall back on.

use std::io;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::future::join_all;
use hotplate_device::{Buf, DeviceError, Runtime};
use parking_lot::{Mutex, RwLock};

use crate::drive::{Drive, PATIENCE, no_answer};
use crate::drives::{Drives, MAX_RUN, Write};
use crate::format::geometry::Geometry;
use crate::format::page::crc32c;
use crate::format::placement::{MemberId, MemberState, Placement};
use crate::format::slots::Content;
use crate::format::superblock::{Stored, Superblock, Updates};
use crate::units::Slot;

const MAX_MENDED: usize = 128;

/// A slot as it was at one moment. It can be read with no lock held, and judged afterwards.
#[derive(Clone, Copy, Debug)]
pub struct SlotRef {
    pub slot: Slot,
    /// Tells this use of the slot's chunk from every other.
    pub opened: u64,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum SlotRead {
    Good(Bytes),
    /// Damaged, unless the slot was given to another block meanwhile.
    Mismatch,
    Failed(DeviceError),
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub errors: u64,
}

impl Traffic {
    fn add(&mut self, drive: &Drive) {
        self.read_bytes += drive.monitor.read_bytes.load(Relaxed);
        self.written_bytes += drive.monitor.written_bytes.load(Relaxed);
        self.errors += drive.monitor.health().errors;
    }
}

/// Where a dirty block that is bad on the flash is read from.
#[derive(Clone)]
struct Backup {
    media: Arc<Media>,
    is_current: bool,
}

pub struct Media {
    pub geometry: Geometry,
    drives: RwLock<Arc<Drives>>,
    updates: Mutex<Updates>,
    mirror: Mutex<Option<Backup>>,
    /// Times the reads of a device that the cache could do without.
    clock: OnceLock<Arc<dyn Runtime>>,
    is_given_up: AtomicBool,
    /// Clean blocks in chunks that were opened before this one went to another device.
    first_whole_chunk: AtomicU64,
    /// Good data for slots that were bad on one copy.
    mended: Mutex<Vec<(SlotRef, Bytes)>>,
    /// That of the members that have left.
    former_traffic: Mutex<Traffic>,
}

impl Media {
    pub(crate) fn new(drives: Drives, updates: Updates) -> Self {
        Self {
            geometry: drives.geometry,
            drives: Arc::new(drives).into(),
            updates: updates.into(),
            mirror: Mutex::default(),
            clock: OnceLock::new(),
            is_given_up: false.into(),
            first_whole_chunk: 0.into(),
            mended: Mutex::default(),
            former_traffic: Default::default(),
        }
    }

    pub fn name(&self) -> String {
        self.drives().name()
    }

    /// Since it was opened.
    pub fn traffic(&self) -> Traffic {
        let drives = self.drives.read();
        let mut traffic = *self.former_traffic.lock();
        drives.all().iter().for_each(|drive| traffic.add(drive));
        traffic
    }

    pub(crate) fn drives(&self) -> Arc<Drives> {
        self.drives.read().clone()
    }

    /// `new` are the drives of members that it did not have. One that has failed meanwhile stays so.
    pub(crate) fn set_placement(&self, mut placement: Placement, new: &[Arc<Drive>]) {
        let drives = &mut *self.drives.write();
        for (member, drive) in drives.iter() {
            match placement.position(member.id) {
                Some(at) if !member.is_written() => placement.members[at].state = member.state,
                Some(_) => {}
                None => self.former_traffic.lock().add(drive),
            }
        }
        *drives = Arc::new(Drives::new(
            self.geometry,
            placement,
            &[drives.all(), new].concat(),
        ));
    }

    /// False, with nothing changed, if no other member works.
    pub(crate) fn take_out(&self, id: MemberId, state: MemberState) -> bool {
        let drives = &mut *self.drives.write();
        let can_spare = drives.can_spare(id);
        if let Some(at) = drives.placement.position(id).filter(|_| can_spare) {
            Arc::make_mut(drives).placement.members[at].state = state;
        }
        can_spare
    }

    pub(crate) fn mirror(&self) -> Option<Arc<Self>> {
        Some(self.mirror.lock().as_ref()?.media.clone())
    }

    pub(crate) fn set_mirror(&self, mirror: Option<Arc<Self>>) {
        *self.mirror.lock() = mirror.map(|media| Backup {
            media,
            is_current: false,
        });
        self.drives()
            .all()
            .iter()
            .for_each(|drive| drive.set_silence(None));
    }

    pub(crate) fn set_clock(&self, clock: &Arc<dyn Runtime>) {
        self.clock.get_or_init(|| clock.clone());
    }

    /// From now on a read that hangs is given up, since the mirror has all that matters.
    pub(crate) fn rely_on_mirror(&self, clock: &Arc<dyn Runtime>) {
        self.set_clock(clock);
        if let Some(backup) = &mut *self.mirror.lock() {
            backup.is_current = true;
        }
    }

    /// From now on the first read that times out is the last to be tried.
    pub(crate) fn give_up(&self) {
        self.is_given_up.store(true, Relaxed);
    }

    /// Says that the device has only the dirty blocks of the chunks opened before `next_opened`.
    pub(crate) fn lacks_clean_before(&self, next_opened: u64) {
        self.first_whole_chunk.store(next_opened, Relaxed);
    }

    pub(crate) fn lacks(&self, slot: &SlotRef) -> bool {
        slot.opened < self.first_whole_chunk.load(Relaxed) && !slot.content.masks.is_dirty()
    }

    pub(crate) fn no_answer(&self, action: &'static str) -> DeviceError {
        no_answer(action, &self.name(), PATIENCE)
    }

    pub(crate) fn take_mended(&self) -> Vec<(SlotRef, Bytes)> {
        std::mem::take(&mut self.mended.lock())
    }

    fn mend(&self, slot: &SlotRef, data: &Bytes) {
        let mut mended = self.mended.lock();
        if mended.len() < MAX_MENDED && mended.iter().all(|(other, _)| other.slot != slot.slot) {
            mended.push((*slot, data.clone()));
        }
    }

    /// Checks the mirror's copies of the dirty ones among slots that were just read.
    pub async fn scrub_mirror(&self, slots: &[SlotRef], reads: &[SlotRead]) {
        let Some(mirror) = self.mirror() else { return };
        for (slot, read) in slots.iter().zip(reads) {
            if let (true, SlotRead::Good(data)) = (slot.content.masks.is_dirty(), read)
                && !matches!(mirror.read_own_slot(slot).await, SlotRead::Good(_))
            {
                self.mend(slot, data);
            }
        }
    }

    /// Reads and checks each slot. Neighbours that follow each other share a request.
    pub async fn read_slots(&self, slots: &[SlotRef]) -> Vec<SlotRead> {
        if let [one] = slots {
            return vec![self.read_slot(one).await];
        }
        let runs = slots.chunk_by(|a, b| self.geometry.is_followed_by(a.slot, b.slot));
        let reads = runs
            .flat_map(|run| run.chunks(MAX_RUN))
            .map(|run| self.read_run(run));
        join_all(reads).await.into_iter().flatten().collect()
    }

    pub async fn read_slot(&self, slot: &SlotRef) -> SlotRead {
        if self.lacks(slot) {
            let cause = io::Error::other("the block was on the flash that failed");
            return SlotRead::Failed(DeviceError::new("reading", &self.name(), cause));
        }
        let own = self.read_own_slot(slot).await;
        let needs_mirror = !matches!(own, SlotRead::Good(_)) && slot.content.masks.is_dirty();
        let Some(mirror) = needs_mirror.then(|| self.mirror()).flatten() else {
            return own;
        };
        match mirror.read_own_slot(slot).await {
            SlotRead::Good(data) => {
                self.mend(slot, &data);
                SlotRead::Good(data)
            }
            SlotRead::Mismatch => own,
            // The block is not given up as lost while one copy may yet be readable.
            failed @ SlotRead::Failed(_) => failed,
        }
    }

    /// Tries twice, so that a passing fault is not taken for lost data.
    async fn read_own_slot(&self, slot: &SlotRef) -> SlotRead {
        let mut outcome = SlotRead::Mismatch;
        for _ in 0..2 {
            outcome = match self
                .read_blocks(slot.slot, 1)
                .await
                .map(|mut bufs| bufs.pop())
            {
                Ok(Some(buf)) if crc32c(&buf) == slot.content.crc => {
                    return SlotRead::Good(buf.freeze());
                }
                Ok(_) => SlotRead::Mismatch,
                Err(error) => SlotRead::Failed(error),
            };
        }
        outcome
    }

    async fn read_run(&self, run: &[SlotRef]) -> Vec<SlotRead> {
        let mut bufs = self
            .read_blocks(run[0].slot, run.len())
            .await
            .unwrap_or_default()
            .into_iter();
        let mut reads = Vec::with_capacity(run.len());
        for slot in run {
            reads.push(match bufs.next() {
                Some(buf) if !self.lacks(slot) && crc32c(&buf) == slot.content.crc => {
                    SlotRead::Good(buf.freeze())
                }
                _ => self.read_slot(slot).await,
            });
        }
        reads
    }

    async fn read_blocks(&self, first: Slot, count: usize) -> Result<Vec<Buf>, DeviceError> {
        let drives = self.drives();
        let Some((drive, offset)) = drives.locate(first) else {
            let cause = io::Error::other("the block was on a device that has left");
            return Err(DeviceError::new("reading", &drives.name(), cause));
        };
        if let Some(silence) = drive.silence() {
            return Err(silence);
        }
        let bufs = (0..count)
            .map(|_| Buf::new(self.geometry.block_size.bytes()))
            .collect();
        let mut read = pin!(drive.read_into(offset, bufs));
        let clock = || self.clock.get().filter(|_| self.can_do_without(drive.id));
        let result = loop {
            let Some(runtime) = clock() else {
                break read.await;
            };
            match runtime.within(PATIENCE, &mut read).await {
                Some(result) => break result,
                None if clock().is_some() => {
                    break Err(no_answer("reading", drive.name(), PATIENCE));
                }
                None => {}
            }
        };
        result.inspect_err(|error| {
            if error.is_timeout() && (self.is_given_up.load(Relaxed) || clock().is_some()) {
                drive.set_silence(Some(error.clone()));
            }
        })
    }

    fn can_do_without(&self, id: MemberId) -> bool {
        self.mirror
            .lock()
            .as_ref()
            .is_some_and(|backup| backup.is_current)
            || self.drives.read().can_spare(id)
    }

    /// With no retries, and no member given up. After an error all of it must be written again.
    pub(crate) async fn write_durably(&self, writes: &[Write]) -> Result<(), DeviceError> {
        let shares = self.drives().divide(writes);
        let writes = shares
            .into_iter()
            .map(|(drive, pieces)| async move { drive.write_durably(pieces).await });
        join_all(writes).await.into_iter().collect()
    }

    /// What the next superblock of each member says. Two in a row make it `settled`.
    pub(crate) fn next_superblock(&self, superblock: &Superblock, placement: &Placement) -> Stored {
        let updates = &mut *self.updates.lock();
        updates.last += 1;
        Stored {
            superblock: superblock.clone(),
            placement: placement.clone(),
            member: placement.members[0].id,
            updates: *updates,
        }
    }

    /// Makes the next superblock outrank one that a new member had before.
    pub(crate) fn skip_updates_to(&self, update: u64) {
        let updates = &mut *self.updates.lock();
        updates.last = updates.last.max(update);
    }

    /// Every member has been given the last two superblocks.
    pub(crate) fn settle(&self) {
        let updates = &mut *self.updates.lock();
        updates.settled = updates.last - 1;
    }

    /// Both of each member, with no retries.
    pub(crate) async fn write_superblocks(
        &self,
        superblock: &Superblock,
        catalog: &[u8],
    ) -> Result<(), DeviceError> {
        for _ in 0..2 {
            let drives = self.drives();
            let stored = self.next_superblock(superblock, &drives.placement);
            let writes = Vec::from_iter(
                drives
                    .written()
                    .map(|(_, drive)| drive.write_superblock(&stored, catalog)),
            );
            join_all(writes)
                .await
                .into_iter()
                .collect::<Result<(), _>>()?;
        }
        self.settle();
        Ok(())
    }
}
