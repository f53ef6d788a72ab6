//! Looks at a flash device without changing it.

use std::ops::Range;
use std::sync::Arc;

use hotplate_device::Device;
use hotplate_flash::{Examined, Findings, FlashLabel, Progress, SlotRead, StoredVolume};
use rangemap::RangeSet;
use serde::Serialize;

use crate::state::State;
use crate::{Cache, CacheOptions, Error};

/// What a formatted flash holds.
#[derive(Clone, Debug, Serialize)]
pub struct FlashSummary {
    /// Drawn anew by every format.
    pub cache_id: u128,
    pub block_size: u32,
    pub volumes: Vec<StoredVolume>,
}

/// What reading all of a flash has shown.
#[derive(Clone, Debug, Serialize)]
pub struct FlashCheck {
    pub cache_id: u128,
    pub block_size: u32,
    /// Damage to metadata that its redundancy makes up for.
    pub repaired: Vec<String>,
    /// Damage to metadata that keeps the flash from opening, unless the operator accepts it.
    pub damage: Vec<String>,
    pub volumes: Vec<VolumeCheck>,
}

#[derive(Clone, Debug, Serialize)]
pub struct VolumeCheck {
    #[serde(flatten)]
    pub stored: StoredVolume,
    /// These will be fetched from the origin again.
    pub bad_clean_blocks: u64,
    /// Byte ranges of dirty data that cannot be read.
    pub lost: Vec<Range<u64>>,
    /// With `damage`: the dirty byte ranges that can be read, but may not be the newest.
    pub unproved: Vec<Range<u64>>,
}

impl Cache {
    /// From the flash's superblocks alone. `None` if it is blank.
    pub async fn label(flash: &[Arc<dyn Device>]) -> Result<Option<FlashLabel>, Error> {
        Ok(hotplate_flash::label(flash).await?)
    }

    /// Reads the flash's metadata and writes nothing. `None` if it is blank.
    pub async fn inspect(flash: &[Arc<dyn Device>]) -> Result<Option<FlashSummary>, Error> {
        let Some((state, cache_id, findings)) = read_only(flash).await? else {
            return Ok(None);
        };
        if !findings.missing.is_empty() {
            return Err(hotplate_flash::Error::MembersMissing {
                names: findings.missing,
            }
            .into());
        }
        if !findings.damage.is_empty() {
            return Err(hotplate_flash::Error::Damaged {
                device: state.store.copies().lead().expect("it was read").name(),
                what: findings.damage.join("; "),
            }
            .into());
        }
        let volumes = state
            .volumes
            .iter()
            .map(|(id, _)| state.stored_volume(id))
            .collect();
        Ok(Some(FlashSummary {
            cache_id,
            block_size: state.block_size.bytes() as u32,
            volumes,
        }))
    }

    /// Reads all that the flash holds, checks it, and writes nothing. `None` if it is blank.
    pub async fn check(
        flash: &[Arc<dyn Device>],
        progress: Option<Progress>,
    ) -> Result<Option<FlashCheck>, Error> {
        let Some((
            state,
            cache_id,
            Findings {
                repaired,
                mut damage,
                missing,
                ..
            },
        )) = read_only(flash).await?
        else {
            return Ok(None);
        };
        let media = state
            .store
            .copies()
            .lead()
            .expect("it was loaded from flash");
        let (block_size, is_unproved) = (state.block_size, !damage.is_empty());
        damage.extend(missing.iter().map(|name| format!("{name} is missing")));
        let (mut volumes, mut done) = (Vec::new(), 0);
        let total = state
            .volumes
            .iter()
            .map(|(id, _)| state.table().chunk_count(id))
            .sum();
        for id in state.volumes.ids() {
            let (mut bad_clean_blocks, mut lost, mut unproved) =
                (0, RangeSet::new(), RangeSet::new());
            let mut chunks = Vec::from_iter(
                state
                    .table()
                    .chunks_by_age(id, None)
                    .map(|(_, chunk)| chunk),
            );
            chunks.sort_unstable();
            for chunk in chunks {
                let slots = state.table().slots_in(chunk);
                for (slot, read) in slots.iter().zip(media.read_slots(&slots).await) {
                    let (block, masks) = (slot.content.block, slot.content.masks);
                    let good = matches!(read, SlotRead::Good(_));
                    bad_clean_blocks += u64::from(!good && !masks.is_dirty());
                    lost.extend(
                        block_size.ranges(block, if good { masks.lost() } else { masks.dirty }),
                    );
                    if good && is_unproved {
                        unproved.extend(block_size.ranges(block, masks.destageable()));
                    }
                }
                done += 1;
                progress.iter().for_each(|progress| progress(done, total));
            }
            let (lost, unproved) = (lost.into_iter().collect(), unproved.into_iter().collect());
            volumes.push(VolumeCheck {
                stored: state.stored_volume(id),
                bad_clean_blocks,
                lost,
                unproved,
            });
        }
        Ok(Some(FlashCheck {
            cache_id,
            block_size: block_size.bytes() as u32,
            repaired,
            damage,
            volumes,
        }))
    }
}

async fn read_only(flash: &[Arc<dyn Device>]) -> Result<Option<(State, u128, Findings)>, Error> {
    let Some(examined) = Examined::alone(flash).await? else {
        return Ok(None);
    };
    let (state, opening) =
        super::open::load(examined, &CacheOptions::new(None, 1 << 20), 0).await?;
    let cache_id = state.store.copies().cache_id().expect("it is on flash");
    Ok(Some((state, cache_id, opening.findings)))
}
