//! The experiments, each a subcommand.

mod ceph_take_over;
mod ceph_tiering;
mod database;
mod hanging_origin;
mod hits;
mod idle_volumes;
mod index_memory;
mod mirror;
mod papers;
mod peers;
mod policies;
mod priorities;
mod several_ssds;
mod sim_accuracy;
mod sim_speed;
mod soak;

use anyhow::Result;
use clap::Subcommand;

use crate::bench::Bench;

#[derive(Subcommand)]
pub enum Experiment {
    /// How long a waiting gateway takes to replace a killed one, on a local Ceph
    CephTakeOver,
    /// HOSD's experiment: uniform random load beside Ceph's cache tiering and plain RBD
    CephTiering(ceph_tiering::Settings),
    /// pgbench on a cached modelled disk, beside the same on flash alone
    Database,
    /// Hits in DRAM on two threads beside one, with no client or network in the way
    Hits,
    /// Reads and durable writes on one, two and four modelled SSDs
    SeveralSsds,
    /// A volume's flushes while another's origin hangs under 1,000 requests
    HangingOrigin,
    /// A busy volume beside 1,000 idle ones, and what each of those costs
    IdleVolumes,
    /// Memory for each cached block, and the speed of a restart, with 10 million blocks
    IndexMemory(index_memory::Settings),
    /// How priorities divide the cache: PARP's experiments, and a scanning neighbour
    Priorities(priorities::Settings),
    /// Verified load for half an hour among clients that misbehave: memory and descriptors
    Soak(soak::Settings),
    /// Durable 4 KiB random writes with each kind of mirror, beside none
    MirroredWrites(mirror::WriteSettings),
    /// Speed beside tgt, nbdkit, qemu-nbd and the bare disk
    Peers(peers::Settings),
    /// What `sim` predicts for traces, beside what the running server does
    SimAccuracy(sim_accuracy::Settings),
    /// Requests a second that `sim` replays
    SimSpeed(sim_speed::Settings),
    /// Misses, modelled latency and flash wear of every policy, on a folder of traces
    Policies(policies::Options),
    /// The time from a primary's death until its standby's copy serves
    TakeOver(mirror::TakeOverSettings),
    /// The experiments of three papers: fusion-cache, array-cache and cvsl
    Papers,
    /// A skewed load by request size, beside no cache, DRAM alone and nbdkit's cache
    FusionCache(papers::fusion_cache::Settings),
    /// Write-back beside write-through, and how steady it is
    ArrayCache(papers::array_cache::Settings),
    /// Hot sets that come and go, beside dm-cache in a QEMU guest
    Cvsl(papers::cvsl::Settings),
}

impl Experiment {
    pub fn run(&self, bench: &Bench) -> Result<()> {
        match self {
            Self::CephTakeOver => ceph_take_over::run(bench),
            Self::CephTiering(settings) => ceph_tiering::run(bench, settings),
            Self::Soak(settings) => soak::run(bench, settings),
            Self::Database => database::run(bench),
            Self::Hits => hits::run(bench),
            Self::SeveralSsds => several_ssds::run(),
            Self::HangingOrigin => hanging_origin::run(bench),
            Self::IdleVolumes => idle_volumes::run(bench),
            Self::IndexMemory(settings) => index_memory::run(bench, settings),
            Self::Priorities(settings) => priorities::run(settings),
            Self::MirroredWrites(settings) => mirror::writes(bench, settings),
            Self::Peers(settings) => peers::run(bench, settings),
            Self::SimAccuracy(settings) => sim_accuracy::run(bench, settings),
            Self::SimSpeed(settings) => sim_speed::run(bench, settings),
            Self::Policies(options) => policies::run(options),
            Self::TakeOver(settings) => mirror::take_over(bench, settings),
            Self::Papers => papers::run(bench),
            Self::FusionCache(settings) => papers::fusion_cache::run(bench, settings),
            Self::ArrayCache(settings) => papers::array_cache::run(bench, settings),
            Self::Cvsl(settings) => papers::cvsl::run(bench, settings),
        }
    }
}
