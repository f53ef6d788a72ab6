//! EXTENDED COPY (LID1) between the logical units of one target, and RECEIVE COPY RESULTS
//! (SPC-4 5.17, 6.5, 6.22, 6.25).

use hotplate_export::{DiskInfo, Landing};

use crate::command::{Cdb, Geometry, Span};
use crate::copy_status::CopyStatus;
use crate::field::{be16, be32, be64, put16, put32};
use crate::inquiry::DESIGNATOR_NAA;
use crate::opcodes::Need;
use crate::path::{Path, Paths, TaskAccess};
use crate::sense::require;
use crate::{Failure, Sense};

const IDENTIFICATION_DESCRIPTOR: u8 = 0xE4;
const BLOCK_TO_BLOCK: u8 = 0x02;
const HEADER_LEN: usize = 16;
const TARGET_LEN: usize = 32;
const SEGMENT_LEN: usize = 28;

const MAX_TARGETS: usize = 8;
const MAX_SEGMENTS: usize = 8;
const MAX_DESCRIPTOR_LIST_LEN: usize = MAX_TARGETS * TARGET_LEN + MAX_SEGMENTS * SEGMENT_LEN;
const MAX_SEGMENT_BYTES: u64 = 32 << 20;

const TRUNCATED: Sense = Sense::PARAMETER_LIST_LENGTH_ERROR;
const INVALID: Sense = Sense::INVALID_FIELD_IN_PARAMETER_LIST;

/// One side of a segment.
struct Side {
    access: TaskAccess,
    span: Span,
}

pub async fn extended_copy(access: &TaskAccess, paths: &Paths, list: &[u8]) -> Result<(), Failure> {
    const LIST_ID_USAGE_NONE: u8 = 3;
    if list.is_empty() {
        return Ok(());
    }
    let (targets, segments) = split(list)?;
    // Every segment is checked before the first is copied.
    let segments = segments
        .iter()
        .map(|segment| resolve(segment, &targets, paths, access.tag))
        .collect::<Result<Vec<_>, _>>()?;

    for (_, destination) in &segments {
        destination.access.announce(destination.span);
    }

    let mut progress = Progress {
        path: &access.path,
        list_id: (list[1] >> 3 & 3 != LIST_ID_USAGE_NONE).then_some(list[0]),
        status: CopyStatus::default(),
    };
    for (source, destination) in &segments {
        progress.status.segments += 1;
        progress.publish();
        copy_segment(access, source, destination)
            .await
            .map_err(|failure| match failure {
                Failure::CheckCondition(_) => Sense::THIRD_PARTY_DEVICE_FAILURE.into(),
                _ => failure,
            })?;
        progress.status.bytes += source.span.len as u32;
    }
    progress.status.succeeded = Some(true);
    Ok(())
}

/// Keeps a copy's status where RECEIVE COPY RESULTS finds it, however the copy ends.
struct Progress<'a> {
    path: &'a Path,
    list_id: Option<u8>,
    status: CopyStatus,
}

impl Progress<'_> {
    fn publish(&self) {
        if let Some(list_id) = self.list_id {
            self.path.copies.lock().insert(list_id, self.status);
        }
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        self.status.succeeded.get_or_insert(false);
        self.publish();
    }
}

type Descriptors<'a> = Vec<&'a [u8]>;

/// The target descriptors and the segment descriptors of a parameter list.
fn split(list: &[u8]) -> Result<(Descriptors<'_>, Descriptors<'_>), Sense> {
    let (header, rest) = list.split_at_checked(HEADER_LEN).ok_or(TRUNCATED)?;
    let (targets, rest) = rest
        .split_at_checked(be16(header, 2).into())
        .ok_or(TRUNCATED)?;
    let mut rest = rest.get(..be32(header, 8) as usize).ok_or(TRUNCATED)?;
    require(
        targets.len() + rest.len() <= MAX_DESCRIPTOR_LIST_LEN,
        TRUNCATED,
    )?;
    require(be32(header, 12) == 0, Sense::INLINE_DATA_LENGTH_EXCEEDED)?;

    let targets: Descriptors = targets.chunks(TARGET_LEN).collect();
    require(
        targets.len() <= MAX_TARGETS,
        Sense::TOO_MANY_TARGET_DESCRIPTORS,
    )?;
    for target in &targets {
        let known = target[0] == IDENTIFICATION_DESCRIPTOR;
        require(known, Sense::UNSUPPORTED_TARGET_DESCRIPTOR_TYPE_CODE)?;
        require(target.len() == TARGET_LEN, TRUNCATED)?;
    }
    let mut segments = Vec::new();
    while let Some(kind) = rest.first() {
        require(
            *kind == BLOCK_TO_BLOCK,
            Sense::UNSUPPORTED_SEGMENT_DESCRIPTOR_TYPE_CODE,
        )?;
        let (segment, later) = rest.split_at_checked(SEGMENT_LEN).ok_or(TRUNCATED)?;
        require(usize::from(be16(segment, 2)) == SEGMENT_LEN - 4, INVALID)?;
        segments.push(segment);
        rest = later;
    }
    require(
        segments.len() <= MAX_SEGMENTS,
        Sense::TOO_MANY_SEGMENT_DESCRIPTORS,
    )?;
    Ok((targets, segments))
}

/// The unit that a target descriptor names, if this initiator may use it as `need` says.
fn reach(
    descriptor: Option<&&[u8]>,
    paths: &Paths,
    tag: u32,
    need: Need,
) -> Result<(TaskAccess, Geometry), Failure> {
    const NUL_AND_DEVICE_TYPE: u8 = 0x3F;
    let descriptor = descriptor.ok_or(Sense::UNREACHABLE_COPY_TARGET)?;
    let is_disk_by_naa =
        descriptor[1] & NUL_AND_DEVICE_TYPE == 0 && descriptor[5] & 0x3F == DESIGNATOR_NAA;
    let designator = descriptor[8..].get(..descriptor[7].into());
    let path = paths
        .values()
        .find(|path| is_disk_by_naa && designator.is_some_and(|naa| path.unit.has_naa(naa)))
        .ok_or(Sense::COPY_TARGET_DEVICE_NOT_REACHABLE)?;
    let access = TaskAccess::new(path, tag);
    let info = path.unit.info();
    let block_length = be32(descriptor, 28) & 0xFF_FFFF;
    require(
        block_length == 0 || block_length == info.sector_size,
        INVALID,
    )?;
    path.permit(need, &info)?;
    Ok((access, Geometry::of(&info)))
}

fn resolve(
    segment: &[u8],
    targets: &[&[u8]],
    paths: &Paths,
    tag: u32,
) -> Result<(Side, Side), Failure> {
    /// The count is of the destination's blocks, not the source's.
    const DC: u8 = 0x02;
    let target = |at| targets.get(usize::from(be16(segment, at)));
    let source = reach(target(4), paths, tag, Need::Read)?;
    let destination = reach(target(6), paths, tag, Need::Write)?;
    let counted = if segment[1] & DC == 0 {
        source.1
    } else {
        destination.1
    };
    let len = u64::from(be16(segment, 10)) * counted.sector;
    require(len <= MAX_SEGMENT_BYTES, INVALID)?;
    let side = |(access, geometry): (TaskAccess, Geometry), at| -> Result<Side, Sense> {
        require(
            len.is_multiple_of(geometry.sector),
            Sense::UNEXPECTED_INEXACT_SEGMENT,
        )?;
        let span = geometry.span(be64(segment, at), len / geometry.sector);
        let span = span.map_err(|_| Sense::COPY_SEGMENT_OUT_OF_RANGE)?;
        Ok(Side { access, span })
    };
    Ok((side(source, 12)?, side(destination, 20)?))
}

async fn copy_segment(
    manager: &TaskAccess,
    source: &Side,
    destination: &Side,
) -> Result<(), Failure> {
    let mut steps: Vec<_> = source.span.steps().zip(destination.span.steps()).collect();
    // Otherwise an overlapping copy would read what it has just written.
    if source.span.overlaps(destination.span) && source.span.offset < destination.span.offset {
        steps.reverse();
    }
    for (from, to) in steps {
        let data = source.access.read(from).await?;
        let client = destination.access.path.client.clone();
        let mut payload = client
            .payload(to.offset, to.len as usize)
            .map_err(Failure::writing)?;
        for piece in data {
            payload.push(&piece);
        }
        // An abort on either unit must wait for this write.
        let places = vec![
            destination.access.place(to).await?,
            manager.place(Span::default()).await?,
        ];
        let client = client.at(&places[0]);
        let landing = Landing::new(places, async move { client.write(payload, false).await });
        landing.await.map_err(Failure::writing)?;
    }
    Ok(())
}

pub fn status(cdb: &Cdb, path: &Path) -> Result<Vec<u8>, Sense> {
    let mut copies = path.copies.lock();
    let status = *copies.get(&cdb[2]).ok_or(Sense::INVALID_FIELD_IN_CDB)?;
    if status.succeeded.is_some() {
        copies.remove(&cdb[2]);
    }
    let mut data = vec![0; 12];
    put32(&mut data, 0, 8);
    data[4] = match status.succeeded {
        None => 0,
        Some(true) => 1,
        Some(false) => 2,
    };
    put16(&mut data, 5, status.segments);
    put32(&mut data, 8, status.bytes);
    Ok(data)
}

pub fn operating_parameters(info: &DiskInfo) -> Vec<u8> {
    const SNLID: u8 = 0x01;
    const CONCURRENT_COPIES: u8 = 16;
    let mut data = vec![0; 46];
    put32(&mut data, 0, 42);
    data[4] = SNLID;
    put16(&mut data, 8, MAX_TARGETS as u16);
    put16(&mut data, 10, MAX_SEGMENTS as u16);
    put32(&mut data, 12, MAX_DESCRIPTOR_LIST_LEN as u32);
    put32(&mut data, 16, MAX_SEGMENT_BYTES as u32);
    put16(&mut data, 34, CONCURRENT_COPIES.into());
    data[36] = CONCURRENT_COPIES;
    data[37] = info.sector_size.ilog2() as u8;
    data[43..].copy_from_slice(&[2, BLOCK_TO_BLOCK, IDENTIFICATION_DESCRIPTOR]);
    data
}
