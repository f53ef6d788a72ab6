//! Reads all of flash, slowly and for ever, so that damage is found while it can be mended.

use std::sync::Arc;
use std::time::Duration;

use hotplate_flash::{ChunkId, Media, SlotRef};

use crate::engine::Engine;
use crate::state::State;

pub(crate) async fn run(engine: Arc<Engine>, bytes_per_second: u64) {
    // Frequent restarts must not keep it from ever reaching the end.
    let mut next = engine.runtime.random() as u32;
    let mut pause = Duration::from_secs(1);
    loop {
        engine.runtime.sleep(pause).await;
        let (stopping, chunk) =
            engine.with(|state| (state.store.is_stopping(), next_to_scrub(state, &mut next)));
        if stopping {
            return;
        }
        pause = Duration::from_secs(1);
        let Some((media, slots)) = chunk else {
            continue;
        };
        let reads = media.read_slots(&slots).await;
        media.scrub_mirror(&slots, &reads).await;
        engine.with(|state| {
            for (then, read) in slots.iter().zip(&reads) {
                // An unreadable dirty block shows in the flash's health, and is tried again.
                let _ = state
                    .table()
                    .still_current(then)
                    .map(|slot| state.judge(&slot, read));
            }
            state.store.note_scrubbed(slots.len());
        });
        let bytes = engine.block_size.bytes_of(slots.len().max(1) as u64);
        pause = Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
    }
}

fn next_to_scrub(state: &mut State, next: &mut u32) -> Option<(Arc<Media>, Vec<SlotRef>)> {
    let media = state.store.copies().working_lead().ok()?;
    *next = next
        .wrapping_add(1)
        .checked_rem(state.table().chunks_used())?;
    Some((media, state.table().slots_in(ChunkId(*next))))
}
