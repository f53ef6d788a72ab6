//! The catalog of volumes, of which each superblock has a copy.

use serde::{Deserialize, Serialize};

use super::geometry::Geometry;
use crate::units::Block;
use crate::{Attributes, Error, Losses};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CatalogEntry {
    pub number: u16,
    pub name: String,
    pub id: u128,
    pub origin: String,
    pub origin_identity: String,
    pub size: u64,
    /// The cache's epoch and generation when the volume was last attached. Version 1 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mark: Option<(u64, u64)>,
    /// Present while the volume is not served, if it was stopped in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "seal")]
    pub fingerprint: Option<OriginFingerprint>,
    /// Checksums of blocks from all over an origin whose identity proves nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub probes: Vec<Probe>,
    #[serde(flatten)]
    pub attributes: Attributes,
    /// What earlier flashes lost of the volume.
    #[serde(default, skip_serializing_if = "Losses::says_nothing")]
    #[serde(with = "crate::losses::packed")]
    pub lost: Losses,
    /// Earlier pages of the journal are about another volume, if any had this number.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub first_page: u64,
    /// The journal's healings apply to `lost` from this page on.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub lost_page: u64,
    /// The volume has gone on without this cache, which has only its lost ranges to give.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub outdated: bool,
}

/// A byte offset, and the checksum of the page there.
pub type Probe = (u64, u32);

/// What the origin looked like when it was left alone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OriginFingerprint {
    pub change_stamp: Option<String>,
    pub head_crc: u32,
}

impl OriginFingerprint {
    /// A longer change stamp is not kept.
    pub const MAX_STAMP: usize = 48;
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl CatalogEntry {
    pub fn new(number: u16, id: u128) -> Self {
        Self {
            number,
            id,
            ..Self::default()
        }
    }
}

/// Checks that the catalog fits, with room to spare for what `encode` cannot leave out.
pub fn check_fit(geometry: &Geometry, mut catalog: Vec<CatalogEntry>) -> Result<(), Error> {
    // Version 1 kept room for the largest seal, which is also enough for a mark and one range.
    let largest = OriginFingerprint {
        change_stamp: Some("x".repeat(OriginFingerprint::MAX_STAMP)),
        head_crc: u32::MAX,
    };
    for entry in &mut catalog {
        (entry.fingerprint, entry.outdated) = (Some(largest.clone()), true);
        (entry.mark, entry.lost, entry.lost_page, entry.first_page) = Default::default();
        entry.probes.clear();
    }
    encode_exactly(geometry, &catalog).map(drop)
}

/// Where room is short, lost ranges are joined, and at last the evidence about origins is left out.
pub fn encode(geometry: &Geometry, catalog: &[CatalogEntry]) -> Result<Vec<u8>, Error> {
    if let Ok(bytes) = encode_exactly(geometry, catalog) {
        return Ok(bytes);
    }
    let mut catalog = catalog.to_vec();
    let mut most = catalog.iter().map(|e| e.lost.count()).max().unwrap_or(0);
    while most > 1 {
        most /= 2;
        for entry in &mut catalog {
            entry.lost = entry.lost.coarsened(most);
        }
        if let Ok(bytes) = encode_exactly(geometry, &catalog) {
            return Ok(bytes);
        }
    }
    for entry in &mut catalog {
        (entry.fingerprint, entry.probes, entry.first_page) = Default::default();
        for failed in entry.lost.failed().to_vec() {
            entry.lost.give_up_on(failed.cache);
        }
    }
    encode_exactly(geometry, &catalog)
}

fn encode_exactly(geometry: &Geometry, catalog: &[CatalogEntry]) -> Result<Vec<u8>, Error> {
    if catalog.is_empty() {
        // A format then writes one sector, which cannot tear.
        return Ok(Vec::new());
    }
    let bytes = serde_json::to_vec(catalog).expect("a catalog has only texts and numbers");
    if bytes.len() as u64 > geometry.catalog_bytes() {
        return Err(Error::CatalogFull {
            has: geometry.catalog_bytes(),
            needs: bytes.len(),
        });
    }
    Ok(bytes)
}

/// `None` if the bytes are no sound catalog.
pub fn decode(geometry: &Geometry, bytes: &[u8]) -> Option<Vec<CatalogEntry>> {
    if bytes.is_empty() {
        return Some(Vec::new());
    }
    let catalog: Vec<CatalogEntry> = serde_json::from_slice(bytes).ok()?;
    let most = geometry.block_size.bytes_of(1 << Block::BITS);
    let is_sound = |entry: &CatalogEntry| {
        let (epoch, generation) = entry.mark.unwrap_or_default();
        (1..=most).contains(&entry.size) && epoch.max(generation) < crate::Mark::MAX_COUNTER
    };
    (catalog.is_sorted_by(|a, b| a.number < b.number) && catalog.iter().all(is_sound))
        .then_some(catalog)
}
