//! Reading a flash and its mirror into a store. Nothing here writes.
//!
//! It opens the copy that it is told to. Whether that copy is current is for the caller to judge,
//! from the labels and from its own records.

use std::cmp::Reverse;
use std::sync::Arc;

use hotplate_device::{Device, DeviceInfo, Runtime};

use crate::blank::{Layout, check_block_size, check_writable, new_cache};
use crate::candidate::Candidate;
use crate::drive::Drive;
use crate::error::{Error, Unfit};
use crate::format::geometry::Geometry;
use crate::format::header::Role;
use crate::format::placement::MemberId;
use crate::format::planning::Blank;
use crate::format::superblock::Superblock;
use crate::label::FlashLabel;
use crate::mirror::MirrorOptions;
use crate::recover::Progress;
use crate::recover::Recovered;
use crate::recover::recover;
use crate::store::Store;
use crate::store::load::{Findings, Indexer};
use crate::survey::{Formatted, Given, Part, Survey};
use crate::units::BlockSize;

/// From the superblocks alone. `None` if the devices are blank.
pub async fn label(flash: &[Arc<dyn Device>]) -> Result<Option<FlashLabel>, Error> {
    Ok(Survey::of(flash)
        .await?
        .formatted
        .map(|found| found.label()))
}

/// The devices of a store.
pub struct CopyDevices {
    lead: Vec<Arc<dyn Device>>,
    /// An error if it is away.
    follower: Option<Result<Candidate, Error>>,
    /// With whether it leads.
    mirror: Option<(MirrorOptions, bool)>,
}

impl CopyDevices {
    pub async fn led_by_flash(flash: Vec<Arc<dyn Device>>, mirror: Option<&MirrorOptions>) -> Self {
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
        flash: &[Arc<dyn Device>],
    ) -> Result<Self, Error> {
        let follower = match flash {
            [] => Err(Unfit::Missing.of("device")),
            flash => Candidate::read(flash).await,
        };
        Ok(Self {
            lead: mirror.open().await?,
            follower: Some(follower),
            mirror: Some((mirror.clone(), true)),
        })
    }

    /// Reads the superblocks. A blank lead is taken for an empty cache with this layout.
    pub async fn examine(self, runtime: &dyn Runtime, layout: Layout) -> Result<Examined, Error> {
        let (
            Survey {
                mut given,
                formatted,
            },
            candidate,
        ) = (Survey::of(&self.lead).await?, self.candidate());
        let found = match formatted {
            Some(found) => found,
            None => {
                let largest = given
                    .iter_mut()
                    .min_by_key(|given| Reverse(given.device.info().size));
                let first = largest.expect("there is a device");
                let found = new_cache(
                    runtime,
                    first,
                    layout,
                    candidate.map_or(u64::MAX, Candidate::size),
                )?;
                first.part = Part::Member(found.drives.all()[0].id);
                found
            }
        };
        if found.superblock.role == Role::Incomplete {
            return Err(Unfit::Incomplete.of(&found.drives.name()));
        }
        if let Some(candidate) = candidate {
            candidate.check_not_newer(&found.superblock)?;
            if !matches!(self.mirror, Some((_, true))) {
                candidate.lay_out(runtime, &found.superblock, &found.drives.placement)?;
            }
        }
        Ok(Examined {
            devices: self,
            found,
            given,
        })
    }

    fn candidate(&self) -> Option<&Candidate> {
        self.follower.as_ref()?.as_ref().ok()
    }
}

/// The devices of a store, once their superblocks have been read.
pub struct Examined {
    devices: CopyDevices,
    found: Formatted,
    given: Vec<Given>,
}

/// What a driver needs to start a store that has been recovered.
pub struct Opening {
    pub findings: Findings,
    /// The superblock of the copy that leads, as it was, and as it is to be written.
    pub(crate) found: Superblock,
    pub(crate) superblock: Superblock,
    pub(crate) follower: Option<Result<Candidate, Error>>,
    pub(crate) has_lost_members: bool,
}

impl Examined {
    /// For looking at one copy, whatever its role. `None` if it is blank.
    pub async fn alone(flash: &[Arc<dyn Device>]) -> Result<Option<Self>, Error> {
        let devices = CopyDevices::led_by_flash(flash.to_vec(), None).await;
        let Survey { given, formatted } = Survey::of(flash).await?;
        Ok(formatted.map(|found| Self {
            devices,
            found,
            given,
        }))
    }

    pub fn geometry(&self) -> Geometry {
        self.found.superblock.geometry
    }

    /// It tells how much memory the store will take.
    pub fn slots(&self) -> u64 {
        let (geometry, drives) = (self.geometry(), &self.found.drives);
        let new = self
            .newcomers()
            .into_iter()
            .map(|device| device.info().size);
        geometry
            .block_size
            .count_in(geometry.bytes_of_chunks(drives.placement.chunk_count()) + new.sum::<u64>())
    }

    /// The devices that are blank, and may be added once the store has started.
    pub fn newcomers(&self) -> Vec<Arc<dyn Device>> {
        let blank = self.given.iter().filter(|given| given.part == Part::Blank);
        blank.map(|given| given.device.clone()).collect()
    }

    pub fn check_block_size(&self, wanted: BlockSize) -> Result<(), Error> {
        check_block_size(&self.found.drives.name(), &self.geometry(), wanted)
    }

    /// Fails if a newcomer could not be added, or if a member that must be written cannot be.
    pub fn check_writable(&self) -> Result<(), Error> {
        let mut plan = self.found.drives.plan();
        for (n, device) in self.newcomers().iter().enumerate() {
            check_writable(device)?;
            let DeviceInfo { name, size, .. } = device.info();
            let blank = Blank {
                id: MemberId(u64::MAX - n as u64),
                name,
                size,
            };
            plan.add_member(&blank)
                .map_err(|reason| reason.of(&blank.name))?;
        }
        let mut working = self
            .found
            .drives
            .iter()
            .filter(|(member, _)| member.is_working());
        let check = |drive: &Drive| check_writable(drive.device()?);
        let first = working.next().map_or(Ok(()), |(_, drive)| check(drive));
        // One that has turned read-only is given up at its first write.
        first.or_else(|error| {
            working
                .any(|(_, drive)| check(drive).is_ok())
                .then_some(())
                .ok_or(error)
        })
    }

    /// Reads the table, with the help of the other copy if that is current.
    pub async fn recover(
        self,
        random: u64,
        progress: Option<&Progress>,
        indexer: &mut impl Indexer,
    ) -> Result<(Store, Opening), Error> {
        let media = Arc::new(self.found.media());
        let Formatted {
            superblock: found,
            mut catalog,
            one_copy_bad,
            drives,
            missing,
            ..
        } = self.found;
        if !drives
            .placement
            .working()
            .any(|member| drives.could_carry_on(member.id))
            && !missing.is_empty()
        {
            return Err(Error::MembersMissing { names: missing });
        }
        let twin = (self.devices.candidate())
            .and_then(|candidate| candidate.twin_in_step(&found, &drives.placement));
        // Version 1 could note the failure of a flash only on its mirror.
        for noted in twin.iter().flat_map(|twin| &twin.catalog) {
            let own = catalog.iter_mut().filter(|own| own.id == noted.id);
            own.for_each(|own| own.outdated |= noted.outdated);
        }
        let mut recovered = match found.opening {
            0 => Recovered::empty(&drives),
            _ => {
                recover(
                    &media,
                    twin.as_ref().map(Formatted::media).as_ref(),
                    &found,
                    &catalog,
                    progress,
                )
                .await?
            }
        };
        if one_copy_bad {
            recovered
                .repaired
                .push("one superblock is incomplete; the other was used".into());
        }
        let superblock = reopened(
            &found,
            &mut recovered,
            random,
            drives.placement.journal_pages(),
        );
        let (mut store, mut findings) =
            Store::load(media, &superblock, catalog, recovered, indexer);
        if twin
            .as_ref()
            .is_some_and(|twin| twin.superblock.checkpoints[0].number > found.checkpoints[0].number)
        {
            findings
                .damage
                .push("its mirror has a later checkpoint, so it has lost writes".into());
        }
        let has_lost_members = !missing.is_empty();
        match twin {
            Some(_) => findings.notes.extend(missing.iter().map(|name| format!("{name} is missing; going on without it, with the mirror's copy of its dirty data"))),
            None => findings.missing = missing,
        }
        findings
            .notes
            .extend(self.given.into_iter().filter_map(|given| match given.part {
                Part::Ignored(why) => Some(format!("{why}, so it is not used")),
                Part::Member(_) | Part::Blank => None,
            }));
        if let Some((options, leads)) = self.devices.mirror {
            store.copies_mut().set_mirror(options, leads);
        }
        Ok((
            store,
            Opening {
                findings,
                found,
                superblock,
                follower: self.devices.follower,
                has_lost_members,
            },
        ))
    }
}

/// The superblock of the next opening. The changes of inline records go into the ring before it.
fn reopened(found: &Superblock, recovered: &mut Recovered, random: u64, ring: u64) -> Superblock {
    let mut superblock = found.clone();
    if recovered.base.number != found.checkpoints[0].number {
        superblock.checkpoints.swap(0, 1);
    }
    superblock.opening = found.next_opening(random);
    recovered.needs_checkpoint |= !recovered.repaired.is_empty()
        || !recovered.damage.is_empty()
        || found.role == Role::Mirror
        || found.lacks_clean;
    recovered.carry_inline_changes(&superblock, ring);
    superblock.proven_page = recovered.next_page;

    (superblock.is_at_rest, superblock.was_removed) = (false, false);
    superblock
}
