//! A device that is meant as the second copy, and whether it may be overwritten.

use std::sync::Arc;

use hotplate_device::Device;

use crate::format::geometry::Geometry;
use crate::format::superblock::{Formatted, Superblock};
use crate::media::Media;
use crate::{CopyLedger, Error, Kinship, MirrorOptions, Role, Unfit};

pub struct Candidate {
    pub device: Arc<dyn Device>,
    /// `None` if it is blank.
    pub formatted: Option<Formatted>,
}

impl Candidate {
    pub async fn connect(options: &MirrorOptions) -> Result<Self, Error> {
        Self::read(options.open().await?).await
    }

    pub async fn read(device: Arc<dyn Device>) -> Result<Self, Error> {
        let formatted = Superblock::find(&device).await?;
        Ok(Self { device, formatted })
    }

    pub fn into_media(self, geometry: Geometry) -> Arc<Media> {
        let turns = self.formatted.map(|found| found.superblock.turns);
        Arc::new(Media::new(self.device, geometry).with_turns(turns.unwrap_or_default()))
    }

    /// The other copy of the cache that `own` belongs to, if that is what it holds.
    pub fn twin(&self, own: &Superblock) -> Option<&Superblock> {
        let other = &self.formatted.as_ref()?.superblock;
        (other.cache_id == own.cache_id).then_some(other)
    }

    /// The twin, if it was the current mirror of `own` when that was last written.
    pub fn twin_in_step(&self, own: &Superblock) -> Option<&Superblock> {
        self.twin(own).filter(|twin| {
            let has_checkpoint = twin.checkpoints[0].number == own.checkpoints[0].number;
            (own.role, twin.role) == (Role::Primary, Role::Mirror)
                && (twin.opening, twin.geometry) == (own.opening, own.geometry)
                && twin.mark.epoch == own.mark.epoch
                && (twin.mark == own.mark || has_checkpoint)
        })
    }

    /// Fails if the cache has gone on there, without `own`.
    pub fn check_not_newer(&self, own: &Superblock) -> Result<(), Error> {
        match self.twin(own) {
            Some(twin) if twin.mark > own.mark => Err(Error::Superseded {
                newer: self.device.info().name,
            }),
            _ => Ok(()),
        }
    }

    /// Fails unless the device has room for a copy of `own`, and can be written.
    pub fn check_fit(&self, own: &Superblock) -> Result<(), Error> {
        let info = self.device.info();
        let (name, size, needs) = (&info.name, info.size, own.geometry.end());
        if info.read_only {
            return Err(Unfit::ReadOnlyMirror.of(name));
        }
        if size < needs {
            return Err(Unfit::SmallMirror { size, needs }.of(name));
        }
        Ok(())
    }

    /// Fails unless the device can be made a copy of `own` with nothing lost.
    pub fn check(&self, own: &Superblock, ledger: Option<&dyn CopyLedger>) -> Result<(), Error> {
        self.check_not_newer(own)?;
        self.check_fit(own)?;
        let name = &self.device.info().name;
        let label = self.formatted.as_ref().map(Formatted::label);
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
