//! Reading and writing the configuration file.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use hotplate_policy::Key;
use serde_json::Value;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::json::typed;
use super::section::{Section, Settings, anchor, current_name, separator, unknown_key};
use super::text::{line_at, read_text};
use super::{CacheConfig, ServerConfig, Tables, TargetConfig, VolumeConfig};

const TABLES: [&str; 3] = ["cache", "volume", "target"];

pub fn read(path: &Path) -> Result<Tables> {
    parse(path, &read_text(path)?)
}

pub fn parse(path: &Path, text: &str) -> Result<Tables> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let parsed = Parser { text, folder }.tables();
    parsed.with_context(|| path.display().to_string())
}

/// The lines of one table, in the order of the section's keys.
pub fn to_toml<S: Section>(settings: &Settings) -> String {
    // JSON's escapes are all TOML's.
    let line = |key: Key| {
        let value = match typed(&key, settings.get(key.name)?) {
            Value::Array(list) if list.len() == 1 => list[0].to_string(),
            Value::Array(list) => {
                let list: Vec<String> = list.iter().map(Value::to_string).collect();
                format!("[{}]", list.join(", "))
            }
            value => value.to_string(),
        };
        Some(format!("{} = {value}", key.name))
    };
    let lines: Vec<String> = S::keys().into_iter().filter_map(line).collect();
    lines.join("\n")
}

struct Parser<'a> {
    text: &'a str,
    /// Relative paths start here.
    folder: &'a Path,
}

impl Parser<'_> {
    fn tables(&self) -> Result<Tables> {
        let document = DeTable::parse(self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let number = line_at(self.text, span.start);
            let mut line = self.text.lines().nth(number - 1).unwrap_or("").chars();
            // What word processors and web pages put for spaces and quotes.
            let hint = match line
                .find(|c| "\u{a0}\u{200b}\u{2018}\u{2019}\u{201c}\u{201d}".contains(*c))
            {
                Some(c) => format!(
                    "; it has the typographic character U+{:04X}, so type the line again",
                    u32::from(c)
                ),
                None => String::new(),
            };
            anyhow!("line {number}: {}{hint}", error.message())
        })?;
        let mut top = document.into_inner();
        let mut tables = Tables::default();
        if let Some(cache) = top.remove("cache") {
            let table = cache.get_ref().as_table();
            let wrong = || format!("{}: expected [cache]", self.line(cache.span()));
            tables.cache = self.settings::<CacheConfig>(table.with_context(wrong)?)?;
        }
        let check_volume = |given: &Settings| VolumeConfig::new(given.clone()).map(drop);
        tables.volumes = self.array::<VolumeConfig>(&mut top, "volume", check_volume)?;
        let check_target = |given: &Settings| TargetConfig::new(given).map(drop);
        tables.targets = self.array::<TargetConfig>(&mut top, "target", check_target)?;
        tables.server = self.settings::<ServerConfig>(&top)?;
        Ok(tables)
    }

    fn array<S: Section>(
        &self,
        top: &mut DeTable<'_>,
        name: &str,
        check: impl Fn(&Settings) -> Result<()>,
    ) -> Result<Vec<Settings>> {
        let Some(array) = top.remove(name) else {
            return Ok(Vec::new());
        };
        let wrong = || {
            let line = self.line(array.span());
            format!("{line}: expected [[{name}]], with double brackets")
        };
        let entries = array.get_ref().as_array().with_context(wrong)?;
        let read = |entry: &Spanned<DeValue<'_>>| {
            let settings = self.settings::<S>(entry.get_ref().as_table().with_context(wrong)?)?;
            check(&settings).with_context(|| self.line(entry.span()))?;
            Ok(settings)
        };
        entries.iter().map(read).collect()
    }

    fn settings<S: Section>(&self, table: &DeTable<'_>) -> Result<Settings> {
        let mut settings = Settings::new();
        for (name, value) in table {
            let key = current_name(name.get_ref());
            let text = self.value::<S>(key, value.get_ref());
            let text = text.with_context(|| self.line(name.span()))?;
            settings.insert(key.to_owned(), text);
        }
        Ok(settings)
    }

    fn value<S: Section>(&self, name: &str, value: &DeValue<'_>) -> Result<String> {
        let Some(key) = S::key(name) else {
            if let Some(place) = place_of(name) {
                bail!("unknown key `{name}` here; it belongs {place}");
            }
            let known = S::keys().into_iter().map(|key| key.name);
            let tables = TABLES.into_iter().filter(|_| !is_scalar_or_list(value));
            bail!(unknown_key(name, known.chain(tables)));
        };
        let text = match value.as_array().zip(separator(&key)) {
            Some((list, separator)) => {
                let items = list.iter().map(|item| scalar(item.get_ref()));
                items
                    .collect::<Result<Vec<_>>>()
                    .map(|all| all.join(separator))
            }
            _ => scalar(value),
        };
        let text = text.and_then(|text| anchor(&key, &text, self.folder));
        let checked = text.and_then(|text| S::default().set(name, &text).map(|()| text));
        checked.context(key.name)
    }

    fn line(&self, span: Range<usize>) -> String {
        format!("line {}", line_at(self.text, span.start))
    }
}

fn place_of(key: &str) -> Option<&'static str> {
    if CacheConfig::key(key).is_some() {
        Some("under [cache]")
    } else if VolumeConfig::key(key).is_some() {
        Some("under a [[volume]]")
    } else {
        ServerConfig::key(key).map(|_| "at the top of the file, before any table")
    }
}

fn is_scalar_or_list(value: &DeValue<'_>) -> bool {
    match value {
        DeValue::Table(_) => false,
        DeValue::Array(items) => !items.iter().any(|item| item.get_ref().is_table()),
        _ => true,
    }
}

fn scalar(value: &DeValue<'_>) -> Result<String> {
    Ok(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(n) => i128::from_str_radix(n.as_str(), n.radix())?.to_string(),
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(truth) => truth.to_string(),
        other => bail!("expected one text or number, not this {}", other.type_str()),
    })
}
