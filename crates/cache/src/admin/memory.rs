//! Whether DRAM and the index fit in memory.

use std::sync::Arc;

use hotplate_device::Device;
use hotplate_flash::BlockSize;
use hotplate_policy::Size;

use crate::engine::Engine;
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
    let least = (2 * u64::from(options.chunk_size)).max(block_size.bytes_of(MIN_FRAMES));
    if dram < least {
        return Err(BadSetting::LittleDram {
            dram: Size(dram),
            least: Size(least),
            index: mebibytes(slots * RAM_PER_SLOT),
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

    check_total(dram, slots, options.memory_limit)
}

impl Engine {
    /// For devices that would be used beside, or in place of, `kept_bytes` of flash.
    pub(super) fn check_memory_for(
        &self,
        new: &[Arc<dyn Device>],
        kept_bytes: u64,
    ) -> Result<(), Error> {
        let bytes = kept_bytes + new.iter().map(|device| device.info().size).sum::<u64>();
        let dram = self.with(|state| state.dram.limits().bytes);
        check_total(dram, self.block_size.count_in(bytes), self.memory_limit)
    }
}

fn mebibytes(bytes: u64) -> Size {
    Size(bytes.next_multiple_of(1 << 20))
}

fn check_total(dram: u64, slots: u64, limit: Option<u64>) -> Result<(), Error> {
    let index = slots * RAM_PER_SLOT;
    match limit {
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
