//! Takes writes into memory, and persists them behind in the order of the flushes between them.
//!
//! So after a power cut the device holds what it would hold had it been written directly, and
//! lost its power earlier.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hotplate_device::{Buf, Device, DeviceInfo, check_range, lay_over, overlap, total_len};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

const MAX_WRITES_AT_ONCE: usize = 64;
/// Charged for each write besides its data, so that tiny ones are bounded too.
const OVERHEAD: u64 = 4096;

enum Entry {
    Write {
        range: Range<u64>,
        data: Vec<Bytes>,
        _room: OwnedSemaphorePermit,
    },
    Flush,
}

/// A count of entries, from the start.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Position(u64);

#[derive(Default)]
struct Queue {
    entries: VecDeque<Entry>,
    persisted: Position,
    /// The error that has ended it.
    failure: Option<String>,
}

pub struct WriteBehind {
    device: Arc<dyn Device>,
    pub info: DeviceInfo,
    room: Arc<Semaphore>,
    queue: Mutex<Queue>,
    arrived: Notify,
    /// Not a `watch`, which wakes its waiters in an order that no seed decides.
    progressed: Notify,
}

impl WriteBehind {
    /// No single write may be as long as `memory`.
    pub fn new(device: Arc<dyn Device>, memory: usize) -> Self {
        Self {
            info: device.info(),
            device,
            room: Arc::new(Semaphore::new(memory)),
            queue: Mutex::default(),
            arrived: Notify::new(),
            progressed: Notify::new(),
        }
    }

    pub fn unpersisted_bytes(&self) -> u64 {
        let queue = self.queue.lock();
        let writes = queue.entries.iter().filter_map(Entry::as_write);
        writes.map(|(range, _)| range.end - range.start).sum()
    }

    /// Waits for room only.
    pub async fn write(&self, offset: u64, data: Vec<Bytes>) -> io::Result<()> {
        let len = total_len(&data);
        let range = self.within(offset, len)?;
        let room = self
            .room
            .clone()
            .acquire_many_owned((len + OVERHEAD) as u32);
        let _room = room.await.map_err(|_| device_failed())?;
        let write = Entry::Write { range, data, _room };
        self.queue.lock().entries.push_back(write);
        self.arrived.notify_one();
        Ok(())
    }

    /// No later write is begun until the earlier ones are durable, which they are at the result.
    pub fn order(&self) -> io::Result<Position> {
        if self.room.is_closed() {
            return Err(device_failed());
        }
        let mut queue = self.queue.lock();
        if !matches!(queue.entries.back(), Some(Entry::Flush)) {
            queue.entries.push_back(Entry::Flush);
            self.arrived.notify_one();
        }
        Ok(Position(queue.persisted.0 + queue.entries.len() as u64))
    }

    pub async fn flush(&self) -> io::Result<()> {
        let wanted = self.order()?;
        loop {
            let progressed = self.progressed.notified();
            match &*self.queue.lock() {
                Queue {
                    failure: Some(why), ..
                } => return Err(io::Error::other(why.clone())),
                queue if queue.persisted >= wanted => return Ok(()),
                _ => {}
            }
            progressed.await;
        }
    }

    pub async fn read(&self, offset: u64, bufs: Vec<Buf>) -> io::Result<Vec<Buf>> {
        let wanted = self.within(offset, total_len(&bufs))?;
        // Before the device is read, which by then has whatever has left the queue.
        let newer: Vec<(u64, Vec<Bytes>)> = (self.queue.lock().entries.iter())
            .filter_map(Entry::as_write)
            .filter(|(range, _)| overlap(range, &wanted))
            .map(|(range, data)| (range.start, data.to_vec()))
            .collect();
        let mut bufs = self.device.read(offset, bufs).await?;
        for (start, data) in newer {
            lay_over(&mut bufs, offset, &data, start);
        }
        Ok(bufs)
    }

    /// Must run for as long as this is used. Returns the device's first error.
    pub async fn persist(&self) -> io::Error {
        loop {
            if let Err(error) = self.persist_some().await {
                self.room.close();
                self.queue.lock().failure = Some(error.to_string());
                self.progressed.notify_waiters();
                return error;
            }
        }
    }

    /// Writes up to the next flush or the next overlap, side by side.
    async fn persist_some(&self) -> io::Result<()> {
        let (mut begun, mut running) = (Vec::<Range<u64>>::new(), FuturesUnordered::new());
        let reached_flush = loop {
            let reached_flush = {
                let queue = self.queue.lock();
                while begun.len() < MAX_WRITES_AT_ONCE
                    && let Some(Entry::Write { range, data, .. }) = queue.entries.get(begun.len())
                    && !begun.iter().any(|other| overlap(other, range))
                {
                    running.push(self.device.write(range.start, data.clone()));
                    begun.push(range.clone());
                }
                matches!(queue.entries.get(begun.len()), Some(Entry::Flush))
            };
            if running.is_empty() && (reached_flush || !begun.is_empty()) {
                break reached_flush;
            }
            tokio::select! {
                biased;
                Some(written) = running.next() => written?,
                () = self.arrived.notified() => {}
            }
        };
        if reached_flush {
            self.device.flush().await?;
        }
        let (mut queue, count) = (self.queue.lock(), begun.len() + usize::from(reached_flush));
        queue.entries.drain(..count);
        queue.persisted.0 += count as u64;
        self.progressed.notify_waiters();
        Ok(())
    }

    fn within(&self, offset: u64, len: u64) -> io::Result<Range<u64>> {
        check_range(offset, len, self.info.size).map(|()| offset..offset + len)
    }
}

impl Entry {
    fn as_write(&self) -> Option<(&Range<u64>, &[Bytes])> {
        match self {
            Self::Write { range, data, .. } => Some((range, data)),
            Self::Flush => None,
        }
    }
}

fn device_failed() -> io::Error {
    io::Error::other("the device has failed")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::FutureExt;
    use hotplate_device::{Effect, Fault, Media, Operation, Simulation, Timing};

    use super::*;

    const PAGE: usize = 4096;

    fn page(byte: u8) -> Vec<Bytes> {
        vec![vec![byte; PAGE].into()]
    }

    fn start(simulation: &Simulation, media: &Media, pages: usize) -> Arc<WriteBehind> {
        let (runtime, max) = (simulation.runtime(), Duration::from_millis(1));
        let device = media.open(runtime.clone(), Timing::Random { max });
        let behind = Arc::new(WriteBehind::new(device, pages * 2 * PAGE));
        let persisting = behind.clone();
        runtime.spawn(Box::pin(async move { drop(persisting.persist().await) }));
        behind
    }

    #[test]
    fn after_a_power_cut_no_write_is_there_without_those_that_were_flushed_before_it() {
        let mut newest_seen = Vec::new();
        for seed in 0..200 {
            let simulation = Simulation::new(seed);
            let media = Media::new("flash", 1 << 20).with_volatile_cache();
            let behind = start(&simulation, &media, 100);
            for round in 1..=20 {
                for place in 0..4 {
                    let writing = behind.write(place * PAGE as u64, page(round));
                    writing.now_or_never().unwrap().unwrap();
                }
                behind.order().unwrap();
            }
            simulation.run_for(Duration::from_micros(seed * 100));
            drop(simulation);
            media.power_cut(seed);
            let rounds = media.peek(0, 4 * PAGE);
            let (oldest, newest) = (rounds.iter().min().unwrap(), rounds.iter().max().unwrap());
            assert!(newest - oldest <= 1, "seed {seed}: {oldest} and {newest}");
            newest_seen.push(*newest);
        }
        assert!((1..10).all(|round| newest_seen.contains(&round)));
    }

    #[test]
    fn reads_see_what_is_only_in_memory_and_memory_is_bounded() {
        let (simulation, media) = (Simulation::new(1), Media::new("flash", 1 << 20));
        let behind = start(&simulation, &media, 2);
        media.inject(Fault::new(&[Operation::Write], Effect::Hold));
        simulation.block_on(behind.write(512, page(1))).unwrap();
        simulation.block_on(behind.write(1024, page(2))).unwrap();
        let bufs = vec![Buf::new(PAGE), Buf::new(PAGE)];
        let read = simulation.block_on(behind.read(0, bufs)).unwrap();
        let expected = [[0; 512].as_slice(), &[1; 512], &[2; PAGE], &[0; 3072]].concat();
        assert!([&read[0][..], &read[1]].concat() == expected);
        assert!(behind.write(0, page(3)).now_or_never().is_none());

        media.clear_faults();
        simulation.block_on(behind.flush()).unwrap();
        assert!(media.peek(0, 2 * PAGE) == expected);
        assert_eq!(behind.unpersisted_bytes(), 0);
    }

    #[test]
    fn nothing_is_acknowledged_after_the_device_has_failed() {
        let (simulation, media) = (Simulation::new(1), Media::new("flash", 1 << 20));
        let behind = start(&simulation, &media, 2);
        media.inject(Fault::new(&[Operation::Write], Effect::Error).times(1));
        simulation.block_on(behind.write(0, page(1))).unwrap();
        assert!(simulation.block_on(behind.flush()).is_err());
        assert!(simulation.block_on(behind.write(0, page(1))).is_err());
        assert!(behind.order().is_err());
    }
}
