//! Other people's servers, with their default settings.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::process::{Process, command, free_addresses, output};

const TGT_TARGET: &str = "iqn.2026-12.io.hotplate:tgt";

pub struct Peer {
    pub process: Process,
    pub url: String,
    _folder: Option<TempDir>,
}

impl Peer {
    /// Serves `file` through the page cache. tgt needs root.
    pub fn tgt(file: &Path) -> Result<Self> {
        Self::tgt_with(file, "")
    }

    /// `options` are tgtadm's for the logical unit, each after a space.
    pub fn tgt_with(file: &Path, options: &str) -> Result<Self> {
        let (folder, [address]) = (TempDir::new()?, free_addresses()?);
        // Its own control socket, so that a tgt of the system's is never reached.
        let tool = |program| {
            let mut tool = command(program);
            tool.env("TGT_IPC_SOCKET", folder.path().join("socket"));
            tool
        };
        let process = Process::start(
            tool("tgtd").args(["-f", "--iscsi", &format!("portal={address}")]),
            address,
        )?;
        let admin = |words: &str| {
            let mut tgtadm = tool("tgtadm");
            tgtadm
                .args(["--lld", "iscsi", "--tid", "1"])
                .args(words.split(' '));
            tgtadm
        };
        output(admin("--mode target --op new --targetname").arg(TGT_TARGET))?;
        let unit = format!("--mode logicalunit --op new --lun 1{options} --backing-store");
        output(admin(&unit).arg(file))?;
        output(&mut admin(
            "--mode target --op bind --initiator-address 127.0.0.1",
        ))?;
        let url = format!("iscsi://{address}/{TGT_TARGET}/1");
        Ok(Self {
            process,
            url,
            _folder: Some(folder),
        })
    }

    /// `arguments` are the filters, the plugin and their parameters.
    pub fn nbdkit(arguments: &[&str]) -> Result<Self> {
        Self::nbd(
            command("nbdkit")
                .args(["--foreground", "--ipaddr=127.0.0.1"])
                .args(arguments),
        )
    }

    /// Serves `file` through the page cache.
    pub fn qemu_nbd(file: &Path) -> Result<Self> {
        Self::nbd(
            command("qemu-nbd")
                .args(["--persistent", "--bind=127.0.0.1", "--format=raw"])
                .arg(file),
        )
    }

    /// Adds `--port` to the command.
    pub fn nbd(server: &mut Command) -> Result<Self> {
        let [address] = free_addresses()?;
        let port = format!("--port={}", address.port());
        let process = Process::start(server.arg(port), address)?;
        Ok(Self {
            process,
            url: format!("nbd://{address}"),
            _folder: None,
        })
    }
}
