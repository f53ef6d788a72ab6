//! Requests that have lain unread for long, while the connection had no room for them.
//!
//! The client may have given them up meanwhile, and gone on over a new connection. NBD has no way
//! to ask, so they are only taken once TCP shows that the client is still there.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hotplate_net::{PeerWatch, Presence};
use tokio::time::{Instant, Sleep, sleep};

/// No client gives a request up sooner.
const LONG: Duration = Duration::from_millis(500);
const LOOK_AGAIN: Duration = Duration::from_millis(5);

pub(super) struct Backlog {
    /// `None` if the stream is no socket.
    peer: Option<PeerWatch>,
    since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Backlog {
    pub fn new(peer: Option<PeerWatch>) -> Self {
        Self {
            peer,
            since: None,
            timer: None,
        }
    }

    pub fn note_wait(&mut self) {
        self.since.get_or_insert_with(Instant::now);
    }

    /// For when there is room again, and so the last replies have been sent.
    pub fn poll_is_meant(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let is_long = self.since.is_some_and(|since| since.elapsed() >= LONG);
        let presence = loop {
            match self.peer.filter(|_| is_long).map(PeerWatch::presence) {
                Some(Presence::Unsure) => {
                    let timer = self
                        .timer
                        .get_or_insert_with(|| Box::pin(sleep(LOOK_AGAIN)));
                    ready!(timer.as_mut().poll(cx));
                    self.timer = None;
                }
                presence => break presence,
            }
        };
        self.since = None;
        Poll::Ready(presence != Some(Presence::Gone))
    }
}
