//! A volume that is being served.

use std::sync::Arc;

use anyhow::{Result, ensure};
use hotplate_export::Export;

use crate::config::VolumeConfig;
use crate::records::Id;
use crate::status::ExportStatus;
use crate::storage::Attached;

#[derive(Clone)]
pub struct ServedVolume {
    pub config: Arc<VolumeConfig>,
    pub attached: Attached,
    pub export: Arc<Export>,
}

impl ServedVolume {
    pub fn new(config: VolumeConfig, attached: Attached) -> Self {
        Self {
            export: Export::new(attached.volume.clone()),
            config: Arc::new(config),
            attached,
        }
    }

    pub fn check_change(&self, new: &VolumeConfig) -> Result<()> {
        self.config.check_change(new)?;
        ensure!(
            new.settings.read_only || !self.attached.origin.device.info().read_only,
            "volume {} must stay read-only, because its origin {} is; make that writable, and restart",
            new.name,
            new.origin
        );
        Ok(())
    }

    pub fn export_status(&self) -> ExportStatus {
        let (config, settings) = (&self.config, &self.config.settings);
        ExportStatus {
            id: Id(self.attached.volume.info().id),
            sector_size: config.sector_size,
            policy: settings.policy.policy.to_string(),
            prefetch: settings.policy.prefetch.to_string(),
            min_share: settings.min_share,
            max_share: settings.max_share,
            target: config.over_iscsi.then(|| config.target.clone()),
            lun: config.over_iscsi.then_some(config.lun),
            nbd_export: config.over_nbd.then(|| config.name.clone()),
            reservations: self.export.reservations().status(),
        }
    }
}
