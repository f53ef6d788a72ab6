//! Waiting for state that a plain lock guards.

use std::task::Waker;

/// Tasks that wait for some part of the state to change.
#[derive(Default)]
pub struct Waiters(Vec<Waker>);

impl Waiters {
    pub fn add(&mut self, waker: &Waker) {
        // A task that is polled for other reasons asks again and again.
        if !self
            .0
            .iter()
            .rev()
            .take(64)
            .any(|known| known.will_wake(waker))
        {
            self.0.push(waker.clone());
        }
    }

    pub fn wake(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}
