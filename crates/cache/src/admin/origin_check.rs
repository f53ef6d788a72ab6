//! Notices an origin that was changed while its cache was not watching.

use std::sync::Arc;

use futures::future::try_join_all;
use hotplate_device::Device;

use crate::IoError;
use crate::flash::crc32c;
use crate::flash::superblock::OriginFingerprint;
use crate::state::State;
use crate::units::{Blocks, Sectors, VolumeId};

/// Holds the partition table, and the superblock that a file system rewrites when it is mounted.
const HEAD_BYTES: u64 = 128 << 10;
const SAMPLES: u64 = 32;

/// Where a clean block lies, and its checksum. The origin must still agree with it.
pub(super) struct Sample {
    offset: u64,
    len: u64,
    crc: u32,
}

impl State {
    /// Clean blocks from all over the volume.
    pub(super) fn samples(&self, id: VolumeId) -> Vec<Sample> {
        let volume = &self.volumes[id];
        let blocks = self.block_size.touching(&(0..volume.entry.size));
        let clean = |(_, location)| {
            let content = self.slots.get(self.slot_at(location)?)?;
            let whole = content.masks.valid == self.block_size.sectors()
                && content.masks.dirty == Sectors::NONE;
            let (offset, len) = (
                self.block_size.offset(content.block),
                self.block_size.bytes_of(1),
            );
            (whole && offset + len <= volume.entry.size).then_some(Sample {
                offset,
                len,
                crc: content.crc,
            })
        };
        let pieces = blocks.pieces(blocks.len().div_ceil(SAMPLES as usize).max(1));
        pieces
            .filter_map(|piece: Blocks| volume.index.range(piece).take(256).find_map(clean))
            .collect()
    }
}

pub(super) async fn fingerprint(
    origin: &Arc<dyn Device>,
    size: u64,
) -> Result<OriginFingerprint, IoError> {
    let head_crc = crc_of(origin, 0, HEAD_BYTES.min(size)).await?;
    let change_stamp = origin
        .info()
        .change_stamp
        .filter(|stamp| stamp.len() <= OriginFingerprint::MAX_STAMP);
    Ok(OriginFingerprint {
        change_stamp,
        head_crc,
    })
}

/// What shows that the origin was changed, if anything does.
pub(super) async fn evidence_of_change(
    origin: &Arc<dyn Device>,
    size: u64,
    recorded: Option<&OriginFingerprint>,
    samples: &[Sample],
) -> Result<Option<String>, IoError> {
    if let Some(recorded) = recorded {
        let now = fingerprint(origin, size).await?;
        if now.head_crc != recorded.head_crc {
            return Ok(Some("its first blocks differ".into()));
        }
        if recorded.change_stamp.is_some()
            && now.change_stamp.is_some()
            && now.change_stamp != recorded.change_stamp
        {
            return Ok(Some("its modification time differs".into()));
        }
    }
    let mut reads = Vec::new();
    for sample in samples {
        reads.push(crc_of(origin, sample.offset, sample.len));
    }
    let crcs = try_join_all(reads).await?;
    let differing = samples
        .iter()
        .zip(crcs)
        .find(|(sample, crc)| sample.crc != *crc);
    Ok(differing.map(|(sample, _)| {
        format!(
            "the block at byte {} differs from its clean copy",
            sample.offset
        )
    }))
}

async fn crc_of(origin: &Arc<dyn Device>, offset: u64, len: u64) -> Result<u32, IoError> {
    let bytes = origin.read_vec(offset, len as usize).await;
    let failed = |cause| {
        IoError::device(
            format!("reading at byte {offset} of"),
            &origin.info().name,
            cause,
        )
    };
    Ok(crc32c(&bytes.map_err(failed)?))
}
