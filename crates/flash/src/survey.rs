//! Finding one copy of a cache on the devices that were given for it, in any order.

use std::sync::Arc;

use futures::future::join_all;
use hotplate_device::{Device, DeviceInfo, Runtime};

use crate::drive::Drive;
use crate::drives::Drives;
use crate::error::{Error, Unfit};
use crate::format::catalog::CatalogEntry;
use crate::format::placement::{MemberId, MemberState};
use crate::format::planning::Blank;
use crate::format::superblock::{Stored, Superblock, Updates};
use crate::look::{Newest, look_at};
use crate::mark::Mark;
use crate::media::Media;

/// A device that was given.
#[derive(Clone)]
pub struct Given {
    pub device: Arc<dyn Device>,
    pub part: Part,
    /// Of its newer superblock. A new one must outrank it, and be written over the other.
    pub update: u64,
    next_superblock: usize,
}

/// What a device is to the copy.
#[derive(Clone, PartialEq)]
pub enum Part {
    Member(MemberId),
    /// Or formatted, and never used.
    Blank,
    /// With the reason, as a sentence.
    Ignored(String),
}

/// What the newest superblock of a copy says.
#[derive(Clone)]
pub struct Formatted {
    pub superblock: Superblock,
    pub catalog: Vec<CatalogEntry>,
    pub one_copy_bad: bool,
    /// Those that are `missing` count as failed here.
    pub drives: Drives,
    pub updates: Updates,
    /// The names of members that had not failed, but were not given or have lost writes.
    pub missing: Vec<String>,
}

pub struct Survey {
    pub given: Vec<Given>,
    /// `None` if all are blank.
    pub formatted: Option<Formatted>,
}

impl Given {
    pub fn new(device: &Arc<dyn Device>, newest: Option<&Newest>) -> Self {
        Self {
            device: device.clone(),
            part: Part::Blank,
            update: newest.map_or(0, |newest| newest.stored.updates.last),
            next_superblock: newest.map_or(0, |newest| 1 - newest.copy),
        }
    }

    pub fn drive(&self, id: MemberId) -> Arc<Drive> {
        Drive::new(id, self.device.clone(), self.next_superblock)
    }

    /// It keeps its id if it has one, so that it still counts as a member should this be cut short.
    pub fn as_blank(&self, runtime: &dyn Runtime) -> Blank {
        let DeviceInfo { name, size, .. } = self.device.info();
        let id = match self.part {
            Part::Member(id) if id != MemberId(0) => id,
            _ => MemberId(runtime.random().max(1)),
        };
        Blank { id, name, size }
    }
}

impl Formatted {
    pub fn media(&self) -> Media {
        Media::new(self.drives.clone(), self.updates)
    }
}

impl Survey {
    pub async fn of(devices: &[Arc<dyn Device>]) -> Result<Self, Error> {
        let looks = join_all(Vec::from_iter(devices.iter().map(look_at))).await;
        let found = |at: usize| looks[at].as_ref().ok()?.as_ref();
        let rank = |&at: &usize| {
            found(at).map(
                |Newest {
                     stored:
                         Stored {
                             superblock,
                             updates,
                             ..
                         },
                     ..
                 }| match superblock.opening {
                    0 => (
                        false,
                        !superblock.was_removed,
                        Mark::default(),
                        devices[at].info().size,
                    ),
                    _ => (true, true, superblock.mark, updates.last),
                },
            )
        };
        let first = (0..devices.len())
            .rev()
            .max_by_key(rank)
            .filter(|&at| found(at).is_some());
        let is_used = first
            .and_then(found)
            .is_some_and(|newest| newest.stored.superblock.opening > 0);
        // A device that fails may only be done without if the others tell what it was.
        let is_fatal =
            |error: &&Error| !is_used || !matches!(error, Error::Device(_) | Error::Damaged { .. });
        if let Some(error) = looks
            .iter()
            .filter_map(|look| look.as_ref().err())
            .find(is_fatal)
        {
            return Err(error.clone());
        }
        let mut given =
            Vec::from_iter((0..devices.len()).map(|at| Given::new(&devices[at], found(at))));
        let Some((first, newest)) = first.and_then(|at| Some((at, found(at)?))) else {
            return Ok(Self {
                given,
                formatted: None,
            });
        };
        for (at, look) in looks.iter().enumerate() {
            let name = devices[at].info().name;
            given[at].part = match look {
                _ if at == first => Part::Member(newest.stored.member),
                Ok(None) => Part::Blank,
                Ok(Some(own)) => part_of(&own.stored, &newest.stored, &name).ok_or_else(|| {
                    Unfit::OtherCache {
                        other: devices[first].info().name,
                    }
                    .of(&name)
                })?,
                Err(error) => Part::Ignored(error.to_string()),
            };
            if let Some(same) = given[..at]
                .iter()
                .find(|other| matches!(other.part, Part::Member(_)) && other.part == given[at].part)
            {
                return Err(Unfit::Duplicate {
                    other: same.device.info().name,
                }
                .of(&name));
            }
        }
        let members = (0..given.len()).filter(|&at| matches!(given[at].part, Part::Member(_)));
        let is_written = |own: &&Newest| {
            newest
                .stored
                .placement
                .member(own.stored.member)
                .is_written()
        };
        let one_copy_bad = members
            .filter_map(found)
            .filter(is_written)
            .any(|own| own.is_other_bad);
        let formatted = Some(assemble(newest, &given, one_copy_bad));
        Ok(Self { given, formatted })
    }

    /// Those that a copy may be laid out on.
    pub fn usable(&self) -> impl Iterator<Item = &Given> {
        self.given
            .iter()
            .filter(|given| !matches!(given.part, Part::Ignored(_)))
    }
}

/// `None` if it belongs to another cache.
fn part_of(own: &Stored, newest: &Stored, name: &str) -> Option<Part> {
    let has_left = || Part::Ignored(format!("flash {name} is no longer part of the cache"));
    match &own.superblock {
        Superblock {
            opening: 0,
            was_removed: true,
            ..
        } => Some(has_left()),
        Superblock { opening: 0, .. } => Some(Part::Blank),
        superblock if superblock.cache_id != newest.superblock.cache_id => None,
        _ if newest.placement.position(own.member).is_none() => Some(has_left()),
        _ => Some(Part::Member(own.member)),
    }
}

fn assemble(newest: &Newest, given: &[Given], one_copy_bad: bool) -> Formatted {
    let Stored {
        superblock,
        mut placement,
        mut updates,
        ..
    } = newest.stored.clone();
    let (mut drives, mut missing) = (Vec::new(), Vec::new());
    for at in 0..placement.members.len() {
        let (id, name) = (placement.members[at].id, placement.members[at].name.clone());
        let own = given.iter().find(|given| given.part == Part::Member(id));
        let drive = own.map_or_else(|| Drive::missing(id, name).into(), |own| own.drive(id));
        let is_whole = own.is_some_and(|own| own.update >= updates.settled)
            && drive.size >= placement.end_of(&superblock.geometry, id);
        if !is_whole && placement.members[at].is_written() {
            placement.members[at].state = MemberState::Failed;
            missing.push(drive.name().to_owned());
        }
        drives.push(drive);
    }
    updates.last = given
        .iter()
        .map(|given| given.update)
        .fold(updates.last, u64::max);
    let drives = Drives::new(superblock.geometry, placement, &drives);
    Formatted {
        superblock,
        catalog: newest.catalog.clone(),
        one_copy_bad,
        drives,
        updates,
        missing,
    }
}
