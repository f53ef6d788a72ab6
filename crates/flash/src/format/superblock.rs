//! The superblock: the cache's identity, how far it has come, and where this copy lies.
//!
//! Every member has two, each with its copy of the catalog of volumes.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::geometry::{Geometry, record_pages_in};
use super::header::{
    CheckpointHead, FORMAT_VERSION, Header, LACKS_CLEAN, LOST_RANGES, MAGIC, Role, STAND_IN,
    VOLATILE,
};
use super::page::{PAGE, crc32c};
use super::placement::{MAX_SPANS, MemberId, Placement};
use super::version_1;
use crate::mark::{Id, Mark};
use crate::units::{BlockSize, SECTOR};

/// What is kept of the members' names where the whole ones would not fit.
const SHORT_NAME: usize = 96;
/// A checkpoint's number is also the stamp of the segments that changed before it.
const MAX_CHECKPOINTS: u64 = 1 << 31;

/// A checkpoint, and where the journal takes over from it. The default is the empty table.
#[derive(Clone, Debug, Default)]
pub struct CheckpointRef {
    pub number: u64,
    pub journal_page: u64,
    pub history_crc: u32,
    pub history_bytes: u64,
    pub contents: Contents,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Contents {
    /// All other chunks were empty. Each run starts with a segment.
    pub chunks: Vec<Range<u32>>,
    /// Sums up the stamps of their segments. `None` if the entries are of version 1.
    pub stamps: Option<u64>,
}

impl CheckpointRef {
    pub fn area(&self) -> usize {
        (self.number % 2) as usize
    }
}

/// What all members of a copy say alike, and its mirror too, but for the role.
#[derive(Clone, Debug)]
pub struct Superblock {
    pub cache_id: u128,
    pub mark: Mark,
    /// Differs for each opening, and is zero before the first. Records from `proven_page` on count
    /// only if they carry it.
    pub opening: u64,
    pub role: Role,
    /// Every record before this journal page was durable.
    pub proven_page: u64,
    pub geometry: Geometry,
    /// The newest, then the one before.
    pub checkpoints: [CheckpointRef; 2],
    /// As it was found. Only `mark_volatile` writes it.
    pub was_volatile: bool,
    pub lacks_clean: bool,
    pub is_stand_in: bool,
    /// Once set it stays, since the journal may hold healings for long after the last range.
    pub has_lost_ranges: bool,
    /// The cache was stopped in order, and nothing has been written since the newest checkpoint.
    pub is_at_rest: bool,
    /// The device has left another cache, and was formatted for that reason.
    pub was_removed: bool,
}

/// Counts the writes of a copy's superblocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Updates {
    /// The higher superblock is the newer.
    pub last: u64,
    /// Every member that is written has this one or a later one, twice.
    pub settled: u64,
}

/// One superblock, as it lies on one member.
#[derive(Clone, Debug)]
pub struct Stored {
    pub superblock: Superblock,
    pub placement: Placement,
    pub member: MemberId,
    pub updates: Updates,
}

/// What follows the header, in postcard's encoding.
#[derive(Serialize, Deserialize)]
struct Details {
    member: MemberId,
    settled: u64,
    is_at_rest: bool,
    was_removed: bool,
    checkpoints: [Contents; 2],
    placement: Placement,
}

impl Superblock {
    /// Two copies may each be opened without the other. The random half keeps the records that one
    /// of them wrote from passing for the other's, should it later become that one's mirror.
    pub fn next_opening(&self, random: u64) -> u64 {
        (random % (1 << 28)) << 32 | u64::from((self.opening as u32).saturating_add(1))
    }

    pub fn new(cache_id: u128, geometry: Geometry) -> Self {
        Self {
            cache_id,
            mark: Mark {
                epoch: 1,
                generation: 0,
                cache: Some(Id(cache_id)),
            },
            opening: 0,
            role: Role::Alone,
            proven_page: 0,
            geometry,
            checkpoints: Default::default(),
            was_volatile: false,
            lacks_clean: false,
            is_stand_in: false,
            has_lost_ranges: false,
            is_at_rest: false,
            was_removed: false,
        }
    }
}

impl Stored {
    /// A page. The first on a blank device ends within the first sector, which cannot tear.
    pub fn encode(&self, catalog: &[u8]) -> Vec<u8> {
        let (own, details) = (&self.superblock, self.details());
        let head = |checkpoint: &CheckpointRef| CheckpointHead {
            number: checkpoint.number.into(),
            journal_page: checkpoint.journal_page.into(),
            chunks: 0.into(),
            history_crc: checkpoint.history_crc.into(),
            history_bytes: checkpoint.history_bytes.into(),
        };
        let is_stand_in = own.is_stand_in && own.role.leads();
        let header = Header {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            cache_id: own.cache_id.into(),
            required_features: (LOST_RANGES * u64::from(own.has_lost_ranges)).into(),
            optional_features: (LACKS_CLEAN * u64::from(own.lacks_clean)
                + STAND_IN * u64::from(is_stand_in))
            .into(),
            epoch: own.mark.epoch.into(),
            generation: own.mark.generation.into(),
            opening: own.opening.into(),
            update: self.updates.last.into(),
            role: (own.role as u32).into(),
            proven_page: own.proven_page.into(),
            block_size: (own.geometry.block_size.bytes() as u32).into(),
            chunk_size: own.geometry.chunk_size.into(),
            catalog_pages: own.geometry.catalog_pages.into(),
            journal_pages: own.geometry.min_journal_pages().into(),
            catalog_bytes: (catalog.len() as u32).into(),
            catalog_crc: crc32c(catalog).into(),
            checkpoints: own.checkpoints.each_ref().map(head),
            details_bytes: (details.len() as u32).into(),
            details_crc: crc32c(&details).into(),
            ..Header::new_zeroed()
        };
        let mut page = [header.as_bytes(), &details].concat();
        assert!(page.len() <= PAGE, "the placement overruns the superblock");
        page.resize(PAGE, 0);
        Header::add_checksum(&mut page);
        page
    }

    fn details(&self) -> Vec<u8> {
        let own = &self.superblock;
        let mut details = Details {
            member: self.member,
            settled: self.updates.settled,
            is_at_rest: own.is_at_rest,
            was_removed: own.was_removed,
            checkpoints: own
                .checkpoints
                .each_ref()
                .map(|checkpoint| checkpoint.contents.clone()),
            placement: self.placement.clone(),
        };
        let encode = |details: &Details| {
            postcard::to_stdvec(details).expect("it has only texts and numbers")
        };
        let (whole, room) = (
            encode(&details),
            if self.updates.last <= 2 { SECTOR } else { PAGE },
        );
        if size_of::<Header>() + whole.len() <= room {
            return whole;
        }
        for member in &mut details.placement.members {
            member
                .name
                .truncate(member.name.floor_char_boundary(SHORT_NAME));
        }
        encode(&details)
    }

    /// `page` starts with a header that is whole. `None` if the rest is not, or makes no sense.
    pub fn decode(page: &[u8]) -> Option<Self> {
        let (header, rest) = Header::ref_from_prefix(page).ok()?;
        let geometry = Geometry {
            block_size: BlockSize::new(header.block_size.get())?,
            chunk_size: header.chunk_size.get(),
            catalog_pages: header.catalog_pages.get(),
            record_pages: record_pages_in(header.journal_pages.get()),
        };
        let counters = [
            header.epoch,
            header.generation,
            header.opening,
            header.update,
            header.proven_page,
        ];
        (geometry.is_sound()
            && counters
                .iter()
                .all(|counter| counter.get() < Mark::MAX_COUNTER))
        .then_some(())?;
        let details = match header.version.get() {
            FORMAT_VERSION => {
                let bytes = rest.get(..header.details_bytes.get() as usize)?;
                postcard::from_bytes(
                    Some(bytes).filter(|bytes| header.details_crc == crc32c(bytes))?,
                )
                .ok()?
            }
            _ => Details::of_version_1(header, &geometry)?,
        };
        let stored = Self::assemble(header, geometry, details)?;
        (stored.is_sound() && u64::from(header.catalog_bytes.get()) <= geometry.catalog_bytes())
            .then_some(stored)
    }

    fn assemble(header: &Header, geometry: Geometry, details: Details) -> Option<Self> {
        let (cache, epoch) = (Some(Id(header.cache_id.get())), header.epoch.get());
        let mark = match header.generation.get() {
            0 => Mark::of_version_1(
                cache,
                epoch,
                header.opening.get(),
                header.checkpoints[0].number.get(),
            ),
            generation => Mark {
                epoch,
                generation,
                cache,
            },
        };
        let checkpoint = |age: usize| {
            let head = &header.checkpoints[age];
            CheckpointRef {
                number: head.number.get(),
                journal_page: head.journal_page.get(),
                history_crc: head.history_crc.get(),
                history_bytes: head.history_bytes.get(),
                contents: details.checkpoints[age].clone(),
            }
        };
        let has = |feature| header.optional_features.get() & feature != 0;
        let superblock = Superblock {
            cache_id: header.cache_id.get(),
            mark,
            opening: header.opening.get(),
            role: header.role()?,
            proven_page: header.proven_page.get(),
            geometry,
            checkpoints: [0, 1].map(checkpoint),
            was_volatile: has(VOLATILE),
            lacks_clean: has(LACKS_CLEAN),
            is_stand_in: has(STAND_IN),
            has_lost_ranges: header.required_features.get() & LOST_RANGES != 0,
            is_at_rest: details.is_at_rest,
            was_removed: details.was_removed,
        };
        let updates = Updates {
            last: header.update.get(),
            settled: details.settled,
        };
        Some(Self {
            superblock,
            placement: details.placement,
            member: details.member,
            updates,
        })
    }

    fn is_sound(&self) -> bool {
        let own = &self.superblock;
        let is_sound = |checkpoint: &CheckpointRef| {
            let runs = &checkpoint.contents.chunks;
            checkpoint.number < MAX_CHECKPOINTS
                && checkpoint.journal_page <= own.proven_page
                && runs.len() <= MAX_SPANS
                && runs.iter().all(|run| {
                    run.start.is_multiple_of(super::geometry::SEGMENT_CHUNKS)
                        && !run.is_empty()
                        && run.end <= own.geometry.max_chunks()
                })
                && runs.is_sorted_by(|a, b| a.end <= b.start)
        };
        self.placement.is_sound(&own.geometry)
            && self.placement.position(self.member).is_some()
            && self.updates.settled <= self.updates.last
            && own.checkpoints.iter().all(is_sound)
    }
}

impl Details {
    fn of_version_1(header: &Header, geometry: &Geometry) -> Option<Self> {
        let placement = version_1::placement(header, geometry)?;
        let contents = |head: CheckpointHead| Contents {
            chunks: Vec::from_iter(Some(0..head.chunks.get()).filter(|run| !run.is_empty())),
            stamps: None,
        };
        Some(Self {
            member: placement.members[0].id,
            settled: 0,
            is_at_rest: false,
            was_removed: false,
            checkpoints: header.checkpoints.map(contents),
            placement,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::placement::{MAX_MEMBERS, MAX_TABLES, Member, MemberState, Span, TablePlace};
    use super::*;

    #[test]
    fn the_largest_placement_fits() {
        let (id, far, high) = (
            MemberId(u64::MAX),
            (1 << 56) - 4096,
            (1 << 29) - 64..1 << 29,
        );
        let member = Member {
            id,
            name: "é".repeat(2000),
            state: MemberState::Failed,
            journal: far,
            journal_pages: u32::MAX,
            history: [far; 2],
            history_pages: u32::MAX,
        };
        let mut spans = vec![
            Span {
                chunks: high.clone(),
                member: id,
                offset: far,
                tables: Vec::new()
            };
            MAX_SPANS
        ];
        spans[0].tables = vec![
            TablePlace {
                member: id,
                areas: [far; 2],
                is_filled: true
            };
            MAX_TABLES
        ];
        let mut superblock = Superblock::new(1, Geometry::empty(BlockSize::DEFAULT));
        for checkpoint in &mut superblock.checkpoints {
            checkpoint.contents = Contents {
                chunks: vec![high.clone(); MAX_SPANS],
                stamps: Some(u64::MAX),
            };
        }
        let placement = Placement {
            members: vec![member; MAX_MEMBERS],
            spans,
        };
        let updates = Updates {
            last: u64::MAX,
            settled: u64::MAX,
        };
        assert_eq!(
            Stored {
                superblock,
                placement,
                member: id,
                updates
            }
            .encode(&[])
            .len(),
            PAGE
        );
    }
}
