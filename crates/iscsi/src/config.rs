//! What is served, and to whom.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hotplate_net::AllowList;
use hotplate_scsi::{LateUnits, LogicalUnit, MAX_LUN};

/// RFC 7143 4.2.7.1.
const MAX_NAME_BYTES: usize = 223;
/// QEMU puts a guest's whole name into its own, of which libiscsi sends this much.
const MAX_INITIATOR_CHARS: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigError {
    #[error(
        "{0:?} is not an iSCSI name such as iqn.2026-12.com.example:disk0 (it starts with iqn., \
         eui. or naa., and has at most 223 bytes of letters, digits and - . : _)"
    )]
    BadName(String),
    #[error("an initiator's name has at most {MAX_INITIATOR_CHARS} characters, unlike {0:?}")]
    BadInitiator(String),
    #[error("two targets are named {0}")]
    DuplicateTarget(String),
    #[error("target {target} has LUN {lun}, but the highest is {MAX_LUN}")]
    BadLun { target: String, lun: u16 },
    #[error("a CHAP user name must have 1 to 255 bytes, and no control characters")]
    BadUser,
    #[error("a CHAP secret must have 12 to 255 bytes; Windows takes at most 16")]
    BadSecret,
    #[error("{0} has mutual CHAP without CHAP; give the initiators' user and secret too")]
    MutualWithoutChap(String),
    #[error(
        "the mutual CHAP secret of {0} is also a secret of initiators, which would let anyone \
         log in; choose different ones"
    )]
    SharedSecret(String),
}

/// How long things may take.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// From a read's or a write's arrival until it is answered BUSY. Some commands have longer.
    pub command_timeout: Duration,
    /// For the writes of aborted commands to land, before the abort is reported as failed.
    pub abort_timeout: Duration,
    /// The silence after which the initiator is pinged.
    pub ping_after: Duration,
    /// The further silence after which its session is closed.
    pub ping_timeout: Duration,
}

impl Default for Limits {
    /// Below Linux's own timeouts: 30 s for a command, and 15 s for an abort or a login.
    fn default() -> Self {
        Self {
            command_timeout: Duration::from_secs(25),
            abort_timeout: Duration::from_secs(10),
            ping_after: Duration::from_secs(15),
            ping_timeout: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Credential {
    pub(crate) user: String,
    pub(crate) secret: Vec<u8>,
}

impl Credential {
    pub fn new(user: impl Into<String>, secret: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let (user, secret) = (user.into(), secret.as_ref().to_vec());
        if !(1..=255).contains(&user.len()) || user.contains(char::is_control) {
            return Err(ConfigError::BadUser);
        }
        // RFC 7143 9.2.1 asks for 96 bits.
        if !(12..=255).contains(&secret.len()) {
            return Err(ConfigError::BadSecret);
        }
        Ok(Self { user, secret })
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Credential");
        fields.field("user", &self.user).finish_non_exhaustive()
    }
}

/// Who may log in: whoever meets every condition that is given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub initiators: Vec<String>,
    pub addresses: AllowList,
    /// Initiators must prove one of these, if there are any.
    pub chap: Vec<Credential>,
    /// What the target proves to an initiator that asks.
    pub mutual_chap: Option<Credential>,
}

impl Access {
    pub fn is_restricted(&self) -> bool {
        !self.initiators.is_empty() || !self.addresses.is_empty() || !self.chap.is_empty()
    }

    /// `initiator` is in lower case.
    pub(crate) fn allows(&self, initiator: &str, address: IpAddr) -> bool {
        let listed = |name: &String| name.to_lowercase() == initiator;
        self.addresses.allows(address)
            && (self.initiators.is_empty() || self.initiators.iter().any(listed))
    }
}

#[derive(Clone)]
pub struct TargetConfig {
    pub name: String,
    pub luns: BTreeMap<u16, Arc<LogicalUnit>>,
    pub late_luns: LateUnits,
    pub access: Access,
}

#[derive(Clone, Default)]
pub struct Config {
    pub targets: Vec<TargetConfig>,
    pub discovery: Access,
    /// The addresses that are listened on, for discovery to list.
    pub portals: Vec<SocketAddr>,
    /// A target whose name starts with this also answers to the rest of it.
    pub name_prefix: String,
}

impl Config {
    pub fn check(&self) -> Result<(), ConfigError> {
        let mut names = BTreeSet::new();
        for TargetConfig { name, luns, .. } in &self.targets {
            check_name(name)?;
            if !names.insert(name.to_lowercase()) {
                return Err(ConfigError::DuplicateTarget(name.clone()));
            }
            if let Some(&lun) = luns.keys().find(|lun| **lun > MAX_LUN) {
                let target = name.clone();
                return Err(ConfigError::BadLun { target, lun });
            }
        }
        let targets = self
            .targets
            .iter()
            .map(|target| (&*target.name, &target.access));
        let all = targets.chain([("discovery", &self.discovery)]);
        let chap = all.clone().flat_map(|(_, access)| &access.chap);
        let secrets: BTreeSet<_> = chap.map(|chap| &chap.secret).collect();
        for (owner, access) in all {
            if let Some(name) = access
                .initiators
                .iter()
                .find(|name| !is_initiator_name(name))
            {
                return Err(ConfigError::BadInitiator(name.clone()));
            }
            match &access.mutual_chap {
                Some(_) if access.chap.is_empty() => {
                    return Err(ConfigError::MutualWithoutChap(owner.into()));
                }
                Some(mutual) if secrets.contains(&mutual.secret) => {
                    return Err(ConfigError::SharedSecret(owner.into()));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Checks a target's name.
pub fn check_name(name: &str) -> Result<(), ConfigError> {
    let typed = name
        .split_once('.')
        .is_some_and(|(kind, _)| ["iqn", "eui", "naa"].contains(&&*kind.to_lowercase()));
    let plain = name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-.:_".contains(c));
    match typed && plain && name.len() <= MAX_NAME_BYTES {
        true => Ok(()),
        false => Err(ConfigError::BadName(name.into())),
    }
}

/// Real initiators stray far from the standard's form, and tgt takes any name. So a name must be
/// escaped wherever it is shown.
pub fn is_initiator_name(name: &str) -> bool {
    name.chars().count() <= MAX_INITIATOR_CHARS
}
