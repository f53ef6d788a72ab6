//! The flash and its mirror at the start: opening them, and reading their labels.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use hotplate_cache::{Cache, CacheOptions, Error};
use hotplate_device::{Device, OpenError};
use hotplate_flash::{FlashLabel, MirrorOptions};

use super::wanted::refuse_origin;
use crate::config::{CacheConfig, DeviceSpec};
use crate::created::Created;
use crate::devices::{Away, Devices, Flash, MIRROR_PATIENCE, Use, is_out_of_reach};
use crate::mirror::Source;
use crate::state::State;
use crate::tasks::within;
use crate::trust::Copy;

/// How long a device that is not needed for anything else may take to show its label.
const PROBE_PATIENCE: Duration = Duration::from_secs(10);

pub fn cache_options(
    devices: &Devices,
    config: &CacheConfig,
    flash: Vec<Arc<dyn Device>>,
) -> CacheOptions {
    let mut options = CacheOptions {
        block_size: config.block_size,
        scrub_bytes_per_second: config.scrub_rate.map(|rate| rate.0),
        ..CacheOptions::new(flash, config.dram.0)
    };
    devices.machine().fit(&mut options);
    options
}

/// The devices that the configuration names.
pub(super) struct InHand {
    pub flash: Option<Flash>,
    mirror: Option<Result<Arc<dyn Device>, String>>,
    /// `None` with no flash.
    pub own: Option<Copy>,
    pub other: Option<Copy>,
    /// Why the flash cannot lead, unless it only cannot be written.
    pub failure: Option<anyhow::Error>,
}

impl InHand {
    /// `flash` is what came of opening the configuration's. A mirror may make up for its failure.
    pub async fn gather(
        devices: &Devices,
        config: &CacheConfig,
        flash: Option<Result<Flash>>,
        state: &State,
        created: &mut Created,
    ) -> Result<Self> {
        let (flash, failure) = match flash.transpose() {
            Ok(flash) => (flash, None),
            Err(error) if config.flash_mirror.is_some() && may_pass(&error) => (None, Some(error)),
            Err(error) => return Err(error),
        };
        let copy = |spec: &DeviceSpec| Copy {
            name: spec.to_string(),
            label: None,
            is_faulty: false,
        };
        let mut in_hand = Self {
            own: (flash
                .as_ref()
                .map(|flash| &flash.spec)
                .or(config.flash.as_ref()))
            .map(copy),
            flash,
            mirror: None,
            other: config.flash_mirror.as_ref().map(copy),
            failure,
        };
        in_hand.read_flash(devices).await?;
        for flash in in_hand
            .flash
            .iter()
            .filter(|_| in_hand.failure.is_none())
            .flat_map(Flash::all)
        {
            refuse_origin(flash, &state.origins).await?;
        }
        if let Some(spec) = &config.flash_mirror {
            let label = in_hand.own.as_ref().and_then(|own| own.label.as_ref());
            let has_worked = config.take_over.is_wanted
                || label.is_some_and(|label| state.evidence(&[]).was_mirrored(label))
                || label.is_some_and(|label| state.pairs.find(label.mark.cache).is_some())
                || state
                    .pairs
                    .iter()
                    .any(|pair| pair.mirror == Some(spec.to_string()));
            let mirror = match Source::connect(devices, spec, config.mirror_size(), created).await {
                // A mirror that has never worked is more likely a mistake than a failure.
                Err(error) if has_worked && may_pass(&error) => Err(error.root_cause().to_string()),
                Err(error) => return Err(in_hand.failure.unwrap_or(error)),
                Ok(mirror) => Ok(mirror),
            };
            let record =
                (mirror.as_ref().ok()).and_then(|m| state.origins.find(&m.info().identity));
            if let Some(record) = record.filter(|record| record.cache().is_some()) {
                bail!(
                    "mirror {spec} is the origin of volume {}; give another device",
                    record.volume
                );
            }
            in_hand.mirror = Some(mirror);
            in_hand.read_mirror().await?;
        }
        Ok(in_hand)
    }

    async fn read_flash(&mut self, devices: &Devices) -> Result<()> {
        let Some(own) = &mut self.own else {
            return Ok(());
        };
        if let Some(flash) = &self.flash {
            let all = flash.devices();
            let (reading, has_mirror) = (Cache::label(&all), self.other.is_some());
            let read = match has_mirror {
                true => within(&*devices.runtime(), MIRROR_PATIENCE, reading).await,
                false => Some(reading.await),
            };
            match read {
                Some(Ok(label)) => own.label = label,
                Some(Err(error)) if !has_mirror || !is_failure(&error) => return Err(error.into()),
                Some(Err(error)) => (own.label, self.failure) = (None, Some(error.into())),
                None => {
                    let silence = anyhow!("flash {} does not answer; mend or replace it", own.name);
                    (own.label, self.failure) = (None, Some(silence));
                }
            }
            own.is_faulty |= all.iter().all(|device| device.info().read_only);
        }
        own.is_faulty |= self.failure.is_some();
        Ok(())
    }

    async fn read_mirror(&mut self) -> Result<()> {
        let (Some(other), Some(mirror)) = (&mut self.other, &self.mirror) else {
            return Ok(());
        };
        let label = match mirror {
            Ok(mirror) => match Cache::label(std::slice::from_ref(mirror)).await {
                Err(error) if !is_failure(&error) => return Err(error.into()),
                read => read.ok(),
            },
            Err(_) => None,
        };
        (other.is_faulty, other.label) = (label.is_none(), label.flatten());
        Ok(())
    }

    /// After an attempt to open the flash has failed, and may have changed both labels.
    pub async fn blame_flash(&mut self, devices: &Devices) -> Result<()> {
        self.own.iter_mut().for_each(|own| own.is_faulty = true);
        self.read_flash(devices).await?;
        self.read_mirror().await
    }

    pub fn options(
        &self,
        devices: &Devices,
        config: &CacheConfig,
        mirror_leads: bool,
    ) -> CacheOptions {
        // A flash that has shown itself to be faulty is not filled again.
        let is_of_use = !mirror_leads || self.own.as_ref().is_some_and(|own| !own.is_faulty);
        let mirror = config.flash_mirror.as_ref().zip(self.mirror.clone());
        let mirror = mirror.map(|(spec, first)| MirrorOptions {
            source: Arc::new(Source::new(
                devices,
                spec,
                first.map_err(anyhow::Error::msg),
            )),
            on_loss: config.on_mirror_loss,
        });
        CacheOptions {
            mirror,
            mirror_leads,
            take_over: config.take_over.is_wanted,
            ..cache_options(
                devices,
                config,
                self.flash
                    .iter()
                    .filter(|_| is_of_use)
                    .flat_map(Flash::devices)
                    .collect(),
            )
        }
    }
}

/// Whether the device is broken, as opposed to being the wrong one.
pub(super) fn is_failure(error: &Error) -> bool {
    match error {
        Error::Io(cause) => !matches!(cause, hotplate_export::IoError::Unrecorded(_)),
        error => is_incomplete(error),
    }
}

/// Whether the flash can only be opened if the operator accepts that.
pub(super) fn is_incomplete(error: &Error) -> bool {
    use hotplate_flash::Error::{Damaged, MembersMissing};
    matches!(error, Error::Flash(Damaged { .. } | MembersMissing { .. }))
}

fn may_pass(error: &anyhow::Error) -> bool {
    let is_failing = matches!(
        error.downcast_ref(),
        Some(OpenError::Io { .. } | OpenError::ReadOnly { .. })
    );
    error.is::<Away>() || is_failing
}

/// The label of a device that is not in use. It has none if it is gone, blank or broken.
pub async fn probe(devices: &Devices, name: &str) -> Result<Copy> {
    let reading = async {
        let (spec, nothing) = (name.parse()?, &mut Created::default());
        let flash = devices
            .open_cache(&[spec], None, Use::Read, nothing)
            .await?;
        anyhow::Ok(Cache::label(&flash.devices()).await?)
    };
    let read = within(&*devices.runtime(), PROBE_PATIENCE, reading).await;
    let label: Option<Option<FlashLabel>> = match read {
        Some(Ok(label)) => Some(label),
        Some(Err(error)) if is_out_of_reach(&error) => return Err(error),
        Some(Err(error)) => {
            tracing::warn!("{error:#}");
            None
        }
        None => None,
    };
    let (name, is_faulty) = (name.to_owned(), label.is_none());
    Ok(Copy {
        name,
        label: label.flatten(),
        is_faulty,
    })
}
