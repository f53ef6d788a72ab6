//! Whether a volume may be attached.

use std::sync::Arc;

use anyhow::{Result, bail};
use hotplate_cache::{Cache, StoredVolume};

use crate::config::VolumeConfig;
use crate::devices::{Opened, SIMULATED};
use crate::output::bytes;
use crate::state::{Id, Ledger};

/// A volume that is yet to be attached.
pub struct Wanted {
    pub config: VolumeConfig,
    pub origin: Arc<Opened>,
    /// The operator's word that this is the right origin, though it seems another or changed.
    pub accept_origin: bool,
}

impl Wanted {
    /// Fails if the volume must not be served with this cache. Otherwise names the stored
    /// volumes that must be forgotten first, none of which has anything to lose.
    pub(super) fn check(
        &self,
        ledger: &Ledger,
        flash: Option<&Opened>,
        cache_id: Option<Id>,
        stored: &[StoredVolume],
    ) -> Result<Vec<String>> {
        let (name, origin) = (&self.config.name, &self.origin.spec);
        ledger.check(&origin.to_string(), &self.origin.identity, cache_id)?;
        let Some(Opened { spec: flash, .. }) = flash else {
            return Ok(Vec::new());
        };
        let mut outdated = Vec::new();
        for stored in stored {
            let (old_name, dirty) = (&stored.name, bytes(stored.dirty_bytes));
            let is_same = stored.origin_identity == self.origin.identity
                || (self.accept_origin && old_name == name);
            match (old_name == name, is_same) {
                (false, false) => continue,
                (true, _) if is_simulated(stored) => {}
                (true, false) => bail!(
                    "flash {flash} belongs to another origin: it caches volume {name} for {} ({}), \
                     not {origin} ({}). Give that origin, or free the flash of it with `hotplate \
                     drain {name} --flash {flash}`. If this is the same disk after all, or an \
                     exact copy, add --accept-origin {name}",
                    stored.origin,
                    stored.origin_identity,
                    self.origin.identity
                ),
                (_, true) if !ledger.is_stale(stored, cache_id) => continue,
                (_, true) if stored.dirty_bytes == 0 => {}
                (_, true) => bail!(
                    "flash {flash} holds {dirty} of dirty data for {origin}, but that origin has \
                     since been used without this flash, so the data may be out of date. Discard \
                     it with `hotplate abandon {old_name} --flash {flash}`"
                ),
            }
            outdated.push(stored.name.clone());
        }
        Ok(outdated)
    }

    /// Catches flash given as a new origin. One that was served before may hold what it likes.
    pub(super) async fn refuse_flash(&self, ledger: &Ledger) -> Result<()> {
        let Opened {
            device,
            spec,
            identity,
            ..
        } = &*self.origin;
        if self.accept_origin || spec.is_simulated() || ledger.find(identity).is_some() {
            return Ok(());
        }
        // Identifying a blank device reads megabytes, which adds up over a thousand new origins.
        let start = device
            .read_vec(0, device.info().size.min(512) as usize)
            .await;
        let has_header = start.is_ok_and(|start| start.iter().any(|&byte| byte != 0));
        if has_header && let Ok(Some(_)) = Cache::identify(device.clone()).await {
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
pub async fn refuse_origin(flash: &Opened, ledger: &Ledger) -> Result<()> {
    if let Some(record) = ledger.find(&flash.identity)
        && Cache::identify(flash.device.clone()).await?.is_none()
    {
        let (spec, name) = (&flash.spec, &record.volume);
        bail!(
            "flash {spec} has been the origin of volume {name}; are the two swapped? If it is to \
             be destroyed, run `hotplate format --flash {spec}`"
        );
    }
    Ok(())
}

/// Such an origin ended with the process that made it.
pub(super) fn is_simulated(stored: &StoredVolume) -> bool {
    stored.origin_identity.starts_with(SIMULATED)
}
