use std::num::NonZeroUsize;
use std::time::Duration;

use hotplate_device::Timing;
use hotplate_export::WriteCache;
use hotplate_policy::{PolicyName, Prefetch};
use hotplate_sim::{CacheSetup, Kind, Report, Request, Rig, Run, Trace, replay};

#[test]
fn pauses_are_kept_and_a_full_queue_delays_the_rest_of_the_trace() {
    // On an instant origin each takes 25 us of round trip and 25 us on the link.
    let read = |micros| Request::new(Duration::from_micros(micros), Kind::Read, 0, 50_000);
    let trace = Trace::from_requests("reads", [0, 10, 20, 1000].map(read).to_vec());
    for (depth, keep_pauses, micros) in [
        (1, true, 100 + 980 + 50),
        (2, true, 50 + 980 + 50),
        (3, true, 1000 + 50),
        (1, false, 4 * 50),
        (2, false, 2 * 50),
    ] {
        let rig = Rig {
            origin: Timing::Instant,
            depth: NonZeroUsize::new(depth).unwrap(),
            keep_pauses,
            ..Rig::default()
        };
        let run = replay(&trace, &rig, None, &|_| ()).unwrap();
        assert_eq!((run.duration_seconds * 1e6).round() as u64, micros);
        assert_eq!(run.mean_latency_us, 50.0);
        assert_eq!((run.origin_requests, run.origin_read_bytes), (4, 200_000));
    }
}

const MIB: u64 = 1 << 20;
const BLOCKS: u64 = 2048;

/// Every block of 8 MiB in a scattered order, once for each kind.
fn passes(kinds: &[Kind]) -> Trace {
    let pass = |&kind| {
        (0..BLOCKS).map(move |n| Request::new(Duration::ZERO, kind, n * 1237 % BLOCKS * 4096, 4096))
    };
    Trace::from_requests("passes", kinds.iter().flat_map(pass).collect())
}

fn lru(dram_mib: u64, flash_mib: u64) -> CacheSetup {
    let mut setup = CacheSetup::new(dram_mib * MIB, flash_mib * MIB);
    setup.settings.policy.policy = PolicyName::LRU;
    setup.settings.policy.prefetch = Prefetch::Off;
    setup
}

fn run(trace: &Trace, setup: &CacheSetup) -> Run {
    replay(trace, &Rig::default(), Some(setup), &|_| ()).unwrap()
}

#[test]
fn a_loop_that_fits_misses_only_cold_and_one_that_does_not_misses_always() {
    let trace = passes(&[Kind::Read; 4]);
    let fits = run(&trace, &lru(4, 32));
    assert_eq!(
        (fits.read_miss_ratio, fits.origin_read_bytes),
        (0.25, 8 * MIB)
    );
    assert!((4 * MIB..10 * MIB).contains(&fits.flash_written_bytes));
    assert_eq!(fits, run(&trace, &lru(4, 32)));
    assert_eq!(run(&trace, &lru(4, 0)).read_miss_ratio, 1.0);
}

#[test]
fn writes_are_durable_unless_the_write_cache_is_on_and_all_reach_the_origin() {
    let flush = Request::new(Duration::ZERO, Kind::Flush, 0, 0);
    let writes = passes(&[Kind::Write; 2]);
    let trace = Trace::from_requests(
        "flushed",
        [flush]
            .into_iter()
            .chain(writes.requests().flatten())
            .collect(),
    );
    let write_caches = [WriteCache::Auto, WriteCache::On];
    let [durable, cached] = write_caches.map(|bare_write_cache| {
        let ssd = Rig {
            origin: Rig::default().flash,
            bare_write_cache,
            ..Rig::default()
        };
        replay(&trace, &ssd, None, &|_| ()).unwrap()
    });
    assert!(durable.p50_latency_us > 200.0 && cached.p50_latency_us < 100.0);
    let [durable, cached] = write_caches.map(|write_cache| {
        let mut setup = lru(64, 64);
        setup.settings.write_cache = write_cache;
        run(&trace, &setup)
    });
    assert!(durable.flash_written_bytes >= 16 * MIB && durable.p50_latency_us > 200.0);
    assert!(cached.flash_written_bytes < 16 * MIB && cached.p50_latency_us < 30.0);
    for run in [durable, cached] {
        assert!(run.final_dirty_bytes > 0 && run.origin_written_bytes >= 8 * MIB);
    }
}

#[test]
fn every_kind_and_size_of_request_is_replayed_at_any_depth() {
    let kinds = [
        Kind::DurableWrite,
        Kind::Read,
        Kind::Discard,
        Kind::Write,
        Kind::Read,
    ];
    let requests = kinds.map(|kind| Request::new(Duration::ZERO, kind, 100, 33 * MIB));
    let trace = Trace::from_requests("large", requests.to_vec());
    for depth in [1, 8].map(|depth| NonZeroUsize::new(depth).unwrap()) {
        let rig = Rig {
            depth,
            ..Rig::default()
        };
        let report = Report::compare(&trace, &rig, &[lru(8, 32)], depth, &|_| ()).unwrap();
        let (bare, run) = (&report.baseline, &report.runs[0]);
        assert_eq!(
            (bare.origin_read_bytes, bare.origin_written_bytes),
            (66 * MIB, 66 * MIB)
        );
        // The block in which a request is split is touched twice.
        let touched = run.dram_read_hits + run.flash_read_hits + run.read_misses;
        assert_eq!(touched, 2 * (33 * 256 + 2));
    }
}

#[test]
fn the_page_has_a_point_for_each_run_on_each_chart() {
    let trace = passes(&[Kind::Read; 2]).requests().flatten().collect();
    let trace = Trace::from_requests("<b>", trace);
    for sizes in [&[32][..], &[32, 0, 16]] {
        let setups: Vec<_> = sizes.iter().map(|&flash| lru(4, flash)).collect();
        let report = Report::compare(&trace, &Rig::default(), &setups, NonZeroUsize::MIN, &|_| ());
        let page = report.unwrap().html();
        assert_eq!(page.matches("<title>lru, ").count(), 4 * sizes.len());
        assert!(page.contains("<title>lru, 32 MiB: 50%</title>"));
        for unwanted in ["<b>", "NaN", "inf", "http"] {
            assert!(!page.contains(unwanted), "{unwanted}");
        }
    }
}
