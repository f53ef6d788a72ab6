//! Volumes that could not be attached, and those among them whose origin may yet appear.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::Server;
use super::failure::{Failure, may_pass, open_known};
use crate::advice::explain;
use crate::config::VolumeConfig;
use crate::created::Created;
use crate::devices::Opened;
use crate::tasks::detached;

const RETRY_EVERY: Duration = Duration::from_secs(1);

impl Server {
    /// Attaches a volume that is to be served from now on, or else lists it as failed.
    pub(super) async fn attach_or_list(&self, config: VolumeConfig) -> Result<()> {
        let attaching = async {
            self.storage.detach_if_stranded(&config.name).await?;
            let (state, mut created) = (self.storage.state.get(), Created::default());
            let origin = open_known(&self.devices, &config, &state, &mut created).await?;
            self.attach_opened(config.clone(), origin, |_| ()).await?;
            created.keep();
            Ok(())
        };
        let attached = attaching.await;
        self.list_failure(&config, attached)
    }

    fn list_failure(&self, config: &VolumeConfig, attached: Result<()>) -> Result<()> {
        if let Err(error) = &attached {
            let failed = &mut self.catalog.lock().failed;
            failed.insert(config.name.clone(), Failure::new(config, error));
        }
        attached.with_context(|| format!("volume {} is not served", config.name))
    }

    /// Runs for as long as the server does.
    pub async fn attach_late_origins(self: Arc<Self>) {
        let runtime = self.devices.runtime();
        loop {
            runtime.sleep(RETRY_EVERY).await;
            let awaited: Vec<VolumeConfig> = {
                let failed = &self.catalog.lock().failed;
                failed
                    .values()
                    .filter_map(|failure| failure.awaited.clone())
                    .collect()
            };
            // A task for each, so that neither a slow origin nor a stop cuts another short.
            let attempts = awaited
                .into_iter()
                .map(|config| detached(&*runtime, self.clone().retry(config)));
            futures::future::join_all(attempts).await;
        }
    }

    async fn retry(self: Arc<Self>, config: VolumeConfig) {
        let opened = self
            .devices
            .open_origin(&config, &mut Created::default())
            .await;
        if opened.as_ref().is_err_and(may_pass) {
            return;
        }
        match self.attach_late(&config, opened).await {
            Ok(true) => tracing::info!("volume {} is served: its origin has appeared", config.name),
            Ok(false) => {}
            Err(error) if may_pass(&error) => tracing::debug!("{}", explain(&error)),
            Err(error) => tracing::error!("{}; `hotplate reload` tries again", explain(&error)),
        }
    }

    /// False if the volume was changed while its origin was being opened.
    async fn attach_late(
        &self,
        config: &VolumeConfig,
        opened: Result<Arc<Opened>>,
    ) -> Result<bool> {
        let Ok(_turn) = self.turn(&config.name).await else {
            return Ok(false);
        };
        let failure = self.catalog.lock().failed.get(&config.name).cloned();
        if failure.and_then(|failure| failure.awaited).as_ref() != Some(config) {
            return Ok(false);
        }
        let attached = async { self.attach_opened(config.clone(), opened?, |_| ()).await };
        self.list_failure(config, attached.await)?;
        self.publish().map(|()| true)
    }
}
