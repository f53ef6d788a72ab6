//! Measures a load once the cache is full and its dirty data neither grows nor shrinks.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use hotplate_cache::VolumeStatus;
use tempfile::TempDir;

use super::latency_log::Completed;
use crate::process::{CpuTicks, command};
use crate::servers::{Hotplate, ModelledDisk};

/// For filling the cache, and again for reaching a steady state.
const PATIENCE: Duration = Duration::from_secs(120);
/// After the disk has slowed down, before anything counts.
const SETTLING: Duration = Duration::from_secs(1);
/// How much dirty data may change, as a share of what is destaged meanwhile.
const MAX_DRIFT: f64 = 0.2;
/// Of the cache or the data set. The rest is metadata, free chunks and dead slots.
const MIN_FILL: f64 = 0.7;

pub struct Load<'a> {
    /// An NBD export.
    pub url: &'a str,
    /// fio's flags, separated by spaces.
    pub job: &'a str,
    pub data_bytes: u64,
    pub seconds: u64,
    pub disk: &'a ModelledDisk,
    /// Zero if nothing is cached.
    pub cache_bytes: u64,
    /// The server, if it can be asked about its cache.
    pub hotplate: Option<&'a Hotplate<'a>>,
}

pub struct Run {
    pub served: Completed,
    /// The most CPU time that a hypervisor withheld in any of the seconds, in percent.
    pub stolen: u64,
    /// At the start and at the end.
    cache: Option<[VolumeStatus; 2]>,
}

impl Run {
    pub const CACHE_HEADING: &str = "  read hits  dirty MiB  destaged MiB";

    /// The evidence of a steady state, to go under `CACHE_HEADING`.
    pub fn cache_columns(&self) -> String {
        let Some([first, last]) = &self.cache else {
            return String::new();
        };
        let hits = (last.read_hits - first.read_hits) as f64;
        let hits = hits * 100.0 / (hits + (last.read_misses - first.read_misses) as f64);
        let dirty = format!("{}>{}", first.dirty_bytes >> 20, last.dirty_bytes >> 20);
        let destaged = (last.destaged_bytes - first.destaged_bytes) >> 20;
        format!("{hits:>10.1}%{dirty:>11}{destaged:>14}")
    }
}

impl Load<'_> {
    /// One fio runs throughout, so that the hot blocks stay the same.
    pub fn measure(&self) -> Result<Run> {
        let mut fio = Fio::start(self)?;
        self.fill_cache(&mut fio)?;
        sleep(SETTLING);

        let (started, epoch) = (Instant::now(), SystemTime::UNIX_EPOCH.elapsed()?);
        let (mut statuses, mut ticks) = (Vec::new(), Vec::new());
        for second in 0..PATIENCE.as_secs() + self.seconds {
            sleep(Duration::from_secs(second).saturating_sub(started.elapsed()));
            fio.check()?;
            ticks.push(CpuTicks::read()?);
            statuses.push(self.status()?);
            let Some(first) = second.checked_sub(self.seconds) else {
                continue;
            };
            let [before, after] = [first, second].map(|index| statuses[index as usize].clone());
            let cache = before.zip(after).map(<[_; 2]>::from);
            let room = self.cache_bytes.min(self.data_bytes);
            if cache.as_ref().is_none_or(|ends| is_steady(ends, room)) {
                let millis = |second| epoch.as_millis() as u64 + second * 1000;
                let served = Completed::during(&fio.stop()?, millis(first)..millis(second))?;
                let seconds = ticks[first as usize..].windows(2);
                let stolen = seconds
                    .map(|ends| ends[1].stolen_since(&ends[0]))
                    .max()
                    .unwrap_or(0);
                return Ok(Run {
                    served,
                    stolen,
                    cache,
                });
            }
        }
        let mebibytes = |status: &VolumeStatus| {
            [status.cached_bytes, status.dirty_bytes].map(|bytes| bytes >> 20)
        };
        let seen: Vec<_> = statuses.iter().flatten().map(mebibytes).collect();
        bail!("there was no steady state; MiB cached and dirty, each second: {seen:?}")
    }

    /// With the disk answering at once, until the misses or the writes have gone through all of
    /// the cache.
    fn fill_cache(&self, fio: &mut Fio) -> Result<()> {
        self.disk.set_instant(true);
        let (started, before) = (Instant::now(), self.disk.counters());
        loop {
            let now = self.disk.counters();
            let read = now.read_bytes - before.read_bytes;
            let written = now.written_bytes - before.written_bytes;
            if read > self.cache_bytes || written > 2 * self.cache_bytes {
                self.disk.set_instant(false);
                return Ok(());
            }
            ensure!(started.elapsed() < PATIENCE, "the cache did not fill");
            fio.check()?;
            sleep(Duration::from_millis(20));
        }
    }

    fn status(&self) -> Result<Option<VolumeStatus>> {
        let ask = |server: &Hotplate| {
            let volume = server.status()?["volumes"][0].take();
            Ok(serde_json::from_value(volume)?)
        };
        self.hotplate.map(ask).transpose()
    }
}

/// It knows nothing of speed, so it cannot favour a fast stretch.
fn is_steady([first, last]: &[VolumeStatus; 2], room: u64) -> bool {
    let is_full = first.cached_bytes as f64 >= room as f64 * MIN_FILL;
    let destaged = (last.destaged_bytes - first.destaged_bytes) as f64;
    let drift = last.dirty_bytes.abs_diff(first.dirty_bytes) as f64;
    let writes_back = first.mode == hotplate_cache::Mode::WriteBack;
    is_full && (!writes_back || drift < destaged * MAX_DRIFT)
}

/// Runs until it is told to stop, and logs every request.
struct Fio {
    child: Child,
    folder: TempDir,
}

impl Fio {
    fn start(load: &Load) -> Result<Self> {
        let folder = TempDir::new()?;
        let said = File::create(folder.path().join("said"))?;
        let flags = format!(
            "--trigger-file=stop --name=bench --thread --ioengine=nbd --uri={} --size={} \
             --time_based --runtime=1h --norandommap --randrepeat=0 --write_lat_log=bench \
             --log_unix_epoch=1 --log_entries=1000000 --disable_slat=1 --disable_clat=1 {}",
            load.url, load.data_bytes, load.job
        );
        let mut fio = command("fio");
        fio.args(flags.split_whitespace()).current_dir(&folder);
        let child = fio.stdout(Stdio::null()).stderr(said).spawn();
        let child = child.context("cannot run fio")?;
        Ok(Self { child, folder })
    }

    fn said(&self) -> String {
        fs::read_to_string(self.folder.path().join("said")).unwrap_or_default()
    }

    fn check(&mut self) -> Result<()> {
        let ended = self.child.try_wait()?;
        ensure!(ended.is_none(), "fio ended early:\n{}", self.said());
        Ok(())
    }

    /// Returns the log.
    fn stop(&mut self) -> Result<String> {
        File::create(self.folder.path().join("stop"))?;
        ensure!(self.child.wait()?.success(), "fio failed:\n{}", self.said());
        fs::read_to_string(self.folder.path().join("bench_lat.1.log")).context("fio left no log")
    }
}

impl Drop for Fio {
    fn drop(&mut self) {
        let _already_ended = self.child.kill();
        let _ = self.child.wait();
    }
}

#[cfg(test)]
mod tests {
    use hotplate_cache::Mode;

    use super::*;

    #[test]
    fn a_cache_that_is_filling_or_only_absorbs_writes_is_not_steady() {
        let steady = |mode, cached_bytes, [dirty_before, dirty_after]: [u64; 2], destaged: u64| {
            let status = |dirty_bytes, destaged_bytes| VolumeStatus {
                mode,
                cached_bytes,
                dirty_bytes,
                destaged_bytes,
                ..VolumeStatus::default()
            };
            let ends = [status(dirty_before, 7), status(dirty_after, 7 + destaged)];
            is_steady(&ends, 1000)
        };
        assert!(steady(Mode::WriteBack, 900, [500, 510], 100));
        assert!(!steady(Mode::WriteBack, 600, [500, 510], 100));
        assert!(!steady(Mode::WriteBack, 900, [500, 530], 100));
        assert!(!steady(Mode::WriteBack, 900, [500, 470], 100));
        assert!(!steady(Mode::WriteBack, 900, [500, 500], 0));
        assert!(steady(Mode::WriteThrough, 900, [0, 0], 0));
        assert!(!steady(Mode::WriteThrough, 600, [0, 0], 0));
    }
}
