//! The devices that are meant as the second copy, and whether they may be overwritten.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};

use crate::drives::Drives;
use crate::error::{Error, Unfit};
use crate::format::header::Role;
use crate::format::placement::{Member, Placement};
use crate::format::planning::Plan;
use crate::format::superblock::{Superblock, Updates};
use crate::label::Kinship;
use crate::ledger::CopyLedger;
use crate::media::Media;
use crate::mirror::MirrorOptions;
use crate::survey::{Formatted, Survey};

pub struct Candidate(pub Survey);

impl Candidate {
    pub async fn connect(options: &MirrorOptions) -> Result<Self, Error> {
        Self::read(&options.open().await?).await
    }

    pub async fn read(devices: &[Arc<dyn Device>]) -> Result<Self, Error> {
        Survey::of(devices).await.map(Self)
    }

    pub async fn read_again(media: &Media) -> Result<Self, Error> {
        let drives = media.drives();
        let devices = drives.written().map(|(_, drive)| drive.device().cloned());
        Self::read(&devices.collect::<Result<Vec<_>, _>>()?).await
    }

    pub fn name(&self) -> String {
        Vec::from_iter(self.0.given.iter().map(|given| given.device.info().name)).join(" + ")
    }

    pub fn size(&self) -> u64 {
        self.0.usable().map(|given| given.device.info().size).sum()
    }

    /// The other copy of the cache that `own` belongs to, if that is what it holds.
    pub fn twin(&self, own: &Superblock) -> Option<&Formatted> {
        self.0
            .formatted
            .as_ref()
            .filter(|other| other.superblock.cache_id == own.cache_id)
    }

    /// The twin, if all its members work, without the chunks that `lead` has given up.
    fn whole_twin(&self, own: &Superblock, lead: &Placement) -> Option<Formatted> {
        let twin = self
            .twin(own)
            .filter(|twin| twin.superblock.geometry == own.geometry)?;
        let placement = (twin.drives.placement).restricted_to(&own.geometry, &lead.chunks());
        let is_whole =
            placement.is_sound(&own.geometry) && placement.members.iter().all(Member::is_working);
        is_whole.then(|| Formatted {
            drives: Drives::new(own.geometry, placement, twin.drives.all()),
            ..twin.clone()
        })
    }

    /// The twin, if it was the current mirror of `own` when that was last written.
    pub fn twin_in_step(&self, own: &Superblock, lead: &Placement) -> Option<Formatted> {
        self.whole_twin(own, lead).filter(
            |Formatted {
                 superblock: twin,
                 drives,
                 ..
             }| {
                let has_checkpoint = twin.checkpoints[0].number == own.checkpoints[0].number;
                (own.role, twin.role) == (Role::Primary, Role::Mirror)
                    && drives.placement.chunks() == lead.chunks()
                    && twin.opening == own.opening
                    && twin.mark.epoch == own.mark.epoch
                    && (twin.mark == own.mark || has_checkpoint)
            },
        )
    }

    /// Fails if the cache has gone on there, without `own`.
    pub fn check_not_newer(&self, own: &Superblock) -> Result<(), Error> {
        match self.twin(own) {
            Some(twin) if twin.superblock.mark > own.mark => {
                Err(Error::Superseded { newer: self.name() })
            }
            _ => Ok(()),
        }
    }

    /// Lays a copy of `lead` out on the devices. Fails unless they have room, and can be written.
    pub fn lay_out(
        &self,
        runtime: &dyn Runtime,
        own: &Superblock,
        lead: &Placement,
    ) -> Result<Media, Error> {
        if let Some(given) = self.0.usable().find(|given| given.device.info().read_only) {
            return Err(Unfit::ReadOnlyMirror.of(&given.device.info().name));
        }
        // Left where it is, an old copy can still give a block that the lead has lost.
        let is_on_all = |twin: &Formatted| twin.drives.all().len() == self.0.usable().count();
        if let Some(twin) = self.whole_twin(own, lead).filter(is_on_all)
            && let Some(plan) = twin.drives.plan().extended_to(lead)
        {
            let drives = Drives::new(own.geometry, plan.placement, twin.drives.all());
            return Ok(Media::new(drives, twin.updates));
        }
        let blanks = Vec::from_iter(self.0.usable().map(|given| given.as_blank(runtime)));
        let plan =
            Plan::copy(own.geometry, lead, &blanks).map_err(|reason| reason.of(&self.name()))?;
        let drives = Vec::from_iter(
            self.0
                .usable()
                .zip(&blanks)
                .map(|(given, blank)| given.drive(blank.id)),
        );
        let last = self
            .0
            .given
            .iter()
            .map(|given| given.update)
            .max()
            .unwrap_or(0);
        Ok(Media::new(
            Drives::new(own.geometry, plan.placement, &drives),
            Updates { last, settled: 0 },
        ))
    }

    /// Fails unless the devices can be made a copy of `own` with nothing lost.
    pub fn check_spare(
        &self,
        own: &Superblock,
        ledger: Option<&dyn CopyLedger>,
    ) -> Result<(), Error> {
        let (name, label) = (
            &self.name(),
            self.0.formatted.as_ref().map(Formatted::label),
        );
        let Some(label) = label.filter(|label| label.kinship(own.mark) != Kinship::Follower) else {
            return Ok(());
        };
        let objection = match ledger {
            Some(ledger) => ledger.objection_to_overwriting(own.mark, name, &label),
            None => Some(format!("{name} holds another cache, or writes of its own")),
        };
        objection.map_or(Ok(()), |objection| Err(Error::Objection(objection)))
    }
}
