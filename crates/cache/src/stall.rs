//! Noticing that an origin has stopped answering, so that requests can do without it.

use std::time::Duration;

use crate::Volume;

/// How long an origin may answer no write and no flush before it counts as stalled.
pub(super) const SILENCE: Duration = Duration::from_secs(1);
/// How many times that a request may take while the origin answers others.
const MAX_ROUNDS: usize = 5;

impl Volume {
    /// Runs `work`, which waits for the origin. `None` if that has stalled; `work` can then go on.
    pub(crate) async fn unless_origin_stalls<F: Future + Unpin>(
        &self,
        work: &mut F,
    ) -> Option<F::Output> {
        self.watch_origin(work, MAX_ROUNDS).await
    }

    /// The same for work that may take any time, as long as the origin answers.
    pub(crate) async fn while_origin_answers<F: Future + Unpin>(
        &self,
        work: &mut F,
    ) -> Option<F::Output> {
        self.watch_origin(work, usize::MAX).await
    }

    async fn watch_origin<F: Future + Unpin>(
        &self,
        work: &mut F,
        rounds: usize,
    ) -> Option<F::Output> {
        let pulse = &self.live.origin.pulse;
        for _ in 0..rounds {
            let before = pulse.answers();
            if let Some(output) = self.engine.runtime.within(SILENCE, &mut *work).await {
                return Some(output);
            }
            if pulse.answers() == before {
                break;
            }
        }
        pulse.stalled();
        None
    }
}
