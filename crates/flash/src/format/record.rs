//! Journal records: the changes of one commit.
//!
//! A record in the ring repeats the changes of the one before it, so that one damaged record loses
//! nothing. An *inline* record lies behind its commit's blocks, so that both are one write. It has
//! the changes of all inline commits since the ring's last record, and the ring's next has them too.

use zerocopy::little_endian::{U16, U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::change::{Change, NARROW_BYTES, STORE_BYTES};
use super::geometry::Geometry;
use super::page::{PAGE, crc32c};

const IN_RING: [u8; 4] = *b"HPJ2";
const INLINE: [u8; 4] = *b"HPI2";
const VERSION_1: [u8; 4] = *b"HPJR";
pub const NO_PAGE: u64 = u64::MAX;
/// The most chunks with lanes that a record names.
pub const MAX_TRACKS: usize = 4;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    /// Of everything after this field, up to the end of the changes.
    crc: U32,
    cache_id: U128,
    opening: U64,
    page: U64,
    rest: [u8; 16],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Rest {
    /// These two count back from `page`.
    previous: U32,
    durable: U32,
    /// Of the repeated changes, and of its own.
    bytes: [U16; 2],
    settled: [U16; 2],
}

#[derive(FromBytes)]
#[repr(C)]
struct RestOfVersion1 {
    previous_page: U64,
    bytes: [U32; 2],
}

const HEADER: usize = size_of::<Header>();

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub all: Vec<Change>,
    /// So many at the start were durable already, through inline records.
    pub settled: usize,
}

impl Changes {
    /// Those whose blocks a power cut may have torn.
    pub fn unsettled(&self) -> &[Change] {
        &self.all[self.settled..]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Counts the times that the cache was opened.
    pub opening: u64,
    /// The number of its first page: its sequence number. If it is inline, that of the ring's next.
    pub page: u64,
    pub previous_page: u64,
    /// Every record before this page was durable when this one was written.
    pub durable_page: u64,
    pub is_inline: bool,
    pub repeated: Changes,
    pub changes: Changes,
}

impl Record {
    /// How many stores and narrowings a record takes, with half its room kept for the repeat.
    pub fn limits(geometry: &Geometry) -> (usize, usize) {
        let own = (geometry.max_record_pages() as usize * PAGE - HEADER) / 2;
        let masks = 2 * geometry.block_size.mask_bytes();
        (
            own / 3 * 2 / (STORE_BYTES + masks),
            own / 3 / (NARROW_BYTES + masks),
        )
    }

    /// How many stores an inline record takes. A record in the ring has room for them and more.
    pub fn inline_limit(geometry: &Geometry) -> usize {
        (PAGE - HEADER) / (STORE_BYTES + 2 * geometry.block_size.mask_bytes())
    }

    pub fn pages(&self, geometry: &Geometry) -> u64 {
        let changes = self.repeated.all.iter().chain(&self.changes.all);
        (HEADER + changes.map(|change| change.bytes(geometry)).sum::<usize>()).div_ceil(PAGE) as u64
    }

    /// Whole pages.
    pub fn encode(&self, cache_id: u128, geometry: &Geometry) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(PAGE);
        bytes.resize(HEADER, 0);
        let (lists, short) = ([&self.repeated, &self.changes], |n| {
            U16::new(u16::try_from(n).expect("a record overruns its room"))
        });
        let lengths = lists.map(|changes| {
            let start = bytes.len();
            changes
                .all
                .iter()
                .for_each(|change| change.encode(geometry, &mut bytes));
            short(bytes.len() - start)
        });
        let previous = self
            .page
            .checked_sub(self.previous_page)
            .and_then(|back| u32::try_from(back).ok());
        let rest = Rest {
            previous: previous.unwrap_or(0).into(),
            durable: ((self.page - self.durable_page) as u32).into(),
            bytes: lengths,
            settled: lists.map(|changes| short(changes.settled)),
        };
        let header = Header {
            magic: if self.is_inline { INLINE } else { IN_RING },
            crc: 0.into(),
            cache_id: cache_id.into(),
            opening: self.opening.into(),
            page: self.page.into(),
            rest: zerocopy::transmute!(rest),
        };
        bytes[..HEADER].copy_from_slice(header.as_bytes());
        let crc = crc32c(&bytes[8..]);
        bytes[4..8].copy_from_slice(&crc.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(PAGE), 0);
        let pages = (bytes.len() / PAGE) as u64;
        let most = if self.is_inline {
            1
        } else {
            geometry.max_record_pages()
        };
        assert!(
            pages == self.pages(geometry) && pages <= most,
            "a record overruns its room"
        );
        bytes
    }

    /// The record that starts `bytes`, and its length in pages, if it is whole, this cache's,
    /// and not left from an earlier turn of the ring than `page`.
    pub fn decode(
        bytes: &[u8],
        page: u64,
        cache_id: u128,
        geometry: &Geometry,
    ) -> Option<(Self, u64)> {
        let (header, _) = Header::ref_from_prefix(bytes).ok()?;
        (matches!(header.magic, IN_RING | VERSION_1) && header.page == page).then_some(())?;
        Self::decode_any(bytes, cache_id, geometry)
    }

    pub fn decode_inline(page: &[u8], cache_id: u128, geometry: &Geometry) -> Option<Self> {
        let (record, _) = Self::decode_any(
            page.strip_prefix(&INLINE).and(page.get(..PAGE))?,
            cache_id,
            geometry,
        )?;
        (record
            .changes
            .all
            .iter()
            .all(|change| matches!(change, Change::Store { .. })))
        .then_some(record)
    }

    fn decode_any(bytes: &[u8], cache_id: u128, geometry: &Geometry) -> Option<(Self, u64)> {
        let (header, body) = Header::ref_from_prefix(bytes).ok()?;
        let page = Some(header.page.get()).filter(|_| header.cache_id == cache_id)?;
        let (previous_page, durable_page, lengths, settled) = if header.magic == VERSION_1 {
            let rest: RestOfVersion1 = zerocopy::transmute!(header.rest);
            (
                rest.previous_page.get(),
                page,
                rest.bytes.map(|n| n.get() as usize),
                [0; 2],
            )
        } else {
            let (rest, back): (Rest, _) = (zerocopy::transmute!(header.rest), |pages: U32| {
                page.checked_sub(pages.get().into())
            });
            let previous = if rest.previous == 0 {
                NO_PAGE
            } else {
                back(rest.previous)?
            };
            let wide = |numbers: [U16; 2]| numbers.map(|n| usize::from(n.get()));
            (
                previous,
                back(rest.durable)?,
                wide(rest.bytes),
                wide(rest.settled),
            )
        };
        let (repeated, rest) = body.split_at_checked(lengths[0])?;
        let (own, len) = (rest.get(..lengths[1])?, HEADER + lengths[0] + lengths[1]);
        (header.crc == crc32c(&bytes[8..len])).then_some(())?;
        let changes = |bytes, settled| {
            let all = Change::decode_all(bytes, geometry)?;
            (settled <= all.len() && is_repeatable(&all, geometry))
                .then_some(Changes { all, settled })
        };
        let record = Self {
            opening: header.opening.get(),
            page,
            previous_page,
            durable_page,
            is_inline: header.magic == INLINE,
            repeated: changes(repeated, settled[0])?,
            changes: changes(own, settled[1])?,
        };
        Some((record, len.div_ceil(PAGE) as u64))
    }
}

fn is_repeatable(changes: &[Change], geometry: &Geometry) -> bool {
    let (mut stored, mut narrowed, mut tracks) = (0, 0, 0);
    for change in changes {
        match change {
            Change::Store { .. } => stored += 1,
            Change::Narrow { .. } | Change::Empty(_) => narrowed += 1,
            Change::Heal { .. } => narrowed += Change::NARROWINGS_PER_HEAL,
            Change::Lanes(_) => tracks += 1,
        }
    }
    let (stores, narrowings) = Record::limits(geometry);
    stored <= stores && narrowed + tracks <= narrowings && tracks <= MAX_TRACKS
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::slots::{Content, Masks};
    use crate::units::{Block, BlockSize, Sectors, Slot, VolumeId};

    fn fullest_record(geometry: &Geometry) -> Record {
        let masks = Masks {
            valid: geometry.block_size.sectors(),
            dirty: Sectors(0b101),
        };
        let content = Content {
            block: Block((1 << Block::BITS) - 1),
            crc: 7,
            heat: 9,
            masks,
        };
        let (slot, volume) = (Slot(3), VolumeId(1023));
        let (stores, narrowings) = Record::limits(geometry);
        let mut changes = vec![
            Change::Store {
                slot,
                replaces: Some(Slot(0)),
                volume,
                content
            };
            stores
        ];
        changes.extend(vec![Change::Narrow { slot, masks }; narrowings]);
        Record {
            opening: 2,
            page: 40,
            previous_page: 36,
            durable_page: 30,
            is_inline: false,
            repeated: Changes {
                all: changes.clone(),
                settled: 3,
            },
            changes: Changes {
                all: changes,
                settled: 2,
            },
        }
    }

    #[test]
    fn the_fullest_record_fits_and_reads_back() {
        for (size, block) in [(8 << 20, 4096), (8 << 20, 65536), (1 << 30, 4096)] {
            let geometry = Geometry::plan(size, BlockSize::new(block).unwrap(), 512 << 10).unwrap();
            let record = fullest_record(&geometry);
            let bytes = record.encode(5, &geometry);
            assert_eq!(bytes.len() as u64, geometry.max_record_pages() * 4096);
            let read = Record::decode(&bytes, 40, 5, &geometry);
            assert_eq!(read, Some((record, geometry.max_record_pages())));
            assert_eq!(
                Record::decode(&bytes, 40, 6, &geometry),
                None,
                "another cache's"
            );
            assert_eq!(Record::decode(&bytes, 41, 5, &geometry), None);
        }
    }

    #[test]
    fn any_damaged_or_missing_byte_is_noticed() {
        let geometry = Geometry::plan(8 << 20, BlockSize::DEFAULT, 512 << 10).unwrap();
        let mut bytes = fullest_record(&geometry).encode(5, &geometry);
        for at in 0..bytes.iter().rposition(|&byte| byte != 0).unwrap() {
            assert_eq!(Record::decode(&bytes[..at], 40, 5, &geometry), None);
            bytes[at] ^= 0x40;
            assert_eq!(Record::decode(&bytes, 40, 5, &geometry), None);
            bytes[at] ^= 0x40;
        }
    }
}
