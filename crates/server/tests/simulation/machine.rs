//! The simulated [`Machine`], with its state folder and the origins' witnesses.

use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::{BoxFuture, ok};
use hotplate_cache::CacheOptions;
use hotplate_device::{Device, Footprint, IoFuture, OpenError, Runtime};
use hotplate_policy::Size;
use hotplate_server::config::DeviceSpec;
use hotplate_server::created::Created;
use hotplate_server::devices::{Opened, Use, is_out_of_reach};
use hotplate_server::machine::{Folder, Guard, Images, Machine, NoImages, Outcome, WitnessPlace};

use crate::disk::{Disk, Trouble};
use crate::ports::{Port, Wire, eio};
use crate::process::Process;
use crate::setup::{OriginKind, number_in};
use crate::site::{Crash, Site};

/// The site, as one process sees it.
#[derive(Clone)]
pub struct View {
    pub site: Arc<Site>,
    pub process: Arc<Process>,
}

impl View {
    pub fn count_write(&self) {
        self.site.count_write(self.process.host);
    }

    fn open_origin(
        &self,
        name: &str,
        create_size: Option<Size>,
        access: Use,
    ) -> Result<Arc<dyn Device>> {
        let disk = self.site.origins[number_in(name)].clone();
        let is_missing = disk.trouble() == Some(Trouble::Missing);
        assert!(!is_missing || create_size.is_none(), "{name} is made anew");
        let scope = match self.site.setup.origins[number_in(name)] {
            OriginKind::Image => 0,
            OriginKind::NetworkFile | OriginKind::Disk => self.process.host,
        };
        Port::open(self, disk, name, scope, access)
    }
}

impl Machine for View {
    fn runtime(&self) -> Arc<dyn Runtime> {
        self.process.clone()
    }

    fn run_apart(&self, task: BoxFuture<'static, ()>) -> BoxFuture<'static, ()> {
        self.process.spawn(task);
        Box::pin(async {})
    }

    fn open_device<'a>(
        &'a self,
        spec: &'a DeviceSpec,
        create_size: Option<Size>,
        access: Use,
        _: &'a mut Created,
    ) -> Outcome<'a, Arc<dyn Device>> {
        Box::pin(async move {
            let (name, site) = (spec.to_string(), &self.site);
            let number = number_in(&name);
            match spec {
                DeviceSpec::Nbd(_) => Wire::connect(self, number, &name).await,
                _ if !name.starts_with("/dev/") => self.open_origin(&name, create_size, access),
                _ if site.setup.host_of(number) != self.process.host => {
                    bail!(OpenError::Missing { path: name })
                }
                _ => Port::open(self, site.ssd_in(number), &name, 0, access),
            }
        })
    }

    fn is_away(&self, _: &DeviceSpec, error: &anyhow::Error) -> bool {
        !is_out_of_reach(error) && !matches!(error.downcast_ref(), Some(OpenError::ReadOnly { .. }))
    }

    fn footprint(&self, _: &DeviceSpec) -> Option<Footprint> {
        None
    }

    fn close_apart(&self, _: Arc<Opened>) {}

    fn extend(&self, _: Arc<Opened>, _: Size) -> Outcome<'_, ()> {
        unreachable!("no volume is resized")
    }

    fn witness_place<'a>(
        &'a self,
        origin: &'a Arc<Opened>,
    ) -> Outcome<'a, Option<Arc<dyn WitnessPlace>>> {
        let volume = number_in(&origin.spec.to_string());
        let (kind, disk) = (
            self.site.setup.origins[volume],
            self.site.origins[volume].clone(),
        );
        let has_one = kind != OriginKind::Disk;
        let attribute = Attribute {
            view: self.clone(),
            disk,
            kind,
        };
        Box::pin(ok(has_one.then(|| Arc::new(attribute) as _)))
    }

    fn folder(&self, path: &Path) -> Arc<dyn Folder> {
        Arc::new(StateFolder(self.clone(), path.to_owned()))
    }

    fn images(&self) -> &dyn Images {
        &NoImages
    }

    fn read_configuration<'a>(&'a self, _: &'a Path) -> Outcome<'a, String> {
        Box::pin(ok(self.site.parts().hosts[self.process.host]
            .configuration
            .clone()))
    }

    fn make_room_for(&self, _: usize) -> Result<()> {
        Ok(())
    }

    fn fit(&self, options: &mut CacheOptions) {
        options.chunk_size = self.site.setup.chunk_bytes;
        options.check_every = std::num::NonZero::new(23);
    }

    fn run_fence_command<'a>(&'a self, _: &'a str) -> Outcome<'a, ()> {
        self.site.crash(1 - self.process.host, Crash::PowerCut);
        Box::pin(ok(()))
    }

    fn say(&self, text: &str) {
        self.site.tell(format_args!("  > {text}"));
    }

    fn confirm<'a>(&'a self, _: &'a str) -> Outcome<'a, bool> {
        Box::pin(ok(true))
    }

    fn end(&self, error: anyhow::Error) -> BoxFuture<'static, Infallible> {
        self.say(&format!("{error:#}"));
        let process = self.process.clone();
        process.ended.cancel();
        self.site
            .clock
            .spawn(Box::pin(async move { process.kill() }));
        Box::pin(std::future::pending())
    }
}

struct StateFolder(View, PathBuf);

impl StateFolder {
    /// `change` gets the file, and whether it is the last of the two steps of the change.
    async fn change(
        &self,
        name: &str,
        change: impl Fn(&mut Option<Vec<u8>>, bool),
    ) -> io::Result<()> {
        let View { site, process } = &self.0;
        self.0.count_write();
        for is_last in [false, true] {
            site.dawdle(site.setup.flash_delay / 4).await;
            let (is_too_early, mut parts) = (site.chance(2), site.parts());
            let host = &mut parts.hosts[process.host];
            if host.folder_fails && is_too_early {
                return Err(eio());
            }
            let mut file = host.files.remove(name);
            change(&mut file, is_last);
            host.files.extend(file.map(|file| (name.to_owned(), file)));
        }
        site.dawdle(site.setup.flash_delay / 4).await;
        let fails = site.parts().hosts[process.host].folder_fails;
        if fails { Err(eio()) } else { Ok(()) }
    }
}

impl Folder for StateFolder {
    fn path(&self) -> &Path {
        &self.1
    }

    fn exists(&self) -> bool {
        true
    }

    fn create(&self, _: &mut Created) -> Result<()> {
        Ok(())
    }

    fn lock(&self) -> Outcome<'_, Guard> {
        let View { site, process } = &self.0;
        let lock = site.lock(format!("folder {}", process.host), process, false);
        Box::pin(async { Ok(Box::new(lock.context("the state folder is in use")?) as Guard) })
    }

    fn read<'a>(&'a self, name: &'a str) -> IoFuture<'a, Option<Vec<u8>>> {
        Box::pin(ok(self.0.site.parts().hosts[self.0.process.host]
            .files
            .get(name)
            .cloned()))
    }

    fn replace<'a>(&'a self, name: &'a str, contents: Vec<u8>) -> IoFuture<'a, ()> {
        Box::pin(self.change(name, move |file, is_last| {
            if is_last {
                *file = Some(contents.clone());
            }
        }))
    }

    fn append<'a>(&'a self, name: &'a str, more: Vec<u8>) -> IoFuture<'a, ()> {
        Box::pin(self.change(name, move |file, is_last| {
            let (first, rest) = more.split_at(more.len() / 2);
            file.get_or_insert_default()
                .extend(if is_last { rest } else { first });
        }))
    }

    fn remove<'a>(&'a self, name: &'a str) -> IoFuture<'a, ()> {
        Box::pin(self.change(name, |file, _| *file = None))
    }
}

struct Attribute {
    view: View,
    disk: Arc<Disk>,
    kind: OriginKind,
}

impl Attribute {
    /// It shares its origin's trouble.
    async fn reach(&self, writes: bool) -> io::Result<()> {
        let site = &self.view.site;
        site.dawdle(site.setup.origin_delay / 4).await;
        while self.disk.trouble() == Some(Trouble::Hangs) {
            site.clock.sleep(Duration::from_secs(1)).await;
        }
        let fails = match self.disk.trouble() {
            None | Some(Trouble::Hangs | Trouble::BadSectors(_)) => false,
            Some(Trouble::Missing | Trouble::Dead) => true,
            Some(Trouble::FailsWrites | Trouble::WornOut) => writes,
            Some(Trouble::FailsReads) => !writes,
            Some(Trouble::Flaky) => site.chance(5),
        };
        if fails { Err(eio()) } else { Ok(()) }
    }
}

impl WitnessPlace for Attribute {
    fn describe(&self) -> String {
        "the attribute".into()
    }

    fn fences(&self) -> bool {
        self.kind == OriginKind::Image
    }

    fn read(&self) -> Outcome<'_, Option<Vec<u8>>> {
        Box::pin(async {
            self.reach(false).await?;
            Ok(self.disk.facts().witness.clone())
        })
    }

    fn write(&self, text: String) -> Outcome<'_, bool> {
        Box::pin(async {
            assert!(
                text.len() < 3800,
                "ext4 has no room for this witness: {text}"
            );
            self.view.count_write();
            self.reach(true).await?;
            self.disk.facts().witness = Some(text.into());
            self.reach(true).await?;
            Ok(true)
        })
    }
}
