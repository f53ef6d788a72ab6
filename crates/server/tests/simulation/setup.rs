//! What one history is run on, drawn from its seed.

use std::time::Duration;

use fastrand::Rng;
use hotplate_server::standby::Acknowledge;

pub const VOLUMES: usize = 3;
pub const SECTOR: usize = 512;
pub const SECTORS: u64 = 192;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    /// Each bay is in a machine of its own.
    Standby(Acknowledge),
    /// Both bays are in the first machine.
    SecondSsd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OriginKind {
    /// It carries a witness, and its lock binds both machines.
    Image,
    /// It carries a witness, but its lock binds one machine.
    NetworkFile,
    /// It carries no witness, and its lock binds one machine.
    Disk,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub layout: Layout,
    pub origins: [OriginKind; VOLUMES],
    pub flash_bytes: u64,
    pub chunk_bytes: u32,
    pub dram: &'static str,
    pub on_mirror_loss: &'static str,
    pub max_dirty_age: &'static str,
    /// Whether the first machine's configuration would make a missing origin.
    pub has_origin_size: bool,
    pub flash_delay: Duration,
    /// The SSDs in this bay take four times as long, so that a standby there falls behind.
    pub slow_bay: Option<usize>,
    pub origin_delay: Duration,
}

impl Setup {
    pub fn draw(rng: &mut Rng) -> Self {
        use Acknowledge::{Memory, Persisted};
        use OriginKind::{Disk, Image, NetworkFile};
        let standby = Layout::Standby;
        let layouts = [
            standby(Persisted),
            standby(Persisted),
            standby(Memory),
            Layout::SecondSsd,
        ];
        let origins = [
            [Image; VOLUMES],
            [Image, NetworkFile, Image],
            [Disk; VOLUMES],
            [Image, Disk, NetworkFile],
        ];
        let (flash_bytes, chunk_bytes) = match rng.u8(..25) {
            0 => (1 << 30, 512 << 10),
            _ => (pick(rng, &[576 << 10, 1 << 20]), 16 << 10),
        };
        Self {
            layout: pick(rng, &layouts),
            origins: pick(rng, &origins),
            flash_bytes,
            chunk_bytes,
            dram: if flash_bytes > 1 << 20 {
                "8M"
            } else {
                pick(rng, &["256K", "1M"])
            },
            on_mirror_loss: pick(rng, &["write-through", "unmirrored"]),
            max_dirty_age: pick(rng, &["5s", "30m", "30m", "30m"]),
            has_origin_size: rng.u8(..4) == 0,
            flash_delay: Duration::from_micros(pick(rng, &[20, 300, 5000])),
            slow_bay: pick(rng, &[None, Some(0), Some(1), Some(1)]),
            origin_delay: Duration::from_micros(pick(rng, &[100, 2000, 30_000])),
        }
    }

    pub fn host_of(&self, bay: usize) -> usize {
        match self.layout {
            Layout::Standby(_) => bay,
            Layout::SecondSsd => 0,
        }
    }

    pub fn has_real_journal(&self) -> bool {
        self.flash_bytes > 1 << 20
    }

    /// Whether one server can always learn what the other has done.
    pub fn is_all_recorded(&self) -> bool {
        self.layout == Layout::SecondSsd || self.has_witnesses()
    }

    pub fn has_witnesses(&self) -> bool {
        !self.origins.contains(&OriginKind::Disk)
    }

    /// What a server on the other bay calls this one.
    pub fn mirror_name(&self, bay: usize) -> String {
        match self.layout {
            Layout::Standby(_) => format!("nbds://machine{bay}:10810?tls-certificates=/pki"),
            Layout::SecondSsd => flash_name(bay),
        }
    }
}

pub fn flash_name(bay: usize) -> String {
    format!("/dev/ssd{bay}")
}

pub fn origin_name(volume: usize) -> String {
    format!("/pool/origin{volume}")
}

pub fn volume_name(volume: usize) -> String {
    format!("v{volume}")
}

/// The bay, origin or volume that any of these names stands for.
pub fn number_in(name: &str) -> usize {
    let digit = name.chars().find_map(|c| c.to_digit(10));
    digit.unwrap_or_else(|| panic!("`{name}` names nothing here")) as usize
}

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}
