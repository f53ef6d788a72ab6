//! Reading a flash and its mirror into a store. Nothing here writes.
//!
//! It opens the copy that it is told to. Whether that copy is current is for the caller to judge,
//! from the labels and from its own records.

use std::sync::Arc;

use hotplate_device::{Device, Runtime};

use crate::blank::{Layout, blank_superblock, check_block_size};
use crate::candidate::Candidate;
use crate::format::geometry::Geometry;
use crate::format::superblock::{Formatted, Superblock};
use crate::media::Media;
use crate::recover::{Progress, Recovered, recover};
use crate::store::Store;
use crate::store::load::{Findings, Indexer};
use crate::units::BlockSize;
use crate::{Error, FlashLabel, MirrorOptions, Role, Unfit};

/// From the superblocks alone. `None` if the device is blank.
pub async fn label(flash: &Arc<dyn Device>) -> Result<Option<FlashLabel>, Error> {
    Ok(Superblock::find(flash).await?.map(|found| found.label()))
}

/// The devices of a store.
pub struct CopyDevices {
    lead: Arc<dyn Device>,
    /// An error if it is away.
    follower: Option<Result<Candidate, Error>>,
    /// With whether it leads.
    mirror: Option<(MirrorOptions, bool)>,
}

impl CopyDevices {
    pub async fn led_by_flash(flash: Arc<dyn Device>, mirror: Option<&MirrorOptions>) -> Self {
        let follower = match mirror {
            Some(mirror) => Some(Candidate::connect(mirror).await),
            None => None,
        };
        Self {
            lead: flash,
            follower,
            mirror: mirror.map(|mirror| (mirror.clone(), false)),
        }
    }

    /// `flash`, if it is there, will be filled from the mirror, and then leads.
    pub async fn led_by_mirror(
        mirror: &MirrorOptions,
        flash: Option<Arc<dyn Device>>,
    ) -> Result<Self, Error> {
        let follower = match flash {
            Some(flash) => Candidate::read(flash).await,
            None => Err(Unfit::Missing.of("device")),
        };
        Ok(Self {
            lead: mirror.open().await?,
            follower: Some(follower),
            mirror: Some((mirror.clone(), true)),
        })
    }

    pub fn lead(&self) -> &Arc<dyn Device> {
        &self.lead
    }

    /// Reads the superblocks. A blank lead is taken for an empty cache with this layout.
    pub async fn examine(self, runtime: &dyn Runtime, layout: Layout) -> Result<Examined, Error> {
        let (info, candidate) = (self.lead.info(), self.candidate());
        let found = match Superblock::find(&self.lead).await? {
            Some(found) => found,
            None => {
                let smaller = candidate.map(|mirror| &mirror.device);
                let smaller = smaller.filter(|mirror| mirror.info().size < info.size);
                Formatted {
                    superblock: blank_superblock(runtime, smaller.unwrap_or(&self.lead), layout)?,
                    catalog: Vec::new(),
                    one_copy_bad: false,
                }
            }
        };
        if found.superblock.role == Role::Incomplete {
            return Err(Unfit::Incomplete.of(&info.name));
        }
        if let Some(candidate) = candidate {
            candidate.check_not_newer(&found.superblock)?;
            if !matches!(self.mirror, Some((_, true))) {
                candidate.check_fit(&found.superblock)?;
            }
        }
        Ok(Examined {
            devices: self,
            found,
        })
    }

    fn candidate(&self) -> Option<&Candidate> {
        self.follower.as_ref()?.as_ref().ok()
    }
}

/// CopyDevices whose superblocks have been read.
pub struct Examined {
    devices: CopyDevices,
    found: Formatted,
}

/// What a driver needs to start a store that has been recovered.
pub struct Opening {
    pub findings: Findings,
    /// The superblock of the copy that leads, as it was, and as it is to be written.
    pub(crate) found: Superblock,
    pub(crate) superblock: Superblock,
    pub(crate) follower: Option<Result<Candidate, Error>>,
}

impl Examined {
    /// For looking at one copy, whatever its role. `None` if it is blank.
    pub async fn alone(flash: &Arc<dyn Device>) -> Result<Option<Self>, Error> {
        let devices = CopyDevices::led_by_flash(flash.clone(), None).await;
        Ok(Superblock::find(flash)
            .await?
            .map(|found| Self { devices, found }))
    }

    /// It tells how much memory the store will take.
    pub fn geometry(&self) -> Geometry {
        self.found.superblock.geometry
    }

    pub fn check_block_size(&self, wanted: BlockSize) -> Result<(), Error> {
        check_block_size(&self.devices.lead.info().name, &self.geometry(), wanted)
    }

    /// Reads the table, with the help of the other copy if that is current.
    pub async fn recover(
        self,
        random: u64,
        progress: Option<&Progress>,
        indexer: &mut impl Indexer,
    ) -> Result<(Store, Opening), Error> {
        let Self {
            devices,
            found:
                Formatted {
                    superblock: found,
                    mut catalog,
                    one_copy_bad,
                },
        } = self;
        let twin =
            (devices.candidate()).filter(|candidate| candidate.twin_in_step(&found).is_some());
        let twin_found = twin.and_then(|twin| twin.formatted.as_ref());
        // Version 1 could note the failure of a flash only on its mirror.
        for noted in twin_found.iter().flat_map(|twin| &twin.catalog) {
            let own = catalog.iter_mut().filter(|own| own.id == noted.id);
            own.for_each(|own| own.outdated |= noted.outdated);
        }
        let media =
            Arc::new(Media::new(devices.lead.clone(), found.geometry).with_turns(found.turns));
        let twin = twin.map(|twin| Media::new(twin.device.clone(), found.geometry));
        let mut recovered = match found.opening {
            0 => Recovered::empty(&media),
            _ => recover(&media, twin.as_ref(), &found, &catalog, progress).await?,
        };
        if one_copy_bad {
            let what = "one superblock is incomplete; the other was used";
            recovered.repaired.push(what.into());
        }
        let superblock = reopened(&found, &recovered, random);
        let (mut store, mut findings) =
            Store::load(media, &superblock, catalog, recovered, indexer);
        let newest = |superblock: &Superblock| superblock.checkpoints[0].number;
        if twin_found.is_some_and(|twin| newest(&twin.superblock) > newest(&found)) {
            let behind = "its mirror has a later checkpoint, so it has lost writes";
            findings.damage.push(behind.into());
        }
        if let Some((options, leads)) = devices.mirror {
            store.copies_mut().set_mirror(options, leads);
        }
        Ok((
            store,
            Opening {
                findings,
                found,
                superblock,
                follower: devices.follower,
            },
        ))
    }
}

fn reopened(found: &Superblock, recovered: &Recovered, random: u64) -> Superblock {
    let mut superblock = found.clone();
    if recovered.base.number != found.checkpoints[0].number {
        superblock.checkpoints.swap(0, 1);
    }
    // Two copies may each be opened without the other. The random half keeps the records that one
    // of them wrote from passing for the other's, should it later become that one's mirror.
    let count = (found.opening as u32).saturating_add(1);
    superblock.opening = (random % (1 << 28)) << 32 | u64::from(count);
    superblock.proven_page = recovered.next_page;
    superblock
}
