//! Walks over a range of a volume's blocks, in steps that keep the lock short.

use std::sync::Arc;

use crate::engine::Engine;
use crate::flash::slots::Masks;
use crate::index::Location;
use crate::state::State;
use crate::state::volume::{FlashUse, VolumeState};
use crate::units::{Block, Blocks, Slot, VolumeId};

const STEP: usize = 1024;

impl VolumeState {
    /// The first cached ones of `blocks`, and the block at which the next step starts.
    pub fn next_step(&self, blocks: Blocks) -> (Vec<(Block, Location)>, Block) {
        let step: Vec<_> = self.index.range(blocks).take(STEP).collect();
        let end = step
            .get(STEP - 1)
            .map_or(blocks.end, |(last, _)| last.next());
        (step, end)
    }
}

impl State {
    /// Visits the first cached ones of `blocks`, and returns the blocks after those.
    fn visit_step(
        &mut self,
        id: VolumeId,
        blocks: Blocks,
        visit: &mut impl FnMut(&mut Self, Block, Location),
    ) -> Blocks {
        let Some(volume) = self.volumes.get_mut(id) else {
            return blocks.starting_at(blocks.end);
        };
        let (step, rest) = volume.next_step(blocks);
        step.into_iter()
            .for_each(|(block, location)| visit(self, block, location));
        blocks.starting_at(rest)
    }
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
            blocks = self.with(|state| state.visit_step(id, blocks, &mut visit));
            if blocks.is_empty() {
                return;
            }
            Self::breathe().await;
        }
    }

    pub async fn walk_slots(
        self: &Arc<Self>,
        id: VolumeId,
        blocks: Blocks,
        mut visit: impl FnMut(&mut State, Block, Slot),
    ) {
        self.walk(id, blocks, |state, block, location| {
            if let Some(slot) = state.slot_at(location) {
                visit(state, block, slot);
            }
        })
        .await;
    }

    /// Durably takes from each slot the sectors that `keep` leaves out. No frame of these blocks
    /// may be saved meanwhile. Says whether any slot is left; `None` if the flash failed first.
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
                let is_usable = match state.volumes[id].flash_use {
                    // A take-over fails the log, and leaves the volumes as they are.
                    FlashUse::Active => state.working_log().is_some(),
                    FlashUse::None => true,
                    FlashUse::Salvaging | FlashUse::Spilling => false,
                };
                if !is_usable {
                    return None;
                }
                let rest = state.visit_step(id, blocks, &mut |state, block, location| {
                    let Some(slot) = state.slot_at(location) else {
                        return;
                    };
                    let masks = state.slots.masks(Some(slot));
                    let kept = masks.and(keep(block, masks));
                    left = true;
                    if kept != masks {
                        asked = true;
                        state.narrow(slot, kept);
                    }
                });
                Some((rest, asked.then(|| state.draw_ticket())))
            })?;
            match ticket {
                // The step is looked at again, since only the table tells what is durable.
                Some(ticket) => self.until_flash(|state| state.is_honoured(ticket)).await,
                None => (blocks, any_left) = (rest, any_left || left),
            }
            if ticket.is_none() && !blocks.is_empty() {
                Self::breathe().await;
            }
        }
        Some(any_left)
    }
}
