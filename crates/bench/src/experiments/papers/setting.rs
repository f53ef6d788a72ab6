//! What the papers' experiments share.

use std::fmt;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::{Args, Command, FromArgMatches};
use hotplate_device::DiskArray;

use crate::bench::Bench;
use crate::comparison::in_turns;
use crate::experiments::papers::steady;
use crate::servers::{Hotplate, ModelledDisk};

pub(crate) const MIB: u64 = 1 << 20;

pub(crate) fn defaults<T: Args + FromArgMatches>() -> Result<T> {
    let matches = T::augment_args(Command::new("defaults")).try_get_matches_from(["defaults"])?;
    Ok(T::from_arg_matches(&matches)?)
}

pub(crate) fn power_of_two<const LEAST: u64, const MOST: u64>(text: &str) -> Result<u64, String> {
    let is_valid = |number: &u64| number.is_power_of_two() && (LEAST..=MOST).contains(number);
    let number = text.parse().ok().filter(is_valid);
    number.ok_or_else(|| format!("expected a power of two from {LEAST} to {MOST}"))
}

pub(crate) fn array() -> DiskArray {
    DiskArray::new(6)
}

#[derive(Clone, Copy)]
pub(crate) struct CacheSize {
    pub(crate) dram_mib: u64,
    pub(crate) flash_mib: u64,
}

impl CacheSize {
    /// An eighth of it is DRAM.
    pub(crate) const fn of(mib: u64) -> Self {
        Self {
            dram_mib: mib / 8,
            flash_mib: mib - mib / 8,
        }
    }

    pub(crate) fn without_flash(self) -> Self {
        Self {
            flash_mib: 0,
            ..self
        }
    }

    pub(crate) fn bytes(self) -> u64 {
        (self.dram_mib + self.flash_mib) * MIB
    }

    pub(crate) fn serve<'a>(
        self,
        bench: &'a Bench,
        disk: &ModelledDisk,
        flags: &str,
    ) -> Result<Hotplate<'a>> {
        let flash = match self.flash_mib {
            0 => "none".to_owned(),
            mib => format!("flash --flash-size {mib}M"),
        };
        let flags = format!("--dram {}M --flash {flash} {flags}", self.dram_mib);
        Hotplate::start(bench, &disk.url, &flags)
    }
}

impl fmt::Display for CacheSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (dram, flash) = (self.dram_mib, self.flash_mib);
        write!(f, "{dram} MiB of DRAM and {flash} MiB of flash")
    }
}

/// One contender's runs, from the slowest to the fastest.
pub(crate) struct Runs(pub Vec<steady::Run>);

impl Runs {
    pub(crate) fn alternate<C: Copy + fmt::Display, const N: usize>(
        bench: &Bench,
        contenders: [C; N],
        measure: impl Fn(C) -> Result<steady::Run>,
    ) -> Result<[Self; N]> {
        let mut all = in_turns(bench, &contenders, |&contender| {
            let started = Instant::now();
            let run = measure(contender).with_context(|| format!("measuring {contender}"))?;
            eprintln!(
                "{contender}: {:.0} IOPS, after {:.0?}",
                run.served.iops(),
                started.elapsed()
            );
            Ok(run)
        })?;
        Ok(std::array::from_fn(|index| {
            let mut runs = std::mem::take(&mut all[index]);
            runs.sort_by(|a, b| a.served.iops().total_cmp(&b.served.iops()));
            Self(runs)
        }))
    }

    /// Of an even number, the slower of the middle two.
    pub(crate) fn median(&self) -> &steady::Run {
        &self.0[(self.0.len() - 1) / 2]
    }

    pub(crate) fn iops(&self) -> f64 {
        self.median().served.iops()
    }

    pub(crate) fn range(&self) -> String {
        let [least, most] = [0, self.0.len() - 1].map(|index| self.0[index].served.iops());
        format!("{least:.0}-{most:.0}")
    }
}
