//! What is waiting to be sent.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use hotplate_export::Charge;
use tokio::io::AsyncWrite;

const MAX_COPIED_BYTES: usize = 64 << 10;

enum Segment {
    /// So many of the next bytes in `copied`.
    Copied(usize),
    Shared(Bytes),
}

/// Headers are copied into one reused buffer, and data is sent from where it lies.
#[derive(Default)]
pub struct ReplyQueue {
    segments: VecDeque<Segment>,
    copied: Vec<u8>,
    copied_start: usize,
    /// Each is dropped once the stream has reached its position.
    charges: VecDeque<(u64, Charge)>,
    queued: u64,
    sent: u64,
}

impl ReplyQueue {
    /// Queues a copy: for headers, padding and other small things.
    pub fn push_slice(&mut self, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        self.copied.extend_from_slice(bytes);
        self.queued += bytes.len() as u64;
        match self.segments.back_mut() {
            Some(Segment::Copied(len)) => *len += bytes.len(),
            _ => self.segments.push_back(Segment::Copied(bytes.len())),
        }
    }

    pub fn push_data(&mut self, data: Bytes) {
        if !data.is_empty() {
            self.queued += data.len() as u64;
            self.segments.push_back(Segment::Shared(data));
        }
    }

    /// Keeps `charge` until all that is queued so far has been sent.
    pub fn hold(&mut self, charge: Charge) {
        if !self.is_empty() {
            self.charges.push_back((self.queued, charge));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Bytes not yet sent.
    pub fn len(&self) -> usize {
        (self.queued - self.sent) as usize
    }

    /// Whether to stop taking requests. This is what bounds replies that hold no [`Charge`].
    pub fn is_full(&self) -> bool {
        self.copied.len() - self.copied_start >= MAX_COPIED_BYTES
    }

    /// Sends once, and returns how much.
    pub(crate) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<usize>> {
        // Preparing a long vector would cost a lone reply more than its parsing did.
        let sent = ready!(match self.segments.len() {
            ..=8 => self.poll_write::<8>(cx, stream),
            9..=128 => self.poll_write::<128>(cx, stream),
            _ => self.poll_write::<1024>(cx, stream),
        })?;
        if sent == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.advance(sent);
        Poll::Ready(Ok(sent))
    }

    fn poll_write<const N: usize>(
        &self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<usize>> {
        let mut slices = [IoSlice::new(&[]); N];
        let mut copied = &self.copied[self.copied_start..];
        for (slice, segment) in slices.iter_mut().zip(&self.segments) {
            *slice = IoSlice::new(match segment {
                Segment::Shared(data) => data,
                Segment::Copied(len) => {
                    let (bytes, later) = copied.split_at(*len);
                    copied = later;
                    bytes
                }
            });
        }
        Pin::new(stream).poll_write_vectored(cx, &slices[..N.min(self.segments.len())])
    }

    fn advance(&mut self, mut sent: usize) {
        self.sent += sent as u64;
        while let Some(segment) = self.segments.front_mut().filter(|_| sent > 0) {
            let (taken, left) = match segment {
                Segment::Copied(len) => {
                    let taken = sent.min(*len);
                    self.copied_start += taken;
                    *len -= taken;
                    (taken, *len)
                }
                Segment::Shared(data) => {
                    let taken = sent.min(data.len());
                    data.advance(taken);
                    (taken, data.len())
                }
            };
            sent -= taken;
            if left == 0 {
                self.segments.pop_front();
            }
        }
        while self
            .charges
            .front()
            .is_some_and(|(end, _)| *end <= self.sent)
        {
            self.charges.pop_front();
        }
        if self.copied_start * 2 >= self.copied.len() {
            self.copied.drain(..self.copied_start);
            self.copied_start = 0;
        }
    }
}
