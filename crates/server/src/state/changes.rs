//! What was changed through the admin API, kept as a difference from the configuration.
//!
//! The later decision wins: a change holds until the same key is edited in the configuration.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer, Serialize};

use crate::config::{Settings, current_name};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Change {
    /// The volume as the configuration had it when last read; `None` if it was added.
    #[serde(deserialize_with = "with_current_names")]
    declared: Option<Settings>,
    /// The volume as it is to be served; `None` if it was removed.
    #[serde(deserialize_with = "with_current_names")]
    current: Option<Settings>,
}

fn with_current_names<'de, D: Deserializer<'de>>(stored: D) -> Result<Option<Settings>, D::Error> {
    let rename = |(key, value): (String, String)| (current_name(&key).to_owned(), value);
    let settings = Option::<Settings>::deserialize(stored)?;
    Ok(settings.map(|settings| settings.into_iter().map(rename).collect()))
}

/// By volume name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Changes(BTreeMap<String, Change>);

fn find<'a>(volumes: &'a [Settings], name: &str) -> Option<&'a Settings> {
    volumes.iter().find(|volume| volume["name"] == name)
}

impl Changes {
    pub fn record(&mut self, name: &str, declared: &[Settings], current: Option<Settings>) {
        let declared = find(declared, name).cloned();
        if declared == current {
            self.0.remove(name);
        } else {
            self.0.insert(name.to_owned(), Change { declared, current });
        }
    }

    /// What is left of the changes once the configuration declares these volumes.
    pub fn rebased(&self, declared: &[Settings]) -> Self {
        let mut rebased = Self::default();
        for (name, change) in &self.0 {
            let now = find(declared, name);
            let current = match (&change.declared, now, &change.current) {
                (before, _, current) if before.as_ref() == now => current.clone(),
                (Some(before), Some(now), Some(current)) => Some(merge(before, now, current)),
                _ => now.cloned(),
            };
            rebased.record(name, declared, current);
        }
        rebased
    }

    /// The volumes to serve.
    pub fn apply(&self, declared: &[Settings]) -> Vec<Settings> {
        let kept = declared.iter().filter_map(|volume| {
            let change = self.0.get(&volume["name"]);
            change.map_or(Some(volume), |change| change.current.as_ref())
        });
        let added = self.0.values().filter(|change| change.declared.is_none());
        let added = added.filter_map(|change| change.current.as_ref());
        kept.chain(added).cloned().collect()
    }

    pub fn is_added(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|c| c.declared.is_none())
    }

    /// A sentence for each way in which what is served contradicts the configuration.
    pub fn contradictions(&self) -> Vec<String> {
        let describe = |(name, change): (&String, &Change)| {
            let declared = change.declared.as_ref()?;
            let Some(current) = &change.current else {
                return Some(format!(
                    "volume {name} is configured, but `hotplate volume remove` took it out; \
                     `hotplate volume add` brings it back"
                ));
            };
            let keys: BTreeSet<&String> = declared.keys().chain(current.keys()).collect();
            let differing: Vec<String> = (keys.into_iter())
                .filter(|key| declared.get(*key) != current.get(*key))
                .map(|key| format!("{key} = {}", current.get(key).map_or("default", |v| v)))
                .collect();
            let differing = differing.join(", ");
            Some(format!(
                "volume {name} keeps {differing}, from `hotplate volume`"
            ))
        };
        self.0.iter().filter_map(describe).collect()
    }
}

/// `current`, with the edits that turned `before` into `now`.
fn merge(before: &Settings, now: &Settings, current: &Settings) -> Settings {
    let is_edited = |key: &String| before.get(key) != now.get(key);
    let kept = current.iter().filter(|(key, _)| !is_edited(key));
    let edited = now.iter().filter(|(key, _)| is_edited(key));
    let pairs = kept.chain(edited);
    pairs.map(|(k, v)| (k.clone(), v.clone())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn volume(pairs: &str) -> Settings {
        let pairs = pairs.split(' ').map(|pair| pair.split_once('=').unwrap());
        pairs.map(|(k, v)| (k.to_owned(), v.to_owned())).collect()
    }

    /// What is served after `current` was set over `before`, and the file then became `now`.
    fn served(before: &[&str], current: Option<&str>, now: &[&str]) -> Vec<Settings> {
        let all = |texts: &[&str]| texts.iter().map(|text| volume(text)).collect::<Vec<_>>();
        let mut changes = Changes::default();
        changes.record("a", &all(before), current.map(volume));
        changes.rebased(&all(now)).apply(&all(now))
    }

    #[test]
    fn a_set_key_holds_until_that_key_is_edited() {
        let (before, set) = (["name=a x=1 y=1"], Some("name=a x=2 y=1"));
        for (now, expected) in [
            ("name=a x=1 y=1", "name=a x=2 y=1"),
            ("name=a x=1 y=5", "name=a x=2 y=5"),
            ("name=a x=1", "name=a x=2"),
            ("name=a x=3 y=1", "name=a x=3 y=1"),
            ("name=a y=1", "name=a y=1"),
        ] {
            assert_eq!(served(&before, set, &[now]), [volume(expected)], "{now}");
        }
        assert_eq!(served(&before, set, &[]), []);
    }

    #[test]
    fn a_stored_key_follows_its_renaming() {
        let stored =
            r#"{"a": {"declared": null, "current": {"name": "a", "cvsl_warm_size": "5"}}}"#;
        let changes: Changes = serde_json::from_str(stored).unwrap();
        assert_eq!(changes.apply(&[]), [volume("name=a cvsl_warm_share=5")]);
    }

    #[test]
    fn an_added_volume_stays_until_the_file_declares_it() {
        let added = Some("name=a x=2");
        let both = [volume("name=b"), volume("name=a x=2")];
        assert_eq!(served(&[], added, &["name=b"]), both);
        assert_eq!(served(&[], added, &["name=a"]), [volume("name=a")]);
    }

    #[test]
    fn a_removed_volume_stays_away_until_its_table_is_edited() {
        assert_eq!(served(&["name=a"], None, &["name=a"]), []);
        let edited = "name=a x=1";
        assert_eq!(served(&["name=a"], None, &[edited]), [volume(edited)]);
    }
}
