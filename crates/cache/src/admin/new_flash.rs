//! Giving a running cache a new flash, where it has none or the last one has failed.

use std::sync::Arc;

use hotplate_device::{Device, DeviceError};
use hotplate_export::IoError;
use hotplate_flash::{Mark, Replacement, VolumeId};

use crate::state::State;
use crate::{Cache, Error, Volume};

impl Cache {
    /// The devices must have been formatted, and never used since.
    ///
    /// If the mirror leads, they are filled from it in the background, and then take the
    /// lead. Otherwise they become a new cache, with a mark above `floor`, and absent volumes stay
    /// with the old one.
    pub async fn attach_flash(&self, flash: &[Arc<dyn Device>], floor: Mark) -> Result<(), Error> {
        let engine = &self.engine;
        let _admin = engine.admin.lock().await;
        if !engine.with(|state| state.store.copies().mirror_leads()) {
            engine.check_memory_for(flash, 0)?;
        }
        let name = Vec::from_iter(flash.iter().map(|device| device.info().name)).join(" + ");
        let Some(flash) = engine.flash.take_new_flash(flash).await? else {
            return Ok(());
        };
        let (volumes, mut healing_stopped) = (self.volumes(), Vec::new());
        for volume in &volumes {
            healing_stopped.push(volume.live.recording.lock().await);
        }
        let replace = |flash: &Replacement| engine.with(|state| replace_flash(state, flash));
        let newcomers = flash.newcomers.clone();
        engine.flash.install(flash, replace).await?;
        let ids: Vec<VolumeId> = volumes.iter().map(Volume::id).collect();
        if let Err(error) = engine.claim(&ids, floor).await {
            let cause = std::io::Error::other(error.to_string());
            engine.with(|state| {
                state
                    .store
                    .fail(DeviceError::new("attaching", &name, cause))
            });
            return Err(error);
        }
        drop(healing_stopped);
        // If that fails, so has the flash, which shows below.
        let _ = engine.welcome(&newcomers).await;
        for volume in &volumes {
            volume.renew_deciders(&volume.settings()).await;
        }
        engine.with(|state| start_caching(state, &ids))
    }
}

fn replace_flash(state: &mut State, flash: &Replacement) -> Result<(), Error> {
    if state.store.is_stopping() {
        return Err(IoError::Closed.into());
    }
    if state.store.is_working() {
        return Err(Error::FlashWorks);
    }
    if state.is_rescuing() || state.store.is_busy() {
        return Err(Error::RescueUnderWay);
    }
    let is_served = |id: &VolumeId| state.volumes[*id].live.is_some();
    let (served, absent): (Vec<_>, Vec<_>) = state.volumes.ids().into_iter().partition(is_served);
    state.store.replace(flash, &served)?;
    absent.into_iter().for_each(|id| state.drop_volume(id));
    for id in served {
        state
            .store
            .set_losses(id, state.volumes[id].rescue.lost().clone());
    }
    Ok(())
}

fn start_caching(state: &mut State, ids: &[VolumeId]) -> Result<(), Error> {
    for &id in ids {
        state.volumes[id].rescue.take_new_flash();
        state.start_persisting(id);
    }
    if state.store.is_working() {
        return Ok(());
    }
    // The ledger may have given the volumes to this flash, and must hear that it failed.
    state.begin_rescue();
    Err(state.store.copies().failure().into())
}
