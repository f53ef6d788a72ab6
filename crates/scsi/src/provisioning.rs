//! Thin provisioning (SBC-3 4.7): UNMAP, WRITE SAME and GET LBA STATUS.

use hotplate_device::Zeroing;

use crate::command::{Geometry, Span};
use crate::field::{be16, be32, be64, put32, put64};
use crate::path::TaskAccess;
use crate::sense::require;
use crate::{Failure, Sense};

pub const MAX_UNMAP_BYTES: u64 = 512 << 20;
pub const MAX_UNMAP_DESCRIPTORS: usize = 256;
const MAX_STATUS_DESCRIPTORS: usize = 256;

fn unmap_spans(list: &[u8], geometry: Geometry) -> Result<Vec<Span>, Sense> {
    if list.is_empty() {
        return Ok(Vec::new());
    }
    require(list.len() >= 8, Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    // A descriptor that is cut short is ignored (SBC-3 5.28.2).
    let descriptors = list[8..list.len().min(8 + usize::from(be16(list, 2)))].chunks_exact(16);
    let invalid = Sense::INVALID_FIELD_IN_PARAMETER_LIST;
    require(descriptors.len() <= MAX_UNMAP_DESCRIPTORS, invalid)?;
    let spans = descriptors
        .map(|descriptor| geometry.span(be64(descriptor, 0), be32(descriptor, 8).into()))
        .collect::<Result<Vec<_>, _>>()?;
    require(
        spans.iter().map(|span| span.len).sum::<u64>() <= MAX_UNMAP_BYTES,
        invalid,
    )?;
    Ok(spans)
}

pub async fn unmap(access: &TaskAccess, geometry: Geometry, list: &[u8]) -> Result<(), Failure> {
    let spans = unmap_spans(list, geometry)?;
    if let [first, .., _] = spans[..] {
        let offset = spans
            .iter()
            .fold(first.offset, |low, span| low.min(span.offset));
        let end = spans.iter().fold(0, |high, span| span.end().max(high));
        access.announce(Span {
            offset,
            len: end - offset,
        });
    }
    for span in spans {
        if span.len > 0 {
            access
                .write(span, |client| async move {
                    client.discard(span.offset, span.len, false).await.map(drop)
                })
                .await?;
        }
    }
    Ok(())
}

/// An empty `block` stands for zeroes. Any other pattern is written out, even with `unmap`:
/// a deallocated block could not read back as it.
pub async fn write_same(
    access: &TaskAccess,
    span: Span,
    block: &[u8],
    unmap: bool,
) -> Result<(), Failure> {
    if block.iter().all(|byte| *byte == 0) {
        let how = if unmap {
            Zeroing::Deallocate
        } else {
            Zeroing::KeepAllocated
        };
        return access
            .write(span, |client| async move {
                client.write_zeroes(span.offset, span.len, how, false).await
            })
            .await;
    }
    access.announce(span);
    for step in span.steps() {
        let payload = access.path.client.payload(step.offset, step.len as usize);
        let mut payload = payload.map_err(Failure::writing)?;
        while payload.push(block) > 0 {}
        access
            .write(
                step,
                |client| async move { client.write(payload, false).await },
            )
            .await?;
    }
    Ok(())
}

/// GET LBA STATUS (SBC-4 5.6) for the start of `span`.
pub async fn lba_status(
    access: &TaskAccess,
    geometry: Geometry,
    span: Span,
    allocation: usize,
) -> Result<Vec<u8>, Failure> {
    let sector = geometry.sector;
    let mut data = vec![0; 8];
    let mut offset = span.offset;
    for _ in 0..(allocation.saturating_sub(8) / 16).clamp(1, MAX_STATUS_DESCRIPTORS) {
        let rest = (span.end() - offset).min(u64::from(u32::MAX) * sector);
        if rest == 0 {
            break;
        }
        let extent = access.path.client.extent(offset, rest).await;
        let extent = extent.map_err(|error| access.read_failure(error))?;
        // A sector that is only partly a hole is mapped.
        let deallocated = extent.hole && extent.len >= sector;
        let count = match deallocated {
            true => extent.len / sector,
            false => extent.len.div_ceil(sector),
        };
        let mut descriptor = [0; 16];
        put64(&mut descriptor, 0, offset / sector);
        put32(&mut descriptor, 8, count as u32);
        descriptor[12] = deallocated.into();
        data.extend(descriptor);
        offset += count * sector;
    }
    let len = data.len() as u32 - 4;
    put32(&mut data, 0, len);
    Ok(data)
}
