//! Decides which of two copies may be opened, and whether the other may be overwritten.

use std::sync::Arc;

use hotplate_device::Device;

use crate::flash::media::Media;
use crate::flash::record::Record;
use crate::flash::superblock::Superblock;
use crate::{CacheOptions, Error, MirrorOptions, Role};

/// A device that is meant as the mirror, and what it holds.
pub(crate) struct Candidate {
    pub device: Arc<dyn Device>,
    pub superblock: Option<Superblock>,
    /// The ids of volumes that it marks as having gone on without the cache.
    pub outdated: Vec<u128>,
}

impl Candidate {
    pub async fn connect(options: &MirrorOptions) -> Result<Self, Error> {
        let opened = options.source.open().await;
        let device = opened.map_err(|cause| {
            crate::IoError::device("opening".into(), &options.source.name(), cause)
        })?;
        Self::read(device).await
    }

    pub async fn read(device: Arc<dyn Device>) -> Result<Self, Error> {
        let found = Superblock::find(&device).await?;
        let catalog = found.iter().flat_map(|found| &found.catalog);
        let outdated = catalog
            .filter(|entry| entry.outdated)
            .map(|entry| entry.id)
            .collect();
        Ok(Self {
            device,
            superblock: found.map(|found| found.superblock),
            outdated,
        })
    }

    /// The other copy of the cache that `own` belongs to, if that is what it holds.
    pub fn twin(&self, own: &Superblock) -> Option<&Superblock> {
        self.superblock
            .as_ref()
            .filter(|other| other.cache_id == own.cache_id)
    }

    /// Fails unless the device can be made a copy of `own` with nothing lost.
    pub fn check(&self, own: &Superblock) -> Result<(), Error> {
        let info = self.device.info();
        let (name, needed) = (&info.name, own.geometry.end());
        let format = format!("run `hotplate format --force --flash {name}`");
        let (problem, remedy) = match (self.twin(own), &self.superblock) {
            (Some(twin), _)
                if twin.epoch > own.epoch
                    || (twin.epoch == own.epoch && twin.role == Role::Alone) =>
            {
                return Err(Error::Superseded { newer: info.name });
            }
            _ if info.read_only => ("is read-only".into(), "make it writable".into()),
            _ if info.size < needed => (
                format!(
                    "is too small: it has {} bytes and needs {needed}",
                    info.size
                ),
                "give a larger one".into(),
            ),
            (Some(twin), _) if twin.role == Role::Alone => (
                "went on alone before this copy took over, and may hold writes that this one lacks"
                    .into(),
                format!("if they can be destroyed, {format}"),
            ),
            (None, Some(other)) if other.generation > 0 => (
                "holds another cache than the flash does".into(),
                format!(
                    "to use that, serve with `--flash {name} --take-over`, or if it can be \
                     destroyed, {format}"
                ),
            ),
            _ => return Ok(()),
        };
        Err(Error::refused(format!("mirror {name} {problem}"), remedy))
    }

    /// Whether the mirror has an acknowledged record from `page` on, where the flash's journal ends.
    /// Only one that another follows is sure to have been.
    pub async fn is_ahead(&self, own: &Superblock, mut page: u64) -> bool {
        if self.twin(own).is_none_or(|twin| twin.role != Role::Mirror) {
            return false;
        }
        let (media, geometry) = (Media::new(self.device.clone(), own.geometry), own.geometry);
        for _ in 0..2 {
            let bytes = media
                .read_journal(page..page + geometry.max_record_pages())
                .await
                .unwrap_or_default();
            match Record::decode(&bytes, page, own.cache_id, &geometry) {
                Some((record, pages)) if record.generation == own.generation => page += pages,
                _ => return false,
            }
        }
        true
    }

    /// Fails if `own` may be out of date. `mirror` is `None` if there is none, or it is away.
    pub fn check_opening(
        mirror: Option<&Self>,
        own: &Superblock,
        name: &str,
        options: &CacheOptions,
    ) -> Result<(), Error> {
        mirror.map(|mirror| mirror.check(own)).transpose()?;
        let twin = mirror
            .and_then(|mirror| mirror.twin(own))
            .filter(|twin| twin.epoch == own.epoch);
        let why = match own.role {
            Role::Incomplete => {
                return Err(Error::refused(
                    format!(
                        "flash {name} is a mirror that was never completed, and holds nothing of use"
                    ),
                    "serve the other copy",
                ));
            }
            _ if options.take_over => return Ok(()),
            Role::Alone => return Ok(()),
            // Had the mirror been taken over, its epoch would be higher.
            Role::Primary if twin.is_some() || options.mirror_is_unclaimed => return Ok(()),
            Role::Primary => "its mirror is missing, and may have been taken over",
            Role::Mirror => "it is the mirror of another flash",
        };
        Err(Error::NeedsTakeOver {
            device: name.to_owned(),
            why,
        })
    }
}
