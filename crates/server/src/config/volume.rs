//! A `[[volume]]` table.

use anyhow::{Context, Result, bail, ensure};
use hotplate_cache::{Mode, VolumeSettings};
use hotplate_export::WriteCache;
use hotplate_net::AllowList;
use hotplate_policy::{Key, Percent, PolicySettings, SettingError, Size, Switch};
use hotplate_scsi::Identity;

use super::access::target_name;
use super::number::number_within;
use super::section::{Section, Settings, choose, items, key};
use super::values::{allow_list, volume_name};
use super::{DeviceSpec, identity};

pub const MODES: [(&str, Mode); 4] = [
    ("write-back", Mode::WriteBack),
    ("write-through", Mode::WriteThrough),
    ("write-around", Mode::WriteAround),
    ("pass-through", Mode::PassThrough),
];

pub const WRITE_CACHES: [(&str, WriteCache); 3] = [
    ("on", WriteCache::On),
    ("off", WriteCache::Off),
    ("auto", WriteCache::Auto),
];

#[derive(Clone, Debug, PartialEq)]
pub struct VolumeConfig {
    pub name: String,
    pub origin: DeviceSpec,
    pub origin_size: Option<Size>,
    pub sector_size: u32,
    /// The full iSCSI name.
    pub target: String,
    pub lun: u16,
    pub identity: Identity,
    pub over_iscsi: bool,
    pub over_nbd: bool,
    pub nbd_allow_addresses: AllowList,
    pub settings: VolumeSettings,
    /// What the rest was made from.
    pub given: Settings,
}

impl Default for VolumeConfig {
    fn default() -> Self {
        Self {
            name: String::new(),
            origin: DeviceSpec::Path("".into()),
            origin_size: None,
            sector_size: 512,
            target: String::new(),
            lun: 0,
            identity: Identity::default(),
            over_iscsi: true,
            over_nbd: true,
            nbd_allow_addresses: AllowList::default(),
            settings: VolumeSettings::default(),
            given: Settings::new(),
        }
    }
}

#[rustfmt::skip]
const KEYS: &[Key] = &[
    key("name", "NAME", "The volume's name, which is also its NBD export"),
    key("origin", "DEVICE", "What is cached"),
    key("origin_size", "SIZE", "Create the origin file at this size if it is missing"),
    key("mode", "MODE", "write-back, write-through, write-around or pass-through [default: write-back]"),
    key("write_cache", "WHEN", "auto or off: a write is durable when it is acknowledged. on: at the next flush, which is faster, but a host that outlives a crash of the server loses unflushed writes without noticing [default: auto]"),
    key("priority", "N", "1 to 8; a higher one gets more of the cache [default: 4]"),
    key("min_share", "PERCENT", "Share of each tier that other volumes cannot take [default: 0]"),
    key("max_share", "PERCENT", "Share of each tier that it may hold at most [default: 100]"),
    key("read_only", "BOOL", "Refuse writes"),
    key("sector_size", "SIZE", "The logical sector that clients see: 512 (512e) or 4096 (4Kn) [default: 512]"),
    key("target", "NAME", "Its iSCSI target, in full or as the part after iqn.2026-12.io.hotplate: [default: the volume's name]"),
    key("lun", "N", "Its number in that target [default: 0]"),
    key("protocols", "NAME,...", "What it is served over [default: iscsi,nbd]"),
    key("nbd_allow_addresses", "NETWORK,...", "Let only these addresses or networks use its NBD export"),
];

impl Section for VolumeConfig {
    fn keys() -> Vec<Key> {
        [KEYS, identity::KEYS, PolicySettings::KEYS].concat()
    }

    fn set(&mut self, key: &str, text: &str) -> Result<()> {
        let settings = &mut self.settings;
        match key {
            "name" => self.name = volume_name(text)?,
            "origin" => self.origin = text.parse()?,
            "origin_size" => self.origin_size = Some(text.parse()?),
            "mode" => settings.mode = choose(text, &MODES)?,
            "write_cache" => {
                settings.write_cache = match text.parse() {
                    Ok(Switch(true)) => WriteCache::On,
                    Ok(Switch(false)) => WriteCache::Off,
                    Err(_) => choose(text, &WRITE_CACHES)?,
                }
            }
            "priority" => settings.priority = number_within(text, 1, 8)?,
            "min_share" => settings.min_share = text.parse::<Percent>()?.0,
            "max_share" => settings.max_share = text.parse::<Percent>()?.0,
            "read_only" => settings.read_only = text.parse::<Switch>()?.0,
            "sector_size" => {
                let small = [("512", 512), ("512e", 512)];
                let large = [("4096", 4096), ("4K", 4096), ("4Kn", 4096)];
                self.sector_size = choose(text, &[&small[..], &large].concat())?;
            }
            "target" => self.target = target_name(text)?,
            "lun" => self.lun = number_within(text, 0, hotplate_iscsi::MAX_LUN)?,
            "nbd_allow_addresses" => self.nbd_allow_addresses = allow_list(text)?,
            "protocols" => {
                (self.over_iscsi, self.over_nbd) = (false, false);
                for protocol in items(text) {
                    let is_iscsi = choose(protocol, &[("iscsi", true), ("nbd", false)])?;
                    self.over_iscsi |= is_iscsi;
                    self.over_nbd |= !is_iscsi;
                }
                ensure!(
                    self.over_iscsi || self.over_nbd,
                    "the list is empty; name iscsi, nbd or the two"
                );
            }
            _ if key.starts_with("scsi_") => identity::set(&mut self.identity, key, text)?,
            _ => match settings.policy.set(key, text) {
                // The caller names the key.
                Err(SettingError::Invalid { problem, .. }) => bail!(problem),
                other => other?,
            },
        }
        Ok(())
    }
}

impl VolumeConfig {
    /// Reads a whole volume, and checks its settings against each other.
    pub fn new(given: Settings) -> Result<Self> {
        let name = given.get("name").context("a volume needs a `name`")?;
        let context = format!("volume {}", name.escape_debug());
        Self::complete(given).context(context)
    }

    fn complete(given: Settings) -> Result<Self> {
        let mut volume = Self::parse(&given)?;
        ensure!(given.contains_key("origin"), "it needs an `origin`");
        if let DeviceSpec::Path(path) = &volume.origin {
            ensure!(path.is_absolute(), "the origin's path must be absolute");
        }
        let settings = &volume.settings;
        let (min, max) = (settings.min_share, settings.max_share);
        ensure!(
            max > 0,
            "max_share must be above 0; to cache nothing, use the mode pass-through"
        );
        ensure!(
            min <= max,
            "min_share ({min}%) is above max_share ({max}%); lower it"
        );
        settings.policy.validate()?;
        if volume.target.is_empty() {
            volume.target = target_name(&volume.name)?;
        }
        volume.given = given;
        Ok(volume)
    }

    /// Fails if `new` differs in what clients rely on for as long as the volume is served.
    pub fn check_change(&self, new: &Self) -> Result<()> {
        let key = if new.name != self.name {
            "name"
        } else if new.origin != self.origin {
            "origin"
        } else if new.sector_size != self.sector_size {
            "sector_size"
        } else if new.identity != self.identity {
            "SCSI identity"
        } else {
            return Ok(());
        };
        bail!(
            "the {key} of volume {} cannot change while it is served; remove the volume, then \
             add it again",
            self.name
        )
    }
}
