//! One file and one subcommand for each experiment.

mod ceph_take_over;
mod ceph_tiering;
mod idle_volumes;
mod index_memory;
mod iscsi_reads;
mod mirror;
mod nbd_dram;
mod policies;
mod priorities;
mod sim_accuracy;
mod sim_speed;
mod sim_traces;
mod soak;
mod tenants;
mod write_back;

use anyhow::Result;
use clap::Subcommand;

use crate::Bench;

/// The data set of the experiments that stay in DRAM, and a server with room for it.
const IN_DRAM_BYTES: u64 = 128 << 20;
const IN_DRAM_FLAGS: &str = "--flash flash --flash-size 512M --dram 256M";

#[derive(Subcommand)]
pub enum Experiment {
    /// How long a waiting gateway takes to replace a killed one, on a local Ceph
    CephTakeOver,
    /// HOSD's experiment: uniform random load beside Ceph's cache tiering and plain RBD
    CephTiering(ceph_tiering::Settings),
    /// A busy volume beside 1,000 idle ones, and what each of those costs
    IdleVolumes,
    /// Memory for each cached block, and the speed of a restart, with 10 million blocks
    IndexMemory(index_memory::Settings),
    /// How priorities divide the cache: PARP's experiments, and a scanning neighbour
    Priorities(priorities::Settings),
    /// Verified load for half an hour among clients that misbehave: memory and descriptors
    Soak(soak::Settings),
    /// iSCSI 4 KiB random reads from DRAM, beside tgt on a file in the page cache
    IscsiReads(iscsi_reads::Settings),
    /// Durable 4 KiB random writes with each kind of mirror, beside none
    MirroredWrites(mirror::WriteSettings),
    /// NBD 4 KiB random reads or writes in DRAM, beside nbdkit and qemu-nbd
    NbdDram(nbd_dram::Settings),
    /// What `sim` predicts for traces, beside what the running server does
    SimAccuracy(sim_accuracy::Settings),
    /// Requests a second that `sim` replays
    SimSpeed(sim_speed::Settings),
    /// Misses, modelled latency and flash wear of every policy, on a folder of traces
    Policies(policies::Options),
    /// The time from a primary's death until its standby's copy serves
    TakeOver(mirror::TakeOverSettings),
    /// Flushed 4 KiB random writes on a modelled array: write-back beside write-through
    WriteBack(write_back::Settings),
}

impl Experiment {
    pub fn run(&self, bench: &Bench) -> Result<()> {
        match self {
            Self::CephTakeOver => ceph_take_over::run(bench),
            Self::CephTiering(settings) => ceph_tiering::run(bench, settings),
            Self::Soak(settings) => soak::run(bench, settings),
            Self::IdleVolumes => idle_volumes::run(bench),
            Self::IndexMemory(settings) => index_memory::run(bench, settings),
            Self::Priorities(settings) => priorities::run(settings),
            Self::IscsiReads(settings) => iscsi_reads::run(bench, settings),
            Self::MirroredWrites(settings) => mirror::writes(bench, settings),
            Self::NbdDram(settings) => nbd_dram::run(bench, settings),
            Self::SimAccuracy(settings) => sim_accuracy::run(bench, settings),
            Self::SimSpeed(settings) => sim_speed::run(bench, settings),
            Self::Policies(options) => policies::run(options),
            Self::TakeOver(settings) => mirror::take_over(bench, settings),
            Self::WriteBack(settings) => write_back::run(bench, settings),
        }
    }
}
