//! Whether a client still means the writes that come late.
//!
//! It may have given them up, and gone on over a new connection. NBD has no way to ask, so this
//! goes by what TCP shows.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hotplate_export::Place;
use hotplate_net::{PeerWatch, Presence};
use tokio::time::{Instant, Sleep, sleep};

use crate::wire::{NBD_CMD_DISC, Request};

/// No client gives a request up sooner.
const LONG: Duration = Duration::from_millis(500);
const LOOK_AGAIN: Duration = Duration::from_millis(5);
/// How long a write's data may take while others wait for it.
const DATA_TIME: Duration = Duration::from_secs(3);

pub(super) struct Liveness {
    /// `None` if the stream is no socket, and once the client is known to end with a goodbye.
    peer: Option<PeerWatch>,
    last_write: Instant,
    /// Requests have lain unread since then, for lack of room.
    has_backlog: bool,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Liveness {
    pub fn new(peer: Option<PeerWatch>) -> Self {
        Self {
            peer,
            last_write: Instant::now(),
            has_backlog: false,
            timer: None,
        }
    }

    pub fn note_backlog(&mut self) {
        self.has_backlog = true;
    }

    /// For each request that changes data, once there is room for it. After a backlog the last replies have then
    /// been sent, and a client that is there acknowledges them.
    pub fn poll_is_meant(&mut self, cx: &mut Context<'_>, received: &[u8]) -> Poll<bool> {
        let now = Instant::now();
        let mut is_meant = true;
        while let Some(peer) = self.peer.filter(|_| now - self.last_write >= LONG) {
            match peer.presence() {
                Presence::Unsure if self.has_backlog => ready!(self.poll_timer(cx, LOOK_AGAIN)),
                Presence::Unsure | Presence::There => break,
                Presence::Gone => {
                    is_meant = ends_with_goodbye(&[received, &peer.unread()].concat());
                    self.peer = None;
                }
            }
        }
        (self.last_write, self.has_backlog, self.timer) = (now, false, None);
        Poll::Ready(is_meant)
    }

    /// Ready once the write whose data is still owed has held up others for too long.
    pub fn poll_is_overdue(&mut self, cx: &mut Context<'_>, place: &Place) -> Poll<()> {
        loop {
            ready!(self.poll_timer(cx, DATA_TIME));
            if place.holds_up_others() {
                return Poll::Ready(());
            }
        }
    }

    pub fn note_data_complete(&mut self) {
        self.timer = None;
    }

    fn poll_timer(&mut self, cx: &mut Context<'_>, time: Duration) -> Poll<()> {
        ready!(
            self.timer
                .get_or_insert_with(|| Box::pin(sleep(time)))
                .as_mut()
                .poll(cx)
        );
        self.timer = None;
        Poll::Ready(())
    }
}

/// A client that leaves in good order is owed all that it has sent.
fn ends_with_goodbye(sent: &[u8]) -> bool {
    let last = Request::parse(&sent[sent.len().saturating_sub(Request::LEN)..]);
    matches!(
        last,
        Ok(Some(Request {
            command: NBD_CMD_DISC,
            ..
        }))
    )
}
