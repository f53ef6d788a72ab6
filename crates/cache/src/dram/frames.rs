//! The blocks in DRAM, and the lists that they wait in.

use std::num::NonZeroU64;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use bytes::Bytes;
use hotplate_flash::{Block, Sectors, Slot, VolumeId};
use hotplate_policy::Heat;

use super::fill::Fill;
use super::id::FrameId;

const NONE: FrameId = FrameId(u32::MAX);

/// Orders a volume's writes. A flush waits until nothing up to some stamp is unpersisted.
pub(crate) type Stamp = NonZeroU64;

/// Every frame is in exactly one of its volume's lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum List {
    /// Not on flash, or only in part.
    Probation,
    /// On flash too.
    Copies,
    /// Read by a long stream, and unlikely to be wanted again.
    Spent,
    /// Evicted, and waiting for a commit.
    ToFlash,
    /// Evicted, dirty, and waiting to be spilled to the origin.
    ToOrigin,
    /// Evicted and bound for flash, but not clean until the origin is flushed (invariant 4).
    AwaitingFlush,
    /// Evicted, and being written.
    Leaving,
    /// Being read from the origin.
    Filling,
}

const LISTS: usize = 8;

impl List {
    const ALL: [Self; LISTS] = [
        Self::Probation,
        Self::Copies,
        Self::Spent,
        Self::ToFlash,
        Self::ToOrigin,
        Self::AwaitingFlush,
        Self::Leaving,
        Self::Filling,
    ];

    /// Counts against the DRAM that the user gave.
    pub fn is_resident(self) -> bool {
        matches!(self, Self::Probation | Self::Copies | Self::Spent)
    }

    pub fn is_outgoing(self) -> bool {
        !self.is_resident() && self != Self::Filling
    }
}

/// One block in DRAM. It has every sector that its slot has, unless that could not be read.
pub(crate) struct Frame {
    pub volume: VolumeId,
    pub block: Block,
    /// Never changed in place, since replies in flight share it. Empty while nothing is valid.
    pub data: Bytes,
    pub valid: Sectors,
    /// Written sectors that no commit or spill has picked up yet.
    pub unpersisted: Sectors,
    /// Of the oldest write in `unpersisted`.
    pub stamp: Option<Stamp>,
    /// A commit or a spill is writing the frame. There is never more than one.
    pub persisting: bool,
    /// Of the oldest write that is being persisted.
    pub persisting_stamp: Option<Stamp>,
    pub slot: Option<Slot>,
    pub fill: Option<Arc<Fill>>,
    /// The slot's is used instead while there is one.
    pub heat: Heat,
    pub referenced: bool,
    pub is_shelved: bool,
    pub reason: Reason,
    pub list: List,
    /// Whether the volume's count of blocks that are dirty in DRAM alone includes it.
    pub counted_dirty: bool,
    previous: FrameId,
    next: FrameId,
}

/// Why a block is in DRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Wanted,
    /// Read ahead, and not asked for yet.
    Prefetched,
    Streamed,
}

impl Frame {
    /// Whether it has writes that are not durable anywhere.
    pub fn is_unpersisted(&self) -> bool {
        self.stamp.is_some() || self.persisting_stamp.is_some()
    }

    /// Whether it may be forgotten.
    pub fn is_idle(&self) -> bool {
        !self.is_unpersisted() && !self.persisting && self.fill.is_none()
    }

    pub fn is_persisted_through(&self, stamp: u64) -> bool {
        self.persisting_stamp
            .or(self.stamp)
            .is_none_or(|oldest| oldest.get() > stamp)
    }
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: FrameId,
    newest: FrameId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lengths([u64; LISTS]);

impl Lengths {
    pub fn of(&self, list: List) -> u64 {
        self.0[list as usize]
    }

    pub fn resident(&self) -> u64 {
        self.0[..List::ToFlash as usize].iter().sum()
    }

    pub fn outgoing(&self) -> u64 {
        self.0[List::ToFlash as usize..List::Filling as usize]
            .iter()
            .sum()
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }
}

/// One volume's lists.
pub(super) struct Lists {
    ends: [Ends; LISTS],
    pub len: Lengths,
}

impl Default for Lists {
    fn default() -> Self {
        Self {
            ends: [Ends {
                oldest: NONE,
                newest: NONE,
            }; LISTS],
            len: Lengths::default(),
        }
    }
}

impl Lists {
    pub fn oldest(&self, list: List) -> Option<FrameId> {
        Some(self.ends[list as usize].oldest).filter(|&id| id != NONE)
    }
}

pub(super) struct Frames {
    frames: Vec<Frame>,
    unused: Vec<FrameId>,
    /// Over all volumes.
    pub len: Lengths,
}

impl Frames {
    pub fn with_capacity(frames: usize) -> Self {
        Self {
            frames: Vec::with_capacity(frames),
            unused: Vec::new(),
            len: Lengths::default(),
        }
    }

    /// An empty frame, in `list`.
    pub fn add(
        &mut self,
        lists: &mut Lists,
        list: List,
        volume: VolumeId,
        block: Block,
    ) -> FrameId {
        let frame = Frame {
            volume,
            block,
            data: Bytes::new(),
            valid: Sectors::NONE,
            unpersisted: Sectors::NONE,
            stamp: None,
            persisting: false,
            persisting_stamp: None,
            slot: None,
            fill: None,
            heat: Heat::default(),
            referenced: false,
            is_shelved: false,
            reason: Reason::Wanted,
            list,
            counted_dirty: false,
            previous: NONE,
            next: NONE,
        };
        let id = match self.unused.pop() {
            Some(id) => {
                self[id] = frame;
                id
            }
            None => {
                self.frames.push(frame);
                FrameId(self.frames.len() as u32 - 1)
            }
        };
        self.link(lists, id, list);
        id
    }

    pub fn remove(&mut self, lists: &mut Lists, id: FrameId) {
        self.unlink(lists, id);
        self[id].data = Bytes::new();
        self.unused.push(id);
    }

    /// Makes the frame the newest of `list`.
    pub fn move_to(&mut self, lists: &mut Lists, id: FrameId, list: List) {
        self.unlink(lists, id);
        self.link(lists, id, list);
    }

    /// The oldest first.
    pub fn iter(&self, lists: &Lists, list: List) -> impl Iterator<Item = FrameId> {
        std::iter::successors(lists.oldest(list), |&id| {
            Some(self[id].next).filter(|&next| next != NONE)
        })
    }

    /// Walks every volume's lists, and compares them with their lengths. Returns each one's frames.
    pub fn check<'a>(&self, all: impl Iterator<Item = &'a Lists>) -> Vec<Vec<FrameId>> {
        let (mut total, mut found) = (Lengths::default(), Vec::new());
        for lists in all {
            let mut own = Vec::new();
            for list in List::ALL {
                let (start, mut previous) = (own.len(), NONE);
                for id in self.iter(lists, list) {
                    assert!(
                        self[id].list == list && self[id].previous == previous,
                        "{id:?} in {list:?}"
                    );
                    previous = id;
                    own.push(id);
                }
                assert_eq!(
                    lists.ends[list as usize].newest, previous,
                    "the end of {list:?}"
                );
                assert_eq!(
                    lists.len.of(list),
                    (own.len() - start) as u64,
                    "the length of {list:?}"
                );
                total.0[list as usize] += lists.len.of(list);
            }
            found.push(own);
        }
        assert_eq!(self.len, total, "the lengths over all volumes");
        assert_eq!(
            total.total() as usize + self.unused.len(),
            self.frames.len(),
            "a frame has leaked"
        );
        found
    }

    fn link(&mut self, lists: &mut Lists, id: FrameId, list: List) {
        let ends = &mut lists.ends[list as usize];
        let previous = std::mem::replace(&mut ends.newest, id);
        match previous {
            NONE => ends.oldest = id,
            previous => self[previous].next = id,
        }
        let frame = &mut self[id];
        (frame.previous, frame.next, frame.list) = (previous, NONE, list);
        lists.len.0[list as usize] += 1;
        self.len.0[list as usize] += 1;
    }

    fn unlink(&mut self, lists: &mut Lists, id: FrameId) {
        let Frame {
            previous,
            next,
            list,
            ..
        } = self[id];
        let ends = &mut lists.ends[list as usize];
        match previous {
            NONE => ends.oldest = next,
            previous => self[previous].next = next,
        }
        match next {
            NONE => ends.newest = previous,
            next => self[next].previous = previous,
        }
        lists.len.0[list as usize] -= 1;
        self.len.0[list as usize] -= 1;
    }
}

impl Index<FrameId> for Frames {
    type Output = Frame;
    fn index(&self, id: FrameId) -> &Frame {
        &self.frames[id.0 as usize]
    }
}

impl IndexMut<FrameId> for Frames {
    fn index_mut(&mut self, id: FrameId) -> &mut Frame {
        &mut self.frames[id.0 as usize]
    }
}
