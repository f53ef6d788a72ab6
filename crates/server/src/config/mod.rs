//! What to serve and how, from flags or from a file.

mod access;
mod cache;
mod consent;
mod device;
mod file;
mod identity;
pub mod json;
mod layout;
mod section;
mod server;
pub mod service;
pub mod text;
mod volume;

use std::collections::BTreeMap;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use hotplate_iscsi::Access;

pub use access::{AccessConfig, TARGET_PREFIX, TargetConfig, target_name};
pub use cache::CacheConfig;
pub use consent::Consent;
pub use device::{DeviceSpec, Model};
pub use file::to_toml;
pub use identity::KEYS as IDENTITY_KEYS;
pub use section::{RENAMED, Section, Settings, anchor, current_name, is_list, unknown_key};
pub use server::ServerConfig;
pub use volume::{MODES, VolumeConfig, WRITE_CACHES, volume_name};

use crate::WrongUsage;
use crate::machine::Machine;
use crate::state::Changes;

/// The one volume that flags make.
pub const FLAG_VOLUME: &str = "disk0";
const DEFAULT_STATE_DIR: &str = "hotplate-data";

/// A configuration as it was written.
#[derive(Clone, Debug, Default)]
pub struct Tables {
    pub server: Settings,
    pub cache: Settings,
    pub targets: Vec<Settings>,
    pub volumes: Vec<Settings>,
}

/// Where a configuration comes from. Flags override the file.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub file: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    pub server: Settings,
    pub cache: Settings,
    pub volume: Settings,
    pub consent: Consent,
}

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

impl Source {
    /// The file with the flags over it, and the state folder. Reads a local file, and blocks.
    pub fn read(&self) -> Result<(Tables, PathBuf)> {
        let text = self.file.as_deref().map(text::read_text).transpose()?;
        self.parse(text.as_deref())
    }

    /// Reads and checks everything that needs no device. Reads local files, and blocks.
    pub fn load(&self) -> Result<Config> {
        self.complete(self.read()?)
    }

    /// [`Source::read`], from the machine's file.
    pub async fn read_on(&self, machine: &dyn Machine) -> Result<(Tables, PathBuf)> {
        self.parse(self.text_on(machine).await?.as_deref())
    }

    /// [`Source::load`], from the machine's file. Secrets are always local files.
    pub async fn load_on(&self, machine: &Arc<dyn Machine>) -> Result<Config> {
        let (source, text) = (self.clone(), self.text_on(&**machine).await?);
        let loading = async move { source.complete(source.parse(text.as_deref())?) };
        machine.apart(loading).await
    }

    async fn text_on(&self, machine: &dyn Machine) -> Result<Option<String>> {
        match &self.file {
            Some(file) => machine.read_configuration(file).await.map(Some),
            None => Ok(None),
        }
    }

    fn parse(&self, text: Option<&str>) -> Result<(Tables, PathBuf)> {
        let file = self.file.as_deref();
        let from_file = file.zip(text).map(|(path, text)| file::parse(path, text));
        let mut tables = from_file.transpose()?.unwrap_or_default();
        tables.server.extend(self.server.clone());
        tables.cache.extend(self.cache.clone());
        let in_file = tables.server.get("state_dir").map(Path::new);
        let state_dir = self.state_dir.as_deref().or(in_file);
        let state_dir =
            path::absolute(state_dir.unwrap_or_else(|| service::default_state_dir(file)))?;
        Ok((tables, state_dir))
    }

    fn complete(&self, (mut tables, state_dir): (Tables, PathBuf)) -> Result<Config> {
        let Some(file) = &self.file else {
            self.add_flag_volume(&mut tables, &state_dir)?;
            return Config::new(tables, state_dir);
        };
        if let Some(key) = self.volume.keys().next() {
            let flag = key.replace('_', "-");
            let why = format!("--{flag} cannot go with --config; set `{key}` under a [[volume]]");
            return Err(WrongUsage(why).into());
        }
        Config::new(tables, state_dir).with_context(|| file.display().to_string())
    }

    fn add_flag_volume(&self, tables: &mut Tables, state_dir: &Path) -> Result<()> {
        let mut volume = self.volume.clone();
        volume.insert("name".into(), FLAG_VOLUME.into());
        if !volume.contains_key("origin") {
            let folder = state_dir
                .to_str()
                .context("the state folder's path is not UTF-8; give another --state-dir")?;
            let default_to_file = |settings: &mut Settings, key: &str, size: &str| {
                if !settings.contains_key(key) {
                    settings.insert(key.to_owned(), format!("{folder}/{key}.img"));
                    settings.entry(format!("{key}_size")).or_insert(size.into());
                }
            };
            default_to_file(&mut volume, "origin", "1G");
            default_to_file(&mut tables.cache, "flash", "256M");
        }
        if !tables.cache.contains_key("flash") {
            let why = "--origin needs --flash DEVICE, or `--flash none` to cache in DRAM alone";
            return Err(WrongUsage(why.into()).into());
        }
        VolumeConfig::new(volume.clone()).map_err(|error| WrongUsage(format!("{error:#}")))?;
        tables.volumes.push(volume);
        Ok(())
    }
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
