//! `hotplate sim`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::{fs, io, thread};

use anyhow::{Context, Result, bail, ensure};
use hotplate_cache::VolumeSettings;
use hotplate_policy::{Key, PolicyName, PolicySettings, Size};
use hotplate_server::WrongUsage;
use hotplate_server::config::{CacheConfig, Model, Section, VolumeConfig};
use hotplate_server::machine::local::memory;
use hotplate_server::output::{say, say_json};
use hotplate_sim::{CacheSetup, Report, Rig, Trace};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Common;
use crate::flags::Flags;

const MODEL: &str = "Model";
const SMALLEST_DEFAULT_FLASH: u64 = 16 << 20;

/// Find out from a block trace what a cache would give you
///
/// The trace is replayed through the real engine on simulated devices, once for each policy and
/// flash size and once with no cache. It may be MSR Cambridge CSV, SPC, the ARC format, a fio
/// iolog or blkparse text, and plain, gzip or zstd.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate sim trace.csv.gz
  hotplate sim trace.csv.gz --dram 4G --flash-size 64G,128G,256G --html report.html
  hotplate sim sda.txt --flash-size 100G --policy hotplate,lru --write-cache on --json")]
pub struct Sim {
    /// A file, or - for standard input
    trace: PathBuf,
    /// Sizes of the whole flash device; none for DRAM alone [default: up to five, to about the trace's footprint]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = flash_size)]
    flash_size: Vec<u64>,
    /// The same as --flash-size none
    #[arg(long, hide = true, value_parser = ["none"], conflicts_with = "flash_size")]
    flash: Option<String>,
    #[arg(help = format!("{}, or all", PolicyName::list()))]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = policies)]
    #[arg(default_value = PolicyName::default().as_str())]
    policy: Vec<Policies>,
    #[command(flatten)]
    caching: Flags<Caching>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Also write a page with curves by flash size
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Replays at a time [default: one for each core, memory allowing]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,

    /// hdd, hddN for N striped disks, ssd or memory
    #[arg(long, value_name = "MODEL", default_value = "hdd6")]
    #[arg(help_heading = MODEL)]
    origin_model: Model,
    /// The same choices
    #[arg(long, value_name = "MODEL", default_value = "ssd")]
    #[arg(help_heading = MODEL)]
    flash_model: Model,
    /// [default: just large enough for the trace]
    #[arg(long, value_name = "SIZE", help_heading = MODEL)]
    origin_size: Option<Size>,
    /// The most requests in flight, 1 to 1024
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = MODEL)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    depth: u16,
    /// Send each request as soon as there is room, whatever the trace's times say
    #[arg(long, help_heading = MODEL)]
    no_pauses: bool,
}

/// The flags of `serve` that matter to one cached volume.
#[derive(Default)]
struct Caching {
    cache: CacheConfig,
    volume: VolumeConfig,
}

impl Section for Caching {
    fn keys() -> Vec<Key> {
        let cache = ["dram", "block_size"].map(CacheConfig::key);
        let volume = ["mode", "write_cache"].map(VolumeConfig::key);
        let tuning = PolicySettings::KEYS.iter().copied();
        let keys = cache.into_iter().chain(volume).flatten();
        keys.chain(tuning.filter(|key| key.name != "policy"))
            .collect()
    }

    fn set(&mut self, key: &str, text: &str) -> Result<()> {
        match CacheConfig::key(key) {
            Some(_) => self.cache.set(key, text),
            None => self.volume.set(key, text),
        }
    }
}

#[derive(Clone)]
struct Policies(Vec<PolicyName>);

fn policies(text: &str) -> Result<Policies> {
    if text.trim().eq_ignore_ascii_case("all") {
        return Ok(Policies(PolicyName::ALL.to_vec()));
    }
    Ok(Policies(vec![text.parse()?]))
}

fn flash_size(text: &str) -> Result<u64> {
    if text.trim().eq_ignore_ascii_case("none") {
        return Ok(0);
    }
    Ok(text.parse::<Size>()?.0)
}

fn bar(doing: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left");
    ProgressBar::new(total)
        .with_style(style.expect("the template is valid"))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear)
}

impl Sim {
    pub fn run(self, common: &Common) -> Result<()> {
        if common.config.is_some() {
            let problem = "sim reads no configuration file; give its settings as flags";
            bail!(WrongUsage(problem.into()));
        }
        let caching = Caching::parse(&self.caching.0)?;
        let tuning = &caching.volume.settings.policy;
        (tuning.validate()).map_err(|error| WrongUsage(error.to_string()))?;
        if let Some(page) = &self.html {
            self.check_page(page)
                .with_context(|| format!("cannot write {}", page.display()))?;
        }

        let trace = self.read_trace()?;
        let memory = memory::limit();
        let setups = self.setups(&caching, &trace, memory);
        let rig = Rig {
            origin: self.origin_model.timing(),
            flash: self.flash_model.timing(),
            origin_bytes: self.origin_size.map(|size| size.0),
            depth: usize::from(self.depth).try_into()?,
            keep_pauses: !self.no_pauses,
            bare_write_cache: caching.volume.settings.write_cache,
        };
        let jobs = (self.jobs).unwrap_or_else(|| affordable_jobs(&setups, memory));
        let replays = setups.len() as u64 + 1;
        let bar = bar("Replaying", trace.summary().requests * replays);
        let report = Report::compare(&trace, &rig, &setups, jobs, &|done| bar.inc(done))?;
        drop(bar);

        if self.json {
            say_json(&serde_json::to_value(&report)?);
        } else {
            say(report.to_string().trim_end());
        }
        if let Some(page) = &self.html {
            fs::write(page, report.html())
                .with_context(|| format!("cannot write {}", page.display()))?;
        }
        Ok(())
    }

    /// Before the replays, which may take hours.
    fn check_page(&self, page: &Path) -> Result<()> {
        let Ok(existing) = page.canonicalize() else {
            fs::File::create_new(page)?;
            return Ok(fs::remove_file(page)?);
        };
        let trace = self.trace.canonicalize().ok();
        ensure!(
            Some(&existing) != trace.as_ref(),
            "it is the trace; give --html another name"
        );
        ensure!(!existing.is_dir(), "it is a directory; give --html a file");
        Ok(())
    }

    fn read_trace(&self) -> Result<Trace> {
        if self.trace == Path::new("-") {
            return Ok(Trace::from_stream("standard input", io::stdin(), &|_| ())?);
        }
        let size = self.trace.metadata().map_or(0, |file| file.len());
        let bar = bar("Reading", size);
        Ok(Trace::open(&self.trace, &|done| bar.inc(done))?)
    }

    /// By policy, then by size, each in the order given.
    fn setups(&self, caching: &Caching, trace: &Trace, memory: Option<u64>) -> Vec<CacheSetup> {
        let sizes = match (&self.flash, &self.flash_size[..]) {
            (Some(_), _) => vec![0],
            (None, []) => default_sizes(trace.summary().footprint_bytes),
            (None, given) => given.to_vec(),
        };
        let setup = |policy, flash_bytes| {
            let mut settings: VolumeSettings = caching.volume.settings.clone();
            settings.policy.policy = policy;
            CacheSetup {
                block_size: caching.cache.block_size,
                settings,
                memory_limit: memory,
                ..CacheSetup::new(caching.cache.dram.0, flash_bytes)
            }
        };
        let policies = self.policy.iter().flat_map(|policies| &policies.0);
        policies
            .flat_map(|&policy| sizes.iter().map(move |&size| setup(policy, size)))
            .collect()
    }
}

/// Powers of two, the last of which holds the footprint.
fn default_sizes(footprint: u64) -> Vec<u64> {
    let with_overheads = footprint + footprint / 16;
    let largest = with_overheads
        .next_power_of_two()
        .max(SMALLEST_DEFAULT_FLASH);
    let sizes = (0..5).rev().map(|halvings| largest >> halvings);
    sizes
        .filter(|&size| size >= SMALLEST_DEFAULT_FLASH)
        .collect()
}

/// A replay really holds its DRAM, its index, and the metadata that is on its flash.
fn affordable_jobs(setups: &[CacheSetup], memory: Option<u64>) -> NonZeroUsize {
    let need = |setup: &CacheSetup| setup.dram_bytes.saturating_add(setup.flash_bytes / 32);
    let most = setups.iter().map(need).max().unwrap_or(0).max(1);
    let fitting = memory.map_or(usize::MAX, |memory| (memory / most) as usize);
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    NonZeroUsize::new(fitting.min(cores)).unwrap_or(NonZeroUsize::MIN)
}
