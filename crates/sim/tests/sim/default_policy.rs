//! The default policy, in the real engine, on workloads whose right outcome is known.

use std::ops::Range;
use std::time::Duration;

use hotplate_policy::{Limit, PolicyName, Prefetch};
use hotplate_sim::{CacheSetup, Kind, Request, Rig, Run, Trace, replay};

const BLOCK: u64 = 4096;
/// In blocks: 32 MiB.
const CACHE: u64 = 8192;

fn requests(kind: Kind, blocks: Range<u64>, length: u64) -> Vec<Request> {
    let request = |block| Request::new(Duration::ZERO, kind, block * BLOCK, length * BLOCK);
    blocks.step_by(length as usize).map(request).collect()
}

fn shuffled(mut requests: Vec<Request>, seed: u64) -> Vec<Request> {
    fastrand::Rng::with_seed(seed).shuffle(&mut requests);
    requests
}

/// With neither prefetch nor bypass, so that the policy alone is tested.
fn run(policy: PolicyName, requests: Vec<Request>) -> Run {
    let mut setup = CacheSetup::new(CACHE * BLOCK / 8, CACHE * BLOCK / 8 * 7);
    setup.settings.policy.policy = policy;
    setup.settings.policy.prefetch = Prefetch::Off;
    setup.settings.policy.sequential_cutoff = Limit(None);
    let trace = Trace::from_requests("synthetic", requests);
    replay(&trace, &Rig::default(), Some(&setup), &|_| ()).unwrap()
}

/// The share of `hot` blocks, read four times over, that are still cached after `scan`.
fn survivors(policy: PolicyName, before: &[Request], hot: u64, scan: &[Request]) -> f64 {
    let pass = |seed| shuffled(requests(Kind::Read, 0..hot, 1), seed);
    let mut all = [before, &(0..4).flat_map(pass).collect::<Vec<_>>(), scan].concat();
    let misses_until_then = run(policy, all.clone()).read_misses;
    all.extend(pass(4));
    1.0 - (run(policy, all).read_misses - misses_until_then) as f64 / hot as f64
}

#[test]
fn a_scan_of_ten_times_the_cache_leaves_the_hot_set_in_place() {
    let scanned = CACHE..11 * CACHE;
    let junk = requests(Kind::Read, 11 * CACHE..13 * CACHE, 8);
    let sequential = requests(Kind::Read, scanned.clone(), 16);
    let random = shuffled(requests(Kind::Read, scanned.clone(), 1), 9);
    let written = requests(Kind::Write, scanned, 32);
    for (name, before, hot, scan) in [
        ("hot set in DRAM alone", &[][..], CACHE / 16, &sequential),
        ("sequential", &[], CACHE / 2, &sequential),
        ("random, on a full cache", &junk, CACHE / 2, &random),
        ("writes", &[], CACHE / 2, &written),
    ] {
        let left = survivors(PolicyName::HOTPLATE, before, hot, scan);
        println!("{name}: {left:.3}");
        assert!(left >= 0.99, "{name}: {left}");
    }
    let left = survivors(PolicyName::LRU, &[], CACHE / 2, &sequential);
    assert!(left < 0.1, "the scan does not even flush lru: {left}");
}

#[test]
fn data_that_is_read_once_wears_flash_little_more_than_filling_it() {
    let once = shuffled(requests(Kind::Read, 0..10 * CACHE, 4), 1);
    assert!(run(PolicyName::HOTPLATE, once).flash_written_bytes < 3 * CACHE * BLOCK / 2);
}

#[test]
fn a_loop_larger_than_the_cache_is_partly_kept() {
    // LRU misses every time, and nothing can miss less than 1/8 + 7/8 · 1/3 = 0.42.
    let passes = (0..8).flat_map(|_| requests(Kind::Read, 0..CACHE * 3 / 2, 4));
    let misses = run(PolicyName::HOTPLATE, passes.collect()).read_miss_ratio;
    assert!(misses < 0.7, "{misses}");
}

#[test]
fn a_working_set_that_keeps_moving_is_followed() {
    // Each set is read three times: one miss in three is the least, and two if admission waits.
    let set = |number: u64| requests(Kind::Read, number * CACHE / 2..(number + 1) * CACHE / 2, 4);
    let phases = (0..16).flat_map(|number| [set(number), set(number), set(number)].concat());
    let misses = run(PolicyName::HOTPLATE, phases.collect()).read_miss_ratio;
    assert!(misses < 0.45, "{misses}");
}
