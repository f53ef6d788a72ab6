//! One connection: sends jobs, and matches the replies to them.

use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use hotplate_device::{Extent, lay_over};
use hotplate_net::{Expect, Transfer};
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::job::{Job, Operation, server_error, zeroes};
use crate::Link;
use crate::wire::*;

/// How many separate stretches of one read may have arrived.
const MAX_FRAGMENTS: usize = 4096;

struct Sent {
    job: Job,
    at: Instant,
    error: u32,
    /// The parts of a read that the server has sent.
    covered: Vec<Range<usize>>,
}

/// The variable part of a reply, still arriving.
struct Body {
    cookie: u64,
    left: usize,
    /// Where it goes in a read's buffers. `None` skips it.
    position: Option<usize>,
    ends_reply: bool,
}

pub(super) struct Connection {
    link: Link,
    allocation_context: Option<u32>,
    sent: FxHashMap<u64, Sent>,
    body: Option<Body>,
    has_left: bool,
}

impl Connection {
    pub fn new(link: Link, allocation_context: Option<u32>) -> Self {
        Self {
            link,
            allocation_context,
            sent: FxHashMap::default(),
            body: None,
            has_left: false,
        }
    }

    /// Queues a job whose cookie no other on this connection has. Polling sends it.
    pub fn send(&mut self, job: Job) {
        let Operation { request, data, .. } = &job.operation;
        self.link.replies.push_slice(&request.encode());
        data.iter()
            .for_each(|piece| self.link.replies.push_data(piece.clone()));
        let cookie = request.cookie;
        let sent = Sent {
            job,
            at: Instant::now(),
            error: 0,
            covered: Vec::new(),
        };
        self.sent.insert(cookie, sent);
    }

    pub fn unanswered(&self) -> impl ExactSizeIterator<Item = &Operation> {
        self.sent.values().map(|sent| &sent.job.operation)
    }

    /// Where writes are in flight whose callers have given up.
    pub fn abandoned_writes(&self) -> Vec<Range<u64>> {
        let jobs = self.sent.values().map(|sent| &sent.job);
        let abandoned = jobs.filter(|job| job.operation.is_write() && !job.is_awaited());
        abandoned.map(|job| job.operation.range()).collect()
    }

    pub fn oldest(&self) -> Option<Instant> {
        self.sent.values().map(|sent| sent.at).min()
    }

    /// Takes the unanswered jobs away. Their replies are still recognised, and their data dropped.
    pub fn recall(&mut self) -> Vec<Job> {
        let recall = |sent: &mut Sent| {
            let stand_in = Job::internal(sent.job.operation.repeat());
            std::mem::replace(&mut sent.job, stand_in)
        };
        self.sent.values_mut().map(recall).collect()
    }

    /// Runs one operation on an idle connection. The inner error is the server's.
    pub async fn call(&mut self, operation: Operation) -> io::Result<io::Result<Operation>> {
        self.send(Job::internal(operation));
        let (job, result) = poll_fn(|cx| self.poll_answer(cx)).await?;
        Ok(result.map(|()| job.operation))
    }

    pub async fn disconnect(mut self) -> io::Result<()> {
        while !self.sent.is_empty() {
            let _unwanted = poll_fn(|cx| self.poll_answer(cx)).await?;
        }
        self.leave().await
    }

    async fn leave(&mut self) -> io::Result<()> {
        self.has_left = true;
        self.link
            .replies
            .push_slice(&Operation::new(NBD_CMD_DISC, 0..0).request.encode());
        self.link.close().await
    }

    /// The next job to be answered, with the server's verdict. An error ends the connection.
    pub fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(Job, io::Result<()>)>> {
        loop {
            if let Some(cookie) = self.parse()? {
                return Poll::Ready(self.conclude(cookie));
            }
            if ready!(self.link.poll_transfer(cx, Expect::Requests))? == Transfer::Ended {
                let why = "the server closed the connection";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, why)));
            }
        }
    }

    /// Parses until a reply is complete, and returns its cookie.
    fn parse(&mut self) -> Result<Option<u64>, Malformed> {
        loop {
            let received = &mut self.link.received;
            let Some(body) = &mut self.body else {
                let Some((reply, len)) = Reply::parse(received.bytes())? else {
                    return Ok(None);
                };
                received.consume(len);
                let sent = self.sent.get_mut(&reply.cookie()).ok_or(UNASKED)?;
                self.body = Some(sent.begin(reply, self.allocation_context)?);
                continue;
            };
            let len = received.bytes().len().min(body.left);
            if let (Some(position), Some(sent)) =
                (&mut body.position, self.sent.get_mut(&body.cookie))
            {
                let piece = &received.bytes()[..len];
                lay_over(&mut sent.job.operation.bufs, 0, &[piece], *position as u64);
                *position += len;
            }
            received.consume(len);
            body.left -= len;
            match self.body.take_if(|body| body.left == 0) {
                None => return Ok(None),
                Some(body) if body.ends_reply => return Ok(Some(body.cookie)),
                Some(_) => {}
            }
        }
    }

    /// A job whose reply ends the connection stays unanswered, and so is tried again.
    fn conclude(&mut self, cookie: u64) -> io::Result<(Job, io::Result<()>)> {
        let sent = self.sent.get_mut(&cookie).ok_or(UNASKED)?;
        let result = match sent.error {
            0 => Ok(sent.check_complete()?),
            NBD_ESHUTDOWN => return Err(server_error(NBD_ESHUTDOWN)),
            error => Err(server_error(error)),
        };
        Ok((self.sent.remove(&cookie).ok_or(UNASKED)?.job, result))
    }
}

impl Drop for Connection {
    /// A process that ends drops its tasks without running them again. An idle socket has room for
    /// the request, so there is nothing to wait for.
    fn drop(&mut self) {
        if self.sent.is_empty() && !self.has_left {
            let _ = self.leave().now_or_never();
        }
    }
}

const UNASKED: Malformed = Malformed("a reply to no request");

impl Sent {
    fn begin(&mut self, reply: Reply, allocation_context: Option<u32>) -> Result<Body, Malformed> {
        let Request {
            command,
            offset,
            len,
            cookie,
            ..
        } = self.job.operation.request;
        let (chunk, ends_reply) = match reply {
            Reply::Structured { chunk, done, .. } => (chunk, done),
            Reply::Simple { error: 0, .. } if command == NBD_CMD_READ => {
                (Chunk::Data { offset, len }, true)
            }
            Reply::Simple { error: 0, .. } => (Chunk::None, true),
            Reply::Simple { error, .. } => (
                Chunk::Error {
                    error,
                    message_len: 0,
                    more: 0,
                },
                true,
            ),
        };
        let (left, position) = match chunk {
            Chunk::None => (0, None),
            Chunk::Data { offset, len } => (len, Some(self.cover(offset, len)?.start)),
            Chunk::Hole { offset, len } => {
                let range = self.cover(offset, len)?;
                let zeroes = zeroes(range.len());
                lay_over(&mut self.job.operation.bufs, 0, &zeroes, range.start as u64);
                (0, None)
            }
            Chunk::BlockStatus {
                context,
                len: found,
                state,
                more,
            } => {
                let asked = command == NBD_CMD_BLOCK_STATUS && Some(context) == allocation_context;
                require(asked && found > 0, "bad block status")?;
                let hole = state & NBD_STATE_HOLE != 0 && state & NBD_STATE_ZERO != 0;
                self.job.operation.extent = Some(Extent {
                    len: found.min(len).into(),
                    hole,
                });
                (more, None)
            }
            Chunk::Error { error, more, .. } => {
                self.error = if error == 0 { NBD_EINVAL } else { error };
                (more, None)
            }
        };
        Ok(Body {
            cookie,
            left: left as usize,
            position,
            ends_reply,
        })
    }

    /// Notes that this part of a read has come, and returns where it lies in the buffers.
    fn cover(&mut self, offset: u64, len: u32) -> Result<Range<usize>, Malformed> {
        let (command, asked) = (
            self.job.operation.request.command,
            self.job.operation.range(),
        );
        let inside = asked.contains(&offset) && u64::from(len) <= asked.end - offset;
        require(
            command == NBD_CMD_READ && inside,
            "data that was not asked for",
        )?;
        let start = (offset - asked.start) as usize;
        let range = start..start + len as usize;
        match self.covered.last_mut() {
            Some(last) if last.end == start => last.end = range.end,
            _ => self.covered.push(range.clone()),
        }
        require(
            self.covered.len() <= MAX_FRAGMENTS,
            "a read came in too many fragments",
        )?;
        Ok(range)
    }

    /// A gap in a read would hand on whatever the buffer held before.
    fn check_complete(&mut self) -> Result<(), Malformed> {
        let request = self.job.operation.request;
        self.covered.sort_unstable_by_key(|range| range.start);
        let end = (self.covered.iter())
            .try_fold(0, |end, range| (range.start == end).then_some(range.end));
        let complete = request.command != NBD_CMD_READ || end == Some(request.len as usize);
        require(complete, "the parts of a read leave a gap or overlap")
    }
}
