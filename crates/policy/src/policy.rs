//! What the engine asks of an admission and replacement policy.
//!
//! Each volume has its own instance. Blocks are numbered within the volume. Every call is made
//! under the engine's lock, so it must be short.

use std::ops::Range;
use std::time::Duration;

/// One byte that the engine keeps with each cached block, and saves on flash, for the policy.
/// It is zero when a block enters the cache, and may be another policy's after a change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heat(pub u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Dram,
    Flash,
    Origin,
}

/// The size of the whole cache, which the volumes share.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub block_size: u32,
    pub dram_blocks: u64,
    /// Blocks that flash holds when it is full, without its reserve. Zero with no flash.
    pub flash_blocks: u64,
    /// The size of the policy's own volume.
    pub volume_blocks: u64,
}

/// What the policy's volume holds now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Occupancy {
    /// Blocks in [`Queue::Probation`].
    pub probation: u64,
    /// Blocks in [`Queue::Copies`].
    pub copies: u64,
    pub flash_blocks: u64,
    /// Whether flash has unused space, so that admitting a block evicts none.
    pub flash_has_room: bool,
}

/// A client's read or write of one block. Prefetch, destage and reclaim are not accesses.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub block: u64,
    pub write: bool,
    /// The fastest tier that held the block. The first use of a prefetched block says `Origin`.
    pub found: Tier,
    pub on_flash: bool,
    /// The size of the whole request, in the 4 KiB pages that it touches.
    pub request_pages: u32,
    pub now: Duration,
}

/// The two first-in, first-out queues that a volume's DRAM blocks wait in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Blocks that are not on flash.
    Probation,
    /// Blocks that are on flash too.
    Copies,
}

/// The block at the old end of a DRAM queue.
#[derive(Clone, Copy, Debug)]
pub struct Leaving {
    pub block: u64,
    /// It holds writes that are nowhere else yet.
    pub dirty: bool,
    pub on_flash: bool,
    /// It was accessed again since it joined the queue.
    pub referenced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Go round the queue again. Counts as `Flash` for a block that is not `referenced`.
    Stay,
    /// Write it to flash, unless it is there already.
    Flash,
    /// Drop it if clean, and send it to the origin if dirty. A block on flash stays there.
    Drop,
}

pub trait Policy: Send {
    fn access(&mut self, access: &Access, heat: &mut Heat);

    /// Whether a write to blocks of which none is cached goes straight to the origin.
    /// Asked before the write's accesses are reported.
    fn writes_around(&mut self, _blocks: Range<u64>, _request_pages: u32) -> bool {
        false
    }

    /// The queue that gives up a block next. If it is empty, the other one does.
    fn dram_queue(&mut self, occupancy: &Occupancy) -> Queue;

    fn leave_dram(&mut self, leaving: &Leaving, heat: &mut Heat, occupancy: &Occupancy) -> Verdict;

    /// The block is now on flash and was not before: it was admitted, or a flush forced it there.
    fn stored(&mut self, _block: u64, _heat: &mut Heat) {}

    /// Reclaim has reached the block, in the volume's oldest chunk: is it worth writing again?
    /// Reclaim overrules a policy that keeps nearly everything, and keeps dirty blocks anyway.
    fn keep(&mut self, block: u64, heat: &mut Heat, occupancy: &Occupancy) -> bool;

    /// The block has left `tier`. From DRAM this is only reported if it is not on flash.
    fn evicted(&mut self, _block: u64, _heat: Heat, _tier: Tier) {}

    /// Reports a block found on flash when the policy starts, those written longest ago first.
    fn restore(&mut self, _block: u64, _heat: Heat) {}

    /// History that the blocks' heat does not hold, in at most `limit` bytes, for a clean stop.
    fn save(&self, _limit: usize) -> Vec<u8> {
        Vec::new()
    }

    /// Takes back what `save` gave, after every `restore`. Ignores bytes that are not its own.
    fn load(&mut self, _saved: &[u8]) {}
}
