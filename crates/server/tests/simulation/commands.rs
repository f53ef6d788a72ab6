//! The program's commands, as the binary runs them, and what their success promises.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, anyhow};
use hotplate_device::Runtime;
use hotplate_flash::{FlashLabel, MirrorState, Role};
use hotplate_server::advice::explain;
use hotplate_server::config::{Consent, Settings, Source};
use hotplate_server::created::Created;
use hotplate_server::devices::Devices;
use hotplate_server::mirror::fence;
use hotplate_server::offline::{Abandon, Check, Drain, Format, Offline, Running};
use hotplate_server::server::Server;
use hotplate_server::standby::{HeldCopy, Setup};
use tokio::sync::oneshot;

use crate::clients::Serving;
use crate::disk::Trouble;
use crate::machine::View;
use crate::model::Model;
use crate::process::Process;
use crate::setup::{Layout, VOLUMES, flash_name, origin_name, volume_name};
use crate::site::Listening;
use crate::world::World;

/// After this the operator interrupts a command.
const PATIENCE: Duration = Duration::from_secs(45);
const STATE_DIR: &str = "/state";

/// The command was killed, or never answered.
#[derive(Debug, thiserror::Error)]
#[error("it was interrupted")]
pub struct Interrupted;

fn source(consent: &Consent, flags: &[(&str, &str)]) -> Source {
    Source {
        file: Some("/hotplate.toml".into()),
        state_dir: Some(STATE_DIR.into()),
        cache: settings(flags),
        consent: consent.clone(),
        ..Source::default()
    }
}

fn settings(pairs: &[(&str, &str)]) -> Settings {
    pairs
        .iter()
        .map(|&(key, value)| (key.into(), value.into()))
        .collect()
}

fn flags_of(
    Consent {
        accept_origin,
        accept_damage,
        take_over,
    }: &Consent,
) -> String {
    let flags = [
        (take_over.is_wanted, " --take-over"),
        (take_over.fence_command.is_some(), " --fence-command"),
        (take_over.assume_fenced, " --assume-fenced"),
        (take_over.assume_current, " --assume-current"),
        (*accept_damage, " --accept-damage"),
    ];
    let flags = flags
        .iter()
        .filter(|(is_given, _)| *is_given)
        .map(|(_, flag)| flag.to_string());
    flags
        .chain(
            accept_origin
                .iter()
                .map(|name| format!(" --accept-origin {name}")),
        )
        .collect()
}

impl World {
    fn launch(&self, bay: usize, command: impl std::fmt::Display) -> (Arc<Process>, Devices) {
        self.site.tell(format_args!("{bay}$ hotplate {command}"));
        let (site, process) = (
            self.site.clone(),
            self.site.start_process(self.site.setup.host_of(bay)),
        );
        (
            process.clone(),
            Devices::new(Arc::new(View { site, process })),
        )
    }

    /// Waits for a command, and tells how it ended.
    async fn finish<T>(
        &mut self,
        process: &Process,
        command: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let watching = async {
            self.pass(PATIENCE).await;
            Err(Interrupted.into())
        };
        let waiting = async {
            tokio::select! {
                biased;
                outcome = command => outcome,
                interrupted = watching => interrupted,
            }
        };
        let outcome = process.ended.run_until_cancelled(waiting).await;
        let outcome = outcome
            .filter(|_| process.is_alive())
            .unwrap_or(Err(Interrupted.into()));
        if let Err(error) = &outcome {
            self.site.tell(format_args!("  error: {}", explain(error)));
        }
        outcome
    }

    /// For a command that opens the cache in `bay`. Its process lives on if it succeeds.
    async fn open_cache<T>(
        &mut self,
        bay: usize,
        process: &Process,
        command: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.expose_if_unsound(bay);
        let outcome = self.finish(process, command).await;
        if outcome.is_err() {
            process.kill();
        }
        self.expose_if_unsound(bay);
        if process.has_led.load(Relaxed) {
            self.known_mirror = None;
            self.move_home(bay);
            self.note_holes(bay);
        }
        outcome
    }

    /// Whatever opens a cache with no sound copy in reach may have to call its data lost.
    fn expose_if_unsound(&self, bay: usize) {
        let (site, intact) = (&self.site, self.truth.intact());
        let is_good =
            |bay: usize| site.ssd_in(bay).is_sound() && intact.contains(&site.bays()[bay]);
        let has_twin = site.reaches_mirror(bay) && is_good(1 - bay);
        let has_own =
            is_good(bay) || (site.ssd_in(bay).is_sound() && site.ssd_in(1 - bay).is_sound());
        if !has_own && !has_twin {
            self.truth.for_all(Model::expose);
        }
    }

    pub async fn serve(&mut self, bay: usize, consent: &Consent, has_flash: bool) -> Result<()> {
        let none = [("flash", "none"), ("flash_mirror", "none")];
        let source = source(consent, if has_flash { &[] } else { &none });
        let flash = if has_flash { "" } else { " --flash none" };
        self.configure(bay);
        let (process, devices) =
            self.launch(bay, format_args!("serve{flash}{}", flags_of(consent)));
        let starting = async {
            fence(&**devices.machine(), &source.consent.take_over).await?;
            let config = source.load_on(devices.machine()).await?;
            Server::start(source, config, devices, Default::default()).await
        };
        let server = self.open_cache(bay, &process, starting).await;
        let server = server.inspect_err(|error| self.check_not_for_bad_sectors(&explain(error)))?;
        let status = server.status();
        (status.server.failed_volumes.iter())
            .for_each(|failed| self.check_not_for_bad_sectors(&failed.error));
        let is_paired =
            (status.cache.mirror).is_some_and(|m| m.state == MirrorState::Current && !m.leads);
        self.known_mirror = is_paired.then(|| self.site.bays()[1 - bay]);
        self.observe();
        let serving = Serving::new(
            bay,
            process.clone(),
            server.clone(),
            self.site.clone(),
            self.truth.clone(),
        );
        if let Some(other) = self.serving.clone() {
            assert!(
                !(0..VOLUMES).any(|v| serving.serves(v) && other.serves(v)),
                "two servers serve one volume"
            );
            other.process.kill();
            self.observe();
        }
        process.spawn(Box::pin(server.clone().attach_late_origins()));
        process.spawn(Box::pin(async move { server.end_if_taken_over().await }));
        self.serving = Some(serving);
        self.check_fences();
        self.move_home(bay);
        self.count(if consent.take_over.is_wanted {
            "took over"
        } else {
            "started"
        });
        self.observe();
        Ok(())
    }

    /// They keep no volume from being served, and no dirty data from being drained.
    fn check_not_for_bad_sectors(&self, error: &str) {
        for (volume, origin) in self.site.origins.iter().enumerate() {
            let is_blamed = error.contains(&format!("{} failed", origin_name(volume)));
            let has_bad_sectors = matches!(origin.trouble(), Some(Trouble::BadSectors(_)));
            assert!(
                !(is_blamed && has_bad_sectors),
                "bad sectors hold up a whole volume: {error}"
            );
        }
    }

    /// A request to the running server, which goes on if the operator stops waiting.
    pub async fn ask<F>(
        &mut self,
        command: impl std::fmt::Display,
        request: impl FnOnce(Arc<Server>) -> F,
    ) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.observe();
        let serving = self
            .serving
            .clone()
            .ok_or_else(|| anyhow!("no server is running"))?;
        self.site
            .tell(format_args!("{}$ hotplate {command}", serving.bay));
        let ((sender, answer), request) = (oneshot::channel(), request(serving.server.clone()));
        serving
            .process
            .spawn(Box::pin(async { drop(sender.send(request.await)) }));
        self.finish(&serving.process, async { answer.await? }).await
    }

    pub async fn stop(&mut self) {
        self.wait_for_clients(Duration::from_secs(1)).await;
        let Some(serving) = self.serving.clone() else {
            return;
        };
        let served = Vec::from_iter((0..VOLUMES).filter(|&volume| serving.serves(volume)));
        if self
            .ask("stop", async |server| server.stop().await)
            .await
            .is_ok()
        {
            served
                .into_iter()
                .for_each(|volume| self.truth.model(volume).flush());
            self.count("stopped");
        }
        serving.process.kill();
        self.observe();
    }

    pub async fn reload(&mut self) -> Result<()> {
        self.serving
            .iter()
            .for_each(|serving| self.configure(serving.bay));
        self.ask("reload", async |server| server.reload().await.map(drop))
            .await
    }

    pub async fn add(&mut self, volume: usize, mode: &str) -> Result<()> {
        let given = Settings::from_iter(
            self.volume_keys(volume, mode)
                .map(|(key, value)| (key.into(), value)),
        );
        self.ask(
            format_args!("volume add v{volume} {mode}"),
            async |server| server.add(given).await,
        )
        .await
    }

    pub async fn set_mode(&mut self, volume: usize, mode: &str) -> Result<()> {
        let (name, keys) = (
            volume_name(volume),
            [("mode".into(), Some(mode.into()))].into(),
        );
        let command = format!("volume set {name} {mode}");
        self.ask(command, async move |server| server.set(&name, keys).await)
            .await
    }

    pub async fn remove(&mut self, volume: usize) -> Result<()> {
        let (name, was_served) = (
            volume_name(volume),
            self.serving.as_ref().is_some_and(|s| s.serves(volume)),
        );
        self.uncache_fences();
        self.ask(format!("volume remove {name}"), async move |server| {
            server.remove(&name).await
        })
        .await?;
        if was_served {
            self.truth.model(volume).flush();
            assert!(
                self.truth.origin_is_whole(volume),
                "v{volume} is removed, but its origin lacks writes"
            );
            self.count("removed");
        }
        Ok(())
    }

    pub async fn drain_online(&mut self) -> Result<()> {
        let is_idle = self.wait_for_clients(Duration::from_secs(2)).await;
        self.uncache_fences();
        self.ask("drain", async |server| server.drain_all().await)
            .await?;
        let is_known = |volume: &usize| self.serving.as_ref().is_some_and(|s| s.serves(*volume));
        for volume in (0..VOLUMES).filter(is_known).filter(|_| is_idle) {
            assert!(
                self.truth.origin_is_whole(volume),
                "v{volume} is drained, but its origin lacks writes"
            );
        }
        self.count("drained online");
        Ok(())
    }

    pub async fn attach_flash(&mut self) -> Result<()> {
        let flash = flash_name(self.serving.as_ref().map_or(0, |serving| serving.bay));
        let command = format!("flash attach {flash}");
        self.ask(command, async move |server| {
            server.attach_flash(&[flash.parse()?], None).await
        })
        .await?;
        self.count("attached a flash");
        Ok(())
    }

    pub async fn drain(
        &mut self,
        bay: usize,
        volume: Option<usize>,
        flash: Option<&str>,
        consent: &Consent,
    ) -> Result<()> {
        let source = source(
            consent,
            &Vec::from_iter(flash.map(|flash| ("flash", flash))),
        );
        let drain = Drain {
            volume: volume.map(volume_name),
            origin: None,
        };
        self.configure(bay);
        let (process, devices) = self.launch(
            bay,
            format_args!("drain {volume:?} {flash:?}{}", flags_of(consent)),
        );
        let draining = async {
            let offline = Offline::resolve(&source, &**devices.machine()).await?;
            drain.run(&offline, &devices, &()).await
        };
        self.uncache_fences();
        let said_before = self.site.parts().story.len();
        self.open_cache(bay, &process, draining).await?;
        process.kill();
        let says_drained = self.site.parts().story[said_before..]
            .iter()
            .any(|line| line.contains("> Drained"));
        let is_meant =
            |v: &usize| volume.map_or(self.declared[*v].is_some(), |volume| volume == *v);
        // A flash that is named is all that the operator asks about.
        for volume in (0..VOLUMES)
            .filter(is_meant)
            .filter(|_| says_drained && flash.is_none())
        {
            assert!(
                self.truth.origin_is_whole(volume),
                "v{volume} is drained, but its origin lacks writes"
            );
        }
        self.count("drained offline");
        Ok(())
    }

    /// Runs a command that needs no cache opened, beside the server if that runs on its machine.
    async fn beside_server(
        &mut self,
        bay: usize,
        command: impl std::fmt::Display,
        run: impl AsyncFnOnce(&Devices, Option<&dyn Running>) -> Result<()>,
    ) -> Result<()> {
        self.observe();
        let (process, devices) = self.launch(bay, command);
        let serving = self
            .serving
            .clone()
            .filter(|serving| serving.process.host == process.host);
        self.configure(serving.as_ref().map_or(bay, |serving| serving.bay));
        let server = serving
            .as_ref()
            .map(|serving| &*serving.server as &dyn Running);
        // What it asks of the server must not go on after that has ended.
        let waited_for = serving
            .as_ref()
            .map_or(&process, |serving| &serving.process);
        let outcome = self.finish(waited_for, run(&devices, server)).await;
        process.kill();
        outcome
    }

    pub async fn abandon(
        &mut self,
        bay: usize,
        volume: &str,
        flash: Option<&str>,
        consent: &Consent,
    ) -> Result<()> {
        let source = source(
            consent,
            &Vec::from_iter(flash.map(|flash| ("flash", flash))),
        );
        self.uncache_fences();
        self.known_mirror.take_if(|_| consent.take_over.is_wanted);
        let abandon = Abandon {
            volume: Some(volume.into()),
            flash: flash.map(Into::into),
            ..Abandon::default()
        };
        let abandoning = async |devices: &Devices, server: Option<&dyn Running>| {
            abandon
                .run(
                    &Offline::resolve(&source, &**devices.machine()).await?,
                    devices,
                    server,
                )
                .await
        };
        self.beside_server(bay, format_args!("abandon {volume} {flash:?}"), abandoning)
            .await?;
        self.count("abandoned");
        Ok(())
    }

    pub async fn format(&mut self, bay: usize, force: bool) -> Result<()> {
        self.stop_standby(bay).await;
        let (flash, ssd) = (flash_name(bay), self.site.bays()[bay]);
        let is_last_holder = self.truth.is_last_holder(ssd);
        self.truth.remember_mark(ssd);
        let source = source(&Consent::default(), &[("flash", &flash)]);
        let formatting = async |devices: &Devices, server: Option<&dyn Running>| {
            Format::resolve(&source, &**devices.machine(), force)
                .await?
                .run(devices, server)
                .await
        };
        self.beside_server(
            bay,
            format_args!("format {flash} force={force}"),
            formatting,
        )
        .await?;
        assert!(
            !is_last_holder,
            "the last copy of flushed writes has been formatted"
        );
        self.site.ssd_in(bay).facts().is_rotten = false;
        self.count("formatted");
        Ok(())
    }

    pub async fn check(&mut self, bay: usize) -> Result<()> {
        let source = source(&Consent::default(), &[]);
        let checking = async |devices: &Devices, _: Option<&dyn Running>| {
            let offline = Offline::resolve(&source, &**devices.machine()).await?;
            Check::default().run(&offline, devices, &()).await
        };
        self.beside_server(bay, "check", checking).await
    }

    /// Does nothing where there is no second machine, or one runs already.
    pub async fn start_standby(&mut self, bay: usize) -> Result<()> {
        self.observe();
        let (Layout::Standby(acknowledge), None) = (self.site.setup.layout, &self.standbys[bay])
        else {
            return Ok(());
        };
        let (flash, state_dir) = (flash_name(bay).parse()?, STATE_DIR.into());
        let setup = Setup {
            flash,
            flash_size: None,
            acknowledge,
            buffer: 4 << 20,
            state_dir,
        };
        let (process, devices) = self.launch(bay, "standby");
        let opening = async { HeldCopy::open(&devices, &setup, &mut Created::default()).await };
        let held = Arc::new(
            self.finish(&process, opening)
                .await
                .inspect_err(|_| process.kill())?,
        );
        let (persisting, machine) = (held.clone(), devices.machine().clone());
        process.spawn(Box::pin(async move {
            match machine.end(persisting.persist().await).await {}
        }));
        let label = self
            .site
            .ssd_in(bay)
            .label()
            .filter(|label| label.may_lack_writes);
        let incomplete_at = label.map(|label| label.mark);
        let listening = Listening {
            process: process.clone(),
            device: held.device(),
            incomplete_at,
            seat: None,
        };
        self.site.parts().standbys[bay] = Some(listening);
        self.standbys[bay] = Some((process, held));
        Ok(())
    }

    pub async fn stop_standby(&mut self, bay: usize) {
        self.observe();
        let Some((process, held)) = self.standbys[bay].clone() else {
            return;
        };
        self.site.tell(format_args!("{bay}$ stop the standby"));
        let seat = self.site.parts().standbys[bay]
            .take()
            .and_then(|listening| listening.seat);
        seat.iter().for_each(|(_, connection)| connection.cancel());
        let _ = self.finish(&process, held.settle()).await;
        process.kill();
        self.observe();
    }

    /// Whether a start here could only be judged by what the other machine alone has recorded.
    pub fn is_blind_start(&self, bay: usize) -> bool {
        let label = |bay| self.site.ssd_in(bay).label().filter(|label| label.is_used);
        let has_twin = |own: &FlashLabel| label(1 - bay).is_some_and(|twin| twin.mark == own.mark);
        let is_of_a_pair = label(bay).is_some_and(|own| match own.role {
            _ if own.volumes.is_empty() => false,
            Role::Primary => !has_twin(&own) || self.truth.is_current(self.site.bays()[bay]),
            role => role != Role::Alone || own.is_stand_in,
        });
        let cache = label(bay).and_then(|label| label.mark.cache);
        let knows_of = |volume| {
            self.truth.origin_is_whole(volume) || self.truth.model(volume).last_cache == cache
        };
        let is_informed = is_of_a_pair && (0..VOLUMES).all(knows_of);
        !self.site.setup.is_all_recorded() && bay != self.home && !is_informed
    }
}
