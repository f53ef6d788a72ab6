//! The first writes to a store that has been recovered, and to a flash that replaces a failed one.

use std::sync::Arc;

use hotplate_device::{Device, DeviceError};

use super::Driver;
use crate::blank::{check_block_size, check_writable};
use crate::candidate::Candidate;
use crate::drives::Write;
use crate::error::{Error, Unfit};
use crate::format::header::Role;
use crate::format::superblock::Superblock;
use crate::mark::Mark;
use crate::media::Media;
use crate::open::Opening;
use crate::store::volumes::Replacement;
use crate::survey::Part;

/// With more dirty data than this, a mirror is filled while clients are served.
const FILL_BEFORE_SERVING: u64 = 256 << 20;

impl Driver {
    /// Gives the copies a mark above `floor`; in a new epoch, for a take-over.
    pub async fn start(&self, opening: Opening, floor: Mark, take_over: bool) -> Result<(), Error> {
        let Opening {
            found,
            mut findings,
            follower,
            has_lost_members,
            ..
        } = opening;
        // No commit may come before the new opening is durable.
        let held = self.hold_commits().await;
        let media = self
            .with(|store| store.copies().lead())
            .expect("there is flash");
        media.set_clock(&self.runtime);
        self.with(|store| store.copies_mut().record_with_checkpoint(true));
        // After a mere crash of the process, what recovery read may not be durable yet.
        let flush = async {
            self.write_first(&media, &[]).await?;
            match findings.mends.is_empty() {
                true => Ok(()),
                false => self.write_first(&media, &findings.mends).await,
            }
        };
        match &follower {
            Some(Ok(_)) => self.bounded(&media, flush).await?,
            _ => flush.await?,
        }
        let name = &media.name();
        findings
            .notes
            .iter()
            .for_each(|what| tracing::warn!("{what}"));
        (findings.missing.iter()).for_each(|name| tracing::error!("going on without flash {name}"));
        (findings.repaired.iter()).for_each(|what| tracing::warn!("flash {name}: {what}"));
        (findings.damage.iter()).for_each(|what| tracing::error!("flash {name}: {what}"));
        let resumed = match &follower {
            Some(Ok(mirror)) if findings.damage.is_empty() => self
                .resume_mirror(mirror, &found, findings.recent.make_contiguous())
                .await
                .is_some(),
            _ => false,
        };
        let is_take_over = take_over || found.role == Role::Mirror;
        if is_take_over || has_lost_members || !resumed {
            self.with(|store| store.copies_mut().note_change(is_take_over));
        }
        self.superblock
            .lock()
            .await
            .as_mut()
            .expect("there is flash")
            .mark = found.mark.above(floor);
        if findings.needs_checkpoint {
            self.checkpoint().await?;
        } else {
            self.write_superblocks().await?;
        }
        self.with(|store| {
            store.copies_mut().record_with_checkpoint(false);
            store.follow_members();
        });
        drop(held);
        if let Some(follower) = follower.filter(|_| !resumed)
            && let Err(error) = async { self.fill_at_opening(follower?).await }.await
        {
            self.with(|store| store.note_mirror_error(&error));
        }
        Ok(())
    }

    /// A flash of one device that fails now is not borne with, since the mirror may do instead.
    async fn write_first(&self, lead: &Arc<Media>, writes: &[Write]) -> Result<(), DeviceError> {
        match lead.drives().all().len() {
            1 => lead.write_durably(writes).await,
            _ => self.write_to_lead(lead, writes).await,
        }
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

    /// Takes freshly formatted devices. If the mirror leads, they are filled from it in the
    /// background, and `None` is returned. Otherwise the first is for [`Driver::install`].
    pub async fn take_new_flash(
        &self,
        flash: &[Arc<dyn Device>],
    ) -> Result<Option<Replacement>, Error> {
        flash.iter().try_for_each(check_writable)?;
        let found = Candidate::read(flash).await?;
        let fresh = found
            .0
            .formatted
            .as_ref()
            .filter(|fresh| fresh.superblock.opening == 0);
        let fresh = fresh.ok_or_else(|| Unfit::Used.of(&found.name()))?;
        let (mirror_leads, old) =
            self.with(|store| (store.copies().mirror_leads(), store.table().geometry()));
        if mirror_leads {
            return self.refill(found).await.map(|()| None);
        }
        check_block_size(&found.name(), &fresh.superblock.geometry, old.block_size)?;
        let others = found
            .0
            .given
            .iter()
            .filter(|given| given.part == Part::Blank);
        Ok(Some(Replacement {
            media: Arc::new(fresh.media()),
            superblock: Superblock {
                opening: fresh.superblock.next_opening(self.runtime.random()),
                was_removed: false,
                ..fresh.superblock.clone()
            },
            newcomers: others.map(|given| given.device.clone()).collect(),
        }))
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
