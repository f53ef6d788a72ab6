//! Writes that were unanswered when their connection was given up, and that may yet land.
//!
//! NBD cannot cancel a request, and a close proves nothing: some servers close first and finish
//! afterwards. So the old connection is kept until it answers them, and until then no later
//! write to the same bytes is sent, no read that they could yet change, and no caller's flush.

use std::future::poll_fn;
use std::ops::Range;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::{Id, JoinSet};
use tokio::time::sleep;

use hotplate_device::overlap;

use super::connection::Connection;
use super::job::Operation;

const MAX_OLD_CONNECTIONS: usize = 16;
/// How long writes get to land once their connection is broken and cannot answer them.
const GRACE: Duration = Duration::from_secs(5);

struct Stray {
    range: Range<u64>,
    order: u64,
    watcher: Id,
    /// A copy has been acknowledged, so its landing changes nothing.
    repeated: bool,
}

#[derive(Default)]
pub(super) struct Strays {
    writes: Vec<Stray>,
    watchers: JoinSet<()>,
}

impl Strays {
    pub fn watch(&mut self, mut connection: Connection, broken: bool) {
        let writes = connection
            .unanswered()
            .filter(|operation| operation.is_write());
        let writes: Vec<_> = writes.map(|write| (write.range(), write.order())).collect();
        if writes.is_empty() {
            return;
        }
        let watcher = self.watchers.spawn(async move {
            while connection.unanswered().any(Operation::is_write) {
                if broken || poll_fn(|cx| connection.poll_answer(cx)).await.is_err() {
                    drop(connection);
                    return sleep(GRACE).await;
                }
            }
        });
        let watcher = watcher.id();
        self.writes
            .extend(writes.into_iter().map(|(range, order)| Stray {
                range,
                order,
                watcher,
                repeated: false,
            }));
    }

    /// Whether a stray could undo this write. Its own earlier copy cannot.
    pub fn endanger(&self, write: &Operation) -> bool {
        let range = write.range();
        (self.writes.iter())
            .any(|stray| stray.order < write.order() && overlap(&stray.range, &range))
    }

    /// Whether a stray could change these bytes after they were read.
    pub fn unsettle(&self, range: &Range<u64>) -> bool {
        (self.writes.iter()).any(|stray| !stray.repeated && overlap(&stray.range, range))
    }

    pub fn acknowledged(&mut self, write: &Operation) {
        for stray in &mut self.writes {
            stray.repeated |= stray.order == write.order();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.watchers.len() >= MAX_OLD_CONNECTIONS
    }

    /// Forgets the strays that have settled, and wakes the task when more do.
    pub fn poll_settled(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some(ended)) = self.watchers.poll_join_next_with_id(cx) {
            let watcher = ended.map_or_else(|error| error.id(), |(id, ())| id);
            self.writes.retain(|stray| stray.watcher != watcher);
        }
    }
}
