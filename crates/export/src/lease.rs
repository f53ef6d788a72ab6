//! Holding replies back while the server is not sure that it still is the server.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

type Renewal = Pin<Box<dyn Future<Output = ()> + Send + Sync>>;

/// Asked just before each reply. `None` lets it go; a future ends when it is worth asking again.
pub type Lease = Arc<dyn Fn() -> Option<Renewal> + Send + Sync>;

/// One connection's wait for the lease, if the server needs one.
pub struct LeaseCheck {
    lease: Option<Lease>,
    renewal: Option<Renewal>,
}

impl LeaseCheck {
    pub fn new(lease: Option<Lease>) -> Self {
        Self {
            lease,
            renewal: None,
        }
    }

    pub fn has_lapsed(&self) -> bool {
        self.renewal.is_some()
    }

    pub fn poll_held(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            if let Some(renewal) = &mut self.renewal {
                ready!(renewal.as_mut().poll(cx));
            }
            self.renewal = self.lease.as_ref().and_then(|lease| lease());
            if !self.has_lapsed() {
                return Poll::Ready(());
            }
        }
    }
}
