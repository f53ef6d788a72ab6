//! Holding a request while a device is away, instead of failing it.

use std::sync::atomic::{AtomicBool, Ordering::Acquire};
use std::time::Duration;

use crate::{IoError, Volume};

const PAUSE: Duration = Duration::from_millis(250);

/// How one request bears trouble that may pass.
pub(crate) struct Hold<'a> {
    volume: &'a Volume,
    /// Counted from the first error.
    longest: Duration,
    ends: Option<Duration>,
    /// Either says that nobody waits for the request any more.
    stops: [Option<&'a AtomicBool>; 2],
}

impl<'a> Hold<'a> {
    pub fn new(volume: &'a Volume, longest: Duration, stops: [Option<&'a AtomicBool>; 2]) -> Self {
        Self {
            volume,
            longest,
            ends: None,
            stops,
        }
    }

    pub fn never(volume: &'a Volume) -> Self {
        Self::new(volume, Duration::ZERO, [None; 2])
    }

    /// Returns when it is time to try again, or else gives the error back.
    pub async fn outlast(&mut self, error: IoError) -> Result<(), IoError> {
        let runtime = &self.volume.engine.runtime;
        let now = runtime.now();
        let ends = *self.ends.get_or_insert(now.saturating_add(self.longest));
        if !error.is_passing() || now >= ends || self.is_stopped() {
            return Err(error);
        }
        runtime.sleep(PAUSE).await;
        self.volume.with_open(|_| ())?;
        if self.is_stopped() {
            Err(error)
        } else {
            Ok(())
        }
    }

    /// For work that may be done twice.
    pub async fn repeat<T, F>(&mut self, attempt: impl Fn() -> F) -> Result<T, IoError>
    where
        F: Future<Output = Result<T, IoError>>,
    {
        loop {
            match attempt().await {
                Err(error) => self.outlast(error).await?,
                done => return done,
            }
        }
    }

    fn is_stopped(&self) -> bool {
        self.stops.iter().flatten().any(|stop| stop.load(Acquire))
    }
}
