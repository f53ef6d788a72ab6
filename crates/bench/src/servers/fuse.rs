//! An NBD export as a file, through nbdfuse. It needs root.

use std::path::PathBuf;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::process::{Process, START_TIMEOUT, command};

pub struct FuseFile {
    pub path: PathBuf,
    nbdfuse: Option<Process>,
    folder: TempDir,
}

impl FuseFile {
    pub fn mount(nbd_url: &str) -> Result<Self> {
        let folder = TempDir::new()?;
        let path = folder.path().join("disk");
        let nbdfuse = Some(Process::spawn(command("nbdfuse").arg(&path).arg(nbd_url))?);
        let mut file = Self {
            path,
            nbdfuse,
            folder,
        };
        let started = Instant::now();
        while !file.path.exists() {
            let is_running = file.nbdfuse.as_mut().is_some_and(Process::is_running);
            ensure!(
                is_running && started.elapsed() < START_TIMEOUT,
                "nbdfuse did not mount {nbd_url}; it needs root"
            );
            sleep(Duration::from_millis(10));
        }
        Ok(file)
    }

    /// No call on the file ends until the result is dropped.
    pub fn hang(&self) -> Result<Hang<'_>> {
        let nbdfuse = self.nbdfuse.as_ref().context("it is not mounted")?;
        nbdfuse.signal(Signal::STOP)?;
        Ok(Hang(nbdfuse))
    }
}

pub struct Hang<'a>(&'a Process);

impl Drop for Hang<'_> {
    fn drop(&mut self) {
        let _already_ended = self.0.signal(Signal::CONT);
    }
}

impl Drop for FuseFile {
    fn drop(&mut self) {
        drop(self.nbdfuse.take());
        let mut umount = command("umount");
        umount.arg("--lazy").arg(self.folder.path());
        let _never_mounted = umount.stderr(Stdio::null()).status();
    }
}
