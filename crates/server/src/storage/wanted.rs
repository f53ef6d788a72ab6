//! A volume on its way into the cache: gathering the evidence about it, and asking the judge.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, bail};
use hotplate_cache::{Cache, Contents, VolumeSpec};
use hotplate_flash::KnownVolume;

use super::keeper::{Draft, Keeper, Ward};
use crate::config::VolumeConfig;
use crate::devices::{Devices, Opened};
use crate::records::{Id, Record, Records};
use crate::state::{State, StateDir};
use crate::trust::{self, Admission, Claimant, Hearing, TakeOver};
use crate::witness::Heard;

/// A volume that is yet to be attached.
pub struct Wanted {
    pub config: VolumeConfig,
    pub origin: Arc<Opened>,
    /// The operator's word that this is the right origin, though it seems another or changed.
    pub accept_origin: bool,
    /// If its origin fails, the server starts without it.
    pub may_wait: bool,
    /// Volumes that are to be served too, though their origins may not be there now.
    pub neighbours: Arc<BTreeSet<String>>,
}

/// The cache that volumes are judged against.
pub(super) struct Court<'a> {
    pub cache: &'a Cache,
    pub flash: String,
    pub entries: Vec<KnownVolume>,
    pub state: Arc<State>,
    pub take_over: &'a TakeOver,
    pub is_name_taken: &'a (dyn Fn(&str) -> bool + Sync),
}

impl Wanted {
    pub(super) async fn hear(&self, devices: &Devices, state: &StateDir) -> Result<Heard> {
        let images = devices.machine().images();
        state.learn_from_image(&self.origin).await?;
        let carried = images.attributes(&self.origin.identity).await?;
        state.attributes.learn(Vec::from_iter(carried)).await?;
        self.refuse_flash(&state.get().origins).await?;
        Heard::from(devices, &self.origin).await
    }

    pub(super) fn claimant<'a>(&'a self, court: &Court<'a>) -> Claimant<'a> {
        Claimant {
            volume: &self.config.name,
            origin: self.origin.spec.to_string(),
            device: self.origin.device.info(),
            accept_origin: self.accept_origin,
            is_name_taken: court.is_name_taken,
        }
    }

    /// Changes nothing.
    pub(super) async fn judge(&self, court: &Court<'_>, heard: &Heard) -> Result<Admission> {
        let (claimant, cache) = (self.claimant(court), court.cache);
        let contents = match claimant.entry_among(&court.entries) {
            Some(entry) => cache.compare_origin(entry.id, &self.origin.device).await?,
            None => Contents::Inconclusive,
        };
        Ok(trust::judge_volume(&Hearing {
            claimant: &claimant,
            testimony: heard.statement.testimony.as_ref(),
            cache: cache.mark().map(|mark| (mark, court.flash.as_str())),
            entries: &court.entries,
            contents,
            evidence: court.state.evidence(&[]),
            take_over: court.take_over,
        })?)
    }

    pub(super) fn spec(&self, admission: &Admission, id: Id, state: &StateDir) -> VolumeSpec {
        VolumeSpec {
            sector_size: self.config.sector_size,
            id: Some(id.0),
            settings: self.config.settings.clone(),
            keep: admission.keep,
            losses: admission.custody.losses.clone(),
            attributes: state.attributes.get(id),
            ..VolumeSpec::new(&self.config.name, self.origin.device.clone())
        }
    }

    /// Has the keeper record whatever the engine goes on to say of the volume.
    pub(super) fn entrust(&self, keeper: &Keeper, admission: Admission, id: Id, heard: &Heard) {
        let record = Record {
            volume: self.config.name.clone(),
            volume_id: id,
            sector_size: self.config.sector_size,
            origin: self.origin.spec.to_string(),
            origin_identity: self.origin.identity.clone(),
            flash: keeper.flash_name(),
            custody: admission.custody,
        };
        let ward = Ward {
            key: record.key(),
            draft: Some(Draft {
                record,
                replaces: admission.replaces,
                releases: admission.releases,
            }),
            is_write_back: self.config.settings.mode == hotplate_cache::Mode::WriteBack,
            post: heard.post.clone(),
        };
        keeper.set_ward(
            &self.config.name,
            (!self.origin.spec.is_simulated()).then_some(ward),
        );
    }

    /// Catches flash given as a new origin. One that was served before may hold what it likes.
    async fn refuse_flash(&self, records: &Records) -> Result<()> {
        let Opened { device, spec, .. } = &*self.origin;
        if self.accept_origin || spec.is_simulated() || self.origin.record_among(records).is_some()
        {
            return Ok(());
        }
        // Identifying a blank device reads megabytes, which adds up over a thousand new origins.
        let start = device
            .read_vec(0, device.info().size.min(512) as usize)
            .await;
        let has_header = start.is_ok_and(|start| start.iter().any(|&byte| byte != 0));
        if has_header && let Ok(Some(_)) = Cache::label(std::slice::from_ref(device)).await {
            bail!(
                "origin {spec} holds a hotplate cache; are the origin and the flash swapped? To \
                 serve it all the same, start with --accept-origin {}",
                self.config.name
            );
        }
        Ok(())
    }
}

/// Catches an origin given as flash, which would be formatted if it only looked blank.
pub async fn refuse_origin(flash: &Opened, records: &Records) -> Result<()> {
    if let Some(record) = flash.record_among(records)
        && Cache::label(std::slice::from_ref(&flash.device))
            .await?
            .is_none()
    {
        let (spec, name) = (&flash.spec, &record.volume);
        bail!(
            "flash {spec} has been the origin of volume {name}; are the two swapped? If it is to \
             be destroyed, run `hotplate format --flash {spec}`"
        );
    }
    Ok(())
}
