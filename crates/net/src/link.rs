//! A stream with its receive buffer and its reply queue, both moved by one task.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hotplate_export::{Allowance, Lease, LeaseCheck};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, Sleep, sleep};

use crate::tempo::Tempo;
use crate::{Receiver, ReplyQueue};

/// A peer that moves less than `STALL_BYTES` in this time has stalled.
const STALL_TIME: Duration = Duration::from_secs(5);
const STALL_BYTES: usize = 256 << 10;

/// What the caller wants to receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// It has no room for more.
    Nothing,
    /// The peer may take as long as it likes.
    Requests,
    /// The rest of a request that already holds a charge.
    OwedData,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// Bytes arrived or left, so there may be more to parse, or room again.
    Progress,
    /// The peer will send no more. Replies can still be sent, with [`Expect::Nothing`].
    Ended,
}

/// When a link may send, and how eagerly it waits.
#[derive(Clone, Default)]
pub struct Pacing {
    /// Replies wait for it.
    pub lease: Option<Lease>,
    /// How long it polls before it sleeps.
    pub busy_poll: Duration,
}

pub struct Link<S> {
    pub received: Receiver,
    pub replies: ReplyQueue,
    stream: S,
    allowance: Allowance,
    lease: LeaseCheck,
    tempo: Tempo,
    /// What was received last has not had its turn to be answered yet.
    answers_due: bool,
    /// TLS keeps part of what it was given until it is flushed.
    unflushed: bool,
    stall_timer: Pin<Box<Sleep>>,
    /// Bytes moved since the timer was set, if it is.
    moved: Option<usize>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Link<S> {
    pub fn new(stream: S, allowance: Allowance, pacing: Pacing) -> Self {
        Self {
            received: Receiver::default(),
            replies: ReplyQueue::default(),
            stream,
            lease: LeaseCheck::new(pacing.lease),
            tempo: Tempo::new(pacing.busy_poll, std::time::Instant::now()),
            answers_due: false,
            allowance,
            unflushed: false,
            stall_timer: Box::pin(sleep(STALL_TIME)),
            moved: None,
        }
    }

    pub fn allowance(&self) -> &Allowance {
        &self.allowance
    }

    /// Drops whatever is received or queued.
    pub fn into_stream(self) -> S {
        self.stream
    }

    /// Whether everything queued has been handed to the kernel.
    pub fn is_flushed(&self) -> bool {
        self.replies.is_empty() && !self.unflushed
    }

    /// Sends and receives once, or waits until it can do either. Cancel-safe.
    ///
    /// Fails if the peer stalls while it holds memory that other connections wait for.
    pub async fn transfer(&mut self, expect: Expect) -> io::Result<Transfer> {
        poll_fn(|cx| self.poll_transfer(cx, expect)).await
    }

    pub fn poll_transfer(
        &mut self,
        cx: &mut Context<'_>,
        expect: Expect,
    ) -> Poll<io::Result<Transfer>> {
        let now = std::time::Instant::now();
        let gathering = expect != Expect::Nothing
            && !self.received.was_filled()
            && self.tempo.is_gathering(now);
        if !std::mem::take(&mut self.answers_due) && gathering {
            return poll_again(&mut self.tempo, cx);
        }
        let mut moved = self.send(cx)?;
        if moved.is_some() {
            self.tempo.sent(std::time::Instant::now());
        }
        if expect != Expect::Nothing && !self.received.is_full() && !gathering {
            match self.received.poll_fill(cx, &mut self.stream)? {
                Poll::Ready(0) => return Poll::Ready(Ok(Transfer::Ended)),
                Poll::Ready(received) => {
                    *moved.get_or_insert(0) += received;
                    self.answers_due = true;
                    self.tempo
                        .received(std::time::Instant::now(), self.allowance.requests_taken());
                }
                Poll::Pending => {}
            }
        }
        let awaits_peer =
            !self.lease.has_lapsed() && (expect == Expect::OwedData || !self.is_flushed());
        self.moved = self.moved.map(|before| before + moved.unwrap_or(0));
        self.moved
            .take_if(|moved| !awaits_peer || *moved >= STALL_BYTES);
        match moved {
            Some(_) => Poll::Ready(Ok(Transfer::Progress)),
            None if gathering || self.tempo.should_poll(now) => poll_again(&mut self.tempo, cx),
            None if awaits_peer => self.poll_stall(cx).map(Err),
            None => Poll::Pending,
        }
    }

    /// Sends all that is queued.
    pub async fn flush(&mut self) -> io::Result<()> {
        while !self.is_flushed() {
            self.transfer(Expect::Nothing).await?;
        }
        Ok(())
    }

    /// Sends what is queued, waits for `len` bytes, and shows them without consuming them.
    pub async fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        assert!(len <= Receiver::CAPACITY, "a message of {len} bytes");
        self.flush().await?;
        while self.received.bytes().len() < len {
            if self.transfer(Expect::Requests).await? == Transfer::Ended {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(&self.received.bytes()[..len])
    }

    /// Sends what is queued, and then the end of the stream.
    pub async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        poll_fn(|cx| Pin::new(&mut self.stream).poll_shutdown(cx)).await
    }

    /// The bytes sent, or `None` if nothing changed.
    fn send(&mut self, cx: &mut Context<'_>) -> io::Result<Option<usize>> {
        let mut sent = None;
        if !self.replies.is_empty()
            && self.lease.poll_held(cx).is_ready()
            && let Poll::Ready(len) = self.replies.poll_send(cx, &mut self.stream)?
        {
            sent = Some(len);
            self.unflushed = true;
        }
        if self.unflushed
            && self.replies.is_empty()
            && Pin::new(&mut self.stream).poll_flush(cx)?.is_ready()
        {
            self.unflushed = false;
            sent.get_or_insert(0);
        }
        Ok(sent)
    }

    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        loop {
            if self.moved.is_none() {
                self.moved = Some(0);
                self.stall_timer.as_mut().reset(Instant::now() + STALL_TIME);
            }
            ready!(self.stall_timer.as_mut().poll(cx));
            if self.allowance.holds_up_others() {
                let why = "the client stalled while it held memory that others were waiting for";
                return Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, why));
            }
            self.moved = None;
        }
    }
}

/// Has the task run again once other threads, other tasks and the event loop have had a turn.
fn poll_again<T>(tempo: &mut Tempo, cx: &mut Context<'_>) -> Poll<T> {
    let then = std::time::Instant::now();
    std::thread::yield_now();
    tempo.gave_way(then, std::time::Instant::now());
    let _pending = pin!(tokio::task::yield_now()).poll(cx);
    Poll::Pending
}
