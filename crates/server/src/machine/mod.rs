//! What a server is given from outside: its clock, devices, files, peers and operator.
//!
//! Outside [`local`] and the sockets, nothing in this crate may read a clock, start a task or a
//! thread, or touch a file, except through these traits. That is what lets a simulation run it.

mod images;
pub mod local;
mod outcome;

pub use self::outcome::Guard;
pub use self::outcome::Outcome;
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use futures::future::BoxFuture;
use hotplate_cache::CacheOptions;
use hotplate_device::{Device, Footprint, IoFuture, Runtime};
use hotplate_policy::Size;
use tokio::sync::oneshot;

pub use images::{Images, NoImages};
pub use local::Local;

use crate::config::DeviceSpec;
use crate::created::Created;
use crate::devices::{Opened, Use};

/// One process's view of the machine that it runs on.
pub trait Machine: Send + Sync + 'static {
    fn runtime(&self) -> Arc<dyn Runtime>;

    /// Runs a future that may block, where that holds up no client.
    fn run_apart(&self, task: BoxFuture<'static, ()>) -> BoxFuture<'static, ()>;

    /// Opens and locks a device. A missing file is made if it has a size, and noted in `created`.
    fn open_device<'a>(
        &'a self,
        spec: &'a DeviceSpec,
        create_size: Option<Size>,
        access: Use,
        created: &'a mut Created,
    ) -> Outcome<'a, Arc<dyn Device>>;

    /// Of a device that could not be opened: whether it is not there now, but may appear.
    fn is_away(&self, spec: &DeviceSpec, error: &anyhow::Error) -> bool;

    /// What a local device takes up, to tell whether two overlap.
    fn footprint(&self, spec: &DeviceSpec) -> Option<Footprint>;

    /// Lets go of a device that may hang, without waiting for it.
    fn close_apart(&self, device: Arc<Opened>);

    /// Makes a file or a Ceph image larger, durably.
    fn extend(&self, origin: Arc<Opened>, size: Size) -> Outcome<'_, ()>;

    /// `None` for an origin that can carry no witness: a block device, an NBD export and the like.
    fn witness_place<'a>(
        &'a self,
        origin: &'a Arc<Opened>,
    ) -> Outcome<'a, Option<Arc<dyn WitnessPlace>>>;

    /// Does no I/O: the folder need not exist.
    fn folder(&self, path: &Path) -> Arc<dyn Folder>;

    fn images(&self) -> &dyn Images;

    fn read_configuration<'a>(&'a self, path: &'a Path) -> Outcome<'a, String>;

    /// Fails unless the process may keep this many volumes open.
    fn make_room_for(&self, volumes: usize) -> Result<()>;

    /// Adds what depends on the machine, such as its memory.
    fn fit(&self, options: &mut CacheOptions);

    /// Succeeds only if the operator's command did.
    fn run_fence_command<'a>(&'a self, line: &'a str) -> Outcome<'a, ()>;

    /// Tells the operator, and ends the line.
    fn say(&self, text: &str);

    /// Whether the operator answers yes.
    fn confirm<'a>(&'a self, question: &'a str) -> Outcome<'a, bool>;

    /// Ends the process with this error, without another write to any device.
    fn end(&self, error: anyhow::Error) -> BoxFuture<'static, Infallible>;
}

impl dyn Machine {
    /// [`Machine::run_apart`] for work that has a result.
    pub async fn apart<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        let task = async move { drop(sender.send(work.await)) };
        self.run_apart(Box::pin(task)).await;
        result.await.context("the process is ending")?
    }
}

/// A folder of small files. After a failed change, the file may be as it was or as it was to be.
pub trait Folder: Send + Sync {
    fn path(&self) -> &Path;

    fn exists(&self) -> bool;

    /// Makes it durably, if it is missing.
    fn create(&self, created: &mut Created) -> Result<()>;

    /// Keeps other processes out. Fails if one has it, or if it cannot be written.
    fn lock(&self) -> Outcome<'_, Guard>;

    /// `None` if there is no such file, or no folder.
    fn read<'a>(&'a self, name: &'a str) -> IoFuture<'a, Option<Vec<u8>>>;

    /// Durably, and so that a crash leaves the old contents or the new.
    fn replace<'a>(&'a self, name: &'a str, contents: Vec<u8>) -> IoFuture<'a, ()>;

    /// Durably, making the file if it is missing. A crash or an error may leave a part of
    /// `more`, or zeroes in its place, at the end.
    fn append<'a>(&'a self, name: &'a str, more: Vec<u8>) -> IoFuture<'a, ()>;

    /// Durably. The file need not exist.
    fn remove<'a>(&'a self, name: &'a str) -> IoFuture<'a, ()>;
}

/// Where an origin keeps a witness, beside its bytes.
pub trait WitnessPlace: Send + Sync {
    /// Such as "the extended attribute user.hotplate.witness".
    fn describe(&self) -> String;

    /// Whether our lock on the origin keeps out the servers of every machine.
    fn fences(&self) -> bool;

    fn read(&self) -> Outcome<'_, Option<Vec<u8>>>;

    /// Atomically and durably. False if the origin turns out to be unable to carry a witness.
    fn write(&self, text: String) -> Outcome<'_, bool>;
}
