//! PostgreSQL on ext4 on an NBD export, through nbdfuse and a loop device. It needs root.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use super::fuse::FuseFile;
use crate::clients::Load;
use crate::process::{Process, command, command_as, free_addresses, output};

/// Where Debian puts each version's programs.
const VERSIONS: &str = "/usr/lib/postgresql";

pub struct Database {
    postgres: Option<Process>,
    port: u16,
    file_system: FileSystem,
}

struct FileSystem {
    folder: TempDir,
    _disk: FuseFile,
}

impl FileSystem {
    fn create(nbd_url: &str) -> Result<Self> {
        let (folder, disk) = (TempDir::new()?, FuseFile::mount(nbd_url)?);
        let eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0";
        output(
            command("mkfs.ext4")
                .args(["-q", "-F", "-E", eager])
                .arg(&disk.path),
        )?;
        let mut losetup = command("losetup");
        let device = output(
            losetup
                .args(["--find", "--show", "--direct-io=on"])
                .arg(&disk.path),
        )?;
        let mounted = output(command("mount").arg(device.trim()).arg(folder.path()));
        let file_system = Self {
            folder,
            _disk: disk,
        };
        // A device that is in use goes once it is unmounted.
        output(command("losetup").args(["--detach", device.trim()]))?;
        mounted?;
        fs::set_permissions(&file_system.folder, fs::Permissions::from_mode(0o1777))?;
        Ok(file_system)
    }
}

impl Drop for FileSystem {
    fn drop(&mut self) {
        let _never_mounted = output(command("umount").arg(self.folder.path()))
            .or_else(|_| output(command("umount").arg("--lazy").arg(self.folder.path())));
    }
}

fn tool(name: &str) -> Result<Command> {
    let versions = fs::read_dir(VERSIONS).context("PostgreSQL is not installed")?;
    let newest: Option<PathBuf> = versions.flatten().map(|entry| entry.path()).max();
    let mut tool = command_as(
        "postgres",
        newest.unwrap_or_default().join("bin").join(name),
    );
    tool.current_dir("/");
    Ok(tool)
}

impl Database {
    /// With pgbench's tables at scale 20.
    pub fn start(nbd_url: &str) -> Result<Self> {
        let (file_system, [address]) = (FileSystem::create(nbd_url)?, free_addresses()?);
        let (folder, port) = (file_system.folder.path(), address.port());
        output(tool("initdb")?.arg("--no-sync").arg(folder.join("data")))?;
        let mut postgres = tool("postgres")?;
        postgres
            .args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k"])
            .arg(folder);
        let postgres = Process::start(postgres.arg("-D").arg(folder.join("data")), address)?;
        let database = Self {
            postgres: Some(postgres),
            port,
            file_system,
        };
        // It listens a moment before it takes clients.
        std::thread::sleep(Duration::from_secs(1));
        database.client("pgbench", "--initialize --scale=20")?;
        database.client("psql", "--command=checkpoint")?;
        Ok(database)
    }

    fn client(&self, name: &str, flags: &str) -> Result<String> {
        let mut client = tool(name)?;
        client.arg("--host").arg(self.file_system.folder.path());
        output(client.args(format!("--port={} {flags} postgres", self.port).split(' ')))
    }

    pub fn pgbench(&self, duration: Duration) -> Result<Load> {
        let flags = format!(
            "--client=8 --jobs=2 --no-vacuum --time={}",
            duration.as_secs()
        );
        let said = self.client("pgbench", &flags)?;
        let rate = said
            .rsplit_once("tps = ")
            .and_then(|(_, rest)| rest.split(' ').next()?.parse::<f64>().ok());
        let per_second = rate.with_context(|| format!("pgbench gave no rate:\n{said}"))?;
        Ok(Load {
            per_second,
            requests: per_second * duration.as_secs_f64(),
            p99_micros: None,
        })
    }

    /// Writes a file beside the database, until the result is dropped.
    pub fn start_writer(&self) -> Result<Process> {
        let job = "--name=writer --thread --rw=write --bs=1m --direct=1 --size=2g --fallocate=none \
                   --rate=40000000 --time_based --runtime=1h";
        let mut fio = command("fio");
        Process::spawn(
            fio.current_dir(&self.file_system.folder)
                .args(job.split_whitespace()),
        )
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Its children would keep the file system busy if it were killed.
        let _already_ended = self.postgres.take().map(|own| own.stop_with(Signal::QUIT));
    }
}
