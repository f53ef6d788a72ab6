//! PARP (Meng, Si, Na and Xu, 2010): which volumes give up space when a tier runs short.

/// A volume's part of one tier. Any unit will do for "blocks", such as whole chunks.
#[derive(Clone, Copy, Debug)]
pub struct Partition {
    pub blocks: u64,
    /// 1 to 8.
    pub priority: u8,
    /// Not taken from while any other partition is above its own minimum.
    pub min_blocks: u64,
    pub max_blocks: u64,
    /// Keep it from one reclaim of the tier to the next.
    pub history: PartitionHistory,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct PartitionHistory {
    blocks_after_reclaim: u64,
    load: f64,
    /// What rounding has spared it so far, so that even reclaims of one block are fair over time.
    owed: f64,
}

/// How many blocks to take from each partition, given that reclaim wants `wanted` to refill the
/// free pool to `high`. Whatever is over a maximum is taken even if that is more than `wanted`.
/// Empty partitions may be left out.
pub fn divide_reclaim(partitions: &mut [Partition], wanted: u64, high: u64) -> Vec<u64> {
    let nice = update_nice(partitions, high);
    let mut taken: Vec<u64> = partitions
        .iter()
        .map(|p| p.blocks.saturating_sub(p.max_blocks))
        .collect();
    for respect_minimum in [true, false] {
        let missing = wanted.saturating_sub(taken.iter().sum());
        if missing == 0 {
            break;
        }
        let spare = |(partition, taken): (&Partition, &u64)| {
            let floor = if respect_minimum {
                partition.min_blocks
            } else {
                0
            };
            (partition.blocks - taken).saturating_sub(floor)
        };
        let spare: Vec<u64> = partitions.iter().zip(&taken).map(spare).collect();
        let missing = missing.min(spare.iter().sum());
        let whole = round(partitions, &quotas(&nice, &spare, missing), &spare, missing);
        taken
            .iter_mut()
            .zip(whole)
            .for_each(|(taken, more)| *taken += more);
    }
    for (partition, taken) in partitions.iter_mut().zip(&taken) {
        partition.history.blocks_after_reclaim = partition.blocks - taken;
    }
    taken
}

fn update_nice(partitions: &mut [Partition], high: u64) -> Vec<f64> {
    let all = partitions.iter().map(|p| p.blocks).sum::<u64>().max(1) as f64;
    let nice = |partition: &mut Partition| {
        let history = &mut partition.history;
        let growth = partition.blocks as f64 - history.blocks_after_reclaim as f64;
        history.load = 0.8 * history.load + 0.2 * growth / high.max(1) as f64;
        let share = partition.blocks as f64 / all;
        // A partition that shrank by itself has a negative load, but cannot be given blocks.
        (0.7 * history.load.max(0.0) + 0.3 * share) / f64::from(partition.priority.max(1))
    };
    partitions.iter_mut().map(nice).collect()
}

/// Divides `wanted` in proportion to `nice`, again and again until none is asked for too much.
fn quotas(nice: &[f64], spare: &[u64], wanted: u64) -> Vec<f64> {
    let mut quotas = vec![0.0; nice.len()];
    let mut open: Vec<usize> = (0..nice.len()).filter(|&i| spare[i] > 0).collect();
    let mut left = wanted as f64;
    loop {
        let each = left / open.iter().map(|&i| nice[i]).sum::<f64>();
        let before = open.len();
        open.retain(|&i| {
            let over_asked = nice[i] * each > spare[i] as f64;
            quotas[i] = (nice[i] * each).min(spare[i] as f64);
            if over_asked {
                left -= quotas[i];
            }
            !over_asked
        });
        if open.len() == before {
            return quotas;
        }
    }
}

fn round(partitions: &mut [Partition], quotas: &[f64], spare: &[u64], wanted: u64) -> Vec<u64> {
    let mut whole: Vec<u64> = quotas.iter().map(|&quota| quota as u64).collect();
    for (partition, quota) in partitions.iter_mut().zip(quotas) {
        partition.history.owed += quota.fract();
    }
    let mut debtors: Vec<usize> = (0..whole.len()).filter(|&i| whole[i] < spare[i]).collect();
    debtors.sort_by(|&a, &b| {
        partitions[b]
            .history
            .owed
            .total_cmp(&partitions[a].history.owed)
    });
    let short = wanted.saturating_sub(whole.iter().sum());
    for i in debtors.into_iter().take(short as usize) {
        whole[i] += 1;
        partitions[i].history.owed -= 1.0;
    }
    whole
}
