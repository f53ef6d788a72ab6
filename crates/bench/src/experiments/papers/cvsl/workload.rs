//! Random 4 KiB requests to hot sets that come and go.

use std::fmt::Write;

use fastrand::Rng;

use crate::experiments::papers::setting::{CacheSize, MIB};
use crate::servers::Transfer;

pub const BLOCK: u64 = 4096;
pub const DATA_MIB: u64 = 320;
/// The marks lie beyond the data, too far apart to share a cache block.
pub const ORIGIN_BYTES: u64 = (DATA_MIB + 8) * MIB;
const MARKS: [u64; 2] = [(DATA_MIB + 2) * MIB, (DATA_MIB + 4) * MIB];

pub const READ_PERCENT: u32 = 40;
pub const HOT_PERCENT: u32 = 90;
pub const HOT_SET_MIB: u64 = 16;
pub const PHASE_REQUESTS: usize = 16_000;
/// Which set is hot in each phase. The first four fill the cache.
const WARM_UP: [usize; 4] = [0, 1, 2, 3];
/// Three sets come back and two are new.
const MEASURED: [usize; 5] = [0, 4, 1, 5, 2];
pub const MEASURED_REQUESTS: usize = MEASURED.len() * PHASE_REQUESTS;

pub const TAIL_REQUESTS: usize = 2 * super::workload::DEPTH;

/// Each hot set is made of extents of `extent_bytes`, anywhere in the data. Before and after the
/// measured phases comes a read that no cache can hold, and that so shows in the origin's traffic.
pub fn generate(extent_bytes: u64, seed: u64) -> Vec<Transfer> {
    let mut rng = Rng::with_seed(seed);
    let mut extents: Vec<u64> = (0..DATA_MIB * MIB / extent_bytes).collect();
    rng.shuffle(&mut extents);
    let per_set = (HOT_SET_MIB * MIB / extent_bytes) as usize;
    let sets: Vec<_> = extents.chunks(per_set).collect();
    let block_at = |offset, write| Transfer {
        write,
        offset,
        len: BLOCK,
    };
    let mut requests = Vec::new();
    for (phases, mark) in [&WARM_UP[..], &MEASURED].into_iter().zip(MARKS) {
        for &hot in phases {
            for _ in 0..PHASE_REQUESTS {
                let is_hot = rng.u32(..100) < HOT_PERCENT;
                let among = if is_hot { sets[hot] } else { &extents };
                let extent = among[rng.usize(..among.len())];
                let offset = extent * extent_bytes + rng.u64(..extent_bytes / BLOCK) * BLOCK;
                requests.push(block_at(offset, rng.u32(..100) >= READ_PERCENT));
            }
        }
        requests.push(block_at(mark, false));
    }
    // fio abandons what it has in flight when its log ends.
    requests.extend((0..TAIL_REQUESTS).map(|_| block_at(MARKS[1], false)));

    requests
}

/// What an origin was sent during the measured phases.
pub fn measured(traffic: &[Transfer]) -> Option<&[Transfer]> {
    let [start, end] = MARKS.map(|mark| {
        let covers = |sent: &Transfer| (sent.offset..sent.offset + sent.len).contains(&mark);
        traffic.iter().position(covers)
    });
    traffic.get(start? + 1..end?)
}

/// fio's log format, version 3, at an even pace.
pub fn iolog(requests: &[Transfer], file: &str, per_second: u64) -> String {
    let mut log = format!("fio version 3 iolog\n0 {file} add\n0 {file} open\n");
    for (number, Transfer { write, offset, len }) in (1..).zip(requests) {
        let micros = number * 1_000_000 / per_second;
        let action = if *write { "write" } else { "read" };
        writeln!(log, "{micros} {file} {action} {offset} {len}").expect("a string takes anything");
    }
    log
}

pub(crate) const CACHE: CacheSize = CacheSize::of(DATA_MIB / 5);

pub(crate) const DEPTH: usize = 32;

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn hot_sets_come_and_go_between_the_marks() {
        let requests = generate(MIB, 1);
        let measured = measured(&requests).unwrap();
        assert_eq!(measured.len(), MEASURED_REQUESTS);
        let reads = measured.iter().filter(|request| !request.write).count();
        assert!((39..=40).contains(&(reads * 100 / measured.len())));

        let hot_extents = |phase: &[Transfer]| -> BTreeSet<u64> {
            let mut counts = BTreeMap::new();
            for request in phase {
                *counts.entry(request.offset / MIB).or_insert(0) += 1;
            }
            counts.retain(|_, count| *count > 100);
            counts.into_keys().collect()
        };
        let first = hot_extents(&requests[..PHASE_REQUESTS]);
        let later: Vec<_> = measured.chunks(PHASE_REQUESTS).map(hot_extents).collect();
        assert_eq!(first.len() as u64, HOT_SET_MIB);
        assert_eq!(first, later[0]);
        assert!(later[1..].iter().all(|set| set.is_disjoint(&first)));
    }

    #[test]
    fn traffic_that_lacks_a_mark_is_not_measured() {
        let requests = generate(BLOCK, 1);
        assert!(measured(&requests[..requests.len() - TAIL_REQUESTS - 1]).is_none());
    }
}
