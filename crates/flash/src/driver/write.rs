//! Making writes durable on every current copy.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use hotplate_device::DeviceError;

use super::Driver;
use crate::drive::{Drive, Piece};
use crate::drives::Write;
use crate::error::Error;
use crate::media::Media;
use crate::store::batch::Commit;

const RETRY_AFTER: Duration = Duration::from_secs(1);

impl Driver {
    /// Writes the commit's blocks and its record at once. An error means that the flash has failed.
    pub async fn commit(&self, commit: &mut Commit) -> Result<(), Error> {
        commit.add_checksums();
        self.with(|store| store.place_commit(commit));
        loop {
            let records = commit.encode();
            let writes = commit.writes(&records, false);
            let Err(error) = self
                .write_durably(&writes, || commit.writes(&records, true))
                .await
            else {
                if self.with(|store| store.void_stranded(commit)) {
                    continue;
                }
                return Ok(());
            };
            // Later commits count on this one, so it cannot be left out.
            let may_go_on = self.with(|store| {
                if store.is_stopping() && store.is_working() {
                    store.halt();
                }
                store.is_working()
            });
            if !may_go_on {
                return Err(error);
            }
            self.runtime.sleep(RETRY_AFTER).await;
        }
    }

    /// Makes `writes` durable on the flash, and those of them that are `mirrored` on the mirror.
    pub(super) async fn write_durably(
        &self,
        writes: &[Write],
        mirrored: impl Fn() -> Vec<Write>,
    ) -> Result<(), Error> {
        loop {
            let lead = self.with(|store| store.copies().working_lead())?;
            let own = pin!(self.write_to_lead(&lead, writes));
            let (own, copied) = match lead.mirror() {
                None => (own.await, None),
                Some(mirror) => {
                    let writes = mirrored();
                    let copy = pin!(self.on_mirror(&mirror, mirror.write_durably(&writes)));
                    let (own, copied) = match select(own, copy).await {
                        Either::Left((own, copy)) => (own, copy.await),
                        Either::Right((copied, own)) => (self.patiently(&lead, own).await, copied),
                    };
                    (own, copied.map(|()| mirror.clone()))
                }
            };
            if let Err(error) = &own {
                self.replace_lead(&lead, error.clone()).await?;
            }
            self.record_changed_copies().await?;
            if !self.has_mirror {
                return Ok(own?);
            }
            let holders = own.ok().map(|()| &lead).into_iter().chain(&copied);
            if self.with(|store| store.copies_mut().lead_is_among(holders))? {
                return Ok(());
            }
        }
    }

    pub(super) async fn write_to_lead(
        &self,
        lead: &Arc<Media>,
        writes: &[Write],
    ) -> Result<(), DeviceError> {
        let shares = lead.drives().divide(writes);
        let write = |drive: Arc<Drive>, pieces: &Vec<Piece>| {
            let pieces = pieces.clone();
            async move { drive.write_durably(pieces).await }
        };
        self.on_members(lead, &shares, write).await
    }
}
