//! MODE SENSE and MODE SELECT (SPC-4 6.11 to 6.14, 7.5; SBC-3 6.5).

use hotplate_export::WriteCache;

use crate::command::{Cdb, Geometry, cdb_len, valid_field};
use crate::field::{be16, be32, flag, put16, put32, put64, saturate32};
use crate::modes::Modes;
use crate::path::TaskAccess;
use crate::sense::require;
use crate::{Failure, Sense};

const READ_WRITE_ERROR_RECOVERY: u8 = 0x01;
const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0A;
const INFORMATIONAL_EXCEPTIONS_CONTROL: u8 = 0x1C;
const ALL_PAGES: u8 = 0x3F;

const WCE: u8 = 0x04;
const D_SENSE: u8 = 0x04;
const SWP: u8 = 0x08;
const LONGLBA: u8 = 0x01;

fn page(code: u8, modes: Modes) -> Option<Vec<u8>> {
    let mut page = vec![0; if code == CACHING { 20 } else { 12 }];
    (page[0], page[1]) = (code, page.len() as u8 - 2);
    match code {
        READ_WRITE_ERROR_RECOVERY => {}
        CACHING => page[2] = flag(modes.write_cache, WCE),
        CONTROL => {
            const UNRESTRICTED_REORDERING: u8 = 0x10;
            const TAS: u8 = 0x40;
            const UNLIMITED_BUSY_TIMEOUT: u16 = 0xFFFF;
            page[2] = flag(modes.descriptor_sense, D_SENSE);
            page[3] = UNRESTRICTED_REORDERING;
            page[4] = flag(modes.software_write_protect, SWP);
            page[5] = TAS;
            put16(&mut page, 8, UNLIMITED_BUSY_TIMEOUT);
        }
        INFORMATIONAL_EXCEPTIONS_CONTROL => {
            const DEXCPT: u8 = 0x08;
            page[2] = DEXCPT;
        }
        _ => return None,
    }
    Some(page)
}

/// The page with a one for each bit that MODE SELECT can change.
fn changeable(code: u8, modes: Modes) -> Option<Vec<u8>> {
    let all = Modes {
        write_cache: modes.may_cache_writes,
        descriptor_sense: true,
        software_write_protect: true,
        ..modes
    };
    let (mut mask, fixed) = (page(code, all)?, page(code, Modes::default())?);
    mask.iter_mut()
        .zip(fixed)
        .skip(2)
        .for_each(|(bits, fixed)| *bits ^= fixed);
    Some(mask)
}

/// Whether this MODE SENSE asks for the current values of the caching page.
pub fn shows_write_cache(cdb: &Cdb) -> bool {
    matches!(cdb[2], CACHING | ALL_PAGES)
}

pub fn sense(cdb: &Cdb, geometry: Geometry, modes: Modes) -> Result<Vec<u8>, Sense> {
    const DBD: u8 = 0x08;
    const LLBAA: u8 = 0x10;
    const WP: u8 = 0x80;
    const DPOFUA: u8 = 0x10;
    const ALL_SUBPAGES: u8 = 0xFF;
    let (control, asked) = (cdb[2] >> 6, cdb[2] & 0x3F);
    require(control != 3, Sense::SAVING_PARAMETERS_NOT_SUPPORTED)?;
    valid_field(cdb[3] == 0 || cdb[3] == ALL_SUBPAGES)?;
    let defaults = Modes {
        write_cache: modes.may_cache_writes,
        ..Modes::default()
    };
    let codes = (0..ALL_PAGES).filter(|code| asked == ALL_PAGES || asked == *code);
    let pages = codes.filter_map(|code| match control {
        0 => page(code, modes),
        1 => changeable(code, modes),
        _ => page(code, defaults),
    });
    let pages: Vec<u8> = pages.flatten().collect();
    valid_field(!pages.is_empty())?;

    let short = cdb_len(cdb[0]) == 6;
    let long_lba = !short && cdb[1] & LLBAA != 0;
    let descriptor = match cdb[1] & DBD {
        0 => block_descriptor(geometry, long_lba),
        _ => Vec::new(),
    };
    let specific = flag(modes.read_only || modes.software_write_protect, WP) | DPOFUA;
    let (len, descriptor_len) = (
        (descriptor.len() + pages.len()) as u8,
        descriptor.len() as u8,
    );
    let header = match short {
        true => vec![len + 3, 0, specific, descriptor_len],
        false => vec![
            0,
            len + 6,
            0,
            specific,
            flag(descriptor_len == 16, LONGLBA),
            0,
            0,
            descriptor_len,
        ],
    };
    Ok([header, descriptor, pages].concat())
}

fn block_descriptor(geometry: Geometry, long_lba: bool) -> Vec<u8> {
    let len = if long_lba { 16 } else { 8 };
    let mut descriptor = vec![0; len];
    match long_lba {
        true => put64(&mut descriptor, 0, geometry.sectors),
        false => put32(&mut descriptor, 0, saturate32(geometry.sectors)),
    }
    put32(&mut descriptor, len - 4, geometry.sector as u32);
    descriptor
}

/// The modes that a parameter list asks for, if all of it is acceptable.
fn selected(cdb: &Cdb, list: &[u8], sector_size: u32, mut modes: Modes) -> Result<Modes, Sense> {
    const PS: u8 = 0x80;
    let (truncated, invalid) = (
        Sense::PARAMETER_LIST_LENGTH_ERROR,
        Sense::INVALID_FIELD_IN_PARAMETER_LIST,
    );
    let short = cdb_len(cdb[0]) == 6;
    let (header, rest) = list
        .split_at_checked(if short { 4 } else { 8 })
        .ok_or(truncated)?;
    let descriptor_len = if short {
        header[3].into()
    } else {
        be16(header, 6)
    };
    let (descriptor, mut pages) = rest
        .split_at_checked(descriptor_len.into())
        .ok_or(truncated)?;
    if !descriptor.is_empty() {
        let len = if !short && header[4] & LONGLBA != 0 {
            16
        } else {
            8
        };
        require(
            descriptor.len() == len && be32(descriptor, len - 4) == sector_size,
            invalid,
        )?;
    }
    while let Some(first) = pages.first() {
        let code = first & !PS;
        let (current, mask) = page(code, modes)
            .zip(changeable(code, modes))
            .ok_or(invalid)?;
        require(*pages.get(1).ok_or(truncated)? == current[1], invalid)?;
        let (new, rest) = pages.split_at_checked(current.len()).ok_or(truncated)?;
        require(
            (2..new.len()).all(|at| (new[at] ^ current[at]) & !mask[at] == 0),
            invalid,
        )?;
        match code {
            CACHING => modes.write_cache = new[2] & WCE != 0,
            CONTROL => {
                modes.descriptor_sense = new[2] & D_SENSE != 0;
                modes.software_write_protect = new[4] & SWP != 0;
            }
            _ => {}
        }
        pages = rest;
    }
    Ok(modes)
}

pub async fn select(access: &TaskAccess, cdb: &Cdb, list: &[u8]) -> Result<(), Failure> {
    const PF: u8 = 0x10;
    const SP: u8 = 0x01;
    valid_field(cdb[1] & SP == 0)?;
    if list.is_empty() {
        return Ok(());
    }
    valid_field(cdb[1] & PF != 0)?;
    let unit = &access.path.unit;
    let (volume, info) = (unit.export().disk(), unit.info());
    let old = unit.modes(&info);
    let new = selected(cdb, list, info.sector_size, old)?;
    if new.write_cache != old.write_cache {
        // Never `On`: other initiators have seen no write cache, and may never flush.
        let limit = if new.write_cache {
            WriteCache::Auto
        } else {
            WriteCache::Off
        };
        if let Err(error) = volume.limit_write_cache(limit).await {
            tracing::warn!(volume = volume.name(), %error, "MODE SELECT could not set the write cache");
            return Err(Sense::INTERNAL_TARGET_FAILURE.into());
        }
    }
    unit.set_control_modes(new.descriptor_sense, new.software_write_protect);
    access.path.learn_modes();
    // The initiator will send no more flushes after either of these. Asking for the state, and
    // not for the change, lets a retry after a failed flush try it again.
    if !new.write_cache || new.software_write_protect {
        access.path.client.flush().await.map_err(Failure::writing)?;
    }
    Ok(())
}
