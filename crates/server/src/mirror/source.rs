//! The mirror as the engine needs it: quick to fail, failed for good, and opened again on request.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use hotplate_device::{Buf, Device, DeviceInfo, IoFuture, Zeroing};
use hotplate_flash::MirrorSource;
use hotplate_policy::Size;
use parking_lot::Mutex;

use crate::config::DeviceSpec;
use crate::created::Created;
use crate::devices::{Devices, MIRROR_PATIENCE, Opened};
use crate::machine::Machine;
use crate::tasks::within;

pub struct Source {
    devices: Devices,
    spec: DeviceSpec,
    /// What came of opening it at the start, until the engine asks.
    first: Mutex<Option<Result<Arc<dyn Device>>>>,
}

impl Source {
    pub fn new(devices: &Devices, spec: &DeviceSpec, first: Result<Arc<dyn Device>>) -> Self {
        Self {
            devices: devices.clone(),
            spec: spec.clone(),
            first: Mutex::new(Some(first)),
        }
    }

    pub async fn connect(
        devices: &Devices,
        spec: &DeviceSpec,
        create_size: Option<Size>,
        created: &mut Created,
    ) -> Result<Arc<dyn Device>> {
        let opened = devices.open_mirror(spec, create_size, created).await?;
        Ok(Arc::new(Impatient::new(
            devices.machine().clone(),
            opened,
            MIRROR_PATIENCE,
        )))
    }

    /// Off the workers: on a file system that hangs, so does the mere look at a path.
    async fn reconnect(&self) -> Result<Arc<dyn Device>> {
        let (devices, spec) = (self.devices.clone(), self.spec.clone());
        let connect =
            async move { Self::connect(&devices, &spec, None, &mut Created::default()).await };
        self.devices.machine().apart(connect).await
    }
}

impl MirrorSource for Source {
    fn name(&self) -> String {
        self.spec.to_string()
    }

    fn open(&self) -> IoFuture<'_, Vec<Arc<dyn Device>>> {
        Box::pin(async {
            let first = self.first.lock().take();
            let opened = match first {
                Some(first) => first,
                None => self.reconnect().await,
            };
            opened
                .map(|device| vec![device])
                .map_err(|error| io::Error::other(error.root_cause().to_string()))
        })
    }

    fn explain(&self, error: &hotplate_flash::Error) -> String {
        match crate::advice::for_flash(error) {
            Some(advice) => format!("{error}. {advice}"),
            None => error.to_string(),
        }
    }
}

/// Gives a device up at its first error or long silence.
struct Impatient {
    machine: Arc<dyn Machine>,
    /// As it was at the opening, since asking a device that hangs may hang too.
    info: DeviceInfo,
    patience: Duration,
    /// Or why it was given up.
    opened: Mutex<Result<Arc<Opened>, String>>,
}

impl Impatient {
    fn new(machine: Arc<dyn Machine>, opened: Arc<Opened>, patience: Duration) -> Self {
        Self {
            machine,
            info: opened.device.info(),
            patience,
            opened: Mutex::new(Ok(opened)),
        }
    }

    fn attempt<'a, T: Send>(
        &'a self,
        request: impl FnOnce(&dyn Device) -> IoFuture<'_, T> + Send + 'a,
    ) -> IoFuture<'a, T> {
        Box::pin(async move {
            let opened = self.opened.lock().clone().map_err(io::Error::other)?;
            let runtime = self.machine.runtime();
            let answered = within(&*runtime, self.patience, request(opened.device.as_ref())).await;
            let outcome = answered.unwrap_or_else(|| {
                let why = format!("no answer within {:?}", self.patience);
                Err(io::Error::new(io::ErrorKind::TimedOut, why))
            });
            outcome.inspect_err(|error| self.give_up(error))
        })
    }

    fn give_up(&self, why: &io::Error) {
        let before = std::mem::replace(&mut *self.opened.lock(), Err(why.to_string()));
        if let Ok(opened) = before {
            self.machine.close_apart(opened);
        }
    }
}

impl Device for Impatient {
    fn info(&self) -> DeviceInfo {
        self.info.clone()
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        self.attempt(move |device| device.read(offset, bufs))
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        self.attempt(move |device| device.write(offset, data))
    }

    fn write_through(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        self.attempt(move |device| device.write_through(offset, data))
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        self.attempt(move |device| device.zero(offset, len, how))
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        self.attempt(|device| device.flush())
    }
}
