//! Whether DRAM and the index fit in memory.

use hotplate_flash::BlockSize;
use hotplate_policy::Size;

use crate::{BadSetting, CacheOptions, Error};

/// The slot table, the index and the default policy's history.
const RAM_PER_SLOT: u64 = 20;
const MIN_FRAMES: u64 = 8;
/// The index has 31 bits for a frame, and requests in flight need some too.
const MAX_FRAMES: u64 = 1 << 30;

pub(super) fn check_memory(
    options: &CacheOptions,
    block_size: BlockSize,
    slots: u64,
) -> Result<(), Error> {
    let dram = options.dram_bytes;
    let mebibytes = |bytes: u64| Size(bytes.next_multiple_of(1 << 20));
    let index = slots * RAM_PER_SLOT;
    let least = (2 * u64::from(options.chunk_size)).max(block_size.bytes_of(MIN_FRAMES));
    if dram < least {
        return Err(BadSetting::LittleDram {
            dram: Size(dram),
            least: Size(least),
            index: mebibytes(index),
        }
        .into());
    }
    if block_size.count_in(dram) > MAX_FRAMES {
        return Err(BadSetting::MuchDram {
            dram: Size(dram),
            most: MAX_FRAMES,
        }
        .into());
    }

    match options.memory_limit {
        Some(limit) if dram + index > limit => Err(BadSetting::LittleMemory {
            index: mebibytes(index),
            dram: Size(dram),
            total: mebibytes(dram + index),
            available: Size(limit >> 20 << 20),
        }
        .into()),
        _ => Ok(()),
    }
}
