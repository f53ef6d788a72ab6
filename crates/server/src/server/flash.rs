//! Changing a running server's flash.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use hotplate_cache::Cache;
use hotplate_flash::MirrorState;
use hotplate_policy::Size;

use super::Server;
use crate::config::{CacheConfig, DeviceSpec};
use crate::created::Created;
use crate::devices::{Flash, Opened, Use};
use crate::storage::{cache_options, refuse_origin};
use crate::trust;

impl Server {
    /// Formats the devices, which must hold nothing of use, and caches on them. If the mirror has
    /// taken the last one's place, they are filled from that.
    pub async fn attach_flash(&self, specs: &[DeviceSpec], size: Option<Size>) -> Result<()> {
        let _alone = self.changing.write().await;
        let (storage, mirror) = (&self.storage, self.storage.cache.mirror_status());
        ensure!(
            !storage.cache.has_working_copy() || storage.mirror_leads(),
            "the flash is working; to replace it, run `hotplate flash add` and then `flash remove`"
        );
        ensure!(
            !mirror.is_some_and(|mirror| mirror.leads && mirror.state != MirrorState::Lost),
            "a flash is being filled from the mirror already; wait for that to finish"
        );
        storage.drop_flash();
        let mut all = Vec::new();
        for spec in specs {
            all.push(self.format_spare(spec, size).await?);
        }
        storage
            .attach_flash(Flash::of(all).context("say which device, as `flash`")?)
            .await?;
        self.keep_changes_on_flash().await
    }

    /// Formats the device, which must hold nothing of use, and makes it part of the cache.
    pub async fn add_flash(&self, spec: &DeviceSpec, size: Option<Size>) -> Result<()> {
        if !self.storage.cache.has_working_copy() || self.storage.mirror_leads() {
            return self.attach_flash(std::slice::from_ref(spec), size).await;
        }
        let _shared = self.changing.read().await;
        self.storage.let_go_of_former_members();
        let flash = self.format_spare(spec, size).await?;
        self.storage.add_flash(flash).await
    }

    /// Returns once the cache no longer needs the device.
    pub async fn remove_flash(&self, spec: &DeviceSpec, gives_up: bool) -> Result<()> {
        ensure!(
            self.storage.cache.has_working_copy(),
            "there is no flash that works"
        );
        self.storage.remove_flash(spec, gives_up).await?;
        self.keep_changes_on_flash().await
    }

    async fn format_spare(&self, spec: &DeviceSpec, size: Option<Size>) -> Result<Arc<Opened>> {
        let (storage, mut created) = (&self.storage, Created::default());
        let flash = self
            .devices
            .open_flash(spec, size, Use::Write, &mut created)
            .await?;
        refuse_origin(&flash, &storage.state.get().origins).await?;
        let device = vec![flash.device.clone()];
        if let Some(label) = Cache::label(&device).await? {
            let lead = storage.cache.mark().filter(|_| storage.mirror_leads());
            trust::check_attaching(
                &spec.to_string(),
                &label,
                lead,
                &storage.state.get().evidence(&[]),
            )?;
        }
        let config = CacheConfig {
            block_size: Some(storage.cache.status().block_size),
            ..self.config().cache.clone()
        };
        Cache::format(
            self.devices.runtime(),
            &cache_options(&self.devices, &config, device),
        )
        .await?;
        created.keep();
        Ok(flash)
    }

    async fn keep_changes_on_flash(&self) -> Result<()> {
        let (images, flash) = (self.devices.machine().images(), self.storage.flash());
        images
            .keep_changes_on(flash.as_deref(), self.storage.state.get())
            .await
    }
}
