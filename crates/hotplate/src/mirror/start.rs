//! What is settled about the mirror before the engine opens.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use hotplate_cache::{Cache, CacheOptions, FlashLabel, Ledger, MirrorOptions, Role};
use hotplate_device::{Device, OpenError};

use super::keeper::{Heard, Witnesses};
use super::source::Source;
use super::take_over::Case;
use super::witness::Witness;
use crate::config::{CacheConfig, DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::devices::{Away, Devices, Opened, SIMULATED};
use crate::state::{Id, StateDir};
use crate::storage::Wanted;

pub struct Start {
    witnesses: Arc<Witnesses>,
    mirror: Option<MirrorOptions>,
    take_over: bool,
    mirror_is_unclaimed: bool,
    /// Locked until their witnesses have been written.
    _unwanted: Vec<Arc<Opened>>,
    created: Created,
}

/// The origins of a cache, as far as they can be reached.
#[derive(Default)]
struct Origins {
    heard: Vec<Heard>,
    silent: Vec<String>,
    unwanted: Vec<Arc<Opened>>,
}

impl Start {
    /// Fails if this copy of the log must not be served. Changes no device.
    pub async fn prepare(
        devices: &Devices,
        state_dir: &Arc<StateDir>,
        losses: Arc<dyn Ledger>,
        config: &CacheConfig,
        flash: Option<&Opened>,
        wanted: &[Wanted],
    ) -> Result<Self> {
        let (state, take_over) = (state_dir.get(), config.take_over.is_wanted);
        let mut label = None;
        if let Some(flash) = flash {
            label = Cache::label(flash.device.clone()).await?;
        }
        let cache_id = label.map(|label| Id(label.cache_id));
        let epoch = label.map_or(0, |label| label.epoch) + u64::from(take_over);
        let was_paired = label.is_some_and(|label| {
            take_over || label.role != Role::Alone || state.pairings.find(cache_id).is_some()
        });

        let mut created = Created::default();
        let (mut mirror, mut lacks_twin) = (None, false);
        if let Some(spec) = &config.flash_mirror {
            let size = config.flash_mirror_size.or(config.flash_size);
            let first = match Source::connect(devices, spec, size, &mut created).await {
                // A mirror that has never worked is more likely a mistake than a failure.
                Err(error) if !was_paired || !may_pass(&error) => return Err(error),
                first => first,
            };
            let identity = first.as_ref().map(|mirror| mirror.info().identity);
            if let Some(record) = identity.ok().and_then(|id| state.origins.find(&id))
                && record.flash.is_some()
            {
                bail!(
                    "mirror {spec} is the origin of volume {}; give another device",
                    record.volume
                );
            }
            if let Some(own) = label.filter(|label| label.role == Role::Primary) {
                lacks_twin = !is_twin(first.as_ref().ok(), &own).await;
            }
            mirror = Some(MirrorOptions {
                source: Arc::new(Source::new(devices, spec, first)),
                on_loss: config.on_mirror_loss,
            });
        }

        let mut origins = Origins::default();
        for wanted in wanted {
            origins.hear(&wanted.origin).await?;
        }
        if let (Some(flash), Some(label), true) = (flash, label, take_over || lacks_twin) {
            origins.hear_unwanted(devices, flash, wanted).await?;
            let case = Case {
                flash,
                label,
                state: &state,
                heard: &origins.heard,
                silent: &origins.silent,
            };
            match take_over {
                true => config.take_over.check(&case)?,
                false => check_unclaimed(&case)?,
            }
        }
        for heard in &origins.heard {
            let is_it = |wanted: &&Wanted| wanted.origin.identity == heard.place.identity;
            // A take-over of blank flash is the engine's to refuse.
            if let Some(wanted) = wanted.iter().find(is_it).filter(|_| !take_over) {
                let volume = &wanted.config.name;
                heard.admit(&state, (cache_id, epoch), volume, wanted.accept_origin)?;
            }
        }

        let witness = Witness {
            cache_id,
            epoch,
            mirror: config.flash_mirror.as_ref().map(ToString::to_string),
            taking_over: flash.filter(|_| take_over).map(|f| f.identity.clone()),
            ..Witness::default()
        };
        let is_paired = was_paired || mirror.is_some();
        let witnesses =
            Witnesses::new(state_dir.clone(), losses, is_paired, witness, origins.heard);
        Ok(Self {
            witnesses: Arc::new(witnesses),
            mirror,
            take_over,
            mirror_is_unclaimed: lacks_twin,
            _unwanted: origins.unwanted,
            created,
        })
    }

    pub fn options(&self, others: CacheOptions) -> CacheOptions {
        CacheOptions {
            ledger: Some(self.witnesses.clone()),
            mirror: self.mirror.clone(),
            take_over: self.take_over,
            mirror_is_unclaimed: self.mirror_is_unclaimed,
            ..others
        }
    }

    pub fn witnesses(&self) -> Arc<Witnesses> {
        self.witnesses.clone()
    }

    /// Once the engine is open, and before any client is served.
    pub async fn finish(self, cache: &Cache) -> Result<()> {
        self.created.keep();
        self.witnesses.opened(cache).await
    }
}

fn may_pass(error: &anyhow::Error) -> bool {
    error.is::<Away>() || matches!(error.downcast_ref(), Some(OpenError::Io { .. }))
}

/// Whether the mirror itself can show the engine if it was taken over.
async fn is_twin(mirror: Option<&Arc<dyn Device>>, own: &FlashLabel) -> bool {
    let Some(mirror) = mirror else { return false };
    let label = Cache::label(mirror.clone()).await.ok().flatten();
    label.is_some_and(|label| label.cache_id == own.cache_id && label.epoch >= own.epoch)
}

fn check_unclaimed(case: &Case<'_>) -> Result<()> {
    if let Some(doubt) = case.doubt()? {
        bail!(
            "the mirror of flash {} is away or replaced, and may have been taken over, since \
             {doubt}. Bring the mirror back, or go on without it with --take-over",
            case.flash.spec
        );
    }
    let is_interrupted = |heard: &Heard| {
        let testimony = heard.testimony.as_ref();
        testimony.is_some_and(|found| found.witness.epoch > case.label.epoch)
    };
    ensure!(
        !case.heard.iter().any(is_interrupted),
        "a take-over of flash {} was interrupted; repeat it",
        case.flash.spec
    );
    Ok(())
}

impl Origins {
    async fn hear(&mut self, origin: &Arc<Opened>) -> Result<()> {
        match Heard::from(origin).await? {
            Some(heard) => self.heard.push(heard),
            None if origin.spec.is_simulated() => {}
            None => self.silent.push(origin.spec.to_string()),
        }
        Ok(())
    }

    /// The flash's other volumes are taken over too, though they are not served now.
    async fn hear_unwanted(
        &mut self,
        devices: &Devices,
        flash: &Opened,
        wanted: &[Wanted],
    ) -> Result<()> {
        for stored in Cache::catalog(flash.device.clone()).await? {
            let is_it = |wanted: &Wanted| {
                wanted.origin.identity == stored.origin_identity
                    || wanted.config.name == stored.name
            };
            if wanted.iter().any(is_it) || stored.origin_identity.starts_with(SIMULATED) {
                continue;
            }
            let Ok(origin @ (DeviceSpec::Path(_) | DeviceSpec::Rbd(_))) = stored.origin.parse()
            else {
                self.silent.push(stored.origin);
                continue;
            };
            let config = VolumeConfig {
                name: stored.name,
                origin,
                ..VolumeConfig::default()
            };
            match devices.open_origin(&config, &mut Created::default()).await {
                Ok(origin) if origin.identity == stored.origin_identity => {
                    self.hear(&origin).await?;
                    self.unwanted.push(origin);
                }
                Ok(_) => (self.silent).push(format!("{} (now another device)", stored.origin)),
                Err(error) => {
                    (self.silent).push(format!("{} ({})", stored.origin, error.root_cause()))
                }
            }
        }
        Ok(())
    }
}
