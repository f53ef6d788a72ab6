//! A protocol, as the server sees it.

use std::any::Any;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::{Budget, Export, Lease};

pub type FrontEndError = Box<dyn std::error::Error + Send + Sync>;

/// Serves clients. After the stop, it ends with the last of them.
pub type Serving = BoxFuture<'static, io::Result<()>>;

/// Runs a client's task on the worker that it will stay on.
pub type Spawn = Arc<dyn Fn(BoxFuture<'static, ()>) + Send + Sync>;

/// It is made before any device is touched, and reserves then what it will listen on.
pub trait FrontEnd: Any + Send + Sync {
    /// As in its flag, such as "iscsi".
    fn name(&self) -> &'static str;

    /// With the ports that the kernel chose. Empty for one that uses no network.
    fn addresses(&self) -> Vec<SocketAddr>;

    /// From now on it serves these volumes, and no others. Clients of those that stay are left alone.
    fn publish(&self, volumes: &[Offer], settings: &Settings) -> Result<(), FrontEndError>;

    /// Lets clients in. It is called once, after the first `publish`.
    fn open(&self, commons: Commons) -> Result<Serving, FrontEndError>;
}

/// A volume that is configured.
pub struct Offer {
    /// `None` while it cannot be served, such as when its origin is late.
    pub export: Option<Arc<Export>>,
    /// `None` for a volume that has never been served.
    pub id: Option<u128>,
    pub settings: Settings,
}

/// The settings of every front end. Each knows its own by their type.
#[derive(Default)]
pub struct Settings(Vec<Box<dyn Any + Send + Sync>>);

impl Settings {
    #[must_use]
    pub fn with(mut self, settings: impl Any + Send + Sync) -> Self {
        self.0.push(Box::new(settings));
        self
    }

    pub fn get<T: Any>(&self) -> Option<&T> {
        self.0.iter().find_map(|settings| settings.downcast_ref())
    }
}

/// What all front ends of a server share.
#[derive(Clone)]
pub struct Commons {
    /// Each request takes its memory from this.
    pub budget: Budget,
    /// No reply may be sent unless it holds.
    pub lease: Option<Lease>,
    pub spawn: Spawn,
    pub stop: CancellationToken,
}
