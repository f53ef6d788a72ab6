//! The first writes to a store that has been recovered, and to a flash that replaces a failed one.

use std::sync::Arc;

use hotplate_device::Device;

use super::Driver;
use crate::blank::{check_block_size, check_writable};
use crate::candidate::Candidate;
use crate::media::slot_writes;
use crate::open::Opening;
use crate::store::volumes::Replacement;
use crate::{Error, Mark, Role, Unfit};

/// With more dirty data than this, a mirror is filled while clients are served.
const FILL_BEFORE_SERVING: u64 = 256 << 20;

impl Driver {
    /// Gives the copies a mark above `floor`; in a new epoch, for a take-over.
    pub async fn start(&self, opening: Opening, floor: Mark, take_over: bool) -> Result<(), Error> {
        let Opening {
            found,
            findings,
            follower,
            ..
        } = opening;
        // No commit may come before the new opening is durable.
        let held = self.hold_commits().await;
        let media = self
            .with(|store| store.copies().lead())
            .expect("there is flash");
        // After a mere crash of the process, what recovery read may not be durable yet.
        let flush = media.write_durably(slot_writes(&media.geometry, findings.mends));
        match &follower {
            Some(Ok(_)) => self.bounded(&media, flush).await?,
            _ => flush.await?,
        }
        let name = &media.monitor.name;
        (findings.repaired.iter()).for_each(|what| tracing::warn!("flash {name}: {what}"));
        (findings.damage.iter()).for_each(|what| tracing::error!("flash {name}: {what}"));
        let resumed = match &follower {
            Some(Ok(mirror)) if findings.damage.is_empty() => {
                self.resume_mirror(mirror, &found).await.is_some()
            }
            _ => false,
        };
        let is_take_over = take_over || found.role == Role::Mirror;
        if is_take_over || !resumed {
            self.with(|store| store.copies_mut().note_change(is_take_over));
        }
        self.superblock
            .lock()
            .await
            .as_mut()
            .expect("there is flash")
            .mark = found.mark.above(floor);
        let is_whole = findings.repaired.is_empty() && findings.damage.is_empty();
        if is_whole && found.role != Role::Mirror && !found.lacks_clean {
            self.write_superblocks().await?;
        } else {
            // The table in memory is not what the flash would give again.
            self.with(|store| store.copies_mut().record_with_checkpoint(true));
            self.checkpoint(Vec::new()).await?;
            self.with(|store| store.copies_mut().record_with_checkpoint(false));
        }
        drop(held);
        if let Some(follower) = follower.filter(|_| !resumed)
            && let Err(error) = async { self.fill_at_opening(follower?).await }.await
        {
            self.with(|store| store.note_mirror_error(&error));
        }
        Ok(())
    }

    /// Even a stale mirror is taken at once, since it may have a block that the flash has lost.
    async fn fill_at_opening(&self, follower: Candidate) -> Result<(), Error> {
        self.begin_resync(follower).await?;
        let dirty = self.with(|store| {
            (store.table().geometry().block_size).bytes_of(store.table().dirty_blocks())
        });
        if dirty <= FILL_BEFORE_SERVING {
            self.fill_mirror().await?;
        }
        Ok(())
    }

    /// Takes a freshly formatted device. If the mirror leads, the device is filled from it in the
    /// background, and `None` is returned. Otherwise it is for [`Driver::install`].
    pub async fn take_new_flash(
        &self,
        flash: Arc<dyn Device>,
    ) -> Result<Option<Replacement>, Error> {
        check_writable(&flash)?;
        let (name, found) = (flash.info().name, Candidate::read(flash).await?);
        let fresh = found
            .formatted
            .as_ref()
            .map(|found| found.superblock.clone());
        let fresh = fresh.filter(|fresh| fresh.opening == 0);
        let mut superblock = fresh.ok_or_else(|| Unfit::Used.of(&name))?;
        let (mirror_leads, old) =
            self.with(|store| (store.copies().mirror_leads(), store.table().geometry()));
        if mirror_leads {
            return self.refill(found).await.map(|()| None);
        }
        check_block_size(&name, &superblock.geometry, old.block_size)?;
        superblock.opening = 1;
        let media = found.into_media(superblock.geometry);
        Ok(Some(Replacement { media, superblock }))
    }

    /// `replace` must call `Store::replace`, or fail. No superblock is written meanwhile.
    pub async fn install<E>(
        &self,
        flash: Replacement,
        replace: impl FnOnce(&Replacement) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut own = self.superblock.lock().await;
        replace(&flash)?;
        *own = Some(flash.superblock);
        Ok(())
    }

    async fn refill(&self, found: Candidate) -> Result<(), Error> {
        let has_follower = || self.with(|store| store.copies().follower()).is_some();
        if has_follower() {
            return Err(Error::BeingFilled);
        }
        self.begin_resync(found).await?;
        has_follower().then_some(()).ok_or(Error::CopiesChanging)
    }
}
