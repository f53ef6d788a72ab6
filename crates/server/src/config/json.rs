//! Settings as JSON, with the types that they have in the file.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use hotplate_policy::{Key, Switch};
use serde_json::Value;

use super::section::{BETWEEN_DEVICES, Section, Settings, current_name, is_list, items, separator};

pub type Object = BTreeMap<String, Value>;

pub fn encode<S: Section>(settings: &Settings) -> Value {
    let entry = |key: Key| Some((key.name.to_owned(), typed(&key, settings.get(key.name)?)));
    Value::Object(S::keys().into_iter().filter_map(entry).collect())
}

pub(super) fn typed(key: &Key, text: &str) -> Value {
    let value = match key.value_name {
        "BOOL" => text.parse().ok().map(|Switch(on)| on.into()),
        "N" | "PERCENT" => text
            .trim_end_matches('%')
            .parse::<u32>()
            .ok()
            .map(Value::from),
        _ if separator(key) == Some(BETWEEN_DEVICES) && text.contains(BETWEEN_DEVICES) => {
            Some(text.split(BETWEEN_DEVICES).collect())
        }
        _ if is_list(key) => Some(items(text).collect()),
        _ => None,
    };
    value.unwrap_or_else(|| text.into())
}

/// With `None` for null.
pub fn decode(object: Object) -> Result<BTreeMap<String, Option<String>>> {
    let entry = |(key, value): (String, Value)| {
        let key = current_name(&key).to_owned();
        let text = match &value {
            Value::Null => return Ok((key, None)),
            Value::Array(items) => items.iter().map(scalar).collect(),
            other => scalar(other).map(|text| vec![text]),
        };
        let text = text.with_context(|| key.clone())?.join(if key == "flash" {
            BETWEEN_DEVICES
        } else {
            ","
        });
        Ok((key, Some(text)))
    };
    object.into_iter().map(entry).collect()
}

/// Without the nulls.
pub fn given(object: Object) -> Result<Settings> {
    let keys = decode(object)?.into_iter();
    Ok(keys
        .filter_map(|(key, value)| Some((key, value?)))
        .collect())
}

fn scalar(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => bail!("expected a text, a number or a boolean"),
    }
}
