//! What is sent when, on one connection.
//!
//! Two writes to the same bytes are never in flight together, so that their order is known and
//! can be repeated. One flush is in flight at a time, so that no success hides another's failure.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use hotplate_device::overlap;
use tokio::time::{Interval, MissedTickBehavior, interval};

use super::connection::Connection;
use super::driver::Driver;
use super::job::{Job, MAX_JOBS, Operation, server_error};
use super::journal::Mark;
use crate::wire::{NBD_CMD_FLUSH, NBD_ENOTSUP};

const CLOCK_TICK: Duration = Duration::from_millis(500);

pub(super) enum End {
    /// The device was dropped.
    Unused,
    Broken(io::Error),
    /// A request went unanswered for the whole timeout.
    Silent,
    /// The server would not take the journal again.
    ReplayRefused(io::Error),
}

enum Phase {
    /// The journal may have been lost. Waits until nothing is in flight, to replay it.
    Quiescing,
    /// Nothing else is sent until these are all acknowledged.
    Replaying(VecDeque<Operation>),
    Serving,
}

pub(super) struct Session<'a> {
    driver: &'a mut Driver,
    connection: &'a mut Connection,
    phase: Phase,
    /// What the flush in flight covers.
    flushing: Option<Mark>,
    clock: Interval,
    flush_due: bool,
    /// After a failure, only a caller's need leads to another flush.
    flush_failed: bool,
}

impl<'a> Session<'a> {
    pub fn new(driver: &'a mut Driver, connection: &'a mut Connection) -> Self {
        let mut clock = interval(CLOCK_TICK);
        clock.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            driver,
            connection,
            phase: Phase::Quiescing,
            flushing: None,
            clock,
            flush_due: false,
            flush_failed: false,
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        if self.driver.poll_jobs(cx).is_ready() {
            return Poll::Ready(End::Unused);
        }
        self.driver.poll_strays(cx);
        loop {
            self.dispatch();
            let mut answered = false;
            while let Poll::Ready(answer) = self.connection.poll_answer(cx) {
                let handled = answer
                    .map_err(End::Broken)
                    .and_then(|(job, result)| self.answered(job, result));
                if let Err(end) = handled {
                    return Poll::Ready(end);
                }
                answered = true;
            }
            if answered {
                continue;
            }
            std::task::ready!(self.clock.poll_tick(cx));
            let timeout = self.driver.url.timeout;
            if self
                .connection
                .oldest()
                .is_some_and(|sent| sent.elapsed() >= timeout)
            {
                return Poll::Ready(End::Silent);
            }
            self.flush_due = self.driver.journal.is_stale();
            self.driver.queue.retain(Job::is_awaited);
        }
    }

    fn dispatch(&mut self) {
        if matches!(self.phase, Phase::Quiescing) && self.connection.unanswered().len() == 0 {
            self.phase = Phase::Replaying(
                self.driver
                    .journal
                    .writes()
                    .filter(|write| self.driver.identity.offer.allows(&write.request))
                    .map(Operation::repeat)
                    .collect(),
            );
        }
        if let Phase::Replaying(writes) = &mut self.phase {
            while self.connection.unanswered().len() < MAX_JOBS
                && let Some(write) =
                    writes.pop_front_if(|write| !must_wait(write, self.connection, self.driver))
            {
                self.driver.identity.write_sent(&write.range());
                self.connection.send(Job::internal(write));
            }
            if writes.is_empty() && self.connection.unanswered().len() == 0 {
                self.phase = Phase::Serving;
                self.driver.recovered();
            }
        }
        if matches!(self.phase, Phase::Serving) {
            self.dispatch_queue();
        }
    }

    fn dispatch_queue(&mut self) {
        let mut in_flight = self
            .connection
            .unanswered()
            .map(Operation::payload_len)
            .sum();
        let (mut held_writes, abandoned) = (Vec::new(), self.connection.abandoned_writes());
        for _ in 0..self.driver.queue.len() {
            let Some(job) = self.driver.queue.pop_front().filter(Job::is_awaited) else {
                continue;
            };
            let (operation, range) = (&job.operation, job.operation.range());
            let strays = &self.driver.strays;
            // After a flush the disk may pass to another user, who knows of no strays.
            let is_unsettled = match operation.is_flush() {
                true => !strays.is_empty() || !abandoned.is_empty(),
                false => {
                    strays.unsettle(&range) || abandoned.iter().any(|write| overlap(write, &range))
                }
            };
            if !self.driver.identity.offer.allows(&operation.request) {
                job.finish(Err(&server_error(NBD_ENOTSUP)));
            } else if is_unsettled && !operation.is_write() {
                self.driver.queue.push_back(job);
            } else if operation.is_flush() && !self.driver.keeps_journal() {
                job.finish(Ok(()));
            } else if operation.is_flush() {
                self.driver.flush_callers.push(job);
            } else if !operation.is_write() {
                self.connection.send(job);
            } else if self.driver.journal.is_full(in_flight)
                || held_writes.iter().any(|held| overlap(held, &range))
                || must_wait(operation, self.connection, self.driver)
            {
                held_writes.push(range);
                self.driver.queue.push_back(job);
            } else {
                in_flight += operation.payload_len();
                self.driver.identity.write_sent(&range);
                self.connection.send(job);
            }
        }
        let filling = self.driver.journal.is_filling();
        let needed = !self.driver.flush_callers.is_empty() || (filling && !held_writes.is_empty());
        let useful = !self.flush_failed && (filling || self.flush_due);
        if self.flushing.is_none() && (needed || useful) {
            self.send_flush();
        }
    }

    fn send_flush(&mut self) {
        (self.flushing, self.flush_due) = (Some(self.driver.journal.mark()), false);
        self.driver
            .covered_callers
            .append(&mut self.driver.flush_callers);
        let mut flush = Operation::new(NBD_CMD_FLUSH, 0..0);
        flush.request.cookie = self.driver.next_cookie();
        self.connection.send(Job::internal(flush));
    }

    fn answered(&mut self, job: Job, result: io::Result<()>) -> Result<(), End> {
        if job.operation.is_write() && result.is_ok() {
            self.driver.strays.acknowledged(&job.operation);
        }
        if matches!(self.phase, Phase::Replaying(_)) {
            // A trim promises no contents, so none are lost with it.
            return match job.operation.is_trim() {
                true => Ok(()),
                false => result.map_err(End::ReplayRefused),
            };
        }
        self.driver.served();
        if !job.operation.is_write() && !job.operation.is_flush() {
            // A flush that fails may drop what is in the journal, before a read is served.
            let (range, journal) = (job.operation.range(), &self.driver.journal);
            let is_at_risk = || {
                journal
                    .writes()
                    .any(|write| overlap(&write.range(), &range))
            };
            if matches!(self.phase, Phase::Quiescing) {
                self.driver.queue.push_back(job);
                return Ok(());
            } else if self.flushing.is_some() && result.is_ok() && is_at_risk() {
                self.driver.unproved_reads.push(job);
                return Ok(());
            }
        }
        if let Some(mark) = self.flushing.take_if(|_| job.operation.is_flush()) {
            self.flushed(mark, result.as_ref().copied());
        } else if job.operation.is_write() && result.is_ok() && self.driver.keeps_journal() {
            self.driver.journal.record(&job.operation);
            self.driver
                .identity
                .write_acknowledged(&job.operation, self.driver.journal.mark());
        }
        job.finish(result.as_ref().copied());
        Ok(())
    }

    fn flushed(&mut self, mark: Mark, result: Result<(), &io::Error>) {
        let driver = &mut *self.driver;
        driver
            .covered_callers
            .drain(..)
            .for_each(|job| job.finish(result));
        self.flush_failed = result.is_err();
        if result.is_ok() {
            driver.journal.forget_before(mark);
            driver.identity.flushed(mark);
            driver
                .unproved_reads
                .drain(..)
                .for_each(|job| job.finish(Ok(())));
            return;
        }
        // The server may have dropped what it could not flush.
        self.phase = Phase::Quiescing;
        driver.queue.extend(driver.unproved_reads.drain(..));
        if driver.journal.is_filling() {
            let (writes, others) = driver
                .queue
                .drain(..)
                .partition(|job| job.operation.is_write());
            driver.queue = others;
            writes.into_iter().for_each(|job| job.finish(result));
        }
    }
}

fn must_wait(write: &Operation, connection: &Connection, driver: &Driver) -> bool {
    let range = write.range();
    let conflicts = |other: &Operation| other.is_write() && overlap(&other.range(), &range);
    connection.unanswered().any(conflicts) || driver.strays.endanger(write)
}
