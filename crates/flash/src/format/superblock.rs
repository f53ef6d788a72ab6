//! The two superblocks, each with its copy of the catalog of volumes.

use std::sync::Arc;

use hotplate_device::{Device, DeviceError};
use serde::Serialize;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::catalog::{self, CatalogEntry};
use super::geometry::Geometry;
use super::page::{PAGE, crc32c};
use crate::media::{Media, Turns, pages};
use crate::units::{BlockSize, SECTOR};
use crate::{Error, Id, Mark};

const MAGIC: [u8; 8] = *b"hotplate";
const FORMAT_VERSION: u32 = 1;
/// Where file systems, partition tables, RAID and volume managers put their marks.
const BLANK_HEAD: u64 = 4 << 20;
const BLANK_TAIL: u64 = 1 << 20;
/// A required feature: the catalog lists lost ranges, and the journal may heal them.
const LOST_RANGES: u64 = 1 << 8;
/// An optional feature: writes to this copy are acknowledged before they reach it.
const VOLATILE: u64 = 1;
/// An optional feature: the table may list clean blocks that were never written to this copy.
const LACKS_CLEAN: u64 = 2;
/// An optional feature: this copy is a server's mirror, and leads in place of its flash.
const STAND_IN: u64 = 4;
pub const SUPERBLOCK_OFFSETS: [u64; 2] = [
    Geometry::superblock_offset(0),
    Geometry::superblock_offset(1),
];

/// A checkpoint, and where the journal takes over from it. The default is the empty table.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CheckpointRef {
    pub number: U64,
    pub journal_page: U64,
    /// Later chunks had never been used.
    pub chunks: U32,
    pub history_crc: U32,
    pub history_bytes: U64,
}

impl CheckpointRef {
    pub fn area(&self) -> usize {
        (self.number.get() % 2) as usize
    }
}

/// The magic, the checksum and the version stay in place in every format version.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    /// Of the rest of the first sector.
    crc: U32,
    version: U32,
    /// A reader that does not know one of these must refuse the flash.
    required_features: U64,
    /// A writer that does not know one of these clears it.
    optional_features: U64,
    cache_id: U128,
    epoch: U64,
    opening: U64,
    update: U64,
    proven_page: U64,
    block_size: U32,
    chunk_size: U32,
    chunks: U32,
    catalog_pages: U32,
    journal_pages: U32,
    history_pages: U32,
    catalog_bytes: U32,
    catalog_crc: U32,
    checkpoints: [CheckpointRef; 2],
    role: U32,
    /// Zero in version 1.
    generation: U64,
}

/// What a device is to its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// The only current copy.
    Alone = 0,
    /// The flash, with a current mirror.
    Primary = 1,
    /// A mirror that was current when it was last written.
    Mirror = 2,
    /// A mirror that is being filled.
    Incomplete = 3,
}

impl Role {
    /// Whether a server has used the copy as its flash, and not as its mirror.
    pub fn leads(self) -> bool {
        matches!(self, Self::Alone | Self::Primary)
    }
}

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
    /// As they were found. The `Media` keeps them from then on.
    pub turns: Turns,
    /// As it was found. Only [`mark_volatile`] writes it.
    pub was_volatile: bool,
    pub lacks_clean: bool,
    pub is_stand_in: bool,
    /// Once set it stays, since the journal may hold healings for long after the last range.
    pub has_lost_ranges: bool,
}

/// What a formatted flash starts with.
pub struct Formatted {
    pub superblock: Superblock,
    pub catalog: Vec<CatalogEntry>,
    pub one_copy_bad: bool,
}

enum Copy {
    Whole(Box<Superblock>, Vec<CatalogEntry>),
    Newer { needs: String, checked: bool },
    Damaged,
    Absent,
    Unreadable(DeviceError),
}

impl Superblock {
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
            turns: Turns::default(),
            was_volatile: false,
            lacks_clean: false,
            is_stand_in: false,
            has_lost_ranges: false,
        }
    }

    /// `None` if the device is blank.
    pub async fn find(device: &Arc<dyn Device>) -> Result<Option<Formatted>, Error> {
        let name = device.info().name;
        let damaged = |what: &str| Error::Damaged {
            device: name.clone(),
            what: what.into(),
        };
        let copies = (read_copy(device, 0).await, read_copy(device, 1).await);
        let ((superblock, catalog), one_copy_bad) = match copies {
            (
                Copy::Newer {
                    needs,
                    checked: true,
                },
                _,
            )
            | (
                _,
                Copy::Newer {
                    needs,
                    checked: true,
                },
            ) => {
                return Err(Error::NewerFormat {
                    device: name,
                    needs,
                });
            }
            (Copy::Whole(a, in_a), Copy::Whole(b, in_b)) => (
                if a.turns.update >= b.turns.update {
                    (a, in_a)
                } else {
                    (b, in_b)
                },
                false,
            ),
            (Copy::Whole(one, catalog), _) | (_, Copy::Whole(one, catalog)) => {
                ((one, catalog), true)
            }
            (Copy::Newer { needs, .. }, _) | (_, Copy::Newer { needs, .. }) => {
                return Err(Error::NewerFormat {
                    device: name,
                    needs,
                });
            }
            (Copy::Unreadable(error), _) | (_, Copy::Unreadable(error)) => return Err(error.into()),
            (Copy::Damaged, _) | (_, Copy::Damaged) => {
                return Err(damaged("neither superblock is whole"));
            }
            (Copy::Absent, Copy::Absent) if is_blank(device).await? => return Ok(None),
            (Copy::Absent, Copy::Absent) => return Err(Error::Foreign { device: name }),
        };
        let (had, has) = (superblock.geometry.end(), device.info().size);
        if had > has {
            return Err(damaged(&format!("it has shrunk from {had} to {has} bytes")));
        }
        Ok(Some(Formatted {
            superblock: *superblock,
            catalog,
            one_copy_bad,
        }))
    }

    /// Writes the copy whose turn it is on `media`. Both copies are written, one after the other,
    /// so that one is whole at all times and either is enough afterwards.
    pub async fn write_next_copy(&self, media: &Media, catalog: &[u8]) -> Result<(), DeviceError> {
        let Turns { update, next } = {
            let mut turns = media.turns.lock();
            turns.update += 1;
            *turns
        };
        let header = pages(&self.encode(update, catalog));
        let writes = vec![
            (Geometry::superblock_offset(next), header),
            (self.geometry.catalog_offset(next), pages(catalog)),
        ];
        media.write_durably(writes).await?;
        media.turns.lock().next = 1 - next;
        Ok(())
    }

    /// Both copies, with no retries.
    pub async fn write(&self, media: &Media, catalog: &[u8]) -> Result<(), DeviceError> {
        self.write_next_copy(media, catalog).await?;
        self.write_next_copy(media, catalog).await
    }

    fn encode(&self, update: u64, catalog: &[u8]) -> [u8; SECTOR] {
        let geometry = &self.geometry;
        let header = Header {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            cache_id: self.cache_id.into(),
            required_features: (LOST_RANGES * u64::from(self.has_lost_ranges)).into(),
            optional_features: (LACKS_CLEAN * u64::from(self.lacks_clean)
                + STAND_IN * u64::from(self.is_stand_in && self.role.leads()))
            .into(),
            epoch: self.mark.epoch.into(),
            generation: self.mark.generation.into(),
            opening: self.opening.into(),
            update: update.into(),
            role: (self.role as u32).into(),
            proven_page: self.proven_page.into(),
            block_size: (geometry.block_size.bytes() as u32).into(),
            chunk_size: geometry.chunk_size.into(),
            chunks: geometry.chunks.into(),
            catalog_pages: geometry.catalog_pages.into(),
            journal_pages: geometry.journal_pages.into(),
            history_pages: geometry.history_pages.into(),
            catalog_bytes: (catalog.len() as u32).into(),
            catalog_crc: crc32c(catalog).into(),
            checkpoints: self.checkpoints,
            crc: 0.into(),
        };
        let mut sector = [0; SECTOR];
        sector[..size_of::<Header>()].copy_from_slice(header.as_bytes());
        let crc = crc32c(&sector[12..]);
        sector[8..12].copy_from_slice(&crc.to_le_bytes());
        sector
    }

    fn decode(header: &Header, copy: usize) -> Option<Self> {
        let geometry = Geometry {
            block_size: BlockSize::new(header.block_size.get())?,
            chunk_size: header.chunk_size.get(),
            chunks: header.chunks.get(),
            catalog_pages: header.catalog_pages.get(),
            journal_pages: header.journal_pages.get(),
            history_pages: header.history_pages.get(),
        };
        let roles = [Role::Alone, Role::Primary, Role::Mirror, Role::Incomplete];
        let role = *roles.get(header.role.get() as usize)?;
        let counters = [
            header.epoch,
            header.generation,
            header.opening,
            header.update,
            header.proven_page,
        ];
        let sound = geometry.is_sound()
            && counters
                .iter()
                .all(|counter| counter.get() < Mark::MAX_COUNTER)
            && u64::from(header.catalog_bytes.get()) <= geometry.catalog_bytes()
            && header.checkpoints.iter().all(|checkpoint| {
                checkpoint.chunks.get() <= geometry.chunks
                    && checkpoint.number.get() < Mark::MAX_COUNTER
                    && checkpoint.journal_page <= header.proven_page
                    && checkpoint.history_bytes.get() <= geometry.history_bytes()
            })
            && header.proven_page.get() - header.checkpoints[0].journal_page.get()
                <= u64::from(geometry.journal_pages);
        let (cache, epoch) = (Some(Id(header.cache_id.get())), header.epoch.get());
        let checkpoint = header.checkpoints[0].number.get();
        let mark = match header.generation.get() {
            0 => Mark::of_version_1(cache, epoch, header.opening.get(), checkpoint),
            generation => Mark {
                epoch,
                generation,
                cache,
            },
        };
        sound.then(|| Self {
            cache_id: header.cache_id.get(),
            mark,
            opening: header.opening.get(),
            role,
            proven_page: header.proven_page.get(),
            geometry,
            checkpoints: header.checkpoints,
            turns: Turns {
                update: header.update.get(),
                next: 1 - copy,
            },
            was_volatile: header.optional_features.get() & VOLATILE != 0,
            lacks_clean: header.optional_features.get() & LACKS_CLEAN != 0,
            is_stand_in: header.optional_features.get() & STAND_IN != 0,
            has_lost_ranges: header.required_features.get() & LOST_RANGES != 0,
        })
    }
}

/// The role in the superblock that `bytes` start with, if they start with one.
pub fn role_in(bytes: &[u8]) -> Option<Role> {
    let sector = bytes.get(..SECTOR)?;
    let (header, _) = Header::ref_from_prefix(sector).ok()?;
    let is_whole = header.magic == MAGIC && header.crc == crc32c(&sector[12..]);
    Some(Superblock::decode(header, 0).filter(|_| is_whole)?.role)
}

/// For a standby that acknowledges from memory: sets or clears its mark in the superblock that
/// `bytes` start with. Anything that is not a whole superblock is left alone.
pub fn mark_volatile(bytes: &mut [u8], is_volatile: bool) {
    let Some(sector) = bytes.get_mut(..SECTOR) else {
        return;
    };
    let crc = crc32c(&sector[12..]);
    match Header::mut_from_prefix(sector) {
        Ok((header, _)) if header.magic == MAGIC && header.crc == crc => {
            let others = header.optional_features & !VOLATILE;
            header.optional_features = others | if is_volatile { VOLATILE } else { 0 };
        }
        _ => return,
    }
    let crc = crc32c(&sector[12..]);
    sector[8..12].copy_from_slice(&crc.to_le_bytes());
}

async fn read(device: &Arc<dyn Device>, offset: u64, len: usize) -> Result<Vec<u8>, DeviceError> {
    let info = device.info();
    let len = len.min(info.size.saturating_sub(offset) as usize);
    if len == 0 {
        return Ok(Vec::new());
    }
    let bytes = device.read_vec(offset, len).await;
    bytes.map_err(|cause| DeviceError {
        offset: Some(offset),
        ..DeviceError::new("reading", &info.name, cause)
    })
}

async fn read_copy(device: &Arc<dyn Device>, copy: usize) -> Copy {
    let page = match read(device, Geometry::superblock_offset(copy), PAGE).await {
        Ok(page) => page,
        Err(error) => return Copy::Unreadable(error),
    };
    let header = match Header::ref_from_prefix(&page) {
        Ok((header, _)) if header.magic == MAGIC && page.len() == PAGE => header,
        _ => return Copy::Absent,
    };
    let checked = header.crc == crc32c(&page[12..SECTOR]);
    if header.version > FORMAT_VERSION {
        return Copy::Newer {
            needs: format!("version {}", header.version),
            checked,
        };
    }
    if checked && header.required_features.get() & !LOST_RANGES != 0 {
        return Copy::Newer {
            needs: format!("features {:#x}", header.required_features),
            checked,
        };
    }
    let Some(superblock) = Superblock::decode(header, copy).filter(|_| checked) else {
        return Copy::Damaged;
    };
    let len = header.catalog_bytes.get() as usize;
    let offset = superblock.geometry.catalog_offset(copy);
    let mut bytes = match read(device, offset, len.next_multiple_of(PAGE)).await {
        Ok(bytes) => bytes,
        Err(error) => return Copy::Unreadable(error),
    };
    bytes.truncate(len);
    match catalog::decode(&superblock.geometry, &bytes) {
        Some(mut catalog) if header.catalog_crc == crc32c(&bytes) => {
            // An entry of version 1 belongs to the epoch in which it is first found.
            for entry in &mut catalog {
                entry.mark.get_or_insert((superblock.mark.epoch, 0));
            }
            Copy::Whole(Box::new(superblock), catalog)
        }
        _ => Copy::Damaged,
    }
}

async fn is_blank(device: &Arc<dyn Device>) -> Result<bool, DeviceError> {
    let tail = device.info().size.saturating_sub(BLANK_TAIL) / PAGE as u64 * PAGE as u64;
    for (offset, len) in [(0, BLANK_HEAD), (tail, 2 * BLANK_TAIL)] {
        let bytes = read(device, offset, len as usize).await?;
        if bytes
            .chunks(PAGE)
            .any(|page| *page != [0; PAGE][..page.len()])
        {
            return Ok(false);
        }
    }
    Ok(true)
}
