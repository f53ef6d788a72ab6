//! A disk in memory, with a timing model, a volatile write cache and faults.

mod faults;
mod leftovers;
mod media;
mod pages;
mod request;
mod timing;
mod write_cache;

pub use request::SimDisk;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

pub use faults::{Effect, Fault, Operation, PowerSupply};
pub use leftovers::Leftovers;
pub use media::{Counters, Media};
use request::Request;
use timing::Scheduler;
pub use timing::{DiskArray, Ssd, Timing};

use crate::ranges::{check_range, total_len};
use crate::{Buf, Device, DeviceInfo, Extent, IoFuture, Runtime, Zeroing};

impl SimDisk {
    /// A sparse device in memory.
    pub fn memory(name: &str, size: u64) -> Arc<Self> {
        Media::new(name, size).open_instant()
    }

    fn new(media: Media, clock: Option<(Arc<dyn Runtime>, Timing)>) -> Arc<Self> {
        let boot = media.0.lock().boot;
        let scheduler = match &clock {
            None | Some((_, Timing::Instant)) => None,
            Some((runtime, timing)) => Some(Scheduler::new(timing.clone(), runtime.random())),
        };
        Arc::new(Self {
            media,
            boot,
            runtime: clock.map(|(runtime, _)| runtime),
            scheduler: scheduler.map(Mutex::new),
        })
    }

    pub fn media(&self) -> &Media {
        &self.media
    }
}

impl Device for SimDisk {
    fn info(&self) -> DeviceInfo {
        let state = self.media.0.lock();
        let mut info = state.info.clone();
        info.change_stamp = info.change_stamp.map(|_| state.changes.to_string());
        info
    }

    fn read(&self, offset: u64, mut bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        Box::pin(async move {
            let request = Request::submit(self, Operation::Read, offset, total_len(&bufs), None);
            request.await?.run(&mut bufs).await?;
            Ok(bufs)
        })
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let len = total_len(&data);
            let request = Request::submit(self, Operation::Write, offset, len, Some(data));
            request.await?.run(&mut []).await
        })
    }

    /// To faults and the clock it is a write and then a flush.
    fn write_through(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let len = total_len(&data);
            let mut write =
                Request::submit(self, Operation::Write, offset, len, Some(data)).await?;
            write.run(&mut []).await?;
            let flush = Request::submit(self, Operation::Flush, 0, 0, None).await?;
            flush.only_for(&write).run(&mut []).await
        })
    }

    fn allocates_on_write(&self) -> bool {
        self.media.0.lock().is_like_a_file
    }

    fn zero(&self, offset: u64, len: u64, _how: Zeroing) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let request = Request::submit(self, Operation::Zero, offset, len, None);
            request.await?.run(&mut []).await
        })
    }

    /// To faults, counters and the clock it is a zeroing.
    fn discard(&self, offset: u64, len: u64) -> IoFuture<'_, bool> {
        Box::pin(async move {
            let left = {
                let state = &mut *self.media.0.lock();
                let Some(leftovers) = state.leftovers else {
                    return Ok(false);
                };
                check_range(offset, len, state.info.size)?;
                leftovers.draw(&state.current, offset..offset + len, &mut state.rng)
            };
            let request = Request::submit(self, Operation::Zero, offset, len, Some(vec![left]));
            request.await?.run(&mut []).await.map(|()| true)
        })
    }

    fn zeroing_discards(&self) -> bool {
        let state = self.media.0.lock();
        state.info.fast_zero && state.leftovers.is_none()
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let request = Request::submit(self, Operation::Flush, 0, 0, None);
            request.await?.run(&mut []).await
        })
    }

    fn extent(&self, offset: u64, len: u64) -> IoFuture<'_, Extent> {
        Box::pin(async move {
            let state = self.media.0.lock();
            self.check_alive(&state)?;
            check_range(offset, len, state.info.size)?;
            Ok(state.current.extent(offset, len))
        })
    }
}

impl Media {
    /// A device on this media. Its delays and faults are seeded from the runtime.
    pub fn open(&self, runtime: Arc<dyn Runtime>, timing: Timing) -> Arc<SimDisk> {
        self.seed(runtime.random());
        SimDisk::new(self.clone(), Some((runtime, timing)))
    }

    /// A device on this media that needs no runtime, because it never waits.
    pub fn open_instant(&self) -> Arc<SimDisk> {
        SimDisk::new(self.clone(), None)
    }
}
