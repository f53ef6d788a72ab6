//! One replay: simulated devices, the engine on them, and a client that follows the trace.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use futures::stream::{FuturesUnordered, StreamExt};
use hotplate_cache::{Cache, CacheOptions, VolumeSettings, VolumeSpec};
use hotplate_device::{Device, DiskArray, Media, Runtime, Simulation, Ssd, Timing};
use hotplate_export::WriteCache;
use hotplate_policy::Size;

use crate::run::Latencies;
use crate::target::{Bare, Target};
use crate::{Error, Kind, Progress, Request, Run, Trace};

/// What the network and the protocol add to every request, with or without a cache.
const ROUND_TRIP: Duration = Duration::from_micros(25);
const LINK_BYTES_PER_NANOSECOND: u64 = 2;
const PROGRESS_STEP: u64 = 4096;

/// The devices and the client, which all runs of a comparison share.
#[derive(Clone, Debug)]
pub struct Rig {
    pub origin: Timing,
    pub flash: Timing,
    /// `None`: just large enough for the trace.
    pub origin_bytes: Option<u64>,
    /// The most requests in flight.
    pub depth: NonZeroUsize,
    /// Whether requests are at least as far apart as in the trace.
    pub keep_pauses: bool,
    /// For the run with no cache. The others have their own.
    pub bare_write_cache: WriteCache,
}

impl Default for Rig {
    fn default() -> Self {
        Self {
            origin: Timing::Disks(DiskArray::new(6)),
            flash: Timing::Ssd(Ssd::default()),
            origin_bytes: None,
            depth: NonZeroUsize::MIN,
            keep_pauses: true,
            bare_write_cache: WriteCache::default(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct CacheSetup {
    pub dram_bytes: u64,
    /// The whole device. Zero caches in DRAM alone.
    pub flash_bytes: u64,
    pub block_size: Option<u32>,
    pub settings: VolumeSettings,
    /// Memory that the run may use.
    pub memory_limit: Option<u64>,
}

impl CacheSetup {
    /// With the server's defaults for the rest.
    pub fn new(dram_bytes: u64, flash_bytes: u64) -> Self {
        Self {
            dram_bytes,
            flash_bytes,
            block_size: None,
            settings: VolumeSettings::default(),
            memory_limit: None,
        }
    }
}

/// Replays `trace` through a cold cache, or with `None` against the bare origin.
/// The same arguments always give the same figures. `progress` counts requests.
pub fn replay(
    trace: &Trace,
    rig: &Rig,
    cache: Option<&CacheSetup>,
    progress: Progress,
) -> Result<Run, Error> {
    let needed = trace.summary().volume_bytes;
    let origin_bytes = rig.origin_bytes.unwrap_or(needed);
    if origin_bytes < needed {
        let (given, needed) = (Size(origin_bytes), Size(needed));
        return Err(Error::Invalid(format!(
            "an origin of {given} is too small: the trace needs {needed}; raise --origin-size, or \
             leave it out"
        )));
    }
    let simulation = Simulation::new(0);
    let origin = Media::new("the simulated origin", origin_bytes);
    let device = origin.open(simulation.runtime(), rig.origin.clone());
    let player = Player {
        simulation: &simulation,
        runtime: simulation.runtime(),
        trace,
        rig,
        progress,
    };
    let run = match cache {
        Some(setup) => simulation.block_on(player.with_cache(device, setup))?,
        None => Run {
            policy: "none".to_owned(),
            read_miss_ratio: trace.summary().reads.min(1) as f64,
            ..simulation
                .block_on(player.play(&Target::Origin(Bare::new(device, rig.bare_write_cache))))?
        },
    };
    let traffic = origin.counters();
    Ok(Run {
        origin_read_bytes: traffic.read_bytes,
        origin_written_bytes: traffic.written_bytes,
        origin_requests: traffic.reads + traffic.writes + traffic.zeroings,
        ..run
    })
}

struct Player<'a> {
    simulation: &'a Simulation,
    runtime: Arc<dyn Runtime>,
    trace: &'a Trace,
    rig: &'a Rig,
    progress: Progress<'a>,
}

impl Player<'_> {
    async fn with_cache(&self, origin: Arc<dyn Device>, setup: &CacheSetup) -> Result<Run, Error> {
        let flash = Media::new(
            &format!("of {}", Size(setup.flash_bytes)),
            setup.flash_bytes,
        );
        let open = || flash.open(self.runtime.clone(), self.rig.flash.clone()) as Arc<dyn Device>;
        let mut options = CacheOptions::new((setup.flash_bytes > 0).then(open), setup.dram_bytes);
        options.block_size = setup.block_size;
        options.memory_limit = setup.memory_limit;
        let mut spec = VolumeSpec::new("disk0", origin);
        spec.settings = setup.settings.clone();
        let (cache, volumes) = Cache::open(self.runtime.clone(), options, vec![spec]).await?;
        let volume = &volumes[0];

        let run = self.play(&Target::Cache(volume.client("trace"))).await?;
        let (final_dirty_bytes, ended) = (volume.status().dirty_bytes, self.runtime.now());
        // Or a policy could look good by leaving its writes undone.
        volume.drain().await?;
        let (status, traffic) = (volume.status(), flash.counters());
        let touched = status.read_hits + status.read_misses;
        let run = Run {
            policy: setup.settings.policy.policy.to_string(),
            dram_bytes: setup.dram_bytes,
            flash_bytes: setup.flash_bytes,
            read_miss_ratio: status.read_misses as f64 / touched.max(1) as f64,
            dram_read_hits: status.dram_read_hits,
            flash_read_hits: status.flash_read_hits,
            read_misses: status.read_misses,
            flash_read_bytes: traffic.read_bytes,
            flash_written_bytes: traffic.written_bytes,
            flash_rewritten_bytes: cache.status().flash_rewritten_bytes,
            bypassed_bytes: status.bypassed_bytes,
            prefetched_bytes: status.prefetched_bytes,
            prefetch_used_bytes: status.prefetch_used_bytes,
            final_dirty_bytes,
            drain_seconds: (self.runtime.now() - ended).as_secs_f64(),
            ..run
        };
        Ok(run)
    }

    /// A request that has to wait for a free place delays the rest of the trace by as much.
    async fn play(&self, target: &Target) -> Result<Run, Error> {
        let (started, mut latencies) = (self.runtime.now(), Latencies::new());
        match self.rig.depth.get() {
            1 => self.one_at_a_time(target, &mut latencies).await?,
            depth => self.overlapped(target, depth, &mut latencies).await?,
        }
        (self.progress)(self.trace.summary().requests % PROGRESS_STEP);
        Ok(Run {
            duration_seconds: (self.runtime.now() - started).as_secs_f64(),
            ..latencies.into_run()
        })
    }

    /// Each request, with the least time between the sending of the one before and its own.
    fn requests(&self) -> impl Iterator<Item = Result<(Request, Duration), Error>> {
        let mut previous = Duration::ZERO;
        let numbered = self.trace.requests().zip(1u64..);
        numbered.map(move |(request, number)| {
            let request = request?;
            if number % PROGRESS_STEP == 0 {
                (self.progress)(PROGRESS_STEP);
            }
            let gap = request.time.saturating_sub(previous);
            previous = request.time;
            Ok((request, gap * u32::from(self.rig.keep_pauses)))
        })
    }

    /// The same as `overlapped` at a depth of 1, with far fewer timers and allocations.
    async fn one_at_a_time(&self, target: &Target, latencies: &mut Latencies) -> Result<(), Error> {
        let (mut replies, simulation) = (Vec::new(), self.simulation);
        let (mut sent, mut answered) = (simulation.now(), simulation.now());
        for next in self.requests() {
            let (request, gap) = next?;
            sent = answered.max(sent + gap);
            simulation.pass_time(sent - simulation.now()).await;
            target.serve(request, &mut replies).await?;
            answered = simulation.now() + time_on_the_wire(&request);
            latencies.add((request.kind, answered - sent));
        }
        simulation.pass_time(answered - simulation.now()).await;
        Ok(())
    }

    async fn overlapped(
        &self,
        target: &Target,
        depth: usize,
        latencies: &mut Latencies,
    ) -> Result<(), Error> {
        let runtime = &*self.runtime;
        let (mut in_flight, mut sent) = (FuturesUnordered::new(), runtime.now());
        for next in self.requests() {
            let (request, gap) = next?;
            if in_flight.len() == depth
                && let Some(answer) = in_flight.next().await
            {
                latencies.add(answer?);
            }
            sent = runtime.now().max(sent + gap);
            while runtime.now() < sent {
                let pause = runtime.sleep(sent - runtime.now());
                match select(in_flight.next(), pause).await {
                    Either::Left((Some(answer), _)) => latencies.add(answer?),
                    Either::Left((None, pause)) => pause.await,
                    Either::Right(_) => {}
                }
            }
            in_flight.push(async move {
                target.serve(request, &mut Vec::new()).await?;
                runtime.sleep(time_on_the_wire(&request)).await;
                Ok::<_, Error>((request.kind, runtime.now() - sent))
            });
        }
        while let Some(answer) = in_flight.next().await {
            latencies.add(answer?);
        }
        Ok(())
    }
}

fn time_on_the_wire(request: &Request) -> Duration {
    match request.kind {
        Kind::Discard => ROUND_TRIP,
        _ => ROUND_TRIP + Duration::from_nanos(request.len / LINK_BYTES_PER_NANOSECOND),
    }
}
