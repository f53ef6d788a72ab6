//! The clock, task spawning and randomness: real in the server, simulated in tests.

use std::time::Duration;

use futures::future::BoxFuture;

pub trait Runtime: Send + Sync + 'static {
    /// Monotonic time since the runtime started.
    fn now(&self) -> Duration;

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;

    /// Runs `task` later, on the calling worker if there is one. Never polls it before returning.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Good enough for identifiers that must be unique across machines, unless simulated.
    fn random(&self) -> u64;

    /// For a cache or a volume.
    fn random_id(&self) -> u128 {
        u128::from(self.random()) << 64 | u128::from(self.random())
    }
}
