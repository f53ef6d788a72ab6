//! Claims: a writer's exclusive hold on a range of blocks while it waits for I/O.

use hotplate_export::IoError;
use hotplate_flash::Blocks;

use crate::Volume;
use crate::claims::Purpose;

/// Released when dropped. The volume stays attached until then.
pub(crate) struct Claim {
    pub volume: Volume,
    pub blocks: Blocks,
}

impl Claim {
    pub async fn take(volume: &Volume, blocks: Blocks) -> Result<Self, IoError> {
        let take = volume.until_open(|state| {
            state.volumes[volume.id()]
                .claims
                .try_take(blocks)
                .then_some(Ok(()))
        });
        take.await.map(|()| Self {
            volume: volume.clone(),
            blocks,
        })
    }

    pub fn set_purpose(&self, purpose: Purpose) {
        self.volume.engine.with(|state| {
            let volume = &mut state.volumes[self.volume.id()];
            volume.claims.set_purpose(self.blocks, purpose);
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
            volume.claims.release(self.blocks);
            volume.waiters.wake();
            if volume.is_closed() {
                volume.write_back.nudge();
            }
        });
    }
}
