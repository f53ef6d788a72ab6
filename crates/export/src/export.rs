//! A disk, with what all its clients share on every protocol.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::reservations::Reservations;
use crate::{Disk, PendingWrites};

/// A disk must have only one, or its writes would not be ordered and its fences would not hold.
pub struct Export {
    disk: Arc<dyn Disk>,
    pending: Arc<PendingWrites>,
    reservations: Reservations,
    clients: Mutex<Vec<String>>,
}

impl Export {
    /// Takes up the reservations that were kept with the disk.
    pub fn new(disk: impl Disk) -> Arc<Self> {
        let (disk, pending): (Arc<dyn Disk>, Arc<PendingWrites>) = (Arc::new(disk), Arc::default());
        Arc::new(Self {
            reservations: Reservations::load(disk.clone(), pending.clone()),
            disk,
            pending,
            clients: Mutex::default(),
        })
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// Every protocol takes its writes through this.
    pub fn pending(&self) -> &Arc<PendingWrites> {
        &self.pending
    }

    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    /// The labels of the clients that are connected.
    pub fn clients(&self) -> Vec<String> {
        self.clients.lock().clone()
    }

    pub(crate) fn note_arrival(&self, label: &str) {
        self.clients.lock().push(label.to_owned());
    }

    pub(crate) fn note_departure(&self, label: &str) {
        let mut clients = self.clients.lock();
        let at = clients.iter().position(|other| other == label);
        clients.remove(at.expect("a client leaves once"));
    }
}
