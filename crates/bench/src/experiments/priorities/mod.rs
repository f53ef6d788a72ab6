//! PARP's three experiments, and a scanning neighbour: the real engine in virtual time.

mod tenants;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use hotplate_policy::PolicyName;
use hotplate_sim::Trace;

use self::tenants::{Outcome, Tenant, Trial};
use crate::traces::find;

const MIB: u64 = 1 << 20;

#[derive(Args)]
pub struct Settings {
    /// A folder with the traces `oltp` and `websearch`
    traces: PathBuf,
}

pub fn run(settings: &Settings) -> Result<()> {
    println!("\nAll volumes share one modelled six-spindle array and a modelled SSD.");
    bursty_streams()?;
    equal_workloads()?;
    database_beside_search(&settings.traces)?;
    scanning_neighbour()
}

fn trial(policy: PolicyName, seconds: u64) -> Trial {
    Trial {
        policy,
        dram: 18 * MIB,
        flash: 126 * MIB,
        duration: Duration::from_secs(seconds),
        bypass: true,
        shared: false,
    }
}

fn uniform(priority: u8, bytes: u64, seed: u64) -> Tenant {
    let mut rng = fastrand::Rng::with_seed(seed);
    let requests =
        std::iter::repeat_with(move || (Duration::ZERO, rng.u64(..bytes >> 14) << 14, 1 << 14));
    Tenant {
        priority,
        bytes,
        depth: 4,
        requests: Box::new(requests),
    }
}

/// Reads on and on, with `pause` before every `burst` bytes.
fn stream(priority: u8, burst: u64, pause: Duration) -> Tenant {
    let bytes = 1 << 40;
    let request = move |offset: u64| {
        (
            if offset.is_multiple_of(burst) {
                pause
            } else {
                Duration::ZERO
            },
            offset,
            1 << 17,
        )
    };
    Tenant {
        priority,
        bytes,
        depth: 1,
        requests: Box::new((0..bytes).step_by(1 << 17).map(request)),
    }
}

fn bursty_streams() -> Result<()> {
    println!(
        "\nTwo bursty sequential streams, bypass off, lru: each one's part of the cache over time"
    );
    let tenants = vec![
        stream(4, 16 * MIB, Duration::from_millis(300)),
        stream(4, 48 * MIB, Duration::from_millis(900)),
    ];
    for outcome in (Trial {
        bypass: false,
        ..trial(PolicyName::LRU, 40)
    })
    .run(tenants)?
    {
        let samples = &outcome.cached;
        let (least, most) = (
            samples.iter().min().unwrap_or(&0),
            samples.iter().max().unwrap_or(&0),
        );
        let mean = outcome.mean_cached();
        let variance = samples
            .iter()
            .map(|&bytes| (bytes as f64 - mean).powi(2))
            .sum::<f64>()
            / samples.len() as f64;
        println!(
            "  mean {:.0} MiB, deviation {:.0}%, from {} to {} MiB",
            mean / MIB as f64,
            variance.sqrt() / mean * 100.0,
            least / MIB,
            most / MIB
        );
    }
    Ok(())
}

fn equal_workloads() -> Result<()> {
    println!("\nTwo equal workloads, each 16 KiB uniform reads over 256 MiB");
    for policy in [PolicyName::HOTPLATE, PolicyName::LRU] {
        for priority in [1, 2, 4, 8] {
            let outcomes = trial(policy, 600).run(vec![
                uniform(priority, 256 * MIB, 1),
                uniform(1, 256 * MIB, 2),
            ])?;
            let ratio = |of: fn(&Outcome) -> f64| of(&outcomes[0]) / of(&outcomes[1]);
            println!(
                "  {policy} {priority}:1  cache {:.2} times, speed {:.2} times",
                ratio(Outcome::mean_cached),
                ratio(|o| o.per_second)
            );
        }
    }
    Ok(())
}

fn looped(folder: &Path, name: &str, priority: u8) -> Result<Tenant> {
    let trace = Trace::open(find(folder, name)?, &|_| ())?;
    let requests = trace
        .requests()
        .map(|request| request.map(|r| (Duration::ZERO, r.offset, r.len as usize)));
    let requests: Vec<_> = requests.collect::<Result<_, _>>()?;
    let bytes = trace.summary().volume_bytes.next_multiple_of(MIB);
    Ok(Tenant {
        priority,
        bytes,
        depth: 4,
        requests: Box::new(requests.into_iter().cycle()),
    })
}

fn database_beside_search(folder: &Path) -> Result<()> {
    println!(
        "\noltp at priority 8 beside websearch at 1, against one shared LRU (published: +70%, +30% overall)"
    );
    let rates = |trial: Trial| -> Result<[f64; 3]> {
        let outcomes = trial.run(vec![
            looped(folder, "oltp", 8)?,
            looped(folder, "websearch", 1)?,
        ])?;
        let (oltp, search) = (outcomes[0].per_second, outcomes[1].per_second);
        Ok([oltp, search, oltp + search])
    };
    let shared = rates(Trial {
        shared: true,
        ..trial(PolicyName::LRU, 600)
    })?;
    for policy in [PolicyName::LRU, PolicyName::HOTPLATE] {
        let divided = rates(trial(policy, 600))?;
        let [oltp, search, overall] = [0, 1, 2].map(|n| (divided[n] / shared[n] - 1.0) * 100.0);
        println!(
            "  {policy} in each partition: oltp {oltp:+.0}%, websearch {search:+.0}%, overall {overall:+.0}%"
        );
    }
    Ok(())
}

fn scanning_neighbour() -> Result<()> {
    println!("\nHit ratio of uniform reads over 120 MiB at priority 8, with a scan at priority 1");
    for (policy, bypass) in [
        (PolicyName::HOTPLATE, true),
        (PolicyName::HOTPLATE, false),
        (PolicyName::LRU, false),
    ] {
        let hit_ratio = |scans: bool| -> Result<f64> {
            let mut reader = uniform(8, 120 * MIB, 1);
            // At a set rate, or a cache that hits would make millions of requests.
            reader.requests = Box::new(
                reader
                    .requests
                    .map(|(_, offset, len)| (Duration::from_millis(2), offset, len)),
            );
            let tenants = [reader]
                .into_iter()
                .chain(scans.then(|| stream(1, MIB, Duration::from_millis(10))));
            Ok(Trial {
                bypass,
                ..trial(policy, 200)
            }
            .run(tenants.collect())?[0]
                .hit_ratio
                * 100.0)
        };
        let bypass = if bypass { "on" } else { "off" };
        println!(
            "  {policy}, bypass {bypass}: {:.1}% alone, {:.1}% beside the scan",
            hit_ratio(false)?,
            hit_ratio(true)?
        );
    }
    Ok(())
}
