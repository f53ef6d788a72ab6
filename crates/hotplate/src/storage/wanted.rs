//! Whether a volume may be attached.

use std::sync::Arc;

use anyhow::{Result, bail};
use hotplate_cache::StoredVolume;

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
}

/// Such an origin ended with the process that made it.
pub(super) fn is_simulated(stored: &StoredVolume) -> bool {
    stored.origin_identity.starts_with(SIMULATED)
}
