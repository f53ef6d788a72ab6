//! Holding replies back while the server is not sure that it still is the server.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

type Reopening = Pin<Box<dyn Future<Output = ()> + Send + Sync>>;

/// Asked just before each send. `None` lets it go; a future ends when it is worth asking again.
pub type Gate = Arc<dyn Fn() -> Option<Reopening> + Send + Sync>;

/// One connection's place at the gate.
pub(crate) struct Passage {
    gate: Option<Gate>,
    reopening: Option<Reopening>,
}

impl Passage {
    pub fn new(gate: Option<Gate>) -> Self {
        let reopening = None;
        Self { gate, reopening }
    }

    pub fn is_barred(&self) -> bool {
        self.reopening.is_some()
    }

    pub fn poll_open(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            if let Some(reopening) = &mut self.reopening {
                ready!(reopening.as_mut().poll(cx));
            }
            self.reopening = self.gate.as_ref().and_then(|gate| gate());
            if !self.is_barred() {
                return Poll::Ready(());
            }
        }
    }
}
