//! All I/O to the flash device: checked reads and durable writes.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{Either, join_all, select};
use hotplate_device::{Buf, Device, DeviceError, Monitor, Runtime};
use parking_lot::Mutex;

use crate::format::geometry::Geometry;
use crate::format::page::{PAGE, crc32c};
use crate::format::slots::Content;
use crate::units::Slot;

/// The longest single request, in blocks.
const MAX_RUN: usize = 256;
const MAX_MENDED: usize = 128;
/// How long a flash may take over a request while a current mirror could take its place.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// Buffers for one place on the device.
pub type Write = (u64, Vec<Bytes>);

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

/// Which of a device's two superblocks is written next.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turns {
    /// Raised at each write; the higher copy is the newer.
    pub update: u64,
    /// The other one is known to be whole.
    pub next: usize,
}

/// Where a dirty block that is bad on the flash is read from.
#[derive(Clone)]
struct Backup {
    media: Arc<Media>,
    /// Times the flash's reads, once the mirror is current.
    clock: Option<Arc<dyn Runtime>>,
}

pub struct Media {
    device: Arc<dyn Device>,
    pub size: u64,
    pub geometry: Geometry,
    pub monitor: Monitor,
    pub(crate) turns: Mutex<Turns>,
    mirror: Mutex<Option<Backup>>,
    /// Why reads are no longer tried: each would only keep its caller waiting.
    silence: Mutex<Option<DeviceError>>,
    is_given_up: AtomicBool,
    /// Clean blocks in chunks that were opened before this one went to another device.
    first_whole_chunk: AtomicU64,
    /// Good data for slots that were bad on one copy.
    mended: Mutex<Vec<(SlotRef, Bytes)>>,
    /// One flush at a time, so that none succeeds while another's failure is still unreported.
    flushing: async_lock::Mutex<()>,
    failed_flushes: AtomicU64,
}

impl Media {
    pub(crate) fn new(device: Arc<dyn Device>, geometry: Geometry) -> Self {
        let info = device.info();
        Self {
            monitor: Monitor::new(info.name),
            size: info.size,
            turns: Mutex::default(),
            mirror: Mutex::default(),
            silence: Mutex::default(),
            is_given_up: false.into(),
            first_whole_chunk: 0.into(),
            mended: Mutex::default(),
            device,
            geometry,
            flushing: async_lock::Mutex::new(()),
            failed_flushes: AtomicU64::new(0),
        }
    }

    /// For a device whose superblocks will be written.
    pub(crate) fn with_turns(self, turns: Turns) -> Self {
        *self.turns.lock() = turns;
        self
    }

    pub(crate) fn device(&self) -> &Arc<dyn Device> {
        &self.device
    }

    pub(crate) fn mirror(&self) -> Option<Arc<Self>> {
        Some(self.mirror.lock().as_ref()?.media.clone())
    }

    pub(crate) fn set_mirror(&self, mirror: Option<Arc<Self>>) {
        *self.mirror.lock() = mirror.map(|media| Backup { media, clock: None });
        *self.silence.lock() = None;
    }

    /// From now on a read that hangs is given up, since the mirror has all that matters.
    pub(crate) fn rely_on_mirror(&self, clock: Arc<dyn Runtime>) {
        if let Some(backup) = &mut *self.mirror.lock() {
            backup.clock = Some(clock);
        }
    }

    /// The read that got no answer, if one has.
    pub(crate) fn silence(&self) -> Option<DeviceError> {
        self.silence.lock().clone()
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
        let why = format!("no answer within {PATIENCE:?}");
        let cause = io::Error::new(ErrorKind::TimedOut, why);
        DeviceError::new(action, &self.monitor.name, cause)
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

    /// Reads metadata. `len` is rounded up to whole pages.
    pub(crate) async fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>, DeviceError> {
        let len = len.next_multiple_of(PAGE);
        if len == 0 {
            return Ok(Vec::new());
        }
        self.monitor.read_bytes.fetch_add(len as u64, Relaxed);
        self.monitor.observe(
            "reading",
            Some(offset),
            self.device.read_vec(offset, len).await,
        )
    }

    /// Reads a few journal pages, around the end of the ring.
    pub(crate) async fn read_journal(
        &self,
        pages: std::ops::Range<u64>,
    ) -> Result<Vec<u8>, DeviceError> {
        let mut bytes = Vec::new();
        for page in pages {
            bytes.extend(self.read(self.geometry.journal_offset(page), PAGE).await?);
        }
        Ok(bytes)
    }

    /// Reads and checks each slot. Neighbours that follow each other share a request.
    pub async fn read_slots(&self, slots: &[SlotRef]) -> Vec<SlotRead> {
        if let [one] = slots {
            return vec![self.read_slot(one).await];
        }
        let runs = slots.chunk_by(|a, b| a.slot.0 + 1 == b.slot.0);
        let reads = runs
            .flat_map(|run| run.chunks(MAX_RUN))
            .map(|run| self.read_run(run));
        join_all(reads).await.into_iter().flatten().collect()
    }

    pub async fn read_slot(&self, slot: &SlotRef) -> SlotRead {
        if self.lacks(slot) {
            let cause = io::Error::other("the block was on the flash that failed");
            return SlotRead::Failed(DeviceError::new("reading", &self.monitor.name, cause));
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
        let (offset, size) = (
            self.geometry.slot_offset(first),
            self.geometry.block_size.bytes(),
        );
        if let Some(silence) = self.silence() {
            return Err(silence);
        }
        let bufs = (0..count).map(|_| Buf::new(size)).collect();
        let mut read = pin!(self.monitor.read(&*self.device, offset, bufs));
        let clock = || self.mirror.lock().as_ref()?.clock.clone();
        let result = loop {
            let Some(runtime) = clock() else {
                break read.await;
            };
            match select(&mut read, runtime.sleep(PATIENCE)).await {
                Either::Left((result, _)) => break result,
                Either::Right(_) if clock().is_some() => break Err(self.no_answer("reading")),
                Either::Right(_) => {}
            }
        };
        result.inspect_err(|error| {
            if error.is_timeout() && (self.is_given_up.load(Relaxed) || clock().is_some()) {
                *self.silence.lock() = Some(error.clone());
            }
        })
    }

    /// Writes everything at once, then flushes. After an error all of it must be written again.
    pub(crate) async fn write_durably(&self, writes: Vec<Write>) -> Result<(), DeviceError> {
        let failed_before = self.failed_flushes.load(Relaxed);
        let writes = writes
            .into_iter()
            .filter(|(_, data)| !data.is_empty())
            .map(|(offset, data)| self.monitor.write(&*self.device, offset, data));
        // No write may be left in flight when this returns, so a failure does not end the wait.
        join_all(writes)
            .await
            .into_iter()
            .collect::<Result<(), _>>()?;
        let _turn = self.flushing.lock().await;
        if self.failed_flushes.load(Relaxed) != failed_before {
            return Err(self.monitor.earlier_flush_failed());
        }
        let flushed = self
            .monitor
            .observe("flushing", None, self.device.flush().await);
        self.failed_flushes
            .fetch_add(flushed.is_err().into(), Relaxed);
        flushed
    }
}

/// `bytes` in aligned buffers, padded with zeroes to whole pages.
pub fn pages(bytes: &[u8]) -> Vec<Bytes> {
    let padded = |piece: &[u8]| {
        let mut buf = Buf::new(piece.len().next_multiple_of(PAGE));
        buf[..piece.len()].copy_from_slice(piece);
        buf[piece.len()..].fill(0);
        buf.freeze()
    };
    bytes.chunks(Buf::MAX_LEN).map(padded).collect()
}

/// The writes that put `blocks` in their slots.
pub(crate) fn slot_writes(geometry: &Geometry, mut blocks: Vec<(Slot, Bytes)>) -> Vec<Write> {
    blocks.sort_unstable_by_key(|(slot, _)| *slot);
    let runs = blocks
        .chunk_by(|a, b| a.0.0 + 1 == b.0.0)
        .flat_map(|run| run.chunks(MAX_RUN));
    let write = |run: &[(Slot, Bytes)]| {
        (
            geometry.slot_offset(run[0].0),
            run.iter().map(|(_, data)| data.clone()).collect(),
        )
    };
    runs.map(write).collect()
}

/// The writes that put a record in the journal from `page` on, around the end of the ring.
pub(crate) fn journal_writes(geometry: &Geometry, page: u64, record: &[u8]) -> [Write; 2] {
    let ring = u64::from(geometry.journal_pages);
    let (head, wrapped) = record.split_at(record.len().min((ring - page % ring) as usize * PAGE));
    [(page, head), (0, wrapped)].map(|(page, bytes)| (geometry.journal_offset(page), pages(bytes)))
}
