//! The block commands of SBC-3 that do more than read or write.

use bytes::Bytes;
use hotplate_export::DiskInfo;

use crate::command::{Cdb, Geometry, Span, cdb_len};
use crate::field::{flag, put32, put64, saturate32};
use crate::path::TaskAccess;
use crate::{Failure, Sense};

fn first_difference(left: &[u8], right: &[u8]) -> Option<usize> {
    left.iter().zip(right).position(|(a, b)| a != b)
}

fn miscompare(offset: usize) -> Failure {
    Sense::MISCOMPARE_DURING_VERIFY_OPERATION
        .with_information(offset as u64)
        .into()
}

/// Reads the span, and compares it with `expected`, repeated, unless that is empty.
pub async fn verify(access: &TaskAccess, span: Span, expected: &[u8]) -> Result<(), Failure> {
    let mut position = 0;
    for step in span.steps() {
        for piece in access.read(step).await? {
            let mut rest = &piece[..];
            while !rest.is_empty() && !expected.is_empty() {
                let start = position % expected.len();
                if let Some(index) = first_difference(rest, &expected[start..]) {
                    return Err(miscompare(position + index));
                }
                let compared = rest.len().min(expected.len() - start);
                position += compared;
                rest = &rest[compared..];
            }
        }
    }
    Ok(())
}

pub async fn write_and_verify(
    access: &TaskAccess,
    span: Span,
    data: Bytes,
    compare: bool,
) -> Result<(), Failure> {
    if span.len == 0 {
        return Ok(());
    }
    let expected = if compare { data.clone() } else { Bytes::new() };
    access
        .write(span, |client| async move {
            client.write_slice(span.offset, &data, true).await
        })
        .await?;
    verify(access, span, &expected).await
}

pub async fn or_write(
    access: &TaskAccess,
    span: Span,
    data: Vec<u8>,
    fua: bool,
) -> Result<(), Failure> {
    let combine = move |stored: &mut [u8]| {
        stored
            .iter_mut()
            .zip(data)
            .for_each(|(old, new)| *old |= new);
        Ok(())
    };
    modify(access, span, fua, combine).await
}

/// `data` holds the expected blocks, then the new ones.
pub async fn compare_and_write(
    access: &TaskAccess,
    span: Span,
    data: Vec<u8>,
    fua: bool,
) -> Result<(), Failure> {
    let swap = move |stored: &mut [u8]| {
        let (expected, new) = data.split_at(data.len() / 2);
        if let Some(offset) = first_difference(stored, expected) {
            return Err(miscompare(offset));
        }
        stored.copy_from_slice(new);
        Ok(())
    };
    modify(access, span, fua, swap).await
}

/// Reads, changes and writes the span as one step. Nothing is written if `change` fails.
async fn modify(
    access: &TaskAccess,
    span: Span,
    fua: bool,
    change: impl FnOnce(&mut [u8]) -> Result<(), Failure> + Send + 'static,
) -> Result<(), Failure> {
    if span.len == 0 {
        return Ok(());
    }
    let modifying = access.write(span, |client| async move {
        let mut outcome = Ok(());
        let apply = |stored: &mut [u8]| {
            outcome = change(stored);
            outcome.is_ok()
        };
        client
            .modify(span.offset, span.len as usize, fua, apply)
            .await?;
        Ok(outcome)
    });
    modifying.await?
}

fn last_lba(info: &DiskInfo) -> u64 {
    Geometry::of(info).sectors.saturating_sub(1)
}

/// READ CAPACITY (10) (SBC-3 5.15).
pub fn capacity_10(info: &DiskInfo) -> Vec<u8> {
    [saturate32(last_lba(info)), info.sector_size]
        .map(u32::to_be_bytes)
        .concat()
}

/// READ CAPACITY (16) (SBC-3 5.16).
pub fn capacity_16(info: &DiskInfo) -> Vec<u8> {
    const PHYSICAL_SECTOR: u32 = 4096;
    const LBPME: u8 = 0x80;
    const LBPRZ: u8 = 0x40;
    let mut data = vec![0; 32];
    put64(&mut data, 0, last_lba(info));
    put32(&mut data, 8, info.sector_size);
    data[13] = (PHYSICAL_SECTOR / info.sector_size).max(1).ilog2() as u8;
    data[14] = LBPME | flag(info.discard_zeroes, LBPRZ);
    data
}

/// READ DEFECT DATA (SBC-3 5.17, 5.18): the lists that were asked for, both empty.
pub fn defect_data(cdb: &Cdb) -> Vec<u8> {
    match cdb_len(cdb[0]) {
        10 => vec![0, cdb[2] & 0x1F, 0, 0],
        _ => vec![0, cdb[1] & 0x1F, 0, 0, 0, 0, 0, 0],
    }
}
