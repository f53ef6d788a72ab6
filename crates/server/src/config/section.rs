//! Settings as text. Flags, the file, the admin API and the state folder all carry this one form.

use std::collections::BTreeMap;
use std::path::{self, Path};

use anyhow::{Context, Result, anyhow, bail};
use hotplate_policy::Key;

use super::DeviceSpec;

/// The keys that a user gave, with their values as they would be typed in a flag.
pub type Settings = BTreeMap<String, String>;

/// Keys that had another name, which are still taken everywhere: the old one, then the new.
pub const RENAMED: [(&str, &str); 2] = [
    ("write_back_on_logout", "destage_on_logout"),
    ("cvsl_warm_size", "cvsl_warm_share"),
];

pub fn current_name(name: &str) -> &str {
    let renamed = RENAMED.iter().find(|(old, _)| *old == name);
    renamed.map_or(name, |(_, new)| new)
}

/// A group of settings: one table of the file, and the flags of the same names.
pub trait Section: Default + 'static {
    fn keys() -> Vec<Key>;

    /// Takes the value of one of `keys`.
    fn set(&mut self, key: &str, text: &str) -> Result<()>;

    fn key(name: &str) -> Option<Key> {
        Self::keys().into_iter().find(|key| key.name == name)
    }

    fn parse(settings: &Settings) -> Result<Self> {
        let (mut section, keys) = (Self::default(), Self::keys());
        for (name, text) in settings {
            if !keys.iter().any(|key| key.name == name) {
                bail!(unknown_key(name, keys.iter().map(|key| key.name)));
            }
            section.set(name, text).with_context(|| name.clone())?;
        }
        Ok(section)
    }
}

pub const fn key(name: &'static str, value_name: &'static str, help: &'static str) -> Key {
    Key {
        name,
        value_name,
        help,
    }
}

pub fn is_list(key: &Key) -> bool {
    key.value_name.ends_with(",...")
}

/// Between the devices of the `flash` key. A comma may be part of a device's name.
pub const BETWEEN_DEVICES: &str = "\n";

/// What stands between the values of a key that takes several.
pub fn separator(key: &Key) -> Option<&'static str> {
    match key.name {
        "flash" => Some(BETWEEN_DEVICES),
        _ => is_list(key).then_some(","),
    }
}

pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
}

pub fn unknown_key<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let plain = name.to_lowercase().replace('-', "_");
    let likeness = |known: &str| strsim::jaro_winkler(&plain, known);
    let nearest = (known.into_iter()).max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    format!(
        "unknown key `{}`; the nearest known key is `{}`",
        name.escape_debug(),
        nearest.unwrap_or_default()
    )
}

/// Makes a path absolute, so that it means the same to the server and after a restart.
/// Links are not followed: `/dev/disk/by-id/...` outlives what it points to.
pub fn anchor(key: &Key, text: &str, folder: &Path) -> Result<String> {
    if key.value_name == "FILE,..." {
        let files = items(text).map(|file| absolute(folder, file));
        return Ok(files.collect::<Result<Vec<_>>>()?.join(","));
    }
    if separator(key) == Some(BETWEEN_DEVICES) && text.contains(BETWEEN_DEVICES) {
        let devices = text
            .split(BETWEEN_DEVICES)
            .map(|device| anchor(key, device, folder));
        return Ok(devices.collect::<Result<Vec<_>>>()?.join(BETWEEN_DEVICES));
    }
    let is_path = match key.value_name {
        "FILE" | "DIR" => true,
        "DEVICE" => text != "none" && matches!(text.parse(), Ok(DeviceSpec::Path(_))),
        _ => false,
    };
    if !is_path || text.is_empty() {
        return Ok(text.to_owned());
    }
    absolute(folder, text)
}

fn absolute(folder: &Path, text: &str) -> Result<String> {
    let path = path::absolute(folder.join(text))?.into_os_string();
    path.into_string().map_err(|path| {
        anyhow!(
            "the path {} is not UTF-8; rename it, or link to it",
            path.display()
        )
    })
}

/// The value that goes with one of the words.
pub fn choose<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T> {
    let is_named = |(word, _): &&(&str, T)| word.eq_ignore_ascii_case(text.trim());
    let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
    let chosen = choices.iter().find(is_named).map(|(_, value)| *value);
    chosen.with_context(|| format!("expected one of {}, not `{text}`", words.join(", ")))
}
