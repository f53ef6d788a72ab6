//! What is settled about the mirror before the engine opens.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use hotplate_cache::{Cache, CacheOptions, FlashLabel, Ledger, MirrorOptions, Role, StoredVolume};
use hotplate_device::{Device, OpenError};

use super::keeper::{Heard, Witnesses};
use super::source::Source;
use super::take_over::Case;
use super::witness::Witness;
use crate::config::{CacheConfig, DeviceSpec, VolumeConfig};
use crate::created::Created;
use crate::devices::{Away, Devices, Opened, SIMULATED};
use crate::state::{Id, State, StateDir};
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
        let (mut label, mut stored) = (None, Vec::new());
        if let Some(flash) = flash {
            label = Cache::label(flash.device.clone()).await?;
            if label.is_some() {
                stored = Cache::catalog(flash.device.clone()).await?;
            }
        }
        let cache_id = label.map(|label| Id(label.cache_id));
        let epoch = label.map_or(0, |label| label.epoch) + u64::from(take_over);
        let was_mirrored = label.is_some_and(|label| state.pairings.was_mirrored(&label));
        let was_paired = label.is_some()
            && (take_over || was_mirrored || state.pairings.find(cache_id).is_some());

        let mut created = Created::default();
        let (mirror, twin) = match &config.flash_mirror {
            Some(spec) => {
                let first =
                    connect(devices, config, spec, &state, was_paired, &mut created).await?;
                let twin = twin_of(label, first.as_ref().ok()).await;
                let source = Arc::new(Source::new(devices, spec, first));
                let on_loss = config.on_mirror_loss;
                (Some(MirrorOptions { source, on_loss }), twin)
            }
            None => (None, None),
        };
        // The engine itself refuses a mirror, and a primary that is not given its mirror.
        let lacks_twin = twin.is_none()
            && label.is_some_and(|label| match label.role {
                Role::Primary => mirror.is_some(),
                Role::Alone => was_mirrored,
                Role::Mirror | Role::Incomplete => false,
            });
        if config.rescue && !take_over {
            prefer_mirror(config, &state, label, twin)?;
        }

        let mut origins = Origins::default();
        for wanted in wanted {
            origins.hear(devices, &wanted.origin).await?;
        }
        if let (Some(flash), Some(label), true) = (flash, label, take_over || lacks_twin) {
            origins.hear_unwanted(devices, &stored, wanted).await?;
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
                heard.admit(&state, (cache_id, epoch), &stored, wanted)?;
            }
        }

        let witness = Witness {
            cache_id,
            epoch,
            mirror: config.flash_mirror.as_ref().map(ToString::to_string),
            mirror_is_current: false,
            was_mirrored: was_mirrored && !take_over,
            revision: label.map(|label| label.revision).unwrap_or_default(),
            taking_over: flash.filter(|_| take_over).map(|f| f.identity.clone()),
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

/// The inner error is that of a mirror that is away, and may come back.
async fn connect(
    devices: &Devices,
    config: &CacheConfig,
    spec: &DeviceSpec,
    state: &State,
    was_paired: bool,
    created: &mut Created,
) -> Result<Result<Arc<dyn Device>>> {
    let mirror = match Source::connect(devices, spec, config.mirror_size(), created).await {
        Ok(mirror) => mirror,
        // A mirror that has never worked is more likely a mistake than a failure.
        Err(error) if was_paired && may_pass(&error) => return Ok(Err(error)),
        Err(error) => return Err(error),
    };
    if let Some(record) = state.origins.find(&mirror.info().identity)
        && record.flash.is_some()
    {
        let volume = &record.volume;
        bail!("mirror {spec} is the origin of volume {volume}; give another device");
    }
    Ok(Ok(mirror))
}

fn may_pass(error: &anyhow::Error) -> bool {
    error.is::<Away>() || matches!(error.downcast_ref(), Some(OpenError::Io { .. }))
}

/// The mirror's label, if the mirror itself can show the engine whether it was taken over.
async fn twin_of(own: Option<FlashLabel>, mirror: Option<&Arc<dyn Device>>) -> Option<FlashLabel> {
    let (own, label) = (own?, Cache::label(mirror?.clone()).await.ok()?);
    label.filter(|label| label.cache_id == own.cache_id && label.epoch >= own.epoch)
}

/// A rescue reads the failing flash alone, and leaves the mirror stale, though that has it all.
fn prefer_mirror(
    config: &CacheConfig,
    state: &State,
    own: Option<FlashLabel>,
    twin: Option<FlashLabel>,
) -> Result<()> {
    let (Some(own), Some(twin), Some(mirror)) = (own, twin, &config.flash_mirror) else {
        return Ok(());
    };
    let witness = state.pairings.find(Some(Id(own.cache_id)));
    let is_current = (own.role, twin.role) == (Role::Primary, Role::Mirror)
        && !twin.may_lack_writes
        && witness.is_none_or(|witness| witness.mirror_is_current);
    ensure!(
        !is_current,
        "the flash cannot be written, and its mirror {mirror} is the better copy: serve or drain \
         that, with --take-over. To use the flash all the same, add --take-over here"
    );
    Ok(())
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
    async fn hear(&mut self, devices: &Devices, origin: &Arc<Opened>) -> Result<()> {
        match Heard::from(&**devices.machine(), origin).await? {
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
        stored: &[StoredVolume],
        wanted: &[Wanted],
    ) -> Result<()> {
        for stored in stored.iter().cloned() {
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
                    self.hear(devices, &origin).await?;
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
