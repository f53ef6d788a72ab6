//! Bearing with the copy that leads, and putting the other in its place when it fails.
//!
//! The lead changes in memory at once, but no write is acknowledged as durable until the new lead
//! and the ledger carry a new epoch. The flash is given up only when no current copy answers.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use hotplate_device::DeviceError;

use super::Driver;
use crate::candidate::Candidate;
use crate::drive::{Drive, PATIENCE, no_answer};
use crate::error::Error;
use crate::media::Media;

/// The pauses before a failed write is tried again. After the last, the device is given up.
const RETRIES: [Duration; 3] = [
    Duration::from_millis(10),
    Duration::from_millis(200),
    Duration::from_secs(1),
];
/// How long a mirror that has the only copy may be away before the volumes go on without it.
const RECONNECT_FOR: Duration = Duration::from_secs(10);
const RECONNECT_EVERY: Duration = Duration::from_millis(250);
/// Less than a copy's, so that one member that hangs does not cost the whole flash.
const MEMBER_PATIENCE: Duration = Duration::from_secs(4);

impl Driver {
    /// Has each of `shares` written, with retries. A member that fails is given up while another
    /// works. Until that is recorded, nothing that was written may be taken for durable.
    pub(super) async fn on_members<T, F>(
        &self,
        lead: &Arc<Media>,
        shares: &[(Arc<Drive>, T)],
        write: impl Fn(Arc<Drive>, &T) -> F,
    ) -> Result<(), DeviceError>
    where
        F: Future<Output = Result<(), DeviceError>>,
    {
        let write = &write;
        let mut writes = Vec::new();
        for (drive, share) in shares {
            writes.push(async move {
                let can_spare = || lead.drives().can_spare(drive.id);
                let mut writing = pin!(self.with_retries(|| write(drive.clone(), share)));
                let result = match drive.silence() {
                    _ if !can_spare() => return writing.await,
                    Some(silence) => Err(silence),
                    None => match self.runtime.within(MEMBER_PATIENCE, &mut writing).await {
                        Some(result) => result,
                        None if self.with(|store| store.can_spare(&lead.drives(), drive.id)) => {
                            Err(no_answer("writing to", drive.name(), MEMBER_PATIENCE))
                        }
                        None => writing.await,
                    },
                };
                result.or_else(|error| {
                    self.with(|store| store.fail_member(lead, drive.id, &error))
                        .then_some(())
                        .ok_or(error)
                })
            });
        }
        match writes.len() {
            1 => writes.remove(0).await,
            _ => join_all(writes).await.into_iter().collect(),
        }
    }

    async fn with_retries<F>(&self, write: impl Fn() -> F) -> Result<(), DeviceError>
    where
        F: Future<Output = Result<(), DeviceError>>,
    {
        let mut result = write().await;
        for pause in RETRIES {
            if result.is_ok() {
                break;
            }
            self.runtime.sleep(pause).await;
            result = write().await;
        }
        result
    }

    /// Waits for a write to the lead, but only for so long if a mirror could take its place.
    pub(super) async fn patiently(
        &self,
        lead: &Arc<Media>,
        write: impl Future<Output = Result<(), DeviceError>>,
    ) -> Result<(), DeviceError> {
        if !self.has_mirror {
            return write.await;
        }
        let mut write = pin!(write);
        loop {
            if let Some(result) = self.runtime.within(PATIENCE, &mut write).await {
                return result;
            }
            if self
                .with(|store| store.copies().mirror_is_current() || !store.copies().is_lead(lead))
            {
                return Err(lead.no_answer("writing to"));
            }
        }
    }

    /// After `failed` has failed a write. An error means that the flash is given up.
    pub(super) async fn replace_lead(
        &self,
        failed: &Arc<Media>,
        error: DeviceError,
    ) -> Result<(), Error> {
        let _turn = self.replacing_lead.lock().await;
        let deadline = self.runtime.now() + RECONNECT_FOR;
        let (mut found, mut pause) = (None, Duration::ZERO);
        while !self.with(|store| store.try_to_replace(failed, &error, found.take()))? {
            let left = deadline.saturating_sub(self.runtime.now());
            if left.is_zero() {
                self.with(|store| store.fail(error.clone()));
                return Err(error.into());
            }
            self.runtime.sleep(pause).await;
            (found, pause) = (
                self.runtime.within(left, self.reconnect()).await.flatten(),
                RECONNECT_EVERY,
            );
        }
        Ok(())
    }

    async fn reconnect(&self) -> Option<Candidate> {
        let options = self.with(|store| store.copies().mirror_options())?;
        Candidate::connect(&options).await.ok()
    }
}
