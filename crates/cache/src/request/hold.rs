//! Holding a request while a device is away, instead of failing it.

use std::time::Duration;

use hotplate_export::{IoError, Patience};

use crate::Volume;

const PAUSE: Duration = Duration::from_millis(250);

/// How one request bears trouble that may pass.
pub(crate) struct Hold<'a> {
    volume: &'a Volume,
    patience: Patience<'a>,
    ends: Option<Duration>,
}

impl<'a> Hold<'a> {
    pub fn new(volume: &'a Volume, patience: Patience<'a>) -> Self {
        Self {
            volume,
            patience,
            ends: None,
        }
    }

    pub fn never(volume: &'a Volume) -> Self {
        Self::new(volume, Patience::default())
    }

    /// Returns when it is time to try again, or else gives the error back.
    pub async fn outlast(&mut self, error: IoError) -> Result<(), IoError> {
        let runtime = &self.volume.engine.runtime;
        let now = runtime.now();
        let ends = *self
            .ends
            .get_or_insert(now.saturating_add(self.patience.longest));
        if !error.is_passing() || now >= ends || self.patience.is_withdrawn() {
            return Err(error);
        }
        runtime.sleep(PAUSE).await;
        self.volume.with_open(|_| ())?;
        if self.patience.is_withdrawn() {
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
}
