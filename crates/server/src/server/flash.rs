//! Giving a running server a new flash.

use anyhow::{Result, ensure};
use hotplate_cache::Cache;
use hotplate_flash::MirrorState;
use hotplate_policy::Size;

use super::Server;
use crate::config::{CacheConfig, DeviceSpec};
use crate::created::Created;
use crate::devices::Use;
use crate::storage::{cache_options, refuse_origin};
use crate::trust;

impl Server {
    /// Formats the device, which must hold nothing of use, and caches on it. If the mirror has
    /// taken the last one's place, it is filled from that.
    pub async fn attach_flash(&self, spec: &DeviceSpec, size: Option<Size>) -> Result<()> {
        let _alone = self.changing.write().await;
        let (storage, mirror) = (&self.storage, self.storage.cache.mirror_status());
        ensure!(
            !storage.cache.has_working_copy() || storage.mirror_leads(),
            "the flash is working; to replace it, stop the server and drain it first"
        );
        ensure!(
            !mirror.is_some_and(|mirror| mirror.leads && mirror.state != MirrorState::Lost),
            "a flash is being filled from the mirror already; wait for that to finish"
        );
        storage.drop_flash();
        let mut created = Created::default();
        let flash = self
            .devices
            .open_flash(spec, size, Use::Write, &mut created)
            .await?;
        refuse_origin(&flash, &storage.state.get().origins).await?;
        if let Some(label) = Cache::label(flash.device.clone()).await? {
            let lead = storage.cache.mark().filter(|_| storage.mirror_leads());
            trust::check_attaching(
                &spec.to_string(),
                &label,
                lead,
                &storage.state.get().evidence(&[]),
            )?;
        }
        let config = CacheConfig {
            block_size: Some(self.storage.cache.status().block_size),
            ..self.config().cache.clone()
        };
        Cache::format(
            self.devices.runtime(),
            &cache_options(&self.devices, &config, Some(&flash)),
        )
        .await?;
        created.keep();
        storage.attach_flash(flash.clone()).await?;
        let images = self.devices.machine().images();
        images
            .keep_changes_on(Some(&flash), self.storage.state.get())
            .await
    }
}
