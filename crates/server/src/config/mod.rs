//! What to serve and how, from flags or from a file.

mod access;
mod cache;
mod consent;
mod device;
mod file;
mod identity;
pub mod json;
mod layout;
mod number;
mod section;
mod server;
pub mod service;
mod source;
mod tables;
pub mod text;
mod values;
mod volume;

pub use self::source::Source;
pub use self::tables::Tables;
pub use self::values::FLAG_VOLUME;
use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use hotplate_iscsi::Access;

pub use self::values::volume_name;
pub use access::{AccessConfig, TARGET_PREFIX, TargetConfig, target_name};
pub use cache::CacheConfig;
pub use consent::Consent;
pub use device::{DeviceSpec, Model};
pub use file::to_toml;
pub use identity::KEYS as IDENTITY_KEYS;
pub use section::{
    BETWEEN_DEVICES, RENAMED, Section, Settings, anchor, current_name, is_list, separator,
    unknown_key,
};
pub use server::ServerConfig;
pub use volume::{MODES, VolumeConfig, WRITE_CACHES};

use crate::state::Changes;

#[derive(Clone, Debug)]
pub struct Config {
    pub tables: Tables,
    pub state_dir: PathBuf,
    pub server: ServerConfig,
    pub cache: CacheConfig,
    /// For discovery, and for targets without a table.
    pub default_access: Access,
    pub target_access: BTreeMap<String, Access>,
}

impl Config {
    fn new(tables: Tables, state_dir: PathBuf) -> Result<Self> {
        ensure!(
            tables.cache.contains_key("flash"),
            "[cache] needs `flash`: a device, or \"none\" to cache in DRAM alone"
        );
        let server = ServerConfig::parse(&tables.server)?;
        ensure!(
            server.nbd_tls_cert.is_some() == server.nbd_tls_key.is_some(),
            "nbd_tls_cert and nbd_tls_key go together; give both"
        );
        ensure!(
            server.nbd_tls_cert.is_some() || server.nbd_tls_client_ca.is_none(),
            "nbd_tls_client_ca needs nbd_tls_cert and nbd_tls_key"
        );
        let default_access = server.access.load(&Access::default())?;
        let mut target_access = BTreeMap::new();
        for target in &tables.targets {
            let target = TargetConfig::new(target)?;
            let earlier = target_access.insert(target.name.clone(), target.load(&default_access)?);
            ensure!(
                earlier.is_none(),
                "two targets are named {}; merge their tables",
                target.name
            );
        }
        let config = Self {
            cache: CacheConfig::parse(&tables.cache)?,
            tables,
            state_dir,
            server,
            default_access,
            target_access,
        };
        config.volumes(&Changes::default())?;
        Ok(config)
    }

    /// The volumes to serve, checked against each other.
    pub fn volumes(&self, changes: &Changes) -> Result<Vec<VolumeConfig>> {
        let given = changes.apply(&self.tables.volumes).into_iter();
        let volumes = given.map(VolumeConfig::new).collect::<Result<Vec<_>>>()?;
        self.check_layout(&volumes)?;
        Ok(volumes)
    }

    pub fn access_to(&self, target: &str) -> &Access {
        let own = self.target_access.get(target);
        own.unwrap_or(&self.default_access)
    }
}
