//! How long a simulated disk takes over a request.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::Operation;

/// The most timer lateness that is made up for. More than that is a stall of the machine.
const MAX_LATENESS: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, PartialEq)]
pub enum Timing {
    /// Requests complete in their first poll.
    Instant,
    Ssd(Ssd),
    Disks(DiskArray),
    /// Seeded delays, mostly far below `max`. A request takes effect at any moment of its delay.
    Random {
        max: Duration,
    },
}

/// Transfers queue for one link; the latency after them overlaps freely.
#[derive(Clone, Debug, PartialEq)]
pub struct Ssd {
    pub read_latency: Duration,
    pub write_latency: Duration,
    pub flush_latency: Duration,
    pub read_bytes_per_second: u64,
    pub write_bytes_per_second: u64,
}

impl Default for Ssd {
    /// A modest NVMe drive.
    fn default() -> Self {
        Self {
            read_latency: Duration::from_micros(90),
            write_latency: Duration::from_micros(30),
            flush_latency: Duration::from_micros(200),
            read_bytes_per_second: 2_000_000_000,
            write_bytes_per_second: 1_000_000_000,
        }
    }
}

/// Striped hard disks. Each serves its requests in order of arrival and hides no write behind a
/// cache, so a flush costs nothing. Zeroing is as quick as a request without data.
#[derive(Clone, Debug, PartialEq)]
pub struct DiskArray {
    pub spindles: u32,
    pub stripe_bytes: u64,
    /// To the next track. Seek time grows from here with the square root of the distance.
    pub shortest_seek: Duration,
    pub longest_seek: Duration,
    /// A whole turn. A seek is followed by half of one.
    pub rotation: Duration,
    /// Of one spindle.
    pub bytes_per_second: u64,
    /// Of the controller and the link, for every request. It overlaps freely.
    pub overhead: Duration,
}

impl DiskArray {
    /// Disks of 7,200 rpm, each good for about 80 random requests or 150 MB a second.
    pub fn new(spindles: u32) -> Self {
        Self {
            spindles,
            stripe_bytes: 256 << 10,
            shortest_seek: Duration::from_micros(800),
            longest_seek: Duration::from_millis(15),
            rotation: Duration::from_micros(8333),
            bytes_per_second: 150_000_000,
            overhead: Duration::from_micros(100),
        }
    }

    fn positioning(&self, from: u64, to: u64, device_size: u64) -> Duration {
        if from == to {
            return Duration::ZERO;
        }
        let stroke = (device_size / u64::from(self.spindles)).max(1);
        let share = (from.abs_diff(to) as f64 / stroke as f64).min(1.0);
        let span = self.longest_seek.saturating_sub(self.shortest_seek);
        let travel = Duration::from_nanos((span.as_nanos() as f64 * share.sqrt()) as u64);
        let seek = self.shortest_seek + travel + self.rotation / 2;
        match to.checked_sub(from) {
            // A short gap ahead passes under the head sooner than that.
            Some(gap) => seek.min(transfer(gap, self.bytes_per_second)),
            None => seek,
        }
    }
}

fn transfer(bytes: u64, bytes_per_second: u64) -> Duration {
    Duration::from_nanos((bytes as f64 * 1e9 / bytes_per_second as f64) as u64)
}

/// A spindle, or an SSD's link.
#[derive(Clone, Copy, Default)]
struct Queue {
    free_at: Duration,
    head: u64,
}

/// When a request takes effect, and when it completes.
pub(super) struct Schedule {
    pub effect: Duration,
    pub done: Duration,
}

pub(super) struct Scheduler {
    timing: Timing,
    queues: Vec<Queue>,
    rng: Rng,
    /// How much later than planned the latest request returned. Its successor is backdated by as
    /// much, so a coarse real timer adds jitter but does not lower the rate.
    lateness: Duration,
}

impl Scheduler {
    pub fn new(timing: Timing, seed: u64) -> Self {
        let queues = match &timing {
            Timing::Disks(array) => array.spindles as usize,
            _ => 1,
        };
        assert!(queues > 0, "a disk array needs a spindle");
        Self {
            timing,
            queues: vec![Queue::default(); queues],
            rng: Rng::with_seed(seed),
            lateness: Duration::ZERO,
        }
    }

    pub fn returned(&mut self, late_by: Duration) {
        self.lateness = late_by.min(MAX_LATENESS);
    }

    pub fn plan(
        &mut self,
        now: Duration,
        operation: Operation,
        bytes: &Range<u64>,
        device_size: u64,
    ) -> Schedule {
        let now = now.saturating_sub(self.lateness);
        let done = match (&self.timing, operation) {
            (Timing::Instant, _) => now,
            (Timing::Random { max }, _) => {
                let limit = max.as_nanos() as u64 >> self.rng.u32(..8);
                let delay = self.rng.u64(1..=limit.max(1));
                return Schedule {
                    effect: now + Duration::from_nanos(self.rng.u64(..=delay)),
                    done: now + Duration::from_nanos(delay),
                };
            }
            (Timing::Ssd(ssd), _) => {
                let len = bytes.end - bytes.start;
                let (busy, latency) = match operation {
                    Operation::Read => (transfer(len, ssd.read_bytes_per_second), ssd.read_latency),
                    Operation::Write => {
                        (transfer(len, ssd.write_bytes_per_second), ssd.write_latency)
                    }
                    Operation::Zero => (Duration::ZERO, ssd.write_latency),
                    Operation::Flush => (Duration::ZERO, ssd.flush_latency),
                };
                let link = &mut self.queues[0];
                link.free_at = link.free_at.max(now) + busy;
                link.free_at + latency
            }
            (Timing::Disks(array), Operation::Zero | Operation::Flush) => now + array.overhead,
            (Timing::Disks(array), _) => {
                let (stripe, spindles) = (array.stripe_bytes, u64::from(array.spindles));
                let (mut at, mut done) = (bytes.start, now);
                while at < bytes.end {
                    let len = (stripe - at % stripe).min(bytes.end - at);
                    let spindle = &mut self.queues[(at / stripe % spindles) as usize];
                    let place = at / stripe / spindles * stripe + at % stripe;
                    spindle.free_at = spindle.free_at.max(now)
                        + array.positioning(spindle.head, place, device_size)
                        + transfer(len, array.bytes_per_second);
                    spindle.head = place + len;
                    done = done.max(spindle.free_at);
                    at += len;
                }
                done + array.overhead
            }
        };
        Schedule { effect: done, done }
    }
}
