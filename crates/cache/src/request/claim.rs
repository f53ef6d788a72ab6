//! Claims: a writer's exclusive hold on a range of blocks while it waits for I/O.

use crate::Volume;
use crate::units::Blocks;
use hotplate_export::IoError;

/// Who else a claim keeps out, besides other writers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Writing,
    /// The blocks are to be destaged before all others.
    AwaitingDestage,
    /// The origin is being changed. Nothing may enter the cache (invariant 6) or be destaged
    /// from it (invariant 5).
    GoingAround,
}

/// A volume's claims, which never overlap. There are no more than requests in flight.
#[derive(Default)]
pub(crate) struct Claims(Vec<(Blocks, Purpose)>);

impl Claims {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn overlap(&self, blocks: Blocks) -> bool {
        self.0.iter().any(|(claimed, _)| claimed.overlaps(blocks))
    }

    pub fn going_around(&self, blocks: Blocks) -> bool {
        self.with_purpose(Purpose::GoingAround)
            .any(|claimed| claimed.overlaps(blocks))
    }

    pub fn with_purpose(&self, wanted: Purpose) -> impl Iterator<Item = Blocks> {
        self.0
            .iter()
            .filter(move |(_, purpose)| *purpose == wanted)
            .map(|(blocks, _)| *blocks)
    }
}

/// Released when dropped. The volume stays attached until then.
pub(crate) struct Claim {
    pub volume: Volume,
    pub blocks: Blocks,
}

impl Claim {
    pub async fn take(volume: &Volume, blocks: Blocks) -> Result<Self, IoError> {
        let take = volume.until_open(|state| {
            let claims = &mut state.volumes[volume.id()].claims;
            (!claims.overlap(blocks)).then(|| {
                claims.0.push((blocks, Purpose::Writing));
                Ok(())
            })
        });
        take.await.map(|()| Self {
            volume: volume.clone(),
            blocks,
        })
    }

    pub fn set_purpose(&self, purpose: Purpose) {
        self.volume.engine.with(|state| {
            let volume = &mut state.volumes[self.volume.id()];
            let own = volume
                .claims
                .0
                .iter_mut()
                .filter(|(blocks, _)| *blocks == self.blocks);
            own.for_each(|claim| claim.1 = purpose);
            if purpose != Purpose::GoingAround {
                volume.waiters.wake();
            }
            if purpose == Purpose::AwaitingDestage {
                state.nudge_destager(self.volume.id());
            }
        });
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.volume.engine.with(|state| {
            let volume = &mut state.volumes[self.volume.id()];
            volume.claims.0.retain(|(blocks, _)| *blocks != self.blocks);
            volume.waiters.wake();
            if volume.is_closed() {
                volume.destager.nudge();
            }
        });
    }
}
