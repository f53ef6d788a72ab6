//! How the DRAM that the user gave is divided.

use hotplate_flash::BlockSize;

/// What a block in DRAM costs besides its data: its frame, its buffer's reference count, and its
/// place on the shelf.
const FRAME_OVERHEAD: u64 = 256;
const MIN_STAGING: u64 = 4 << 20;

#[derive(Clone, Copy)]
pub(crate) struct DramLimits {
    /// What the user gave. The rest is in blocks.
    pub bytes: u64,
    pub total: u64,
    /// Evicted blocks that gather before they are written.
    pub batch: u64,
    /// Evicted blocks that may be on their way out, beyond `total`, before writers wait.
    pub staging: u64,
}

impl DramLimits {
    pub fn new(bytes: u64, block_size: BlockSize) -> Self {
        let staging = (bytes / 32).clamp(bytes.min(MIN_STAGING), 32 << 20);
        // A small DRAM cannot spare its staging, which is then an I/O buffer like any other.
        let for_frames = if bytes / 32 < MIN_STAGING {
            bytes
        } else {
            bytes - staging
        };
        let total = for_frames / (block_size.bytes_of(1) + FRAME_OVERHEAD);
        Self {
            bytes,
            total,
            batch: (total / 32).clamp(1, block_size.count_in(512 << 10)),
            staging: block_size.count_in(staging),
        }
    }
}
