//! Making writes durable on every current copy.

use std::pin::pin;

use futures::future::{Either, select};

use super::Driver;
use crate::Error;
use crate::media::Write;
use crate::store::commit::Commit;

impl Driver {
    /// Writes the commit's blocks and its record at once, and flushes once.
    pub async fn commit(&self, commit: &mut Commit) -> Result<(), Error> {
        let record = commit.encode();
        let writes = commit.writes(&record, false);
        self.write_durably(writes, || commit.writes(&record, true))
            .await
    }

    /// Makes `writes` durable on the flash, and those of them that are `mirrored` on the mirror.
    pub(super) async fn write_durably(
        &self,
        writes: Vec<Write>,
        mirrored: impl Fn() -> Vec<Write>,
    ) -> Result<(), Error> {
        loop {
            let lead = self.with(|store| store.copies().working_lead())?;
            let own = pin!(self.with_retries(|| lead.write_durably(writes.clone())));
            let (own, copied) = match lead.mirror() {
                None => (own.await, None),
                Some(mirror) => {
                    let copy = pin!(self.on_mirror(&mirror, mirror.write_durably(mirrored())));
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
            if !self.has_mirror {
                return Ok(own?);
            }
            self.record_changed_copies().await?;
            let holders = own.ok().map(|()| &lead).into_iter().chain(&copied);
            if self.with(|store| store.copies_mut().lead_is_among(holders))? {
                return Ok(());
            }
        }
    }
}
