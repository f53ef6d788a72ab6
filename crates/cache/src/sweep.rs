//! Walks over a range of a volume's blocks, in steps that keep the lock short.

use std::sync::Arc;
use std::time::Duration;

use hotplate_device::breathe;
use hotplate_flash::{Block, Blocks, Masks, Slot, VolumeId};

use crate::dram::index::Location;
use crate::engine::Engine;
use crate::rescue::Stage;
use crate::state::State;

const STEP: usize = 1024;

/// The first cached ones of `blocks`, and the block at which the next step starts.
pub(crate) fn first_cached(
    state: &State,
    id: VolumeId,
    blocks: Blocks,
) -> (Vec<(Block, Location)>, Block) {
    let step: Vec<_> = state.dram.index_of(id).range(blocks).take(STEP).collect();
    let end = step
        .get(STEP - 1)
        .map_or(blocks.end, |(last, _)| last.next());
    (step, end)
}

/// Visits the first cached ones of `blocks`, and returns the blocks after those.
fn visit_step(
    state: &mut State,
    id: VolumeId,
    blocks: Blocks,
    visit: &mut impl FnMut(&mut State, Block, Location),
) -> Blocks {
    if state.volumes.get(id).is_none() {
        return blocks.starting_at(blocks.end);
    }
    let (step, rest) = first_cached(state, id, blocks);
    step.into_iter()
        .for_each(|(block, location)| visit(state, block, location));
    blocks.starting_at(rest)
}

impl Engine {
    /// `visit` may change only the block that it is given.
    pub async fn walk(
        self: &Arc<Self>,
        id: VolumeId,
        mut blocks: Blocks,
        mut visit: impl FnMut(&mut State, Block, Location),
    ) {
        loop {
            blocks = self.with(|state| visit_step(state, id, blocks, &mut visit));
            if blocks.is_empty() {
                return;
            }
            breathe().await;
        }
    }

    pub async fn walk_slots(
        self: &Arc<Self>,
        id: VolumeId,
        blocks: Blocks,
        mut visit: impl FnMut(&mut State, Block, Slot),
    ) {
        self.walk(id, blocks, |state, block, location| {
            if let Some(slot) = state.dram.slot_at(location) {
                visit(state, block, slot);
            }
        })
        .await;
    }

    /// Durably takes from each slot the sectors that `keep` leaves out. No frame of these blocks
    /// may be persisted meanwhile. Says whether any slot is left; `None` if the flash failed first.
    pub async fn narrow_all(
        self: &Arc<Self>,
        id: VolumeId,
        mut blocks: Blocks,
        keep: impl Fn(Block, Masks) -> Masks,
    ) -> Option<bool> {
        let mut any_left = false;
        while !blocks.is_empty() {
            let (mut asked, mut left) = (false, false);
            let (rest, ticket) = self.with(|state| {
                let is_usable = match state.volumes[id].rescue.stage() {
                    // A take-over halts the store, and leaves the volumes as they are.
                    Stage::OnFlash => state.store.is_working(),
                    Stage::WithoutFlash => true,
                    Stage::Salvaging | Stage::Spilling => false,
                };
                if !is_usable {
                    return None;
                }
                let rest = visit_step(state, id, blocks, &mut |state, block, location| {
                    let Some(slot) = state.dram.slot_at(location) else {
                        return;
                    };
                    let masks = state.table().masks(Some(slot));
                    let kept = masks.and(keep(block, masks));
                    left = true;
                    if kept != masks {
                        asked = true;
                        state.store.narrow(slot, kept);
                    }
                });
                Some((rest, asked.then(|| state.store.draw_ticket())))
            })?;
            match ticket {
                // The step is looked at again, since only the table tells what is durable.
                Some(ticket) => self.flash.wait_for(ticket).await,
                None => (blocks, any_left) = (rest, any_left || left),
            }
            if ticket.is_none() && !blocks.is_empty() {
                breathe().await;
            }
        }
        Some(any_left)
    }
}

impl Engine {
    /// Durably frees every slot of a volume that is not served, many chunks in each commit. False
    /// if the flash has failed, and so may still have them.
    pub async fn empty_volume(self: &Arc<Self>, id: VolumeId) -> bool {
        let ticket = self.with(|state| {
            state.store.begin_emptying(id);
            state.store.draw_ticket()
        });
        self.flash.wait_for(ticket).await;
        // On a flash that has failed, no ticket tells that the commits in flight have ended.
        self.flash
            .until(|store| store.is_working() || !store.is_busy())
            .await;
        drop(self.with(|state| state.dram.take_index(id)));
        while let Some(ticket) = self.with(|state| {
            state
                .store
                .empty_some(id)
                .then(|| state.store.draw_ticket())
        }) {
            self.flash.wait_for(ticket).await;
            // What is left of a step is in use for a moment.
            if self.with(|state| {
                state.table().tally(id).live == 0 && state.table().chunk_count(id) > 0
            }) {
                self.runtime.sleep(Duration::from_millis(10)).await;
            }
            breathe().await;
        }
        self.with(|state| {
            state.store.is_working() || state.volumes[id].rescue.stage() == Stage::WithoutFlash
        })
    }
}
