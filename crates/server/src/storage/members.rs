//! Adding a device to the flash, and taking one out.

use std::sync::Arc;

use anyhow::Result;

use super::Storage;
use crate::config::DeviceSpec;
use crate::devices::{Flash, Opened};
use crate::state::State;

impl Storage {
    /// The device must be freshly formatted.
    pub async fn add_flash(&self, new: Arc<Opened>) -> Result<()> {
        let (before, device) = (
            self.flash()
                .map_or(Vec::new(), |flash| flash.all().to_vec()),
            new.device.clone(),
        );
        *self.flash.lock() = Flash::of([before, vec![new]].concat());
        let added = self.cache.add_flash(&device).await;
        self.let_go_of_former_members();
        Ok(added?)
    }

    /// With `gives_up`, dirty data on it that cannot be read is lost for good.
    pub async fn remove_flash(&self, spec: &DeviceSpec, gives_up: bool) -> Result<()> {
        let (name, flash) = (spec.to_string(), self.flash());
        let opened = flash
            .iter()
            .flat_map(Flash::all)
            .find(|opened| opened.is_named(&name));
        let member = opened.map_or(name.clone(), |opened| opened.device.info().name);
        // First, so that the records never name a device that knows nothing of the cache.
        let stays = |opened: &&Arc<Opened>| {
            let own = opened.device.info().name;
            own != member && self.works(&own)
        };
        if let Some(other) = flash.iter().flat_map(Flash::all).find(stays) {
            self.name_flash(other).await?;
        }
        drop(flash);
        self.cache.remove_flash(&member, gives_up).await?;
        self.let_go_of_former_members();
        Ok(())
    }

    /// Closes the devices that are no part of the cache, which frees them for any use.
    pub fn let_go_of_former_members(&self) {
        let (status, mut flash) = (self.cache.status(), self.flash.lock());
        if status.flash_failed {
            return;
        }
        let is_member = |opened: &Arc<Opened>| {
            let name = opened.device.info().name;
            status
                .flash_devices
                .iter()
                .any(|member| member.device == name)
        };
        let all = flash
            .take()
            .map_or(Vec::new(), |flash| flash.all().to_vec());
        let (members, former): (Vec<_>, Vec<_>) = match all.len() {
            1 => (all, Vec::new()),
            _ => all.into_iter().partition(is_member),
        };
        *flash = Flash::of(members);
        (former.into_iter()).for_each(|opened| self.devices.machine().close_apart(opened));
    }

    fn works(&self, name: &str) -> bool {
        let members = self.cache.status().flash_devices;
        members.iter().any(|member| {
            member.device == name && member.state == hotplate_flash::MemberState::Working
        })
    }

    /// Lets this device stand for the flash in the records.
    async fn name_flash(&self, opened: &Opened) -> Result<()> {
        let (name, cache) = (Some(opened.spec.to_string()), self.cache_id());
        self.keeper
            .name_copies(name.clone(), self.keeper.mirror_name());
        let rename = |state: &mut State| {
            let on_it = state
                .origins
                .iter_mut()
                .filter(|record| record.cache() == cache);
            on_it.for_each(|record| record.flash.clone_from(&name));
            if let Some(pair) = state.pairs.find(cache).cloned() {
                state.pairs.put(crate::records::Pair {
                    flash: name.clone(),
                    ..pair
                });
            }
        };
        self.state.update(rename).await
    }
}
