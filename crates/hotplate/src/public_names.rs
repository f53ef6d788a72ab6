//! Holds the command line, the keys and the words of values to their lists, also those that no
//! help shows. The lists are beside the tests that do the same for what a running server says.

use std::collections::BTreeSet;

use clap::{Arg, Command, CommandFactory};
use hotplate_server::config::{
    CacheConfig, Section, ServerConfig, TargetConfig, VolumeConfig, current_name,
};
use serde_json::json;

use crate::Cli;

macro_rules! list {
    ($name:literal) => {
        include_str!(concat!("../tests/hotplate/public_names/", $name))
    };
}

#[track_caller]
fn assert_pinned(pinned: BTreeSet<String>, present: BTreeSet<String>) {
    let gone = Vec::from_iter(pinned.difference(&present));
    assert!(gone.is_empty(), "these must keep working: {gone:#?}");
    let new = Vec::from_iter(present.difference(&pinned));
    assert!(new.is_empty(), "add these to the list: {new:#?}");
}

fn spellings(arg: &Arg) -> Vec<String> {
    let longs = arg
        .get_long()
        .into_iter()
        .chain(arg.get_all_aliases().unwrap_or_default());
    let mut all = Vec::from_iter(longs.map(|long| format!("--{long}")));
    all.extend(arg.get_short().map(|short| format!("-{short}")));
    if arg.is_positional() {
        all.push(arg.get_id().as_str().to_uppercase());
    }
    if arg.get_action().takes_values() {
        let name = all[0].clone();
        all.extend(
            arg.get_possible_values()
                .iter()
                .map(|value| format!("{name}={}", value.get_name())),
        );
    }
    all.extend(
        arg.get_env()
            .map(|variable| format!("${}", variable.display())),
    );
    all
}

fn add_command(path: &str, command: &Command, found: &mut BTreeSet<String>) {
    found.insert(path.to_owned());
    let words = command.get_arguments().flat_map(spellings);
    found.extend(words.map(|word| format!("{path}: {word}")));
    for below in command.get_subcommands() {
        add_command(&format!("{path} {}", below.get_name()), below, found);
    }
}

#[test]
fn commands_flags_and_variables() {
    let mut found = BTreeSet::new();
    add_command("hotplate", &Cli::command(), &mut found);
    let each_word = |line: &'static str| {
        let (command, words) = line.split_once(':').unwrap();
        let words = words
            .split_whitespace()
            .map(move |word| format!("{command}: {word}"));
        words.chain([command.to_owned()])
    };
    assert_pinned(
        list!("flags.txt").lines().flat_map(each_word).collect(),
        found,
    );
}

#[test]
fn every_key_is_in_the_pinned_file() {
    fn known<S: Section>(table: &str) -> Vec<String> {
        S::keys()
            .iter()
            .map(|key| format!("{table} {}", key.name))
            .collect()
    }
    let (mut table, mut pinned) = ("top", BTreeSet::new());
    for line in list!("keys.toml").lines().filter(|line| !line.is_empty()) {
        match line.split_once(" = ") {
            Some((key, _)) => drop(pinned.insert(format!("{table} {}", current_name(key)))),
            None => table = line.trim_matches(['[', ']']),
        }
    }
    let present = [
        known::<ServerConfig>("top"),
        known::<CacheConfig>("cache"),
        known::<TargetConfig>("target"),
        known::<VolumeConfig>("volume"),
    ];
    assert_pinned(pinned, present.into_iter().flatten().collect());
}

#[test]
fn other_forms_of_values_are_taken() {
    for line in list!("values.txt").lines() {
        let (key, values) = line.split_once(": ").unwrap();
        for value in values.split(' ') {
            let set = match key {
                _ if ServerConfig::key(key).is_some() => ServerConfig::default().set(key, value),
                _ if CacheConfig::key(key).is_some() => CacheConfig::default().set(key, value),
                _ => VolumeConfig::default().set(key, value),
            };
            set.unwrap_or_else(|error| panic!("{key} = {value}: {error:#}"));
        }
    }
}

/// The `match` keeps this from compiling until a new variant has its word here.
macro_rules! assert_words {
    ($type:path: $($variant:ident $word:literal),+) => {{
        use $type as Enum;
        let word = |value| match value { $(Enum::$variant => $word),+ };
        $(assert_eq!(json!(Enum::$variant), word(Enum::$variant));)+
    }};
}

#[test]
#[rustfmt::skip]
fn the_words_in_json() {
    assert_words!(hotplate_cache::Mode: WriteBack "write-back", WriteThrough "write-through",
        WriteAround "write-around", PassThrough "pass-through");
    assert_words!(hotplate_export::WriteCache: On "on", Off "off", Auto "auto");
    assert_words!(hotplate_flash::MirrorState: Current "current", Syncing "syncing", Lost "lost",
        TakenOver "taken-over");
    assert_words!(hotplate_flash::MemberState: Working "working", Leaving "leaving", Failed "failed");
    assert_words!(hotplate_flash::Role: Alone "alone", Primary "primary", Mirror "mirror",
        Incomplete "incomplete");
    assert_words!(hotplate_server::standby::Acknowledge: Persisted "persisted", Memory "memory");
    assert_words!(hotplate_sim::Format: Msr "msr", Spc "spc", Arc "arc", Fio "fio",
        Blkparse "blkparse");
    assert_words!(hotplate_export::reservations::ReservationKind: WriteExclusive "write-exclusive",
        ExclusiveAccess "exclusive-access",
        WriteExclusiveRegistrantsOnly "write-exclusive-registrants-only",
        ExclusiveAccessRegistrantsOnly "exclusive-access-registrants-only",
        WriteExclusiveAllRegistrants "write-exclusive-all-registrants",
        ExclusiveAccessAllRegistrants "exclusive-access-all-registrants");
}
