//! Checking the flash of a stopped server, and its mirror.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use hotplate_cache::{Cache, FlashCheck};
use hotplate_flash::{FlashLabel, Role};
use serde_json::json;

use super::{Offline, Onlooker};
use crate::config::DeviceSpec;
use crate::devices::{Devices, Use};
use crate::machine::Machine;
use crate::output::{bytes, counted, ranges, table};
use crate::records::{Id, Record};
use crate::state::State;
use crate::trust;
use crate::witness::Heard;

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
        let flashes = offline.flashes(&state)?;
        ensure!(
            !flashes.is_empty() || state.origins.iter().any(|r| !r.custody.losses.is_empty()),
            "the state folder {} knows of no flash; say what to check with --flash or --config",
            offline.state_dir.display()
        );
        let (mut reports, mut is_sound) = (Vec::new(), true);
        // The caches of which a copy is at hand that nothing accuses, and the devices looked at.
        let (mut present, mut names) = (Vec::new(), Vec::new());
        let mut copies = VecDeque::from_iter(flashes.into_iter().map(|spec| (spec, false)));
        let mut failure = None;
        while let Some((spec, is_mirror)) = copies.pop_front() {
            let read = async {
                let flash = offline.open_flash(devices, &spec, Use::Read).await?;
                anyhow::Ok((Cache::label(&flash.devices()).await?, flash))
            };
            let read = read.await;
            if !is_mirror {
                let label = read.as_ref().ok().and_then(|(label, _)| label.as_ref());
                copies.extend(
                    offline
                        .mirror_of(&spec, label, &state)?
                        .map(|mirror| (mirror, true)),
                );
            }
            let (label, flash) = match read {
                Err(error) if is_mirror => {
                    tracing::warn!("the mirror was not checked: {}", error.root_cause());
                    continue;
                }
                // Its mirror is checked all the same.
                Err(error) => {
                    failure = failure.or(Some(error));
                    continue;
                }
                Ok(read) => read,
            };
            let label = label.as_ref();
            let on_it = state
                .origins
                .iter()
                .filter_map(|r| r.flash.as_ref())
                .filter(|name| flash.all().iter().any(|opened| opened.is_named(name)));
            names.extend(on_it);
            let stale = accusation(devices, label, &state).await;
            present.extend(
                label
                    .filter(|l| stale.is_none() && l.role != Role::Incomplete)
                    .and_then(|l| l.mark.cache),
            );
            if label.is_some_and(|label| label.role == Role::Incomplete) {
                tracing::warn!("{spec} is a mirror that was never completed, and is of no use");
                continue;
            }
            let checked = Cache::check(&flash.devices(), onlooker.watch_check()).await?;
            is_sound &= checked.iter().all(|checked| findings(checked).1);
            reports.push(json!({
                "flash": spec.to_string(),
                "cache_id": checked.as_ref().map(|checked| Id(checked.cache_id)),
                "role": label.map(|label| label.role),
                "epoch": label.map(|label| label.mark.epoch),
            "stale": stale,
                "may_lack_writes": label.map(|label| label.may_lack_writes),
                "block_size": checked.as_ref().map(|checked| checked.block_size),
                "repairable": checked.as_ref().map_or(&[][..], |checked| &checked.repaired),
                "damage": checked.as_ref().map_or(&[][..], |checked| &checked.damage),
                "volumes": checked.as_ref().map_or(&[][..], |checked| &checked.volumes),
            }));
            match checked {
                _ if as_json => {}
                None => machine.say(&format!("{spec} is blank.")),
                Some(checked) => describe(machine, &spec, label, stale.as_deref(), &checked),
            }
        }
        if let Some(failure) = failure {
            return Err(failure);
        }
        // What the folder knows to be missing. A flash cannot tell of what it no longer has.
        let is_meant = |r: &&Record| match &r.flash {
            Some(name) if r.cache().is_some() => names.contains(&name),
            _ => {
                offline.cache.flash.is_none()
                    || present.iter().any(|&id| r.custody.losses.awaits(id))
                    || r.flash.as_ref().is_some_and(|name| names.contains(&name))
            }
        };
        let lacking = |record: &Record| {
            let present = record.cache().filter(|cache| present.contains(cache));
            trust::check_whole(record, present, &state.evidence(&[])).err()
        };
        let missing = state.origins.iter().filter(is_meant).filter_map(lacking);
        let missing: Vec<String> = missing.map(|refusal| refusal.to_string()).collect();
        if as_json {
            let report = json!({ "caches": reports, "missing": missing });
            machine.say(&format!("{report:#}"));
        }
        ensure!(
            is_sound,
            "the flash is damaged; `hotplate drain` gives the origins what can still be read"
        );
        ensure!(missing.is_empty(), missing.join("\n"));
        Ok(())
    }
}

/// Why the copy is out of date, by the state folder or by the witness of one of its origins.
async fn accusation(
    devices: &Devices,
    label: Option<&FlashLabel>,
    state: &State,
) -> Option<String> {
    let (label, mut statements) = (label?, Vec::new());
    if state.evidence(&[]).was_mirrored(label) {
        for entry in &label.volumes {
            let stored = &entry.stored;
            let heard = Heard::peek(devices, &stored.origin, &stored.origin_identity).await;
            statements.push(heard.statement);
        }
    }
    Some(state.evidence(&statements).accusation(label)?.to_string())
}

fn describe(
    machine: &dyn Machine,
    spec: &DeviceSpec,
    label: Option<&FlashLabel>,
    stale: Option<&str>,
    checked: &FlashCheck,
) {
    let (id, block) = (Id(checked.cache_id), bytes(checked.block_size.into()));
    machine.say(&format!("{spec} holds cache {id}, with blocks of {block}."));
    if let Some(why) = stale {
        machine.say(&format!("It is a stale copy, and cannot be used: {why}."));
    } else if let Some(label) =
        label.filter(|label| label.role != Role::Alone || label.mark.epoch > 1)
    {
        let role = match label.role {
            _ if label.is_stand_in => "a mirror that has taken the place of its flash",
            Role::Primary => "the primary copy of a mirrored pair",
            Role::Alone => "the only current copy",
            _ if label.may_lack_writes => "a mirror whose standby crashed, and may lack writes",
            _ => "a mirror, which cannot tell by itself whether it is current",
        };
        machine.say(&format!("At epoch {}, it is {role}.", label.mark.epoch));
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
