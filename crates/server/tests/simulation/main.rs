//! Two machines and their operator against a model, under crashes and device faults, from a seed.
//!
//! `SEEDS=17 cargo test -p hotplate-server --test simulation -- --nocapture` tells one history in
//! full, and `SEEDS=0..100000` runs many.

mod clients;
mod commands;
mod consent;
mod disk;
mod errands;
mod fencing;
mod history;
mod machine;
mod model;
mod operator;
mod plots;
mod ports;
mod process;
mod restore;
mod setup;
mod several_ssds;
mod site;
mod story;
mod truth;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use hotplate_device::Simulation;
use parking_lot::Mutex;

use setup::Setup;
use site::Site;
use world::{Tally, World};

const QUICK_SEEDS: u64 = 400;
const REACHED: [&str; 10] = [
    "kept a fence",
    "took over",
    "attached a flash",
    "drained offline",
    "formatted",
    "abandoned",
    "met lost ranges",
    "advice: BringBack",
    "advice: ReturnTo",
    "advice: UseCopy",
];
const MAX_POLLS: u64 = 3_000_000;
const MAX_FAILURES: usize = 40;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else {
        return 0..QUICK_SEEDS;
    };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is N or FIRST..END");
    let (first, end) = text.split_once("..").unzip();
    let first = number(first.unwrap_or(&text));
    first..end.map_or(first + 1, number)
}

/// What happened, and unless there was a violation, how often.
fn run(seed: u64, is_verbose: bool) -> (Vec<String>, Option<Tally>) {
    let mut rng = Rng::with_seed(seed);
    let simulation = Simulation::new(seed)
        .shuffled()
        .with_time_limit(Duration::from_secs(20_000));
    let site = Site::new(
        Setup::draw(&mut rng),
        simulation.runtime(),
        rng.fork(),
        is_verbose,
    );
    site.tell(format_args!("{:?}", site.setup));
    let _log = is_verbose.then(|| story::include_log(&site));
    let mut world = World::new(site.clone(), rng);
    let mut polls = 0..MAX_POLLS;
    let live = || {
        simulation
            .block_on_until(world.live(), || polls.next().is_none())
            .expect("a task spins")
    };
    let lived = catch_unwind(AssertUnwindSafe(live));
    if lived.is_err() {
        story::tell_records(&site);
    }
    site.close();
    let story = std::mem::take(&mut site.parts().story);
    (story, lived.ok().map(|()| world.tally))
}

/// Unoptimised, a command's futures take megabytes.
fn with_large_stack() -> std::thread::Builder {
    std::thread::Builder::new().stack_size(64 << 20)
}

#[test]
fn no_history_loses_a_flushed_write() {
    let (seeds, total, failed) = (seeds(), Mutex::new(Tally::new()), Mutex::new(Vec::new()));
    let (next, is_verbose) = (AtomicU64::new(seeds.start), seeds.end - seeds.start == 1);
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < seeds.end
            && failed.lock().len() < MAX_FAILURES
        {
            let (story, tally) = run(seed, is_verbose);
            if is_verbose {
                println!("{}", story.join("\n"));
            }
            let Some(tally) = tally else {
                println!("seed {seed} fails");
                failed.lock().push(seed);
                continue;
            };
            for (what, count) in tally {
                *total.lock().entry(what).or_default() += count;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            with_large_stack().spawn_scoped(scope, work).unwrap();
        }
    });
    let (total, failed) = (total.into_inner(), failed.into_inner());
    println!("seeds {seeds:?}: {total:#?}");
    // A change that keeps the histories away from one of these would leave little to find.
    for what in REACHED
        .iter()
        .filter(|_| seeds.end - seeds.start >= QUICK_SEEDS && failed.is_empty())
    {
        assert!(total.contains_key(*what), "no history has `{what}`");
    }
    assert!(
        failed.is_empty(),
        "seeds {failed:?} fail; SEEDS=N tells the history of one"
    );
}

#[test]
fn a_seed_gives_the_same_history_every_time() {
    let compare = || (0..10).for_each(|seed| assert_eq!(run(seed, false).0, run(seed, false).0));
    with_large_stack().spawn(compare).unwrap().join().unwrap();
}

#[test]
fn ssds_join_and_leave_between_crashes() {
    let run = |seed| {
        let (mut rng, simulation) = (Rng::with_seed(seed), Simulation::new(seed).shuffled());
        let setup = Setup {
            layout: setup::Layout::SecondSsd,
            flash_bytes: 1 << 20,
            chunk_bytes: 16 << 10,
            ..Setup::draw(&mut rng)
        };
        let site = Site::new(setup, simulation.runtime(), rng.fork(), false);
        let mut world = World::new(site.clone(), rng);
        let simulation = simulation.with_time_limit(Duration::from_secs(20_000));
        let live = || simulation.block_on(world.live_on_several_ssds());
        let lived = catch_unwind(AssertUnwindSafe(live));
        site.close();
        assert!(
            lived.is_ok(),
            "{}\nseed {seed} fails",
            site.parts().story.join("\n")
        );
        world.tally.contains_key("removed an SSD")
    };
    let all = move || seeds().filter(|&seed| run(seed)).count();
    let removals = with_large_stack().spawn(all).unwrap().join().unwrap();
    assert!(removals as u64 >= (seeds().end - seeds().start) / 4);
}
