//! A folder to run commands in, and the servers and clients of the tests.

pub mod initiator;
pub mod model;
pub mod nbd_client;
pub mod remote_disk;
mod site;

use std::time::{Duration, Instant};

pub use site::{Process, Server, Site};

pub const MIB: u64 = 1 << 20;
pub const PATIENCE: Duration = Duration::from_secs(120);
/// A small cache in front of a small file.
pub const SMALL: &str =
    "--origin origin.img --origin-size 32M --flash flash.img --flash-size 16M --dram 2M";
/// Keeps dirty data on flash for as long as there is room.
pub const LAZY: &str = "--max-destage-rate 0.1 --sequential-cutoff off --policy lru";

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
