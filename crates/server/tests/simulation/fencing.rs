//! A volume's attributes, which hold its reservations, never go back to before an acknowledged change.

use anyhow::Result;
use hotplate_flash::Id;

use crate::setup::{VOLUMES, volume_name};
use crate::world::World;

const KEY: &str = "fence";

/// What a volume's attribute may be.
pub struct Fence {
    volume_id: u128,
    /// The last value that was acknowledged, and those that were tried since.
    values: Vec<Option<String>>,
    /// The machine whose state folder has it.
    pub host: Option<usize>,
    /// The cache that has it, until a command may have taken the volume out.
    pub cache: Option<Id>,
}

impl World {
    pub async fn change_fence(&mut self, number: usize) -> Result<()> {
        let name = volume_name(number);
        let volume = self
            .serving
            .as_ref()
            .expect("one is running")
            .server
            .volume(&name)?;
        let value = self.rng.bool().then(|| self.rng.u32(..).to_string());
        // This changes nothing, so it cannot undo what another server may have stored unseen.
        let is_idle = self.fences[number].is_none() && volume.attribute(KEY) == value;
        self.fences[number]
            .iter_mut()
            .for_each(|fence| fence.values.push(value.clone()));
        let (sent, command) = (
            value.clone(),
            format!("(an initiator sets the fence of {name} to {value:?})"),
        );
        self.ask(command, async move |_| {
            Ok(volume.set_attribute(KEY, sent).await?)
        })
        .await?;
        self.fences[number] = self
            .fence_now(number)
            .filter(|_| !is_idle)
            .map(|fence| Fence {
                values: vec![value],
                ..fence
            });
        Ok(())
    }

    /// For a server that has just started. One that has neither the folder nor the cache cannot know.
    pub fn check_fences(&mut self) {
        for number in 0..VOLUMES {
            let Some(now) = self.fence_now(number) else {
                continue;
            };
            let is_doomed = self.truth.model(number).is_doomed;
            let must_know = |old: &Fence| {
                let has_cache = old.cache.is_some() && old.cache == now.cache && !is_doomed;
                old.volume_id == now.volume_id && (old.host == now.host || has_cache)
            };
            let Some(old) = self.fences[number].take().filter(must_know) else {
                continue;
            };
            assert!(
                old.values.contains(&now.values[0]),
                "the fence of v{number} is {:?}, not {:?}",
                now.values,
                old.values
            );
            self.fences[number] = Some(Fence {
                values: old.values,
                ..now
            });
            self.count("kept a fence");
        }
    }

    fn fence_now(&self, number: usize) -> Option<Fence> {
        let serving = self.serving.as_ref()?;
        let (volume, cache) = (
            serving.server.volume(&volume_name(number)).ok()?,
            serving.server.cache(),
        );
        Some(Fence {
            volume_id: volume.info().id,
            values: vec![volume.attribute(KEY)],
            host: Some(serving.process.host),
            cache: cache.id().map(Id).filter(|_| cache.has_working_copy()),
        })
    }

    /// Before a command that may take volumes out of their cache.
    pub fn uncache_fences(&mut self) {
        self.fences
            .iter_mut()
            .flatten()
            .for_each(|fence| fence.cache = None);
    }
}
