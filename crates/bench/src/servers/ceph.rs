//! The cluster of `scripts/ceph-cluster`, with its slow pool on a modelled disk if asked.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use hotplate_device::DiskArray;
use tempfile::TempDir;

use super::{FuseFile, ModelledDisk};
use crate::bench::Bench;
use crate::process::{Process, command, free_addresses, output};

const SCRIPT: &str = include_str!("../../../../scripts/ceph-cluster");
const SLOW_DEVICE_BYTES: u64 = 32 << 30;
const START_TIMEOUT: Duration = Duration::from_secs(180);

pub struct Ceph {
    // Dropped in this order.
    _script: Process,
    _slow_device: Option<(FuseFile, ModelledDisk)>,
    folder: TempDir,
}

impl Ceph {
    pub fn start(bench: &Bench, slow: Option<DiskArray>) -> Result<Self> {
        let (folder, [monitor]) = (bench.scratch()?, free_addresses()?);
        let mut script = command("bash");
        script.args(["-c", SCRIPT, "ceph-cluster"]);
        script
            .arg(folder.path().canonicalize()?)
            .arg(monitor.port().to_string());
        let mut slow_device = None;
        if let Some(array) = slow {
            let disk = ModelledDisk::start(array, SLOW_DEVICE_BYTES)?;
            let file = FuseFile::mount(&disk.url)?;
            script.arg(&file.path);
            slow_device = Some((file, disk));
        }
        Ok(Self {
            _script: launch(&mut script, &folder.path().join("output"))?,
            _slow_device: slow_device,
            folder,
        })
    }

    pub fn conf(&self) -> Result<PathBuf> {
        Ok(self.folder.path().join("ceph.conf").canonicalize()?)
    }

    /// Runs `ceph`, `rados` or `rbd`. The words of `line` are separated by spaces.
    pub fn run(&self, program: &str, line: &str) -> Result<String> {
        let mut tool = command(program);
        output(tool.env("CEPH_CONF", self.conf()?).args(line.split(' ')))
    }

    /// Returns its URL.
    pub fn create(&self, image: &str, mebibytes: u32) -> Result<String> {
        self.run("rbd", &format!("create {image} --size {mebibytes}"))?;
        Ok(format!("rbd://{image}?conf={}", self.conf()?.display()))
    }
}

fn launch(script: &mut Command, log: &Path) -> Result<Process> {
    let output = File::create(log)?;
    let child = script.stdout(output.try_clone()?).stderr(output).spawn();
    let mut process = Process::adopt(child.context("cannot start Ceph")?);
    let started = Instant::now();
    loop {
        let said = fs::read_to_string(log)?;
        if said.contains("\nready\n") {
            return Ok(process);
        }
        if !process.is_running() || started.elapsed() > START_TIMEOUT {
            bail!("Ceph did not start:\n{said}");
        }
        thread::sleep(Duration::from_millis(100));
    }
}
