//! Several readers on one simulated cache, each with its own part of one modelled array.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use futures::future::{select, try_join_all};
use hotplate_cache::{Cache, CacheOptions, Volume, VolumeSpec};
use hotplate_device::{
    Buf, Device, DeviceInfo, DiskArray, IoFuture, Media, Simulation, Ssd, Timing, Zeroing,
};
use hotplate_policy::PolicyName;

const SAMPLES: u32 = 100;

pub struct Tenant {
    pub priority: u8,
    pub bytes: u64,
    pub depth: usize,
    /// Endless reads: the pause before each, its offset and its length.
    pub requests: Box<dyn Iterator<Item = (Duration, u64, usize)>>,
}

pub struct Trial {
    pub policy: PolicyName,
    pub dram: u64,
    pub flash: u64,
    /// The first half warms the cache, and the second is measured.
    pub duration: Duration,
    pub bypass: bool,
    /// Puts all tenants in one volume, so that the cache cannot tell them apart.
    pub shared: bool,
}

/// Hits and cached bytes are those of the tenant's volume.
pub struct Outcome {
    pub per_second: f64,
    pub hit_ratio: f64,
    pub cached: Vec<u64>,
}

impl Outcome {
    pub fn mean_cached(&self) -> f64 {
        self.cached.iter().sum::<u64>() as f64 / self.cached.len() as f64
    }
}

impl Trial {
    pub fn run(&self, tenants: Vec<Tenant>) -> Result<Vec<Outcome>> {
        let simulation = Simulation::new(1);
        let runtime = simulation.runtime();
        let starts: Vec<u64> = (0..=tenants.len())
            .map(|n| tenants[..n].iter().map(|tenant| tenant.bytes).sum())
            .collect();
        let array = Media::new("array", starts[tenants.len()])
            .open(runtime.clone(), Timing::Disks(DiskArray::new(6)));
        let flash =
            Media::new("flash", self.flash).open(runtime.clone(), Timing::Ssd(Ssd::default()));
        let specs = if self.shared {
            vec![self.spec("all", array, 4)?]
        } else {
            let part = |(n, tenant): (usize, &Tenant)| {
                let part = Part {
                    whole: array.clone(),
                    start: starts[n],
                    size: tenant.bytes,
                };
                self.spec(&format!("v{n}"), Arc::new(part), tenant.priority)
            };
            tenants
                .iter()
                .enumerate()
                .map(part)
                .collect::<Result<_>>()?
        };
        let (_cache, volumes) = simulation.block_on(Cache::open(
            runtime.clone(),
            CacheOptions::new([flash as _], self.dram),
            specs,
        ))?;
        let volumes: Vec<Volume> = volumes.into_iter().cycle().take(tenants.len()).collect();
        let done = vec![Cell::new(0u64); tenants.len()];
        let tenants: Vec<_> = tenants.into_iter().map(RefCell::new).collect();

        let reader = async |n: usize| -> Result<()> {
            let client = volumes[n].client("bench");
            loop {
                let Some((pause, offset, len)) = tenants[n].borrow_mut().requests.next() else {
                    return Ok(());
                };
                // The network's share of a request.
                runtime.sleep(pause + Duration::from_micros(25)).await;
                client
                    .read(offset + if self.shared { starts[n] } else { 0 }, len)
                    .await?;
                done[n].update(|done| done + 1);
            }
        };
        let depths: Vec<usize> = tenants.iter().map(|tenant| tenant.borrow().depth).collect();
        let readers = try_join_all(
            (0..tenants.len())
                .flat_map(|n| vec![n; depths[n]])
                .map(&reader),
        );
        let observer = async {
            runtime.sleep(self.duration / 2).await;
            let before: Vec<_> = volumes
                .iter()
                .zip(&done)
                .map(|(volume, done)| (volume.status(), done.get()))
                .collect();
            let mut cached = vec![Vec::new(); volumes.len()];
            for _ in 0..SAMPLES {
                runtime.sleep(self.duration / 2 / SAMPLES).await;
                cached
                    .iter_mut()
                    .zip(&volumes)
                    .for_each(|(cached, volume)| cached.push(volume.status().cached_bytes));
            }
            let outcome = |(n, cached): (usize, Vec<u64>)| {
                let ((then, done_then), now) = (&before[n], volumes[n].status());
                let (hits, misses) = (
                    now.read_hits - then.read_hits,
                    now.read_misses - then.read_misses,
                );
                let per_second =
                    (done[n].get() - done_then) as f64 / (self.duration / 2).as_secs_f64();
                Outcome {
                    per_second,
                    hit_ratio: hits as f64 / (hits + misses) as f64,
                    cached,
                }
            };
            cached.into_iter().enumerate().map(outcome).collect()
        };
        match simulation.block_on(select(std::pin::pin!(observer), readers)) {
            futures::future::Either::Left((outcomes, _)) => Ok(outcomes),
            futures::future::Either::Right((ended, _)) => Err(ended
                .err()
                .unwrap_or_else(|| anyhow::anyhow!("the requests ran out"))),
        }
    }

    fn spec(&self, name: &str, origin: Arc<dyn Device>, priority: u8) -> Result<VolumeSpec> {
        let mut spec = VolumeSpec::new(name, origin);
        (spec.settings.priority, spec.settings.policy.policy) = (priority, self.policy);
        if !self.bypass {
            spec.settings.policy.set("sequential_cutoff", "off")?;
        }
        Ok(spec)
    }
}

/// A partition of a device.
struct Part {
    whole: Arc<dyn Device>,
    start: u64,
    size: u64,
}

impl Device for Part {
    fn info(&self) -> DeviceInfo {
        DeviceInfo {
            identity: format!("part at {}", self.start),
            size: self.size,
            ..self.whole.info()
        }
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        self.whole.read(self.start + offset, bufs)
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        self.whole.write(self.start + offset, data)
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        self.whole.zero(self.start + offset, len, how)
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        self.whole.flush()
    }
}
