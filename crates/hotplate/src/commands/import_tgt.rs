//! `hotplate import-tgt`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hotplate_server::config::CacheConfig;
use hotplate_server::created::Created;
use hotplate_server::machine::local::{create_folder, give_to_owner, remove_on_failure};
use hotplate_server::output::say;

use crate::flags::Flags;
use crate::tgt::Import;

/// Where the package has a folder that only the service can read.
const SECRETS_DIR: &str = "/etc/hotplate/secrets";

/// Print the configuration that serves what a targets.conf of tgt does
///
/// Disks keep the LUNs and identities that tgt gives them when it starts, so that hosts take them
/// for the same disks. Whatever is not carried over is named on standard error, and at the top of
/// the output. No disk is opened, and tgt may be running.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hotplate import-tgt /etc/tgt/targets.conf
  hotplate import-tgt targets.conf --flash /dev/nvme0n1 --dram 4G --secrets-dir secrets > hotplate.toml")]
pub struct ImportTgt {
    /// tgt's configuration
    #[arg(value_name = "FILE")]
    targets: PathBuf,
    /// Write each CHAP secret to a file in this folder [default: write none]
    #[arg(long, value_name = "DIR")]
    secrets_dir: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Cache")]
    cache: Flags<CacheConfig>,
}

impl ImportTgt {
    pub fn run(self) -> Result<()> {
        let folder = self.secrets_dir.as_deref();
        let folder = path::absolute(folder.unwrap_or(SECRETS_DIR.as_ref()))?;
        let mut import = Import::read(&self.targets, &folder)?;
        import.tables.cache.extend(self.cache.0);
        if self.secrets_dir.is_some() {
            write_secrets(&import, &folder)?;
        } else if !import.secrets.is_empty() {
            import.notes.push(format!(
                "the CHAP secrets go in files, which were not written; run this again with \
                 --secrets-dir {SECRETS_DIR}"
            ));
        }
        for note in &import.notes {
            let _ = writeln!(io::stderr(), "warning: {note}");
        }
        say(import.to_toml());
        Ok(())
    }
}

fn write_secrets(import: &Import, folder: &Path) -> Result<()> {
    let mut created = Created::default();
    create_folder(&mut created, folder)?;
    for (path, secret) in &import.secrets {
        let line = format!("{secret}\n");
        let failed = || format!("cannot write {}", path.display());
        match File::create_new(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => ensure!(
                fs::read(path).with_context(failed)? == line.as_bytes(),
                "{} holds another secret; remove it, or give another --secrets-dir",
                path.display()
            ),
            file => {
                let mut file = file.with_context(failed)?;
                remove_on_failure(&mut created, path);
                give_to_owner(&file, folder);
                file.write_all(line.as_bytes()).with_context(failed)?;
            }
        }
    }
    created.keep();
    Ok(())
}
