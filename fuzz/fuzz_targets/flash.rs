//! The flash format: superblocks, catalog, journal and checkpoints, edited under valid checksums.
#![no_main]

#[path = "../../crates/cache/tests/engine/forgery.rs"]
mod forgery;

libfuzzer_sys::fuzz_target!(|edits: &[u8]| {
    forgery::open_forged(edits);
});
