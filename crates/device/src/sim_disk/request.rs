//! The life of one request on a simulated disk: submission, effect, completion.

use std::future::{pending, poll_fn};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;

use super::media::{State, Update};
use super::pages::SECTOR;
use super::timing::Scheduler;
use super::write_cache::Coverage;
use super::{Effect, Media, Operation};
use crate::ranges::check_range;
use crate::{Buf, Runtime};

/// [`Media`] opened under one runtime, virtual or real. A request is submitted by its first poll.
pub struct SimDisk {
    pub(super) media: Media,
    pub(super) boot: u64,
    pub(super) runtime: Option<Arc<dyn Runtime>>,
    /// `None` for instant timing.
    pub(super) scheduler: Option<Mutex<Scheduler>>,
}

pub(super) struct Request<'a> {
    disk: &'a SimDisk,
    id: u64,
    operation: Operation,
    range: Range<u64>,
    device_size: u64,
    fault: Option<Effect>,
    releases: u64,
    coverage: Coverage,
    /// The one write that a flush is for, if it is not for all.
    only: Option<u64>,
    /// A write or zeroing that has not completed.
    updating: bool,
}

impl SimDisk {
    pub(super) fn check_alive(&self, state: &State) -> io::Result<()> {
        if state.dead || state.boot != self.boot {
            return Err(Errno::IO.into());
        }
        Ok(())
    }

    /// Never returns once the power is off.
    async fn powered(&self) -> io::Result<MutexGuard<'_, State>> {
        {
            let state = self.media.0.lock();
            if !state.power.is_cut() {
                self.check_alive(&state)?;
                return Ok(state);
            }
        }
        pending().await
    }

    async fn wait_until(&self, moment: Duration) {
        if let Some(runtime) = &self.runtime
            && let Some(wait) = moment.checked_sub(runtime.now())
            && !wait.is_zero()
        {
            runtime.sleep(wait).await;
        }
    }
}

impl<'a> Request<'a> {
    pub async fn submit(
        disk: &'a SimDisk,
        operation: Operation,
        offset: u64,
        len: u64,
        data: Option<Vec<Bytes>>,
    ) -> io::Result<Self> {
        let state = &mut *disk.powered().await?;
        check_range(offset, len, state.info.size)?;
        let updating = matches!(operation, Operation::Write | Operation::Zero);
        if updating && state.info.read_only {
            return Err(Errno::ROFS.into());
        }
        let mut range = offset..offset + len;
        let mut faults = state.faults.iter_mut();
        let fault = faults.find_map(|fault| fault.strike(operation, &range, &mut state.rng));
        if let Some(Effect::Misdirect { to }) = fault {
            let start = to.min(state.info.size - len);
            range = start..start + len;
        }
        count(state, operation, len, fault.is_some());
        state.requests += 1;
        if updating {
            let mut range = range.clone();
            if error_of(fault).is_some() {
                let landed = range.start + state.rng.u64(..=len);
                range.end = (landed / SECTOR * SECTOR).max(range.start);
            }
            let update = Update { range, data };
            state.in_flight.insert(state.requests, update);
        }
        let cache = state.write_cache.as_ref();
        Ok(Self {
            disk,
            id: state.requests,
            operation,
            range,
            device_size: state.info.size,
            fault,
            releases: state.releases,
            coverage: cache.map(|cache| cache.coverage()).unwrap_or_default(),
            only: None,
            updating,
        })
    }

    /// Makes a flush the second half of a write with FUA.
    pub fn only_for(mut self, write: &Self) -> Self {
        self.disk.media.0.lock().counters.flushes -= 1;
        self.only = Some(write.id);
        self
    }

    /// `bufs` are a read's.
    pub async fn run(&mut self, bufs: &mut [Buf]) -> io::Result<()> {
        let disk = self.disk;
        match self.fault {
            Some(Effect::Hold) => self.released().await,
            Some(Effect::Stall(duration)) => {
                let runtime = disk.runtime.as_ref().expect("a stall needs a runtime");
                runtime.sleep(duration).await;
            }
            _ => {}
        }
        if let (Some(scheduler), Some(runtime)) = (&disk.scheduler, &disk.runtime) {
            let (now, size) = (runtime.now(), self.device_size);
            let plan = scheduler
                .lock()
                .plan(now, self.operation, &self.range, size);
            disk.wait_until(plan.effect).await;
            self.take_effect(&mut *disk.powered().await?, bufs);
            disk.wait_until(plan.done).await;
            let late_by = runtime.now().saturating_sub(plan.done);
            scheduler.lock().returned(late_by);
        } else {
            self.take_effect(&mut *disk.powered().await?, bufs);
        }
        self.complete(&mut *disk.powered().await?);
        error_of(self.fault).map_or(Ok(()), |errno| Err(errno.into()))
    }

    async fn released(&self) {
        poll_fn(|context| {
            let mut state = self.disk.media.0.lock();
            if state.releases != self.releases {
                return Poll::Ready(());
            }
            state.held.push(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    fn take_effect(&self, state: &mut State, bufs: &mut [Buf]) {
        match (self.operation, &mut state.write_cache) {
            (Operation::Read, _) => {
                let mut at = self.range.start;
                for buf in bufs {
                    state.current.read(at, buf);
                    at += buf.len() as u64;
                }
            }
            (Operation::Write | Operation::Zero, _) => {
                if let Some(update) = state.in_flight.remove(&self.id) {
                    state.apply(self.id, update);
                }
            }
            (Operation::Flush, Some(cache)) => match self.fault {
                Some(Effect::LoseUnflushed) => state.current = cache.lose(self.coverage),
                Some(Effect::Error | Effect::NoSpace | Effect::Unreachable) => {}
                _ => cache.flush(self.coverage, self.only),
            },
            (Operation::Flush, None) => {}
        }
    }

    fn complete(&mut self, state: &mut State) {
        if let (true, Some(cache)) = (self.updating, &mut state.write_cache) {
            cache.complete(self.id);
        }
        self.updating = false;
    }
}

impl Drop for Request<'_> {
    /// An abandoned write may or may not have reached the device. With the power off it stays in
    /// flight, for the power cut to decide.
    fn drop(&mut self) {
        if !self.updating {
            return;
        }
        let state = &mut *self.disk.media.0.lock();
        if state.power.is_cut() {
            return;
        }
        if let Some(update) = state.in_flight.remove(&self.id)
            && !state.dead
            && state.rng.bool()
        {
            state.apply(self.id, update);
        }
        self.complete(state);
    }
}

fn error_of(fault: Option<Effect>) -> Option<Errno> {
    match fault? {
        Effect::Error | Effect::LoseUnflushed => Some(Errno::IO),
        Effect::NoSpace => Some(Errno::NOSPC),
        Effect::Unreachable => Some(Errno::NOTCONN),
        Effect::Stall(_) | Effect::Hold | Effect::Misdirect { .. } => None,
    }
}

fn count(state: &mut State, operation: Operation, len: u64, faulty: bool) {
    let counters = &mut state.counters;
    counters.faults += u64::from(faulty);
    match operation {
        Operation::Read => {
            counters.reads += 1;
            counters.read_bytes += len;
        }
        Operation::Write => {
            counters.writes += 1;
            counters.written_bytes += len;
        }
        Operation::Zero => {
            counters.zeroings += 1;
        }
        Operation::Flush => counters.flushes += 1,
    }
    if operation != Operation::Read {
        state.power.count_write();
    }
}
