//! All of a device that outlives a connection, and making the next one.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::connection::Connection;
use super::identity::Identity;
use super::job::Job;
use super::journal::Journal;
use super::strays::Strays;
use super::{NbdUrl, handshake};
use crate::wire::NBD_FLAG_SEND_FLUSH;

const FIRST_BACK_OFF: Duration = Duration::from_millis(10);
const MAX_BACK_OFF: Duration = Duration::from_secs(1);

/// What the device can see without asking the task.
#[derive(Default)]
pub(super) struct Shared {
    pub size: AtomicU64,
    pub has_strays: AtomicBool,
    /// When the server was lost and the latest reason, until it is back.
    pub outage: Mutex<Option<(Instant, String)>>,
}

pub(super) struct Driver {
    pub url: NbdUrl,
    pub identity: Identity,
    pub journal: Journal,
    pub strays: Strays,
    /// Not yet sent, oldest first.
    pub queue: VecDeque<Job>,
    /// Waiting for the next flush.
    pub flush_callers: Vec<Job>,
    /// Waiting for the flush in flight.
    pub covered_callers: Vec<Job>,
    /// Answered, but only right if the flush in flight succeeds.
    pub unproved_reads: Vec<Job>,
    jobs: mpsc::Receiver<Job>,
    pub shared: Arc<Shared>,
    last_cookie: u64,
    back_off: Duration,
}

impl Driver {
    pub fn new(
        url: NbdUrl,
        identity: Identity,
        jobs: mpsc::Receiver<Job>,
        shared: Arc<Shared>,
    ) -> Self {
        Self {
            url,
            identity,
            journal: Journal::default(),
            strays: Strays::default(),
            queue: VecDeque::new(),
            flush_callers: Vec::new(),
            covered_callers: Vec::new(),
            unproved_reads: Vec::new(),
            jobs,
            shared,
            last_cookie: 0,
            back_off: FIRST_BACK_OFF,
        }
    }

    /// Returns once the device has been dropped, or with the connection unless it `reconnects`.
    /// Moves new jobs to the queue. Ready once the device has been dropped.
    pub fn poll_jobs(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(mut job) = ready!(self.jobs.poll_recv(cx)) {
            job.operation.request.cookie = self.next_cookie();
            self.queue.push_back(job);
        }
        Poll::Ready(())
    }

    pub fn poll_strays(&mut self, cx: &mut Context<'_>) {
        self.strays.poll_settled(cx);
        self.shared
            .has_strays
            .store(!self.strays.is_empty(), Ordering::Relaxed);
    }

    pub fn next_cookie(&mut self) -> u64 {
        self.last_cookie += 1;
        self.last_cookie
    }

    /// With no flush nothing could ever leave it. Every write then has FUA, if the server takes that.
    pub fn keeps_journal(&self) -> bool {
        self.identity.offer.has(NBD_FLAG_SEND_FLUSH)
    }

    pub fn recovered(&mut self) {
        if self.shared.outage.lock().take().is_some() {
            let repeated = self.journal.writes().count();
            tracing::info!(
                "{} is back; {repeated} unflushed writes were repeated",
                self.url
            );
        }
    }

    /// A connection that is made but serves nothing does not end the back-off.
    pub fn served(&mut self) {
        self.back_off = FIRST_BACK_OFF;
    }

    pub fn requeue(&mut self, unanswered: Vec<Job>) {
        self.queue.extend(unanswered);
        self.queue.extend(self.unproved_reads.drain(..));
        self.queue.extend(self.covered_callers.drain(..));
        self.queue.extend(self.flush_callers.drain(..));
        self.queue
            .make_contiguous()
            .sort_by_key(|job| job.operation.order());
    }

    /// Notes why there is no connection. Callers wait for the next one unless that is hopeless.
    pub fn failed(&mut self, error: &io::Error, hopeless: bool) {
        let why = error.to_string();
        let mut outage = self.shared.outage.lock();
        let since = outage
            .as_ref()
            .map_or_else(Instant::now, |(since, _)| *since);
        if outage.as_ref().is_none_or(|(_, before)| *before != why) {
            tracing::warn!("{}: {why}; trying to reconnect", self.url);
        }
        // The same kind as for a caller whose own time runs out, so that it can stop asking.
        let away = io::Error::new(
            ErrorKind::TimedOut,
            format!("the NBD server is away: {why}"),
        );
        *outage = Some((since, why));
        if hopeless || since.elapsed() >= self.url.timeout {
            let error = if hopeless { error } else { &away };
            self.queue.drain(..).for_each(|job| job.finish(Err(error)));
        }
        self.queue.retain(Job::is_awaited);
    }

    /// `None` if the device was dropped meanwhile.
    pub async fn reconnect(&mut self) -> Option<Connection> {
        loop {
            sleep(self.back_off).await;
            self.back_off = MAX_BACK_OFF.min(self.back_off * 2);
            let unused = poll_fn(|cx| {
                self.poll_strays(cx);
                Poll::Ready(self.poll_jobs(cx).is_ready())
            });
            if unused.await {
                return None;
            }
            let limit = self.url.timeout;
            match timeout(limit, self.connect()).await {
                Ok(Ok(Ok(connection))) => return Some(connection),
                Ok(Ok(Err(refusal))) => self.failed(&refusal, true),
                Ok(Err(error)) => self.failed(&error, false),
                Err(_) => self.failed(&no_answer(limit), false),
            }
        }
    }

    /// The inner error says why what was reached is not accepted.
    async fn connect(&mut self) -> io::Result<io::Result<Connection>> {
        if self.strays.is_full() {
            return Err(io::Error::other(
                "too many earlier connections have unanswered writes",
            ));
        }
        let (link, offer) = handshake::connect(&self.url).await?;
        let mut connection = Connection::new(link, offer.allocation_context);
        let recognised = self.identity.recognise(offer, &mut connection).await?;
        self.shared
            .size
            .store(self.identity.offer.size, Ordering::Relaxed);
        Ok(recognised.map(|()| connection))
    }
}

pub(super) fn no_answer(limit: Duration) -> io::Error {
    let why = format!("the NBD server did not answer within {} s", limit.as_secs());
    io::Error::new(ErrorKind::TimedOut, why)
}
