//! Adding SSDs to a running cache, and taking them out.

use std::sync::Arc;
use std::time::Duration;

use hotplate_device::Device;

use crate::cache::Cache;
use crate::engine::Engine;
use crate::error::Error;

/// How long a start waits for a new device to come into use.
const WELCOME_PATIENCE: Duration = Duration::from_secs(10);

impl Cache {
    /// The device must be blank, or formatted and never used. Returns once it is in use.
    pub async fn add_flash(&self, device: &Arc<dyn Device>) -> Result<(), Error> {
        (self.engine).check_memory_for(std::slice::from_ref(device), self.status().flash_bytes)?;
        self.engine.flash.add_member(device).await?;
        self.engine.flash.until_reshaped().await;
        self.renew_deciders().await;
        Ok(())
    }

    /// Moves the device's blocks to the others, and returns once the cache no longer needs it. With
    /// `gives_up`, dirty data on it that cannot be read is lost for good.
    pub async fn remove_flash(&self, name: &str, gives_up: bool) -> Result<(), Error> {
        self.engine.flash.remove_member(name, gives_up).await?;
        self.renew_deciders().await;
        Ok(())
    }

    /// Since the policies go by the cache's size.
    async fn renew_deciders(&self) {
        let _admin = self.engine.admin.lock().await;
        for volume in self.volumes() {
            volume.renew_deciders(&volume.settings()).await;
        }
    }
}

impl Engine {
    /// Adds the devices that were given beside those of the cache, as far as it can take them now.
    pub(super) async fn welcome(
        &self,
        newcomers: &[Arc<dyn Device>],
    ) -> Result<(), hotplate_flash::Error> {
        for device in newcomers {
            match self.flash.add_member(device).await {
                Err(error) if self.with(|state| state.store.is_working()) => {
                    tracing::error!("flash {} is not used: {error}", device.info().name)
                }
                added => added?,
            }
            self.runtime
                .within(WELCOME_PATIENCE, self.flash.until_reshaped())
                .await;
        }
        Ok(())
    }
}
