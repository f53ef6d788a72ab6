//! The loads that several cases share.

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::clients::Load;
use crate::comparison::{Contender, Sample, Verdict, alternate};
use crate::servers::Hotplate;

pub(crate) const RANDOM_READS: &str = "--rw=randread --bs=4k --iodepth=32 --randrepeat=0";

pub(crate) const RANDOM_WRITES: &str = "--rw=randwrite --bs=4k --iodepth=32 --randrepeat=0";

/// qemu-img cannot draw addresses, but a stride of a prime number of blocks scatters them as well.
pub(crate) const SCATTERED_WRITES: &str = "-w --pattern=165 -s 4096 -S 32436224 -d 32";

/// The first contender against the fastest of the others.
pub(crate) fn race(bench: &Bench, work: &str, contenders: &[Contender]) -> Result<Verdict> {
    let rows = alternate(bench, work, contenders)?;
    Ok(Verdict::against_fastest(work, &rows))
}

/// Measures `client`, and fails unless `counter` has at least `share` of the blocks that it read.
pub(crate) fn measure_reads(
    server: &Hotplate,
    (counter, share): (&str, f64),
    client: impl FnOnce() -> Result<Load>,
) -> Result<Sample> {
    let counts = || {
        let all = server.counter("read_hits")? + server.counter("read_misses")?;
        anyhow::Ok((server.counter(counter)?, all))
    };
    let before = counts()?;
    let sample = Sample::measure(&server.process, client)?;
    let after = counts()?;
    let (wanted, all) = (after.0 - before.0, after.1 - before.1);
    ensure!(
        wanted as f64 >= all as f64 * share,
        "only {wanted} of {all} blocks were {counter}"
    );
    Ok(sample)
}

pub(crate) const ALL_FROM_DRAM: (&str, f64) = ("dram_read_hits", 1.0);

pub(crate) const NEARLY_ALL_FROM_FLASH: (&str, f64) = ("flash_read_hits", 0.97);
