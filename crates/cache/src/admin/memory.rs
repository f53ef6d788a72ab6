//! Whether DRAM and the index fit in memory.

use hotplate_policy::Size;

use crate::flash::geometry::Geometry;
use crate::{CacheOptions, Error};

/// The slot table, the index and the default policy's history.
const RAM_PER_SLOT: u64 = 20;
const MIN_FRAMES: u64 = 8;
/// The index has 31 bits for a frame, and requests in flight need some too.
const MAX_FRAMES: u64 = 1 << 30;

pub(super) fn check_memory(options: &CacheOptions, geometry: &Geometry) -> Result<(), Error> {
    let (dram, block_size) = (options.dram_bytes, geometry.block_size);
    let mebibytes = |bytes: u64| Size(bytes.next_multiple_of(1 << 20));
    let index = geometry.slots() * RAM_PER_SLOT;
    let least = (2 * u64::from(options.chunk_size)).max(block_size.bytes_of(MIN_FRAMES));
    if dram < least {
        return Err(Error::refused(
            format!(
                "too little DRAM: --dram is {} and must be at least {}, and the index needs {} of \
                 memory besides",
                Size(dram),
                Size(least),
                mebibytes(index)
            ),
            "raise it",
        ));
    }
    if block_size.count_in(dram) > MAX_FRAMES {
        return Err(Error::refused(
            format!("--dram {} is more than {MAX_FRAMES} blocks", Size(dram)),
            "use less, or a larger --block-size",
        ));
    }

    match options.memory_limit {
        Some(limit) if dram + index > limit => Err(Error::refused(
            format!(
                "too little DRAM: the index needs {} and --dram is {}, {} in all, but only {} is \
                 available",
                mebibytes(index),
                Size(dram),
                mebibytes(dram + index),
                Size(limit >> 20 << 20)
            ),
            "use a smaller --dram, a smaller flash or a larger --block-size",
        )),
        _ => Ok(()),
    }
}
