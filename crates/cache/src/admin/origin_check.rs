//! Compares an origin with what the cache knows of its contents, to notice one that was changed
//! while the cache was not watching, or is another disk.
//!
//! A place that cannot be read is no evidence either way, so a bad sector traps no dirty data.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use hotplate_device::{Device, DeviceError};
use hotplate_export::IoError;
use hotplate_flash::{
    Blocks, CatalogEntry, Id, OriginFingerprint, PAGE, Probe, Sectors, VolumeId, crc32c,
};

use crate::Cache;
use crate::engine::Engine;
use crate::state::State;

/// Holds the partition table, and the superblock that a file system rewrites when it is mounted.
const HEAD_BYTES: u64 = 128 << 10;
const SAMPLES: u64 = 32;
const PROBES: u64 = 16;
/// How long an origin may take to answer before its volume is left out.
const PATIENCE: Duration = Duration::from_secs(30);

/// What an origin's contents show.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    Agree,
    /// Only zeroes could be compared.
    Blank,
    /// Nothing could be compared, or what differs may have been written by the cache itself.
    Inconclusive,
    /// With the evidence.
    Differ(String),
}

/// Where a clean block lies, and its checksum. The origin must still agree with it.
struct Sample {
    offset: u64,
    len: u64,
    crc: u32,
}

impl Cache {
    /// Compares `origin` with what the flash knows of the volume with this id.
    pub async fn compare_origin(
        &self,
        id: Id,
        origin: &Arc<dyn Device>,
    ) -> Result<Contents, IoError> {
        let known = self.engine.with(|state| {
            let (id, _) = state.store.entries().find(|(_, entry)| entry.id == id.0)?;
            (state.cached_blocks(id) > 0).then(|| expectations(state, id))
        });
        let Some((entry, samples)) = known else {
            return Ok(Contents::Inconclusive);
        };
        let compared = self
            .engine
            .runtime
            .within(PATIENCE, compare(origin, &entry, &samples));
        compared.await.ok_or_else(|| no_answer(origin))
    }
}

/// The volume's entry, less the probes that a destage may have changed, and clean blocks from
/// all over the volume.
fn expectations(state: &State, id: VolumeId) -> (CatalogEntry, Vec<Sample>) {
    let mut entry = state.store.entry(id).clone();
    entry.probes.retain(|&(offset, _)| {
        let block = state
            .block_size
            .touching(&(offset..offset.saturating_add(1)));
        offset < entry.size
            && (entry.fingerprint.is_some() || state.dram.index_of(id).get(block.first).is_none())
    });
    let blocks = state.block_size.touching(&(0..entry.size));
    let clean = |(_, location)| {
        let content = state.table().content(state.dram.slot_at(location)?)?;
        let whole = content.masks.valid == state.block_size.sectors()
            && content.masks.dirty == Sectors::NONE;
        let offset = state.block_size.offset(content.block);
        let (len, crc) = (state.block_size.bytes_of(1), content.crc);
        (whole && offset + len <= entry.size).then_some(Sample { offset, len, crc })
    };
    let pieces = blocks.pieces(blocks.len().div_ceil(SAMPLES as usize).max(1));
    let first_clean = |piece: Blocks| {
        state
            .dram
            .index_of(id)
            .range(piece)
            .take(256)
            .find_map(clean)
    };
    let samples = pieces.filter_map(first_clean).collect();
    (entry, samples)
}

async fn compare(origin: &Arc<dyn Device>, entry: &CatalogEntry, samples: &[Sample]) -> Contents {
    let mut agrees = false;
    if let Some(recorded) = &entry.fingerprint {
        let head = crc_of(origin, 0, HEAD_BYTES.min(entry.size)).await;
        if head.as_ref().is_ok_and(|&crc| crc != recorded.head_crc) {
            return Contents::Differ("its first blocks differ".into());
        }
        if let (Some(then), Some(now)) = (&recorded.change_stamp, change_stamp(origin))
            && *then != now
        {
            return Contents::Differ("its modification time differs".into());
        }
        // One blank disk is like another.
        agrees = head.is_ok_and(|crc| crc != crc_of_zeroes(HEAD_BYTES.min(entry.size)));
    }
    let mut reads = Vec::new();
    for sample in samples {
        reads.push(crc_of(origin, sample.offset, sample.len));
    }
    for (sample, crc) in samples.iter().zip(join_all(reads).await) {
        let Ok(crc) = crc else { continue };
        if crc != sample.crc {
            let at = sample.offset;
            return Contents::Differ(format!(
                "the block at byte {at} differs from its clean copy"
            ));
        }
        agrees |= crc != crc_of_zeroes(sample.len);
    }
    let offsets = entry.probes.iter().map(|&(offset, _)| offset);
    let found = probe(origin, offsets.collect(), entry.size).await;
    weigh_probes(entry, &found, agrees)
}

/// After a crash, probes may differ where the cache wrote to the origin itself.
fn weigh_probes(entry: &CatalogEntry, found: &[Probe], others_agree: bool) -> Contents {
    let was_read = |&&(offset, _): &&Probe| found.iter().any(|&(at, _)| at == offset);
    let probes: Vec<Probe> = entry.probes.iter().filter(was_read).copied().collect();
    let blank = crc_of_zeroes(PAGE as u64);
    let telling: Vec<Probe> = probes
        .iter()
        .filter(|probe| probe.1 != blank)
        .copied()
        .collect();
    let matching = |probes: &[Probe]| probes.iter().filter(|probe| found.contains(probe)).count();
    let none_of = |probes: &[Probe]| !probes.is_empty() && matching(probes) == 0;
    let all_match = matching(&probes) == probes.len();
    let differ = || Contents::Differ("the places that were sampled on it differ".into());
    match (entry.fingerprint.is_some(), others_agree) {
        (true, _) if !all_match => differ(),
        (_, true) => Contents::Agree,
        _ if none_of(&probes) || (telling.len() > 1 && none_of(&telling)) => differ(),
        _ if all_match && !telling.is_empty() => Contents::Agree,
        (has_rested, _) if all_match && (has_rested || !probes.is_empty()) => Contents::Blank,
        _ => Contents::Inconclusive,
    }
}

/// Before a volume is attached: makes its origin's contents durable, and returns its probes.
pub(super) async fn settle(
    engine: &Engine,
    origin: &Arc<dyn Device>,
) -> Result<Vec<Probe>, IoError> {
    let device = origin.clone();
    let work = async move {
        let info = device.info();
        if !info.read_only {
            // Writes from before a crash of the process may not be durable yet (invariant 3).
            let failed = |cause| IoError::Device(DeviceError::new("flushing", &info.name, cause));
            device.flush().await.map_err(failed)?;
        }
        Ok(probes(&device, info.size).await)
    };
    let settled = engine
        .runtime
        .within(PATIENCE, engine.runtime.to_the_end(work))
        .await;
    settled.flatten().unwrap_or_else(|| Err(no_answer(origin)))
}

/// Nothing, for an origin whose identity is proof enough.
pub(super) async fn probes(origin: &Arc<dyn Device>, size: u64) -> Vec<Probe> {
    if origin.info().identity_is_proof {
        return Vec::new();
    }
    // Labels and superblocks lie at the start, at 64 KiB, and at the start of a first partition.
    let spread = (1..PROBES).map(|n| size / PROBES * n / PAGE as u64 * PAGE as u64);
    let marks = [0, PAGE as u64, 64 << 10, 1 << 20];
    let mut offsets: Vec<u64> = spread.chain(marks).filter(|&at| at < size).collect();
    offsets.sort_unstable();
    offsets.dedup();
    probe(origin, offsets, size).await
}

/// Those of the places that can be read.
async fn probe(origin: &Arc<dyn Device>, offsets: Vec<u64>, size: u64) -> Vec<Probe> {
    let mut reads = Vec::new();
    for &offset in &offsets {
        reads.push(crc_of(origin, offset, (PAGE as u64).min(size - offset)));
    }
    let crcs = offsets.iter().zip(join_all(reads).await);
    crcs.filter_map(|(&offset, crc)| Some((offset, crc.ok()?)))
        .collect()
}

pub(super) async fn fingerprint(origin: &Arc<dyn Device>, size: u64) -> Option<OriginFingerprint> {
    Some(OriginFingerprint {
        head_crc: crc_of(origin, 0, HEAD_BYTES.min(size)).await.ok()?,
        change_stamp: change_stamp(origin),
    })
}

fn change_stamp(origin: &Arc<dyn Device>) -> Option<String> {
    let stamp = origin.info().change_stamp;
    stamp.filter(|stamp| stamp.len() <= OriginFingerprint::MAX_STAMP)
}

async fn crc_of(origin: &Arc<dyn Device>, offset: u64, len: u64) -> io::Result<u32> {
    Ok(crc32c(&origin.read_vec(offset, len as usize).await?))
}

fn crc_of_zeroes(len: u64) -> u32 {
    crc32c(&vec![0; len as usize])
}

fn no_answer(origin: &Arc<dyn Device>) -> IoError {
    let cause = io::Error::new(
        io::ErrorKind::TimedOut,
        format!("no answer within {PATIENCE:?}"),
    );
    IoError::Device(DeviceError::new("reaching", &origin.info().name, cause))
}
