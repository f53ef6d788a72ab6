use std::time::Duration;

use hotplate_policy::{Heat, PolicyName, Tier};

use crate::harness::{Harness, capacity};

#[test]
fn lru_admits_everything_and_gives_a_hit_one_more_lap() {
    let mut cache = Harness::new(&[("policy", "lru")], capacity(10, 90, 1000));
    cache.miss([1, 2, 3]);
    assert!([1, 2, 3].into_iter().all(|block| cache.admits(block)));
    assert!(!cache.policy.writes_around(500..756, 256));
    cache.read(2, Tier::Flash);
    cache.read(3, Tier::Flash);
    cache.access(3, Tier::Flash, true);
    assert_eq!([1, 2, 3].map(|block| cache.laps(block)), [0, 1, 0]);
}

/// Periods of exactly 100 requests, in which block 0 has these counts and ten blocks enter DRAM.
fn fusion_after(counts: &[u64], threshold: &str) -> Harness {
    let entries = [("policy", "fusion"), ("fusion_threshold", threshold)];
    let mut cache = Harness::new(&entries, capacity(10, 90, 1000));
    for &count in counts {
        (0..90).for_each(|request| cache.read(u64::from(request >= count), Tier::Dram));
        cache.miss(100..110);
    }
    cache
}

#[test]
fn fusion_admits_by_predicted_heat() {
    // (3·2 − 3·1 − 4·3 + 0·7 + 9·6) / 5 = 9 accesses in 100. The mean heat of ten blocks is 0.1.
    assert!(fusion_after(&[2, 1, 3, 7, 6], "0.89").admits(0));
    assert!(!fusion_after(&[2, 1, 3, 7, 6], "0.91").admits(0));
    // Only the last five periods count.
    assert!(!fusion_after(&[90, 2, 1, 3, 7, 6], "0.91").admits(0));
    // A busy block that is cooling down: 50, 40, 30, 20, 10 leads to 0.
    assert!(!fusion_after(&[50, 40, 30, 20, 10], "0.01").admits(0));
}

#[test]
fn fusion_predicts_nothing_before_five_periods() {
    assert!(!fusion_after(&[80; 4], "1").admits(0));
    assert!(fusion_after(&[80; 5], "1").admits(0));
}

#[test]
fn fusion_evicts_only_from_the_cold_queue() {
    // Steady counts predict themselves: 1.5, 3 and 5 times the threshold.
    for (count, laps) in [(15, 0), (30, 1), (50, 2)] {
        let mut cache = fusion_after(&[count; 5], "1");
        assert!(cache.admits(0));
        assert_eq!(cache.laps(0), laps);
        (0..5).for_each(|_| cache.read(0, Tier::Flash));
        assert_eq!(cache.laps(0), 2);
    }
}

#[test]
fn fusion_remembers_its_periods_over_a_restart() {
    for (threshold, admitted) in [("0.89", true), ("0.91", false)] {
        let mut cache = fusion_after(&[2, 1, 3, 7, 6], threshold);
        cache.restart(&[]);
        assert_eq!(cache.admits(0), admitted);
    }
}

/// A cache of 100 blocks, and a reuse distance of 50 accesses.
fn hosd(threshold: &str) -> Harness {
    let entries = [
        ("policy", "hosd"),
        ("hosd_threshold", threshold),
        ("hosd_distance", "0.5"),
    ];
    Harness::new(&entries, capacity(10, 90, 1000))
}

#[test]
fn hosd_promotes_above_the_threshold_within_the_distance() {
    for (between, promoted) in [(49, true), (50, false)] {
        let mut cache = hosd("2");
        for _ in 0..2 {
            cache.miss([0]);
            assert!(!cache.admits(0));
            cache.miss(100..100 + between);
        }
        assert_eq!(cache.policy.writes_around(0..1, 1), !promoted);
        cache.miss([0]);
        assert_eq!(cache.admits(0), promoted);
    }
}

#[test]
fn hosd_ghost_hits_move_the_split() {
    // Of 90 blocks on flash, 47 end on the frequency list and 43 on the recency list, whose
    // target starts at 50. It is spared until frequency ghosts have lowered that below 43.
    for (ghost_hits, spared) in [(7, true), (8, false)] {
        let mut cache = hosd("0");
        for block in 0..51 {
            cache.miss([block]);
            assert!(cache.admits(block));
        }
        for block in 0..8 {
            cache.read(block, Tier::Flash);
            assert_eq!(cache.laps(block), 1);
        }
        cache.restart(&(8..51).collect::<Vec<_>>());
        cache.miss(0..ghost_hits);
        assert_eq!(cache.laps(50) > 0, spared);
    }
}

#[test]
fn hosd_takes_a_write_to_a_ghost_into_the_cache() {
    let mut cache = hosd("1");
    cache.miss([0, 0]);
    assert!(cache.admits(0));
    cache.laps(0);
    cache.miss(100..200);
    assert!(cache.policy.writes_around(1..2, 1) && !cache.policy.writes_around(0..1, 1));
}

/// A volume of 100 regions, and so a warm tier of 20.
fn cvsl(entries: &[(&str, &str)]) -> Harness {
    Harness::new(
        &[&[("policy", "cvsl")], entries].concat(),
        capacity(10, 90, 100 * 256),
    )
}

/// One period with these reads and writes in these regions. Returns the warm regions after it.
fn cvsl_period(cache: &mut Harness, load: impl IntoIterator<Item = (u64, u64, u64)>) -> Vec<u64> {
    for (region, reads, writes) in load {
        (0..reads + writes).for_each(|i| cache.access(region * 256 + i, Tier::Origin, i >= reads));
    }
    // The access that sets off the pass counts in the next period, as one read of region 99.
    cache.now += Duration::from_secs(10);
    cache.miss([99 * 256]);
    (0..100)
        .filter(|region| {
            !cache
                .policy
                .writes_around(region * 256..region * 256 + 1, 1)
        })
        .collect()
}

#[test]
fn cvsl_promotes_regions_above_either_average() {
    let mut cache = cvsl(&[]);
    // The averages are 20 / 4 reads and 8 / 4 writes.
    assert_eq!(
        cvsl_period(&mut cache, [(1, 12, 0), (2, 4, 1), (3, 0, 7), (4, 4, 0)]),
        [1, 3]
    );
    cache.miss([256 + 200, 512]);
    assert!(cache.admits(256 + 200));
    assert!(!cache.admits(512));
    assert!(!cache.admits(256), "it was read before its region was warm");

    // What is on flash, from before the hot set moved, would fill the tier.
    let old: Vec<u64> = (50..80).map(|region| region * 256).collect();
    cache.miss(old.clone());
    cache.restart(&old);
    cache.miss([3 * 256]);
    assert!(cache.admits(3 * 256));
}

#[test]
fn cvsl_passes_follow_the_fill_of_the_warm_tier() {
    let mut cache = cvsl(&[("cvsl_read_high", "1"), ("cvsl_read_low", "1")]);
    let mut period = |regions: std::ops::Range<u64>| {
        cvsl_period(&mut cache, regions.map(|region| (region, region + 2, 0)))
    };
    period(0..5);
    // At 25% nothing goes down, and the hottest 15 of these 20 fill the tier.
    assert_eq!(period(10..30), (0..5).chain(15..30).collect::<Vec<_>>());
    // At 100% nothing goes up, and those unused for longest go down, to 90%.
    assert_eq!(period(40..45), (2..5).chain(15..30).collect::<Vec<_>>());
    // At 90% both happen.
    assert_eq!(period(40..43), (15..30).chain(40..43).collect::<Vec<_>>());
}

#[test]
fn cvsl_limits_a_pass() {
    let mut cache = cvsl(&[("cvsl_pass_limit", "2"), ("cvsl_read_high", "0")]);
    assert_eq!(
        cvsl_period(&mut cache, [(1, 3, 0), (2, 9, 0), (3, 5, 0)]),
        [2, 3]
    );
}

#[test]
fn cvsl_evicts_what_is_neither_recent_nor_frequent() {
    // One lap for being recent, then one for each halving that leaves two hits or more.
    for (hits, laps) in [(0, 0), (1, 1), (3, 1), (4, 2), (16, 4)] {
        let mut cache = cvsl(&[]);
        (0..hits).for_each(|_| cache.read(0, Tier::Flash));
        assert_eq!(cache.laps(0), laps, "{hits} hits");
    }
}

#[test]
fn any_heat_and_any_saved_bytes_leave_a_policy_able_to_evict() {
    let mut rng = fastrand::Rng::with_seed(1);
    for &name in PolicyName::ALL {
        for (dram, flash) in [(0, 0), (1, 0), (10, 90), (1 << 20, 1 << 30)] {
            let mut cache = Harness::new(&[("policy", name.as_str())], capacity(dram, flash, 1000));
            cache.miss(0..1000);
            for limit in [0, 7, 8, 30, 1 << 20] {
                let mut saved = cache.policy.save(limit);
                assert!(saved.len() <= limit);
                saved.iter_mut().skip(8).for_each(|byte| *byte = rng.u8(..));
                cache.policy.load(&saved);
            }
            let mut evicted = 0;
            for heat in 0..=255 {
                cache.miss([5]);
                cache.heat.insert(5, Heat(heat));
                cache.admits(5);
                cache.heat.insert(5, Heat(heat));
                cache.read(5, Tier::Flash);
                evicted += u32::from(cache.laps(5) < 100);
            }
            // HOSD rightly spares a list that is under its target.
            assert!(
                evicted >= 128,
                "{name} evicted {evicted} with {dram} + {flash} blocks"
            );
        }
    }
}
