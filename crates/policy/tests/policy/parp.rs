use hotplate_policy::{Partition, PartitionHistory, divide_reclaim};

fn partition(blocks: u64, priority: u8) -> Partition {
    let history = PartitionHistory::default();
    Partition {
        blocks,
        priority,
        min_blocks: 0,
        max_blocks: u64::MAX,
        history,
    }
}

/// Lets the load of having grown from nothing die away.
fn settled<const N: usize>(mut partitions: [Partition; N]) -> [Partition; N] {
    for _ in 0..200 {
        assert_eq!(divide_reclaim(&mut partitions, 0, 100), [0; N]);
    }
    partitions
}

#[test]
fn blocks_are_taken_in_proportion_to_nice() {
    let mut partitions = settled([partition(600, 2), partition(300, 1)]);
    // The second grows by HIGH: its load is 0.2 and its share 0.4.
    // nice = 0.3·0.6 / 2 = 0.09, and 0.7·0.2 + 0.3·0.4 = 0.26.
    partitions[1].blocks = 400;
    assert_eq!(divide_reclaim(&mut partitions, 70, 100), [18, 52]);
    // The first grows by 18 and the second by 52, so their loads are 0.036 and 0.16 + 0.104.
    // nice = (0.0252 + 0.18) / 2 = 0.1026, and 0.1848 + 0.12 = 0.3048.
    assert_eq!(divide_reclaim(&mut partitions, 400, 100), [101, 299]);
}

#[test]
fn an_over_asked_partition_gives_all_and_the_rest_is_divided_again() {
    // nice is as 100 : 100 : 50. The first is asked for 280, which leaves 600 to go 2 : 1.
    let mut partitions = settled([partition(100, 1), partition(800, 8), partition(400, 8)]);
    assert_eq!(divide_reclaim(&mut partitions, 700, 700), [100, 400, 200]);
}

#[test]
fn minimum_and_maximum_shares_hold() {
    let protected = Partition {
        min_blocks: 490,
        ..partition(500, 1)
    };
    assert_eq!(
        divide_reclaim(&mut [protected, partition(500, 8)], 100, 100),
        [10, 90]
    );
    assert_eq!(
        divide_reclaim(&mut [protected, partition(20, 8)], 100, 100),
        [80, 20]
    );
    let capped = Partition {
        max_blocks: 300,
        ..partition(500, 8)
    };
    assert_eq!(
        divide_reclaim(&mut [capped, partition(500, 1)], 100, 100),
        [200, 0]
    );
}

#[test]
fn reclaims_of_one_block_are_fair_over_time() {
    let mut partitions = settled([partition(1000, 3), partition(1000, 1)]);
    // A huge HIGH keeps the load out of it, so nice is as 1 : 3.
    let first: u64 = (0..400)
        .map(|_| divide_reclaim(&mut partitions, 1, 1 << 40)[0])
        .sum();
    assert_eq!(first, 100);
}

#[test]
fn exactly_what_is_wanted_is_taken_and_never_more_than_is_held() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut partitions = [partition(0, 1); 6];
    for _ in 0..20_000 {
        for partition in &mut partitions {
            partition.blocks = rng.u64(..1000) >> rng.u32(..12);
            partition.min_blocks = rng.u64(..100);
            partition.priority = rng.u8(1..=8);
        }
        let (held, wanted) = (partitions.iter().map(|p| p.blocks).sum(), rng.u64(..1000));
        let taken = divide_reclaim(&mut partitions, wanted, rng.u64(..1000));
        assert_eq!(taken.iter().sum::<u64>(), wanted.min(held));
        assert!(
            partitions
                .iter()
                .zip(&taken)
                .all(|(p, &taken)| taken <= p.blocks)
        );
    }
}
