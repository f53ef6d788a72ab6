//! An export of another server, as a device.
//!
//! This file fits requests to the server's limits. A task of its own, the driver, sends them.

mod connection;
mod driver;
mod handshake;
mod identity;
mod job;
mod journal;
mod session;
mod strays;
mod task;
mod url;

use self::job::MAX_JOBS;
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use hotplate_device::{
    Buf, Device, DeviceInfo, Extent, IoFuture, Zeroing, check_range, lay_over, total_len,
};
use tokio::sync::{RwLock, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use self::connection::Connection;
use self::driver::{Driver, Shared, no_answer};
use self::handshake::Offer;
use self::identity::Identity;
use self::job::{Caller, Job, Operation, zeroes};
pub use self::url::NbdUrl;
use crate::wire::*;

/// Pieces of one long request in flight.
const MAX_PIECES: usize = 8;
/// Small beside the journal.
const MAX_WRITE_BYTES: u64 = 4 << 20;
const MAX_STATUS_BYTES: u64 = 1 << 30;

/// Must be used from a tokio runtime; the one that connects it must keep running.
pub struct NbdDevice {
    url: NbdUrl,
    offer: Offer,
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
    places: Arc<Semaphore>,
    /// Held alone while part of an aligned unit is rewritten, and shared by other writes.
    rewriting: RwLock<()>,
}

impl NbdDevice {
    /// Tries once. From then on the device reconnects by itself.
    pub async fn connect(url: &NbdUrl) -> io::Result<Self> {
        Self::start(url, true).await
    }

    /// A device that fails for good with its connection, or when `limit` passes with no answer.
    pub async fn connect_once(url: &NbdUrl, limit: Duration) -> io::Result<Self> {
        let mut url = url.clone();
        url.timeout = url.timeout.min(limit);
        Self::start(&url, false).await
    }

    async fn start(url: &NbdUrl, reconnects: bool) -> io::Result<Self> {
        let connecting = timeout(url.timeout, async {
            let (link, offer) = handshake::connect(url).await?;
            let mut connection = Connection::new(link, offer.allocation_context);
            Ok((Identity::learn(offer, &mut connection).await?, connection))
        });
        let (identity, connection) = (connecting.await)
            .unwrap_or_else(|_| Err(no_answer(url.timeout)))
            .map_err(|e| io::Error::new(e.kind(), format!("cannot connect to {url}: {e}")))?;
        let (offer, shared) = (identity.offer.clone(), Arc::new(Shared::default()));
        shared.size.store(offer.size, Ordering::Relaxed);
        let (jobs, receiver) = mpsc::channel(MAX_JOBS);
        let driver = Driver::new(url.clone(), identity, receiver, shared.clone());
        tokio::spawn(driver.run(connection, reconnects));
        Ok(Self {
            url: url.clone(),
            offer,
            shared,
            jobs,
            places: Arc::new(Semaphore::new(MAX_JOBS)),
            rewriting: RwLock::new(()),
        })
    }

    async fn submit(&self, mut operation: Operation) -> io::Result<Operation> {
        if operation.is_write()
            && !self.offer.has(NBD_FLAG_SEND_FLUSH)
            && self.offer.has(NBD_FLAG_SEND_FUA)
        {
            operation.request.flags |= NBD_CMD_FLAG_FUA;
        }
        let answered = self.in_time(async {
            let (answer, answered) = oneshot::channel();
            let _place = self.places.clone().acquire_owned().await.ok()?;
            let caller = Some(Caller { answer, _place });
            self.jobs.send(Job { operation, caller }).await.ok()?;
            answered.await.ok()
        });
        let stopped = || {
            Err(io::Error::other(match &*self.shared.outage.lock() {
                Some((_, why)) => format!("the connection has ended: {why}"),
                None => "the NBD client has stopped".to_owned(),
            }))
        };
        answered.await?.unwrap_or_else(stopped)
    }

    async fn in_time<T>(&self, work: impl Future<Output = T>) -> io::Result<T> {
        timeout(self.url.timeout, work)
            .await
            .map_err(|_| match &*self.shared.outage.lock() {
                Some((_, why)) => io::Error::new(
                    ErrorKind::TimedOut,
                    format!("the NBD server is away: {why}"),
                ),
                None if self.shared.has_strays.load(Ordering::Relaxed) => io::Error::new(
                    ErrorKind::TimedOut,
                    "the NBD server has not answered an earlier write, which may yet land",
                ),
                None => no_answer(self.url.timeout),
            })
    }

    fn within(&self, offset: u64, len: u64) -> io::Result<Range<u64>> {
        check_range(offset, len, self.shared.size.load(Ordering::Relaxed))
            .map(|()| offset..offset + len)
    }

    fn widened(&self, range: &Range<u64>) -> Range<u64> {
        let unit = self.offer.alignment;
        range.start / unit * unit..range.end.next_multiple_of(unit)
    }

    async fn read_into(&self, range: Range<u64>, mut bufs: Vec<Buf>) -> io::Result<Vec<Buf>> {
        let wide = self.widened(&range);
        if range.is_empty() {
            return Ok(bufs);
        }
        if wide == range && range.end - range.start <= self.offer.max_payload {
            let read = Operation {
                bufs,
                ..Operation::new(NBD_CMD_READ, range)
            };
            return Ok(self.submit(read).await?.bufs);
        }
        let reads =
            pieces(wide, self.offer.max_payload).map(|piece| self.submit(Operation::read(piece)));
        let mut reads = stream::iter(reads).buffer_unordered(MAX_PIECES);
        while let Some(read) = reads.try_next().await? {
            lay_over(&mut bufs, range.start, &read.bufs, read.request.offset);
        }
        Ok(bufs)
    }

    /// The whole aligned units in `range`. Within it, even if there are none.
    fn narrowed(&self, range: &Range<u64>) -> Range<u64> {
        let unit = self.offer.alignment;
        let start = range.start.next_multiple_of(unit).min(range.end);
        start..(range.end / unit * unit).max(start)
    }

    fn writable(&self, offset: u64, len: u64) -> io::Result<Range<u64>> {
        let range = self.within(offset, len)?;
        if self.offer.has(NBD_FLAG_READ_ONLY) {
            return Err(io::Error::new(
                ErrorKind::ReadOnlyFilesystem,
                "the export is read-only",
            ));
        }
        Ok(range)
    }

    /// Puts `source` in any range.
    async fn change(&self, range: Range<u64>, mut source: Source) -> io::Result<()> {
        let whole = self.narrowed(&range);
        self.rewrite(range.start..whole.start, &mut source).await?;
        let shared = self.in_time(self.rewriting.read()).await?;
        self.change_aligned(whole.clone(), &mut source).await?;
        drop(shared);
        self.rewrite(whole.end..range.end, &mut source).await
    }

    async fn change_aligned(&self, range: Range<u64>, source: &mut Source) -> io::Result<()> {
        let zeroing = match source {
            Source::Zeroes(how) if self.offer.has(NBD_FLAG_SEND_WRITE_ZEROES) => Some(*how),
            _ => None,
        };
        // A server may hold a request without data to its maximum too ("Size constraints").
        let longest = match zeroing {
            Some(_) => self.offer.max_payload,
            None => self.offer.max_payload.min(MAX_WRITE_BYTES),
        };
        let writes = pieces(range, longest).map(|piece| match zeroing {
            Some(how) => {
                let mut zero = Operation::new(NBD_CMD_WRITE_ZEROES, piece);
                if how == Zeroing::KeepAllocated {
                    zero.request.flags = NBD_CMD_FLAG_NO_HOLE;
                }
                self.submit(zero)
            }
            None => self.submit(write(piece.clone(), source.take(&piece))),
        });
        let mut writes = stream::iter(writes).buffer_unordered(MAX_PIECES);
        while writes.try_next().await?.is_some() {}
        Ok(())
    }

    /// Sends a command that the server may decline, and returns how many bytes it has taken.
    async fn propose(&self, command: u16, flags: u16, whole: Range<u64>) -> io::Result<u64> {
        let _shared = self.in_time(self.rewriting.read()).await?;
        let mut answers = pieces(whole, self.offer.max_payload).map(|piece| async move {
            let mut operation = Operation::new(command, piece);
            operation.request.flags = flags;
            match self.submit(operation).await {
                Ok(done) => Ok(u64::from(done.request.len)),
                Err(error) if error.kind() == ErrorKind::Unsupported => Ok(0),
                Err(error) => Err(error),
            }
        });
        // The first goes alone, so that a refusal costs one request.
        let mut taken = match answers.next() {
            Some(first) => first.await?,
            None => 0,
        };
        if taken > 0 {
            let mut answers = stream::iter(answers).buffer_unordered(MAX_PIECES);
            while let Some(more) = answers.try_next().await? {
                taken += more;
            }
        }
        Ok(taken)
    }

    /// Changes part of one aligned unit.
    async fn rewrite(&self, part: Range<u64>, source: &mut Source) -> io::Result<()> {
        if part.is_empty() {
            return Ok(());
        }
        let unit = self.widened(&part);
        let _alone = self.in_time(self.rewriting.write()).await?;
        let mut bufs = self.submit(Operation::read(unit.clone())).await?.bufs;
        lay_over(&mut bufs, unit.start, &source.take(&part), part.start);
        self.submit(write(unit, bufs.into_iter().map(Buf::freeze).collect()))
            .await
            .map(drop)
    }
}

impl Device for NbdDevice {
    fn info(&self) -> DeviceInfo {
        let host = if self.offer.on_loopback {
            "localhost".into()
        } else {
            self.url.host.to_lowercase()
        };
        DeviceInfo {
            name: self.url.to_string(),
            // This is stored on flash: a change makes every cache refuse its origin.
            identity: format!(
                "nbd:{host}:{}/{}",
                self.url.port,
                self.offer.name.escape_ascii()
            ),
            change_stamp: None,
            size: self.shared.size.load(Ordering::Relaxed),
            read_only: self.offer.has(NBD_FLAG_READ_ONLY),
            identity_is_proof: true,
            former_identity: None,
            volatile: (!self
                .offer
                .has(NBD_FLAG_READ_ONLY | NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_FUA))
            .then_some("its NBD server offers neither flush nor FUA"),
            fast_zero: self.offer.zeroes_fast(),
        }
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        let len = total_len(&bufs);
        Box::pin(async move { self.read_into(self.within(offset, len)?, bufs).await })
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        let len = total_len(&data);
        Box::pin(async move {
            self.change(self.writable(offset, len)?, Source::Data(data.into()))
                .await
        })
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.change(self.writable(offset, len)?, Source::Zeroes(how))
                .await
        })
    }

    fn zero_fast(&self, offset: u64, len: u64) -> IoFuture<'_, bool> {
        Box::pin(async move {
            let range = self.writable(offset, len)?;
            let whole = self.narrowed(&range);
            let zero = self.propose(NBD_CMD_WRITE_ZEROES, NBD_CMD_FLAG_FAST_ZERO, whole.clone());
            if !self.offer.zeroes_fast() || zero.await? < whole.end - whole.start {
                return Ok(false);
            }
            let mut zeroes = Source::Zeroes(Zeroing::Deallocate);
            self.rewrite(range.start..whole.start, &mut zeroes).await?;
            self.rewrite(whole.end..range.end, &mut zeroes).await?;
            Ok(true)
        })
    }

    /// No flag promises that zeroing takes no space, and the reference server writes it all out.
    fn zeroing_discards(&self) -> bool {
        false
    }

    fn discard(&self, offset: u64, len: u64) -> IoFuture<'_, bool> {
        Box::pin(async move {
            let whole = self.narrowed(&self.writable(offset, len)?);
            Ok(self.propose(NBD_CMD_TRIM, 0, whole).await? > 0)
        })
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            // Also where the server takes none: writes that were given up must land first.
            if !self.offer.has(NBD_FLAG_READ_ONLY) {
                self.submit(Operation::new(NBD_CMD_FLUSH, 0..0)).await?;
            }
            Ok(())
        })
    }

    fn extent(&self, offset: u64, len: u64) -> IoFuture<'_, Extent> {
        Box::pin(async move {
            let wide = self.widened(&self.within(offset, len.min(MAX_STATUS_BYTES))?);
            let in_doubt = Extent { len, hole: false };
            if self.offer.allocation_context.is_none() || len == 0 {
                return Ok(in_doubt);
            }
            let before = offset - wide.start;
            let mut status = Operation::new(NBD_CMD_BLOCK_STATUS, wide);
            status.request.flags = NBD_CMD_FLAG_REQ_ONE;
            Ok(match self.submit(status).await?.extent {
                Some(found) if found.len > before => Extent {
                    len: len.min(found.len - before),
                    ..found
                },
                _ => in_doubt,
            })
        })
    }
}

/// What a range is filled with, from its start on.
enum Source {
    Data(VecDeque<Bytes>),
    Zeroes(Zeroing),
}

impl Source {
    /// As many of the next bytes as fill `range`.
    fn take(&mut self, range: &Range<u64>) -> Vec<Bytes> {
        let mut left = (range.end - range.start) as usize;
        let Self::Data(data) = self else {
            return zeroes(left);
        };
        let mut taken = Vec::new();
        while left > 0 {
            let piece = match data[0].len() > left {
                true => data[0].split_to(left),
                false => data.pop_front().unwrap_or_default(),
            };
            left -= piece.len();
            taken.push(piece);
        }
        taken
    }
}

fn write(range: Range<u64>, data: Vec<Bytes>) -> Operation {
    Operation {
        data: data.into(),
        ..Operation::new(NBD_CMD_WRITE, range)
    }
}

fn pieces(range: Range<u64>, longest: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range
        .step_by(longest as usize)
        .map(move |start| start..end.min(start + longest))
}
