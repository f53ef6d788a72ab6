//! The checks before volumes are attached: who each one is, and what of its data can be trusted.

use hotplate_device::DeviceInfo;

use super::origin_check::evidence_of_change;
use crate::flash::superblock::CatalogEntry;
use crate::state::State;
use crate::units::{Block, BlockSize, SECTOR, VolumeId};
use crate::{Cache, Error, IoError, Loss, MAX_VOLUMES, Mode, VolumeSpec};

/// What of a volume's data on flash can be trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    Everything,
    /// The origin has changed, or nothing clean is wanted.
    DirtyData,
    /// The volume went on without this flash, which has now come back.
    WhatWasLost,
}

pub(super) struct Plan {
    pub spec: VolumeSpec,
    pub entry: CatalogEntry,
    pub known: bool,
    pub trust: Trust,
    /// The ledger's record of a failure is to be cleared. That goes also for a flash that no
    /// longer knows the volume, or its next opening would drop new data.
    pub flash_has_returned: bool,
}

impl Cache {
    /// Writes to no device, but may mark a volume as outdated.
    pub(super) async fn plan_attachments(
        &self,
        specs: Vec<VolumeSpec>,
        opening: bool,
    ) -> Result<Vec<Plan>, Error> {
        let origins: Vec<DeviceInfo> = specs.iter().map(|spec| spec.origin.info()).collect();
        let ids: Vec<u128> = specs
            .iter()
            .map(|spec| spec.id.unwrap_or_else(|| self.engine.runtime.random_id()))
            .collect();
        let entries = self
            .engine
            .with(|state| state.match_volumes(&specs, &origins, &ids, opening))?;
        let mut plans = Vec::new();
        for (spec, (entry, known)) in specs.into_iter().zip(entries) {
            let failed_here = spec
                .loss
                .failed_cache
                .is_some_and(|id| Some(id) == self.id());
            let outdated = |state: &mut State| state.volumes[VolumeId(entry.number)].entry.outdated;
            let trust = match known {
                true if failed_here || self.engine.with(outdated) => Trust::WhatWasLost,
                true => self.judge_origin(&spec, &entry).await?,
                false => Trust::Everything,
            };
            if trust == Trust::WhatWasLost {
                // Any copy of the catalog that is saved from now on says so, until the data is dropped.
                self.engine
                    .with(|state| state.volumes[VolumeId(entry.number)].entry.outdated = true);
            }
            plans.push(Plan {
                flash_has_returned: failed_here
                    || (trust == Trust::WhatWasLost && spec.loss != Loss::default()),
                spec,
                entry,
                known,
                trust,
            });
        }
        Ok(plans)
    }

    async fn judge_origin(&self, spec: &VolumeSpec, entry: &CatalogEntry) -> Result<Trust, Error> {
        let id = VolumeId(entry.number);
        let (old, stored, samples) = self.engine.with(|state| {
            (
                state.volumes[id].entry.clone(),
                state.stored_volume(id),
                state.samples(id),
            )
        });

        if stored.cached_bytes == 0 {
            return Ok(Trust::Everything);
        }
        let evidence = match old.origin_identity == entry.origin_identity {
            true => {
                evidence_of_change(&spec.origin, old.size, old.fingerprint.as_ref(), &samples)
                    .await?
            }
            false => Some("it is another device".into()),
        };
        match evidence {
            Some(evidence) if stored.dirty_bytes > 0 && !spec.accept_origin => {
                Err(Error::OriginChanged {
                    volume: spec.name.clone(),
                    evidence,
                    dirty_bytes: stored.dirty_bytes,
                })
            }
            Some(evidence) => {
                tracing::warn!(
                    volume = spec.name,
                    "the origin was changed without the cache ({evidence}); dropping its clean blocks"
                );
                Ok(Trust::DirtyData)
            }
            // A short last sector was cached with zeroes where the origin now has bytes.
            None if entry.size != old.size && !old.size.is_multiple_of(SECTOR as u64) => {
                Ok(Trust::DirtyData)
            }
            None if spec.settings.mode == Mode::PassThrough => Ok(Trust::DirtyData),
            None => Ok(Trust::Everything),
        }
    }
}

impl State {
    /// Each volume's catalog entry to be, and whether the flash knows the volume already.
    fn match_volumes(
        &mut self,
        specs: &[VolumeSpec],
        origins: &[DeviceInfo],
        ids: &[u128],
        opening: bool,
    ) -> Result<Vec<(CatalogEntry, bool)>, Error> {
        if self.stopping {
            return Err(IoError::Closed.into());
        }
        let mut catalog = self.catalog();
        let mut taken: Vec<u16> = self
            .volumes
            .iter()
            .filter(|(_, volume)| volume.served.is_some())
            .map(|(id, _)| id.0)
            .collect();
        if taken.len() + specs.len() > MAX_VOLUMES {
            return Err(Error::refused(
                format!("one cache serves at most {MAX_VOLUMES} volumes"),
                "move some to another server",
            ));
        }
        let mut matched = Vec::new();
        for ((spec, origin), &id) in specs.iter().zip(origins).zip(ids) {
            check_spec(spec, origin)?;
            let same_name = catalog.iter().position(|entry| entry.name == spec.name);
            let same_origin = catalog
                .iter()
                .position(|entry| entry.origin_identity == origin.identity);
            if let Some(other) = [same_name, same_origin]
                .into_iter()
                .flatten()
                .find(|&at| taken.contains(&catalog[at].number))
            {
                let what = if Some(other) == same_name {
                    "name"
                } else {
                    "origin"
                };
                return Err(Error::refused(
                    format!(
                        "volume {} has the same {what} as volume {}",
                        spec.name, catalog[other].name
                    ),
                    "give each its own",
                ));
            }
            let wrong_origin = |entry: &CatalogEntry| Error::WrongOrigin {
                volume: entry.name.clone(),
                expected: format!("{} ({})", entry.origin, entry.origin_identity),
                found: format!("{} ({})", origin.name, origin.identity),
            };
            let at = match (same_name, same_origin) {
                (Some(at), Some(other)) if at != other => return Err(wrong_origin(&catalog[at])),
                (Some(at), None) if !spec.accept_origin => return Err(wrong_origin(&catalog[at])),
                // With the same origin under a new name, the volume was renamed.
                (Some(at), _) | (None, Some(at)) => at,
                (None, None) => {
                    let number = (0..u16::MAX)
                        .find(|number| catalog.iter().all(|entry| entry.number != *number));
                    catalog.push(CatalogEntry::new(number.unwrap_or(u16::MAX), id));
                    catalog.len() - 1
                }
            };
            let entry = &mut catalog[at];
            check_size(origin, &entry.name, entry.size, self.block_size)?;
            (entry.name, entry.origin, entry.origin_identity) = (
                spec.name.clone(),
                origin.name.clone(),
                origin.identity.clone(),
            );
            (entry.size, entry.fingerprint, entry.outdated) = (origin.size, None, false);
            taken.push(entry.number);
            matched.push((entry.clone(), same_name.or(same_origin).is_some()));
        }
        if let (true, Some((_, stranger)), Some(origin)) =
            (opening, self.volumes.iter().next(), origins.first())
            && matched.iter().all(|(_, known)| !known)
        {
            let CatalogEntry {
                name,
                origin: expected,
                ..
            } = stranger.entry.clone();
            return Err(Error::WrongOrigin {
                volume: name,
                expected,
                found: origin.name.clone(),
            });
        }
        self.check_catalog(catalog)?;
        Ok(matched)
    }
}

fn check_spec(spec: &VolumeSpec, origin: &DeviceInfo) -> Result<(), Error> {
    spec.settings.validate()?;
    let (name, size, sector) = (&origin.name, origin.size, spec.sector_size);
    let (problem, remedy) = if ![512, 4096].contains(&sector) {
        (
            format!("volume {} has sectors of {sector} bytes", spec.name),
            "use 512 or 4096",
        )
    } else if size < sector.into() {
        (
            format!("origin {name} is too small: it has {size} bytes, less than one sector"),
            "enlarge it, or give another",
        )
    } else if origin.read_only && !spec.settings.read_only {
        (
            format!("origin {name} is read-only"),
            "make it writable, or the volume read-only",
        )
    } else {
        return Ok(());
    };
    Err(Error::refused(problem, remedy))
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
        return Err(Error::refused(
            format!("origin {name} has shrunk from {old} to {size} bytes"),
            format!("restore its size, or abandon volume {volume}"),
        ));
    }
    if size > most {
        return Err(Error::refused(
            format!("origin {name} has more than {most} bytes"),
            "use a larger --block-size",
        ));
    }
    Ok(())
}
