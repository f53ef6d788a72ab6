//! Reads all of flash, slowly and for ever, so that damage is found while it can be mended.

use std::sync::Arc;
use std::time::Duration;

use hotplate_flash::{Media, SlotRef};

use crate::engine::Engine;
use crate::state::State;

/// Unless a rate is given, it gets round in this time, or reads a megabyte a second if that is more.
const ROUND: Duration = Duration::from_secs(7 * 24 * 3600);
const LEAST_BYTES_PER_SECOND: u64 = 1_000_000;

pub(crate) async fn run(engine: Arc<Engine>, bytes_per_second: Option<u64>) {
    // Frequent restarts must not keep it from ever reaching the end.
    let mut next =
        engine.runtime.random() as u32 % engine.with(|state| state.table().open_chunks().max(1));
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
        let capacity = engine.with(|state| {
            for (then, read) in slots.iter().zip(&reads) {
                // An unreadable dirty block shows in the flash's health, and is tried again.
                let _ = state
                    .table()
                    .still_current(then)
                    .map(|slot| state.judge(&slot, read));
            }
            state.store.note_scrubbed(slots.len());
            state.block_size.bytes_of(state.table().capacity())
        });
        let bytes_per_second =
            bytes_per_second.unwrap_or((capacity / ROUND.as_secs()).max(LEAST_BYTES_PER_SECOND));
        let bytes = engine.block_size.bytes_of(slots.len().max(1) as u64);
        pause = Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
    }
}

fn next_to_scrub(state: &mut State, next: &mut u32) -> Option<(Arc<Media>, Vec<SlotRef>)> {
    let media = state.store.copies().working_lead().ok()?;
    let chunk = state
        .table()
        .next_used(*next)
        .or_else(|| state.table().next_used(0))?;
    *next = chunk.0 + 1;
    Some((media, state.table().slots_in(chunk)))
}
