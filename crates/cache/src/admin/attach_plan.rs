//! The checks before volumes are attached, and the catalog entries that they are to have.

use hotplate_device::DeviceInfo;
use hotplate_export::IoError;
use hotplate_flash::{Block, BlockSize, CatalogEntry, SECTOR, VolumeId};

use crate::state::State;
use crate::{BadSetting, Cache, Error, Keep, MAX_VOLUMES, Mode, UnfitOrigin, VolumeSpec};

pub(super) struct Plan {
    pub spec: VolumeSpec,
    pub entry: CatalogEntry,
    /// Whether the flash has the volume already.
    pub known: bool,
    pub keep: Keep,
}

impl Plan {
    pub fn id(&self) -> VolumeId {
        VolumeId(self.entry.number)
    }
}

impl Cache {
    /// Fails if these volumes could not be attached. Changes nothing.
    pub fn check_specs(&self, specs: &[VolumeSpec]) -> Result<(), Error> {
        self.plan(specs.to_vec()).map(drop)
    }

    pub(super) fn plan(&self, specs: Vec<VolumeSpec>) -> Result<Vec<Plan>, Error> {
        let with_facts = |spec: VolumeSpec| {
            let id = spec.id.unwrap_or_else(|| self.engine.runtime.random_id());
            (spec.origin.info(), id, spec)
        };
        let specs = specs.into_iter().map(with_facts).collect();
        self.engine.with(|state| plan(state, specs))
    }
}

/// Each spec comes with its origin's facts, and the id that it gets if it is new.
fn plan(state: &State, specs: Vec<(DeviceInfo, u128, VolumeSpec)>) -> Result<Vec<Plan>, Error> {
    if state.store.is_stopping() {
        return Err(IoError::Closed.into());
    }
    let served = state.volumes.iter().filter(|(_, v)| v.live.is_some());
    let mut taken: Vec<u16> = served.map(|(id, _)| id.0).collect();
    if taken.len() + specs.len() > MAX_VOLUMES {
        return Err(Error::TooManyVolumes { most: MAX_VOLUMES });
    }
    let (mut catalog, mut plans) = (state.store.catalog(), Vec::new());
    for (origin, id, spec) in specs {
        check_spec(&spec, &origin)?;
        let is_it = |e: &CatalogEntry| spec.id.map_or(e.name == spec.name, |id| e.id == id);
        let known = catalog.iter().position(is_it);
        check_apart(&catalog, &taken, known, &spec.name, &origin)?;
        let at = known.unwrap_or_else(|| {
            let is_free = |number: &u16| catalog.iter().all(|entry| entry.number != *number);
            let number = (0..u16::MAX).find(is_free).unwrap_or(u16::MAX);
            catalog.push(CatalogEntry::new(number, id));
            catalog.len() - 1
        });
        let entry = &mut catalog[at];
        let keep = spec.keep.min(most_to_keep(&spec, entry.size, origin.size));
        if spec.attributes.is_later_than(&entry.attributes) {
            entry.attributes = spec.attributes.clone();
        }
        let least = if keep == Keep::Nothing { 0 } else { entry.size };
        check_size(&origin, &entry.name, least, state.block_size)?;
        (entry.name, entry.origin) = (spec.name.clone(), origin.name);
        (entry.origin_identity, entry.size) = (origin.identity, origin.size);
        entry.fingerprint = None;
        taken.push(entry.number);
        plans.push(Plan {
            entry: entry.clone(),
            known: known.is_some(),
            keep,
            spec,
        });
    }
    state.store.check_catalog(catalog)?;
    Ok(plans)
}

fn most_to_keep(spec: &VolumeSpec, old_size: u64, new_size: u64) -> Keep {
    // A short last sector was cached with zeroes where the origin now has bytes.
    let had_short_sector = new_size != old_size && !old_size.is_multiple_of(SECTOR as u64);
    if had_short_sector || spec.settings.mode == Mode::PassThrough {
        Keep::DirtyData
    } else {
        Keep::Everything
    }
}

/// Fails if the volume would share its name or its origin. `known` is its own place, if it has one.
fn check_apart(
    catalog: &[CatalogEntry],
    taken: &[u16],
    known: Option<usize>,
    name: &str,
    origin: &DeviceInfo,
) -> Result<(), Error> {
    for (at, other) in catalog.iter().enumerate() {
        let is_own = known == Some(at);
        if !is_own && other.name != name && other.origin_identity != origin.identity {
            continue;
        }
        let is_taken = taken.contains(&other.number);
        let what = if other.name == name && (is_taken || !is_own) {
            "name"
        } else if is_taken {
            "origin"
        } else {
            continue;
        };
        return Err(Error::NotApart {
            volume: name.to_owned(),
            what,
            other: other.name.clone(),
        });
    }
    Ok(())
}

fn check_spec(spec: &VolumeSpec, origin: &DeviceInfo) -> Result<(), Error> {
    spec.settings.validate()?;
    let (name, size, sector) = (&origin.name, origin.size, spec.sector_size);
    if ![512, 4096].contains(&sector) {
        Err(BadSetting::SectorSize {
            volume: spec.name.clone(),
            bytes: sector,
        }
        .into())
    } else if size < sector.into() {
        Err(UnfitOrigin::TooSmall { size }.of(name))
    } else if origin.read_only && !spec.settings.read_only {
        Err(UnfitOrigin::ReadOnly.of(name))
    } else {
        Ok(())
    }
}

/// Fails unless a volume of `old` bytes can take its origin's present size.
pub(super) fn check_size(
    origin: &DeviceInfo,
    volume: &str,
    old: u64,
    block_size: BlockSize,
) -> Result<(), Error> {
    let (name, size, most) = (
        &origin.name,
        origin.size,
        block_size.bytes_of(1 << Block::BITS),
    );
    if size < old {
        return Err(UnfitOrigin::Shrunk {
            volume: volume.to_owned(),
            had: old,
            has: size,
        }
        .of(name));
    }
    if size > most {
        return Err(UnfitOrigin::TooLarge { most }.of(name));
    }
    Ok(())
}
