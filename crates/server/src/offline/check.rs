//! Checking the flash of a stopped server, and its mirror.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use hotplate_cache::{Cache, FlashCheck, FlashLabel, Role};
use serde_json::json;

use super::{Offline, Onlooker, open_flash};
use crate::config::DeviceSpec;
use crate::devices::{Devices, Use};
use crate::machine::Machine;
use crate::output::{bytes, counted, ranges, table};
use crate::state::{Id, Record, State};

#[derive(Clone, Debug, Default)]
pub struct Check {
    pub as_json: bool,
}

impl Check {
    pub async fn run(
        &self,
        offline: &Offline,
        devices: &Devices,
        onlooker: &dyn Onlooker,
    ) -> Result<()> {
        let (machine, as_json) = (&**devices.machine(), self.as_json);
        let state = State::read(&*machine.folder(&offline.state_dir)).await?;
        let flashes = offline.flashes(&state.origins)?;
        ensure!(
            !flashes.is_empty() || state.origins.records().any(|r| !r.lost.is_empty()),
            "the state folder {} knows of no flash; say what to check with --flash or --config",
            offline.state_dir.display()
        );
        // What the folder knows to be missing. A flash cannot tell of what it no longer has.
        let mut missing = Vec::new();
        let mut compare = |record: &Record, present| {
            missing.extend(record.check_whole(present).err().map(|e| e.to_string()));
        };
        let uncached = state.origins.records().filter(|r| r.flash.is_none());
        uncached
            .filter(|_| offline.cache.flash.is_none())
            .for_each(|r| compare(r, None));
        let (mut reports, mut is_sound) = (Vec::new(), true);
        let mut copies = VecDeque::from_iter(flashes.into_iter().map(|spec| (spec, false)));
        while let Some((spec, is_mirror)) = copies.pop_front() {
            let flash = match open_flash(devices, &spec, Use::Read).await {
                Err(error) if is_mirror => {
                    tracing::warn!("the mirror was not checked: {}", error.root_cause());
                    continue;
                }
                opened => opened?,
            };
            if !is_mirror {
                let mirror = offline.mirror_of(&flash, &state).await?;
                copies.extend(mirror.map(|mirror| (mirror, true)));
            }
            let label = Cache::label(flash.device.clone()).await?;
            let present = label.map(|label| Id(label.cache_id));
            let is_on_it = |r: &&Record| {
                let has_failed_there =
                    r.flash.is_none() && present.is_some() && r.failed_cache == present;
                r.flash_device().is_some_and(|name| flash.is_named(name))
                    || (has_failed_there && offline.flash_is_given && !is_mirror)
            };
            for record in state.origins.records().filter(is_on_it) {
                compare(record, present);
            }
            if label.is_some_and(|label| label.role == Role::Incomplete) {
                tracing::warn!("{spec} is a mirror that was never completed, and is of no use");
                continue;
            }
            let checked = Cache::check(flash.device.clone(), onlooker.watch_check()).await?;
            is_sound &= checked.iter().all(|checked| findings(checked).1);
            reports.push(json!({
                "flash": spec.to_string(),
                "cache_id": checked.as_ref().map(|checked| Id(checked.cache_id)),
                "role": label.map(|label| label.role),
                "epoch": label.map(|label| label.epoch),
                "may_lack_writes": label.map(|label| label.may_lack_writes),
                "block_size": checked.as_ref().map(|checked| checked.block_size),
                "repairable": checked.as_ref().map_or(&[][..], |checked| &checked.repaired),
                "damage": checked.as_ref().map_or(&[][..], |checked| &checked.damage),
                "volumes": checked.as_ref().map_or(&[][..], |checked| &checked.volumes),
            }));
            match checked {
                _ if as_json => {}
                None => machine.say(&format!("{spec} is blank.")),
                Some(checked) => describe(machine, &spec, label, &checked),
            }
        }
        if as_json {
            let report = json!({ "caches": reports, "missing": missing });
            machine.say(&format!("{report:#}"));
        }
        ensure!(
            is_sound,
            "the flash is damaged; `hotplate drain` saves what can be saved"
        );
        ensure!(missing.is_empty(), missing.join("\n"));
        Ok(())
    }
}

fn describe(
    machine: &dyn Machine,
    spec: &DeviceSpec,
    label: Option<FlashLabel>,
    checked: &FlashCheck,
) {
    let (id, block) = (Id(checked.cache_id), bytes(checked.block_size.into()));
    machine.say(&format!("{spec} holds cache {id}, with blocks of {block}."));
    if let Some(label) = label.filter(|label| label.role != Role::Alone || label.epoch > 1) {
        let role = match label.role {
            Role::Primary => "the primary copy of a mirrored pair",
            Role::Alone => "the only current copy",
            _ if label.may_lack_writes => "a mirror whose standby crashed, and may lack writes",
            _ => "a mirror, which cannot tell by itself whether it is current",
        };
        machine.say(&format!("At epoch {}, it is {role}.", label.epoch));
    }
    let mut rows = vec![["VOLUME", "CACHED", "DIRTY", "ORIGIN"].map(String::from)];
    rows.extend(checked.volumes.iter().map(|volume| {
        let v = volume.stored.clone();
        [
            v.name,
            bytes(v.cached_bytes),
            bytes(v.dirty_bytes),
            v.origin,
        ]
    }));
    machine.say(&table(&rows));
    match findings(checked).0 {
        lines if lines.is_empty() => machine.say("Every block has its checksum."),
        lines => lines.iter().for_each(|line| machine.say(line)),
    }
}

/// A line for each, and whether all of them are harmless.
fn findings(checked: &FlashCheck) -> (Vec<String>, bool) {
    let mut harmless: Vec<_> = checked
        .repaired
        .iter()
        .map(|what| format!("repairable: {what}"))
        .collect();
    let mut serious: Vec<_> = checked
        .damage
        .iter()
        .map(|what| format!("damage: {what}"))
        .collect();
    for volume in &checked.volumes {
        let name = &volume.stored.name;
        if let bad @ 1.. = volume.bad_clean_blocks {
            let bad = counted(bad as usize, "bad clean block");
            harmless.push(format!(
                "repairable: volume {name} has {bad}, which the origin can replace"
            ));
        }
        for (what, found) in [
            ("lost", &volume.lost),
            ("perhaps out of date", &volume.unproved),
        ] {
            if !found.is_empty() {
                serious.push(format!("{what}: bytes {} of volume {name}", ranges(found)));
            }
        }
    }
    let is_sound = serious.is_empty();
    ([harmless, serious].concat(), is_sound)
}
