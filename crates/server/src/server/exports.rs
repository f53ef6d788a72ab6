//! Offering the volumes to the front ends.

use anyhow::Result;
use hotplate_export::Offer;

use super::Server;
use crate::config::VolumeConfig;
use crate::front_ends::volume_settings;
use crate::state::State;

impl Server {
    /// Makes every protocol offer what is in the catalog. Clients of the rest stay connected.
    pub(super) fn publish(&self) -> Result<()> {
        let (catalog, state) = (self.catalog.lock(), self.storage.state.get());
        let served = catalog.served.values().map(|served| Offer {
            export: Some(served.export.clone()),
            id: Some(served.attached.volume.info().id),
            settings: volume_settings(&served.config, &catalog.config),
        });
        let late = catalog.failed.values().map(|failure| Offer {
            export: None,
            id: last_id(&failure.config, &state),
            settings: volume_settings(&failure.config, &catalog.config),
        });
        self.front_ends
            .publish(&Vec::from_iter(served.chain(late)), &catalog.config)
    }
}

/// The id under which the volume was last served.
fn last_id(volume: &VolumeConfig, state: &State) -> Option<u128> {
    let origin = volume.origin.to_string();
    let records = state.origins.iter();
    let own = records.filter(|r| r.volume == volume.name && r.origin == origin);
    own.max_by_key(|r| r.custody.mark).map(|r| r.volume_id.0)
}
