//! Adding a device to the cache, taking one out, and using what one has grown by.

use crate::store::Store;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use hotplate_device::Device;

use super::Driver;
use crate::blank::{check_writable, prime};
use crate::drive::Drive;
use crate::error::{Error, Unfit};
use crate::format::catalog;
use crate::format::placement::{MemberId, MemberState};
use crate::format::planning::Plan;
use crate::look::look_at;
use crate::media::Media;
use crate::survey::Given;

const LOOK_EVERY: Duration = Duration::from_millis(50);

impl Driver {
    /// The device must be blank, or formatted and never used. Its space is used once
    /// [`Driver::until_reshaped`] returns.
    pub async fn add_member(&self, device: &Arc<dyn Device>) -> Result<(), Error> {
        self.wait_for(self.with(Store::begin_adding)).await;
        let added = self.add_with_ring(device).await;
        self.with(Store::end_adding);
        added
    }

    async fn add_with_ring(&self, device: &Arc<dyn Device>) -> Result<(), Error> {
        check_writable(device)?;
        let (name, found) = (device.info().name, look_at(device).await?);
        if found
            .as_ref()
            .is_some_and(|found| found.stored.superblock.opening > 0)
        {
            return Err(Unfit::Used.of(&name));
        }
        let mut given = Given::new(device, found.as_ref());
        let (blank, own) = (
            given.as_blank(&*self.runtime),
            &mut *self.superblock.lock().await,
        );
        let (lead, follower) = self.both_copies()?;
        let (mut plan, mut mirrored) = (
            lead.drives().plan(),
            follower.as_ref().map(|follower| follower.drives().plan()),
        );
        let added = plan
            .add_member(&blank)
            .and_then(|()| plan.add_span(blank.id, mirrored.as_mut()));
        let chunks = added.map_err(|reason| reason.of(&name))?;
        self.bounded_on(&name, prime(&*self.runtime, &mut given, &lead.geometry))
            .await?;
        let drive = given.drive(blank.id);

        // First, so that no other member ever names one that is still blank.
        let superblock = own.as_ref().expect("there is flash");
        let catalog = catalog::encode(&lead.geometry, &self.with(|store| store.catalog()))?;
        lead.skip_updates_to(given.update);
        for _ in 0..2 {
            let stored = lead.next_superblock(superblock, &plan.placement);
            self.bounded_on(&name, drive.write_superblock(&stored, &catalog))
                .await?;
        }
        self.extend((&lead, plan), follower.zip(mirrored), chunks, &[drive])?;
        self.write_changed(own, |_| {}).await
    }

    /// Returns when all that was added is in use, or cannot be.
    pub async fn until_reshaped(&self) {
        self.until(|store| {
            !store.has_unopened_chunks() || !store.is_working() || store.is_stopping()
        })
        .await;
    }

    /// At opening, before any client: uses the room that the members have gained.
    pub async fn grow(&self) -> Result<(), Error> {
        let drives = self.lead_unless_stopping()?.drives();
        for member in drives
            .placement
            .working()
            .filter(|member| drives.plan().has_grown(member.id))
        {
            match self.grow_member(member.id).await {
                Err(error @ (Error::Unfit { .. } | Error::MirrorNotCurrent)) => {
                    tracing::info!("flash {} is not used in full: {error}", member.name)
                }
                grown => grown?,
            }
        }
        Ok(())
    }

    async fn grow_member(&self, id: MemberId) -> Result<(), Error> {
        // It is tried first, so that no checkpoint is taken for nothing.
        self.plan_growth(id)?;
        // The journal may move, and must then have no record that is still needed.
        let held = self.hold_commits().await;
        self.checkpoint().await?;
        let mut own = self.superblock.lock().await;
        let Growth {
            lead,
            follower,
            chunks,
        } = self.plan_growth(id)?;
        self.extend((&lead.0, lead.1), follower, chunks, &[])?;
        self.write_changed(&mut own, |_| {}).await?;
        drop((own, held));
        self.checkpoint().await
    }

    fn plan_growth(&self, id: MemberId) -> Result<Growth, Error> {
        let (lead, follower) = self.both_copies()?;
        let drives = lead.drives();
        let name = drives
            .placement
            .working()
            .find(|member| member.id == id)
            .ok_or(Error::MirrorNotCurrent)?
            .name
            .clone();
        let (mut plan, mut mirrored) = (
            drives.plan(),
            follower.as_ref().map(|follower| follower.drives().plan()),
        );
        plan.lengthen_journal(id);
        let chunks = plan
            .add_span(id, mirrored.as_mut())
            .map_err(|reason| reason.of(&name))?;
        if let Some(mirrored) = &mut mirrored {
            let members = Vec::from_iter(mirrored.placement.members.iter().map(|member| member.id));
            members
                .into_iter()
                .for_each(|id| mirrored.lengthen_journal(id));
        }
        Ok(Growth {
            lead: (lead, plan),
            follower: follower.zip(mirrored),
            chunks,
        })
    }

    /// Moves the device's blocks to the others, and lets go of it. That goes on if the caller gives
    /// up, and after a restart. With `gives_up`, dirty data that cannot be read is lost for good.
    pub async fn remove_member(&self, name: &str, gives_up: bool) -> Result<(), Error> {
        let mut own = self.superblock.lock().await;
        let lead = self.lead_unless_stopping()?;
        let drives = lead.drives();
        let (member, drive) = drives
            .iter()
            .filter(|(member, _)| member.name == name)
            // One that is missing keeps a name that another may have by now.
            .min_by_key(|(member, _)| member.is_written())
            .ok_or_else(|| Unfit::NoMember.of(name))?;
        let chunks = Vec::from_iter(
            drives
                .placement
                .spans_on(member.id)
                .map(|span| span.chunks.clone()),
        );
        let is_leaving = self.with(|store| {
            let is_leaving = !lead.drives().placement.member(member.id).is_working()
                || lead.take_out(member.id, MemberState::Leaving);
            if is_leaving {
                store.follow_members();
            }
            is_leaving
        });
        is_leaving
            .then_some(())
            .ok_or_else(|| Unfit::LastMember.of(name))?;
        self.write_changed(&mut own, |_| {}).await?;
        drop(own);
        drive.set_silence(drive.silence().filter(|_| gives_up));
        self.with(|store| store.evacuate(true));
        while !self.with(|store| store.has_left(member.id)) {
            self.runtime.sleep(LOOK_EVERY).await;
            (Arc::ptr_eq(&lead, &self.lead_unless_stopping()?).then_some(()))
                .ok_or(Error::CopiesChanging)?;
            if let Some(blocks) = self.with(|store| store.stranded_in(&chunks)) {
                let (device, bytes) = (name.into(), lead.geometry.block_size.bytes_of(blocks));
                if !gives_up {
                    return Err(Error::Stranded { device, bytes });
                }
                if !self.with(|store| store.abandon(&chunks)) {
                    return Err(Error::TooMuchLost { device, bytes });
                }
            }
        }
        Ok(())
    }

    /// The flash, and the mirror if one is configured. Chunks are added to both or to neither.
    fn both_copies(&self) -> Result<(Arc<Media>, Option<Arc<Media>>), Error> {
        let lead = self.lead_unless_stopping()?;
        let (follower, mirror_leads) = (
            lead.mirror(),
            self.with(|store| store.copies().mirror_leads()),
        );
        match !mirror_leads && follower.is_some() == self.has_mirror {
            true => Ok((lead, follower)),
            false => Err(Error::MirrorNotCurrent),
        }
    }

    /// The caller holds the superblock, and writes it next.
    fn extend(
        &self,
        (lead, plan): (&Arc<Media>, Plan),
        follower: Option<(Arc<Media>, Plan)>,
        chunks: Range<u32>,
        new: &[Arc<Drive>],
    ) -> Result<(), Error> {
        self.with(|store| {
            (store.is_working() && store.copies().is_lead(lead))
                .then_some(())
                .ok_or(Error::CopiesChanging)?;
            lead.set_clock(&self.runtime);
            lead.set_placement(plan.placement, new);
            follower
                .into_iter()
                .for_each(|(follower, plan)| follower.set_placement(plan.placement, &[]));
            store.add_chunks(chunks);
            store.follow_members();
            Ok(())
        })
    }
}

struct Growth {
    lead: (Arc<Media>, Plan),
    follower: Option<(Arc<Media>, Plan)>,
    chunks: Range<u32>,
}
