//! A section's keys as command-line flags.

mod consent;

use std::marker::PhantomData;
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Command, error::Error};
use hotplate_policy::{Key, PolicySettings};
use hotplate_server::config::{IDENTITY_KEYS, RENAMED, Section, Settings, anchor, separator};

pub use consent::Consent;

/// The policy settings that `-h` shows; the rest are for `--help`.
const COMMON_POLICY_KEYS: [&str; 3] = ["policy", "prefetch", "sequential_cutoff"];
/// Keys that a command takes in another way, if at all.
const NOT_FLAGS: [&str; 2] = ["name", "state_dir"];

/// The flags of `S` that were given, each checked.
pub struct Flags<S>(pub Settings, PhantomData<fn() -> S>);

fn flag_keys<S: Section>() -> impl Iterator<Item = Key> {
    (S::keys().into_iter()).filter(|key| !NOT_FLAGS.contains(&key.name))
}

/// Checks a flag's value as that of `key`, for a command that takes only some of a section.
pub fn value_of<S: Section>(
    key: &'static str,
) -> impl Fn(&str) -> Result<String, String> + Clone + Send + Sync {
    move |text| {
        let known = S::key(key).expect("the key belongs to the section");
        let text = anchor(&known, text, Path::new("."));
        let checked = text.and_then(|text| S::default().set(key, &text).map(|()| text));
        checked.map_err(|error| format!("{error:#}"))
    }
}

/// The settings for those of such flags that were given.
pub fn given<const N: usize>(flags: [(&str, &Option<String>); N]) -> Settings {
    let setting = |(key, value): (&str, &Option<String>)| Some((key.to_owned(), value.clone()?));
    flags.into_iter().filter_map(setting).collect()
}

/// Keeps flags out of a command's help that it takes, as `serve` does, but has no use for.
pub fn hiding(keys: &'static [&'static str]) -> impl FnMut(Arg) -> Arg {
    |arg| match keys.contains(&arg.get_id().as_str()) {
        true => arg.hide(true),
        false => arg,
    }
}

fn flag<S: Section>(key: Key) -> Arg {
    let is_tuning = PolicySettings::KEYS.iter().any(|k| k.name == key.name)
        && !COMMON_POLICY_KEYS.contains(&key.name);
    let mut arg = Arg::new(key.name)
        .long(key.name.replace('_', "-"))
        .value_name(key.value_name)
        .help(key.full_help())
        .value_parser(value_of::<S>(key.name));
    for (old, _) in RENAMED.iter().filter(|(_, new)| *new == key.name) {
        arg = arg.alias(old.replace('_', "-"));
    }
    if is_tuning {
        arg = arg.help_heading("Tuning").hide_short_help(true);
    }
    if IDENTITY_KEYS.iter().any(|k| k.name == key.name) {
        arg = arg.help_heading("Identity").hide_short_help(true);
    }
    if separator(&key).is_some() {
        arg = arg.action(ArgAction::Append);
    }
    if key.value_name == "BOOL" {
        arg = arg.num_args(0..=1).default_missing_value("true");
    }
    arg
}

impl<S: Section> clap::Args for Flags<S> {
    fn augment_args(command: Command) -> Command {
        command.args(flag_keys::<S>().map(flag::<S>))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<S: Section> clap::FromArgMatches for Flags<S> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        let given = flag_keys::<S>().filter_map(|key| {
            let values: Vec<String> = matches.get_many(key.name)?.cloned().collect();
            Some((
                key.name.to_owned(),
                values.join(separator(&key).unwrap_or_default()),
            ))
        });
        Ok(Self(given.collect(), PhantomData))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        self.0.extend(Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}
