//! The engine against a reference model, under power cuts and device faults, from a seed.
//!
//! `SEEDS=17 cargo test -p hotplate-cache --test simulation` repeats one seed in every test, and
//! `SEEDS=0..100000` runs many.

mod admin;
mod clients;
mod faults;
mod life;
mod model;
#[path = "../common/notebook.rs"]
mod notebook;
mod setup;
mod version_1;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use faults::Weather;
use setup::Setup;
use world::{Ending, World};

fn seeds(quick: u64) -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else {
        return 0..quick;
    };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is N or FIRST..END");
    text.split_once("..").map_or_else(
        || number(&text)..number(&text) + 1,
        |(first, end)| number(first)..number(end),
    )
}

/// `run` returns how often it cut the power.
fn for_each_seed(test: &str, quick: u64, run: impl Fn(u64) -> u64) {
    let (mut cuts, mut failed) = (0, Vec::new());
    for seed in seeds(quick) {
        match catch_unwind(AssertUnwindSafe(|| run(seed))) {
            Ok(more) => cuts += more,
            Err(_) => {
                println!(
                    "repeat with: SEEDS={seed} cargo test -p hotplate-cache --test simulation {test}"
                );
                failed.push(seed);
            }
        }
        if failed.len() == 5 {
            break;
        }
    }
    assert!(failed.is_empty(), "seeds {failed:?} fail");
    println!("{test}: {cuts} power cuts, no violation");
}

fn lives(setup: Setup, weather: impl Fn(&mut fastrand::Rng) -> Weather) -> u64 {
    let mut world = World::new(setup);
    for _ in 0..12 {
        let (weather, ending) = (weather(&mut world.rng), Ending::draw(&mut world.rng));
        world.live(weather, ending);
    }
    world.finish()
}

#[test]
fn power_cuts() {
    for_each_seed("power_cuts", 150, |seed| {
        lives(Setup::draw(seed), |_| Weather::Fair)
    });
}

#[test]
fn failing_devices() {
    for_each_seed("failing_devices", 300, |seed| {
        lives(Setup::draw(seed), Weather::draw)
    });
}

/// Writes turn back into the cache, and those that the origin cannot flush are adopted.
#[test]
fn hanging_origins() {
    use Weather::*;
    let weathers = [OriginHangs, OriginHangsAndForgets, OriginOutage];
    for_each_seed("hanging_origins", 100, |seed| {
        lives(Setup::draw(seed), |rng| setup::pick(rng, &weathers))
    });
}

/// SSDs come and go, and one of them dies in every other life.
#[test]
fn several_ssds() {
    for_each_seed("several_ssds", 100, |seed| {
        lives(Setup::with_several_ssds(seed), |rng| {
            setup::pick(rng, &[Weather::Fair, Weather::MemberDies])
        })
    });
}

/// Each of these has found a bug that the quick seeds miss.
#[test]
fn seeds_that_once_failed() {
    for seed in [
        800, 991, 1151, 1260, 1592, 1597, 2999, 3140, 3380, 4037, 6636,
    ] {
        lives(Setup::draw(seed), Weather::draw);
    }
}

/// A record that recovery has rejected stays in one SSD's ring, and the next one misses that ring.
#[test]
fn very_short_lives_on_several_ssds() {
    for_each_seed("very_short_lives_on_several_ssds", 20, |seed| {
        let mut world = World::new(Setup::with_several_ssds(seed));
        for _ in 0..100 {
            let nth = world.rng.u64(1..80);
            world.live(Weather::Fair, Ending::CutAtWrite(nth));
        }
        world.finish()
    });
}

/// Lives so short that most cuts fall in recovery or in the first commits after it.
fn short_lives(seed: u64, count: u32, weather: impl Fn(&mut fastrand::Rng) -> Weather) -> u64 {
    let mut world = World::new(Setup::draw(seed));
    for _ in 0..count {
        let (weather, nth) = (weather(&mut world.rng), world.rng.u64(1..48));
        world.live(weather, Ending::CutAtWrite(nth));
    }
    world.finish()
}

#[test]
fn rapid_cuts() {
    for_each_seed("rapid_cuts", 8, |seed| {
        short_lives(seed, 250, |_| Weather::Fair)
    });
}

/// Few lives to a seed, since a flash that has failed often stays out of use.
#[test]
fn faults_between_cuts() {
    for_each_seed("faults_between_cuts", 50, |seed| {
        short_lives(seed, 40, Weather::draw)
    });
}

#[test]
fn a_cut_at_each_write() {
    for_each_seed("a_cut_at_each_write", 6, |seed| {
        for nth in 1.. {
            let mut world = World::new(Setup {
                requests: 25,
                ..Setup::draw(seed)
            });
            let cut = world.live(Weather::Fair, Ending::CutAtWrite(nth));
            // The second cut falls in recovery, or soon after.
            world.live(Weather::Fair, Ending::CutAtWrite(1 + nth % 16));
            world.finish();
            if !cut {
                return 2 * nth;
            }
        }
        unreachable!()
    });
}

/// Cuts fall at each write of the first opening, and again in the next ones.
#[test]
fn migration_from_version_1() {
    for_each_seed("migration_from_version_1", 96, |seed| {
        let mut world = version_1::world(seed);
        assert_eq!(version_1::state_of(&world), (1, true));
        world.live(Weather::Fair, Ending::CutAtWrite(1 + seed / 2 % 48));
        assert!(version_1::state_of(&world).1, "the reservation is lost");
        for _ in 0..4 {
            let nth = world.rng.u64(1..24);
            world.live(Weather::Fair, Ending::CutAtWrite(nth));
        }
        world.live(Weather::Fair, Ending::Stop);
        assert_eq!(version_1::state_of(&world).0, 2);
        world.finish()
    });
}

#[test]
fn flash_that_ignores_flushes_is_caught() {
    let violations = (0..20).filter(|&seed| {
        let setup = Setup {
            flash_ignores_flushes: true,
            ..Setup::draw(seed)
        };
        catch_unwind(|| lives(setup, |_| Weather::Fair)).is_err()
    });
    assert!(
        violations.count() >= 10,
        "the simulation no longer notices lost commits"
    );
}
