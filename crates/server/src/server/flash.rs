//! Giving a running server a new flash.

use anyhow::{Result, ensure};
use hotplate_cache::Cache;
use hotplate_policy::Size;

use super::Server;
use crate::config::{CacheConfig, DeviceSpec};
use crate::created::Created;
use crate::devices::Use;
use crate::storage::{cache_options, refuse_origin};

impl Server {
    /// Formats the device, which must be blank or else an empty cache, and caches on it.
    pub async fn attach_flash(&self, spec: &DeviceSpec, size: Option<Size>) -> Result<()> {
        let _alone = self.changing.write().await;
        ensure!(
            self.storage.flash().is_none() || self.storage.has_flash_failed(),
            "the flash is working; to replace it, stop the server and drain it first"
        );
        let mut created = Created::default();
        let flash = self
            .devices
            .open_flash(spec, size, Use::Write, &mut created)
            .await?;
        refuse_origin(&flash, &self.storage.state.get().origins).await?;
        let summary = Cache::inspect(flash.device.clone()).await?;
        ensure!(
            summary.is_none_or(|summary| summary.volumes.is_empty()),
            "flash {spec} holds a cache with volumes; run `hotplate format --flash {spec}` first"
        );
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
        self.storage
            .attach_flash(flash.clone(), &self.attached())
            .await?;
        let images = self.devices.machine().images();
        images
            .keep_changes_on(Some(&flash), &self.storage.state)
            .await
    }
}
