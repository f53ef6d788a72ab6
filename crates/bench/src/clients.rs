//! The outside programs that make the load.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::process::{command, output};

/// What a client did in one run.
pub struct Load {
    pub per_second: f64,
    pub requests: f64,
    /// Of reads, if the client tells.
    pub p99_micros: Option<f64>,
}

/// Random reads of so many sectors, over a whole LUN. They are aligned only to a sector.
pub fn iscsi_perf(url: &str, sectors: u32, depth: u32, duration: Duration) -> Result<Load> {
    let seconds = duration.as_secs();
    let flags = format!("-r -b {sectors} -m {depth} -t {seconds}");
    let started = Instant::now();
    let said = output(command("iscsi-perf").args(flags.split(' ')).arg(url))?;
    let per_second =
        last_average(&said).with_context(|| format!("iscsi-perf gave no rate:\n{said}"))?;
    Ok(Load {
        per_second,
        requests: per_second * started.elapsed().as_secs_f64(),
        p99_micros: None,
    })
}

/// Runs `qemu-img bench` for `count` requests. `flags` are separated by spaces.
pub fn qemu_img(url: &str, flags: &str, count: u64) -> Result<Load> {
    let flags = format!("bench -f raw -c {count} {flags}");
    let said = output(command("qemu-img").args(flags.split_whitespace()).arg(url))?;
    let seconds = said.rsplit_once("completed in ");
    let seconds = seconds.and_then(|(_, rest)| rest.split(' ').next()?.parse::<f64>().ok());
    let seconds = seconds.with_context(|| format!("qemu-img gave no time:\n{said}"))?;
    Ok(Load {
        per_second: count as f64 / seconds,
        requests: count as f64,
        p99_micros: None,
    })
}

/// It has no time limit, so a short run of `trial` requests tells how many fill `duration`.
pub fn qemu_img_for(url: &str, flags: &str, trial: u64, duration: Duration) -> Result<Load> {
    let count = qemu_img(url, flags, trial)?.per_second * duration.as_secs_f64();
    let mut load = qemu_img(url, flags, count.ceil() as u64)?;
    load.requests += trial as f64;
    Ok(load)
}

fn last_average(said: &str) -> Option<f64> {
    let (_, rest) = said.rsplit_once("iops average ")?;
    rest.split(' ').next()?.parse().ok()
}

/// Runs fio over NBD for `duration`. `job` is its flags, separated by spaces.
pub fn fio(url: &str, job: &str, duration: Duration) -> Result<Load> {
    let seconds = duration.as_secs();
    run_fio(
        url,
        &format!("{job} --time_based --runtime={seconds} --norandommap"),
    )
}

/// Touches each block of an NBD export once, in random order, so that no cache takes it for a
/// stream and passes it by. `rw` is `randread` or `randwrite`.
pub fn touch_all(url: &str, rw: &str) -> Result<()> {
    run_fio(url, &format!("--rw={rw} --bs=16k --iodepth=32")).map(drop)
}

/// Runs fio on a file for `duration`, with direct I/O and no server in between.
pub fn fio_file(file: &Path, job: &str, duration: Duration) -> Result<Load> {
    let seconds = duration.as_secs();
    let job = format!("{job} --direct=1 --time_based --runtime={seconds} --norandommap");
    let mut fio = command("fio");
    fio.args(["--name=bench", "--ioengine=io_uring", "--filename"]);
    finish_fio(fio.arg(file), &job)
}

/// Runs fio on a Ceph image, with no server in between.
/// Each write is durable when it ends.
pub fn fio_rbd(conf: &Path, pool: &str, image: &str, job: &str) -> Result<Load> {
    let mut fio = command("fio");
    fio.args(["--name=bench", "--ioengine=rbd"])
        .args([format!("--pool={pool}"), format!("--rbdname={image}")])
        .env("CEPH_CONF", conf)
        .env("CEPH_ARGS", "--rbd-cache=false");
    finish_fio(&mut fio, job)
}

/// Replays a fio iolog over NBD.
pub fn fio_replay(url: &str, log: &Path, depth: usize) -> Result<()> {
    let mut fio = command("fio");
    fio.args(["--name=replay", "--thread", "--ioengine=nbd"]);
    fio.args([format!("--iodepth={depth}"), format!("--uri={url}")]);
    output(fio.arg("--read_iolog").arg(log)).map(drop)
}

pub fn run_fio(url: &str, job: &str) -> Result<Load> {
    let mut fio = command("fio");
    fio.args(["--name=bench", "--ioengine=nbd"])
        .arg(format!("--uri={url}"));
    finish_fio(&mut fio, job)
}

fn finish_fio(fio: &mut Command, job: &str) -> Result<Load> {
    let said = output(fio.arg("--output-format=json").args(job.split_whitespace()))?;
    fio_load(&said).with_context(|| format!("cannot use fio's report:\n{said}"))
}

fn fio_load(said: &str) -> Result<Load> {
    // The NBD engine prints a line of its own first.
    let report: Value = serde_json::from_str(&said[said.find('{').context("no JSON")?..])?;
    let job = &report["jobs"][0];
    ensure!(job["error"] == 0, "the job failed");
    let both_ways =
        |key| -> Option<f64> { Some(job["read"][key].as_f64()? + job["write"][key].as_f64()?) };
    Ok(Load {
        per_second: both_ways("iops").context("no rate")?,
        requests: both_ways("total_ios").context("no count")?,
        p99_micros: job["read"]["clat_ns"]["percentile"]["99.000000"]
            .as_f64()
            .map(|nanos| nanos / 1e3),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_average_of_iscsi_perf_counts() {
        let said = "00:00:01 - lba 8, iops current 9 (0 MB/s), iops average 7 (0 MB/s), in_flight 32\r\
                    iops average 31000 (121 MB/s)  \n\nfinished.\n";
        assert_eq!(last_average(said), Some(31000.0));
        assert_eq!(last_average("login failed"), None);
    }

    #[test]
    fn reads_and_writes_of_fio_add_up_unless_it_failed() {
        let said = r#"fio: connected to NBD server
            {"jobs": [{"error": 0, "read": {"iops": 1.5, "total_ios": 3}, "write": {"iops": 2, "total_ios": 4}}]}"#;
        let load = fio_load(said).unwrap();
        assert_eq!((load.per_second, load.requests), (3.5, 7.0));
        assert!(fio_load(&said.replace(r#""error": 0"#, r#""error": 5"#)).is_err());
    }
}
