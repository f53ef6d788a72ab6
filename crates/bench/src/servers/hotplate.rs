//! The real server, started as a user would start it.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tempfile::TempDir;

use crate::bench::Bench;
use crate::clients::touch_all;
use crate::process::{Process, command, free_addresses, output};

const MAX_WARMING_PASSES: usize = 8;

pub struct Hotplate<'a> {
    pub process: Process,
    pub iscsi_url: String,
    pub nbd_url: String,
    bench: &'a Bench,
    /// Its working and state folder.
    folder: TempDir,
}

impl<'a> Hotplate<'a> {
    /// `flags` are those of `serve`, separated by spaces. A relative path in them is in a new folder.
    pub fn start(bench: &'a Bench, origin: impl AsRef<OsStr>, flags: &str) -> Result<Self> {
        let source = ["--origin".as_ref(), origin.as_ref()];
        Self::serve(bench, bench.scratch()?, source, flags)
    }

    /// `config` is the text of a configuration file.
    pub fn configured(bench: &'a Bench, config: &str) -> Result<Self> {
        let folder = bench.scratch()?;
        std::fs::write(folder.path().join("hotplate.toml"), config)?;
        let source = ["--config", "hotplate.toml"].map(OsStr::new);
        Self::serve(bench, folder, source, "")
    }

    fn serve(bench: &'a Bench, folder: TempDir, source: [&OsStr; 2], flags: &str) -> Result<Self> {
        let [iscsi, nbd] = free_addresses()?;
        let mut serve = command(&bench.hotplate);
        serve.current_dir(&folder).arg("serve").args(source);
        serve.args(format!("--iscsi {iscsi} --nbd {nbd} {flags}").split_whitespace());
        Ok(Self {
            process: Process::start(&mut serve, nbd)?,
            iscsi_url: format!("iscsi://{iscsi}/iqn.2026-12.io.hotplate:disk0/0"),
            nbd_url: format!("nbd://{nbd}"),
            bench,
            folder,
        })
    }

    /// A number from the volume's part of `hotplate status --json`.
    pub fn counter(&self, name: &str) -> Result<u64> {
        self.status()?["volumes"][0][name]
            .as_u64()
            .with_context(|| format!("the status has no {name}"))
    }

    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&output(
            &mut self.admin("status --json"),
        )?)?)
    }

    /// A command that finds this server.
    pub fn admin(&self, words: &str) -> Command {
        let mut admin = command(&self.bench.hotplate);
        admin.current_dir(&self.folder).args(words.split(' '));
        admin
    }

    /// Reads the volume until all of it is cached.
    pub fn warm(&self) -> Result<()> {
        for _ in 0..MAX_WARMING_PASSES {
            touch_all(&self.nbd_url, "randread")?;
            if self.counter("cached_bytes")? >= self.counter("size_bytes")? {
                return Ok(());
            }
        }
        bail!("the volume is still not all cached after {MAX_WARMING_PASSES} passes")
    }
}
