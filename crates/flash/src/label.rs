//! What a copy of the cache says of itself and its volumes: the evidence for whoever judges it.

use serde::{Deserialize, Serialize};

use crate::attributes::Attributes;
use crate::format::catalog::CatalogEntry;
use crate::format::header::Role;
use crate::format::superblock::Superblock;
use crate::losses::Losses;
use crate::mark::{Id, Mark};
use crate::survey::Formatted;

/// A volume as the flash knows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredVolume {
    pub name: String,
    /// The origin's name when the volume was last attached.
    pub origin: String,
    pub origin_identity: String,
    pub cached_bytes: u64,
    pub dirty_bytes: u64,
}

/// What a copy's superblock and catalog say.
#[derive(Clone, Debug)]
pub struct FlashLabel {
    pub mark: Mark,
    pub role: Role,
    /// A standby acknowledged writes to it from memory, and did not stop in good order.
    pub may_lack_writes: bool,
    /// It is a server's mirror, and leads because that server's flash has failed.
    pub is_stand_in: bool,
    /// Whether it has been opened since it was formatted.
    pub is_used: bool,
    /// The names that the copy's other devices had, of those that were not given.
    pub absent_devices: Vec<String>,
    /// With no count of their bytes, which takes reading the whole table.
    pub volumes: Vec<KnownVolume>,
}

/// A volume in a catalog.
#[derive(Clone, Debug)]
pub struct KnownVolume {
    pub stored: StoredVolume,
    pub id: Id,
    /// The cache's mark when the volume was last attached. Under version 1 its generation is 0.
    pub mark: Mark,
    /// What earlier flashes lost of it.
    pub losses: Losses,
    /// The volume has gone on without the cache. Version 1 left `losses` empty.
    pub is_outdated: bool,
    pub attributes: Attributes,
}

/// What a formatted device is to the copy that leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kinship {
    /// It is unused, or has no acknowledged write that the lead has not had.
    Follower,
    /// The same cache has gone on there since.
    Newer,
    /// It is older, but was served without a mirror, and may hold writes of its own.
    WentOnAlone,
    AnotherCache,
}

impl FlashLabel {
    pub fn kinship(&self, lead: Mark) -> Kinship {
        match self.role {
            _ if !self.is_used => Kinship::Follower,
            _ if self.mark.cache != lead.cache => Kinship::AnotherCache,
            _ if self.mark > lead => Kinship::Newer,
            Role::Alone => Kinship::WentOnAlone,
            Role::Primary | Role::Mirror | Role::Incomplete => Kinship::Follower,
        }
    }
}

impl Formatted {
    pub fn label(&self) -> FlashLabel {
        let Superblock { mark, role, .. } = self.superblock;
        let volumes = self.catalog.iter().map(|entry| entry.known(mark.cache));
        let absent = self
            .drives
            .all()
            .iter()
            .filter(|drive| drive.device().is_err());
        FlashLabel {
            mark,
            role,
            may_lack_writes: self.superblock.was_volatile,
            is_stand_in: self.superblock.is_stand_in,
            is_used: self.superblock.opening > 0,
            absent_devices: Vec::from_iter(absent.map(|drive| drive.name().to_owned())),
            volumes: volumes.collect(),
        }
    }
}

impl CatalogEntry {
    pub fn known(&self, cache: Option<Id>) -> KnownVolume {
        let (epoch, generation) = self.mark.unwrap_or_default();
        KnownVolume {
            stored: StoredVolume {
                name: self.name.clone(),
                origin: self.origin.clone(),
                origin_identity: self.origin_identity.clone(),
                cached_bytes: 0,
                dirty_bytes: 0,
            },
            id: Id(self.id),
            mark: Mark {
                epoch,
                generation,
                cache,
            },
            losses: self.lost.clone(),
            is_outdated: self.outdated,
            attributes: self.attributes.clone(),
        }
    }
}
