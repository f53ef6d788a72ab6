//! The devices of one cache, opened together.

use std::ops::Deref;
use std::sync::Arc;

use anyhow::Result;
use hotplate_cache::Cache;
use hotplate_device::Device;
use hotplate_policy::Size;

use super::{Devices, MIRROR_PATIENCE, Opened, Use, is_out_of_reach};
use crate::config::DeviceSpec;
use crate::created::Created;
use crate::tasks::within;

/// Never empty. The first stands for all in the records, since each one names the others.
#[derive(Clone)]
pub struct Flash(Vec<Arc<Opened>>);

impl Deref for Flash {
    type Target = Opened;

    fn deref(&self) -> &Opened {
        &self.0[0]
    }
}

impl From<Arc<Opened>> for Flash {
    fn from(only: Arc<Opened>) -> Self {
        Self(vec![only])
    }
}

impl Flash {
    /// `None` if there are none.
    pub fn of(all: Vec<Arc<Opened>>) -> Option<Self> {
        (!all.is_empty()).then_some(Self(all))
    }

    pub fn all(&self) -> &[Arc<Opened>] {
        &self.0
    }

    pub fn devices(&self) -> Vec<Arc<dyn Device>> {
        self.0.iter().map(|opened| opened.device.clone()).collect()
    }
}

impl Devices {
    /// Opens `specs`, and the other devices of the cache that they hold, where those last were. One
    /// that cannot be opened is left out if the others hold a cache, which knows if it is needed.
    pub async fn open_cache(
        &self,
        specs: &[DeviceSpec],
        create_size: Option<Size>,
        access: Use,
        created: &mut Created,
    ) -> Result<Flash> {
        let (mut opened, mut failures) = (Vec::new(), Vec::new());
        for spec in specs {
            match self.open_flash(spec, create_size, access, created).await {
                Ok(one) => opened.push(one),
                Err(error) if is_out_of_reach(&error) => return Err(error),
                Err(error) => failures.push(error),
            }
        }
        let Some(mut flash) = Flash::of(opened) else {
            return Err(failures.remove(0));
        };
        let Some(mut absent) = self.absent_from(&flash).await else {
            return failures.into_iter().next().map_or(Ok(flash), Err);
        };
        failures
            .iter()
            .for_each(|error| tracing::warn!("{error:#}"));
        let unnamed = absent
            .iter()
            .filter_map(|name| name.parse().ok())
            .filter(|spec: &DeviceSpec| !specs.contains(spec) && !spec.is_simulated());
        for spec in Vec::from_iter(unnamed) {
            let more = match self
                .open_flash(&spec, None, access, &mut Created::default())
                .await
            {
                Ok(one) => Flash([flash.all(), &[one]].concat()),
                Err(error) => {
                    tracing::warn!("{error:#}");
                    continue;
                }
            };
            // The name may be another device's by now.
            if let Some(fewer) = self
                .absent_from(&more)
                .await
                .filter(|left| left.len() < absent.len())
            {
                (flash, absent) = (more, fewer);
            }
        }
        Ok(flash)
    }

    /// The devices that the cache has besides these. `None` if they show no cache that was used.
    async fn absent_from(&self, flash: &Flash) -> Option<Vec<String>> {
        let label = within(
            &*self.runtime(),
            MIRROR_PATIENCE,
            Cache::label(&flash.devices()),
        )
        .await?
        .ok()??;
        label.is_used.then_some(label.absent_devices)
    }
}
