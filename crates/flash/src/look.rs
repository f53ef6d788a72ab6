//! Reading the two superblocks of one device.

use std::sync::Arc;

use hotplate_device::{Device, DeviceError};
use zerocopy::FromBytes;

use crate::error::Error;
use crate::format::catalog;
use crate::format::catalog::CatalogEntry;
use crate::format::geometry::Geometry;
use crate::format::header::{FORMAT_VERSION, Header, LOST_RANGES, MAGIC};
use crate::format::page::{PAGE, crc32c};
use crate::format::superblock::Stored;

/// Where file systems, partition tables, RAID and volume managers put their marks.
const BLANK_HEAD: u64 = 4 << 20;
const BLANK_TAIL: u64 = 1 << 20;
/// The newer of a device's superblocks that is whole.
pub struct Newest {
    pub stored: Stored,
    pub catalog: Vec<CatalogEntry>,
    /// Which of the two it is.
    pub copy: usize,
    pub is_other_bad: bool,
}

enum Copy {
    Whole(Box<Newest>),
    Newer { needs: String, checked: bool },
    Damaged,
    Absent,
    Unreadable(DeviceError),
}

/// `None` if the device is blank.
pub async fn look_at(device: &Arc<dyn Device>) -> Result<Option<Newest>, Error> {
    let name = device.info().name;
    let damaged = |what: &str| Error::Damaged {
        device: name.clone(),
        what: what.into(),
    };
    let newer = |needs| Error::NewerFormat {
        device: name.clone(),
        needs,
    };
    let newest = match (read_copy(device, 0).await, read_copy(device, 1).await) {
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
        ) => return Err(newer(needs)),
        (Copy::Whole(a), Copy::Whole(b)) => {
            *std::cmp::max_by_key(b, a, |copy| copy.stored.updates.last)
        }
        (Copy::Whole(one), _) | (_, Copy::Whole(one)) => Newest {
            is_other_bad: true,
            ..*one
        },
        (Copy::Newer { needs, .. }, _) | (_, Copy::Newer { needs, .. }) => {
            return Err(newer(needs));
        }
        (Copy::Unreadable(error), _) | (_, Copy::Unreadable(error)) => return Err(error.into()),
        (Copy::Damaged, _) | (_, Copy::Damaged) => {
            return Err(damaged("neither superblock is whole"));
        }
        (Copy::Absent, Copy::Absent) if is_blank(device).await? => return Ok(None),
        (Copy::Absent, Copy::Absent) => return Err(Error::Foreign { device: name }),
    };
    let Stored {
        superblock,
        placement,
        member,
        ..
    } = &newest.stored;
    let (had, has) = (
        placement.end_of(&superblock.geometry, *member),
        device.info().size,
    );
    if had > has {
        return Err(damaged(&format!("it has shrunk from {had} to {has} bytes")));
    }
    Ok(Some(newest))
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
    let checked = Header::whole_in(&page).is_some();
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
    let Some(stored) = checked.then(|| Stored::decode(&page)).flatten() else {
        return Copy::Damaged;
    };
    let superblock = &stored.superblock;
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
            Copy::Whole(Box::new(Newest {
                stored,
                catalog,
                copy,
                is_other_bad: false,
            }))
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
