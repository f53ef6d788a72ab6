//! Who may log in to an iSCSI target, and the `[[target]]` table.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hotplate_iscsi::{Access, Credential};
use hotplate_net::AllowList;
use hotplate_policy::Key;

use super::section::{Section, Settings, items, key};
use super::text::read_text;
use super::values::allow_list;

pub const TARGET_PREFIX: &str = "iqn.2026-12.io.hotplate:";

#[derive(Clone, Debug, Default)]
pub struct AccessConfig {
    initiators: Vec<String>,
    chap: Accounts,
    mutual_chap: Accounts,
}

/// Each user's secret is in the file of the same position.
#[derive(Clone, Debug, Default)]
struct Accounts {
    users: Vec<String>,
    secret_files: Vec<PathBuf>,
}

impl AccessConfig {
    #[rustfmt::skip]
    pub const KEYS: &[Key] = &[
        key("allow_initiators", "NAME,...", "Let only the iSCSI initiators of these names log in"),
        key("chap_user", "NAME,...", "Require iSCSI initiators to authenticate with CHAP, as one of these users"),
        key("chap_secret_file", "FILE,...", "For each of those users, the file with its secret of 12 to 255 bytes"),
        key("mutual_chap_user", "NAME", "The user as which the target authenticates itself"),
        key("mutual_chap_secret_file", "FILE", "Holds the target's secret"),
    ];

    pub fn set(&mut self, key: &str, text: &str) -> Result<()> {
        match key {
            "allow_initiators" => {
                self.initiators = items(text).map(str::to_lowercase).collect();
                ensure!(
                    !self.initiators.is_empty(),
                    "the list is empty; leave it out to allow any initiator"
                );
            }
            "chap_user" => {
                self.chap.users = items(text).map(String::from).collect();
                ensure!(
                    !self.chap.users.is_empty(),
                    "the list is empty; leave it out to do without CHAP"
                );
            }
            "chap_secret_file" => self.chap.secret_files = items(text).map(PathBuf::from).collect(),
            "mutual_chap_user" => self.mutual_chap.users = vec![text.into()],
            "mutual_chap_secret_file" => self.mutual_chap.secret_files = vec![text.into()],
            _ => unreachable!("{key} is not in KEYS"),
        }
        Ok(())
    }

    /// Reads the secrets. What this does not set is taken from `defaults`.
    pub fn load(&self, defaults: &Access) -> Result<Access> {
        let mut access = defaults.clone();
        if !self.initiators.is_empty() {
            access.initiators = self.initiators.clone();
        }
        let chap = self.chap.load("chap")?;
        if !chap.is_empty() {
            access.chap = chap;
        }
        let mutual_chap = self.mutual_chap.load("mutual_chap")?.pop();
        access.mutual_chap = mutual_chap.or(access.mutual_chap);
        Ok(access)
    }
}

impl Accounts {
    fn load(&self, prefix: &str) -> Result<Vec<Credential>> {
        ensure!(
            self.users.len() == self.secret_files.len(),
            "{prefix}_user and {prefix}_secret_file go together; give a file for each user"
        );
        let accounts = self.users.iter().zip(&self.secret_files);
        accounts
            .map(|(user, path)| credential(user, path))
            .collect()
    }
}

fn credential(user: &str, path: &Path) -> Result<Credential> {
    let text = read_text(path)?;
    warn_if_public(path);
    let secret = text.trim_end_matches('\n');
    let unusable = || format!("cannot use the secret in {}", path.display());
    if secret.contains('\n') {
        bail!("{}: it must be one line", unusable());
    }
    Credential::new(user, secret.as_bytes()).with_context(unusable)
}

pub fn warn_if_public(secret: &Path) {
    if (secret.metadata()).is_ok_and(|file| file.permissions().mode() & 0o004 != 0) {
        tracing::warn!("every user can read {}; `chmod o-r` it", secret.display());
    }
}

#[derive(Clone, Debug, Default)]
pub struct TargetConfig {
    /// The full iSCSI name.
    pub name: String,
    addresses: AllowList,
    access: AccessConfig,
}

impl Section for TargetConfig {
    #[rustfmt::skip]
    fn keys() -> Vec<Key> {
        let own = [
            key("name", "NAME", "The target's iSCSI name"),
            key("allow_addresses", "NETWORK,...", "Let only these addresses or networks log in"),
        ];
        [&own, AccessConfig::KEYS].concat()
    }

    fn set(&mut self, key: &str, text: &str) -> Result<()> {
        match key {
            "name" => self.name = target_name(text)?,
            "allow_addresses" => self.addresses = allow_list(text)?,
            _ => self.access.set(key, text)?,
        }
        Ok(())
    }
}

impl TargetConfig {
    pub fn new(given: &Settings) -> Result<Self> {
        ensure!(given.contains_key("name"), "a target needs a `name`");
        Self::parse(given)
    }

    pub fn load(&self, defaults: &Access) -> Result<Access> {
        let access = self.access.load(defaults);
        let mut access = access.with_context(|| format!("target {}", self.name))?;
        access.addresses = self.addresses.clone();
        Ok(access)
    }
}

/// Completes a short name. iSCSI names have neither capitals nor underscores (RFC 3722).
pub fn target_name(text: &str) -> Result<String> {
    ensure!(!text.is_empty(), "expected a name, not an empty text");
    let mut name = text.to_lowercase();
    if !["iqn.", "eui.", "naa."].iter().any(|p| name.starts_with(p)) {
        name = format!("{TARGET_PREFIX}{}", name.replace('_', "-"));
    }
    hotplate_iscsi::check_name(&name)?;
    Ok(name)
}
