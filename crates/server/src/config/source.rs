//! Where a configuration comes from, and reading it.

use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::{Config, Consent, FLAG_VOLUME, Settings, Tables, VolumeConfig, file, service, text};
use crate::WrongUsage;
use crate::machine::Machine;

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
