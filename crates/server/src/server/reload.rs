//! Bringing a running server in line with its configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use hotplate_export::WriteCache;

use super::{ServedVolume, Server};
use crate::advice::all_succeeded;
use crate::config::{AccessConfig, Config, Settings, VolumeConfig};

impl Server {
    /// Reads the configuration and the secrets again. If they are wrong, nothing changes.
    /// Returns the keys that have changed but take a restart.
    pub async fn reload(&self) -> Result<Vec<String>> {
        let _alone = self.changing.write().await;
        let old = self.config();
        let mut config = self.source.load_on(self.devices.machine()).await?;
        let needing_restart = keep_what_is_fixed(&old, &mut config);
        let changes = self
            .storage
            .state
            .get()
            .changes
            .rebased(&config.tables.volumes);
        let volumes = config.volumes(&changes)?;

        let mut dropped = self.catalog.lock().served.clone();
        let (mut kept, mut new) = (Vec::new(), Vec::new());
        for volume in volumes {
            match dropped.remove(&volume.name) {
                Some(served) if *served.config == volume => {}
                Some(served) => {
                    served.check_change(&volume)?;
                    kept.push((served, volume));
                }
                None => new.push(volume),
            }
        }
        self.storage
            .state
            .update(|state| state.changes = changes)
            .await?;
        {
            let mut catalog = self.catalog.lock();
            catalog.config = Arc::new(config);
            // Those that are to be tried again stay listed, at the LUNs that they now have.
            let old = std::mem::take(&mut catalog.failed);
            let failure_of =
                |new: &VolumeConfig| Some((new.name.clone(), old.get(&new.name)?.for_another(new)));
            catalog.failed.extend(new.iter().filter_map(failure_of));
            catalog.served.retain(|name, _| !dropped.contains_key(name));
        }
        for (served, volume) in &kept {
            self.replace(served, volume.clone());
        }
        self.apply(dropped, kept, new).await?;
        Ok(needing_restart)
    }

    /// Goes on after a failure, so that one volume's trouble does not hold up the others.
    async fn apply(
        &self,
        dropped: BTreeMap<String, ServedVolume>,
        changed: Vec<(ServedVolume, VolumeConfig)>,
        new: Vec<VolumeConfig>,
    ) -> Result<()> {
        let mut results = vec![self.publish()];
        for (name, served) in dropped {
            let detached = self.storage.cache.detach(&served.attached.volume).await;
            if self.storage.is_attached(&name) {
                // It stays in the status and in drains, but its LUN may be another's by now.
                let (over_iscsi, over_nbd) = (false, false);
                let unoffered = VolumeConfig {
                    over_iscsi,
                    over_nbd,
                    ..VolumeConfig::clone(&served.config)
                };
                self.replace(&served, unoffered);
            }
            let failed = || format!("cannot detach volume {name}; reload to try again");
            results.push(detached.with_context(failed));
        }
        for volume in new {
            results.push(self.attach_or_list(volume).await);
        }
        results.push(self.publish());
        let configuring = changed
            .into_iter()
            .map(|(served, new)| self.reconfigure(served, new));
        results.extend(futures::future::join_all(configuring).await);
        self.report_absent();
        all_succeeded(results)
    }

    async fn reconfigure(&self, served: ServedVolume, mut new: VolumeConfig) -> Result<()> {
        let configured = self
            .storage
            .configure(&served.attached, new.settings.clone(), |_| ());
        let Err(error) = configured.await else {
            if new.settings.write_cache != served.config.settings.write_cache {
                served
                    .attached
                    .volume
                    .limit_write_cache(WriteCache::On)
                    .await?;
            }
            return Ok(());
        };
        let error = error.context(format!("volume {} keeps its settings", new.name));
        // So that the status is true, and the next reload tries again.
        new.settings = served.config.settings.clone();
        self.replace(&served, new);
        Err(error)
    }
}

/// Puts back what cannot change in a running server, and names the keys concerned.
fn keep_what_is_fixed(old: &Config, new: &mut Config) -> Vec<String> {
    let differing = |old: &Settings, new: &Settings| -> BTreeSet<String> {
        let keys = old.keys().chain(new.keys());
        keys.filter(|k| old.get(*k) != new.get(*k))
            .cloned()
            .collect()
    };
    let mut keys = differing(&old.tables.server, &new.tables.server);
    keys.retain(|name| !AccessConfig::KEYS.iter().any(|key| key.name == name));
    keys.extend(differing(&old.tables.cache, &new.tables.cache));
    new.tables.server.clone_from(&old.tables.server);
    new.tables.cache.clone_from(&old.tables.cache);
    new.state_dir.clone_from(&old.state_dir);
    new.server.clone_from(&old.server);
    new.cache.clone_from(&old.cache);
    keys.into_iter().collect()
}
