//! A volume as a SCSI logical unit: the state that all its initiators share.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use hotplate_cache::{Author, Volume, VolumeInfo, WriteCache};
use parking_lot::Mutex;

use crate::mode::Modes;
use crate::opcodes::Need;
use crate::path::Path;
use crate::reservation::Reservations;
use crate::{Identity, Sense, Settling};

/// A volume must have exactly one, made before any client can reach it.
pub struct LogicalUnit {
    volume: Volume,
    paths: Mutex<Vec<Weak<Path>>>,
    /// The ports that were last told that there is no write cache. They reconnect without asking again.
    told_of_no_cache: Mutex<VecDeque<Author>>,
    descriptor_sense: AtomicBool,
    software_write_protect: AtomicBool,
    pub(crate) identity: Identity,
    pub(crate) reservations: Reservations,
}

impl LogicalUnit {
    /// Takes up the reservations that were kept with the volume.
    pub fn new(volume: Volume, identity: Identity) -> Arc<Self> {
        Arc::new(Self {
            identity,
            reservations: Reservations::load(volume.clone()),
            volume,
            paths: Mutex::default(),
            told_of_no_cache: Mutex::default(),
            descriptor_sense: AtomicBool::new(false),
            software_write_protect: AtomicBool::new(false),
        })
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    pub(crate) fn has_naa(&self, designator: &[u8]) -> bool {
        let own = self.identity.naa_designators(self.volume.info().id);
        own.iter().any(|naa| naa == designator)
    }

    pub(crate) fn modes(&self, info: &VolumeInfo) -> Modes {
        Modes {
            // With `auto` too, so that hosts already flush should it be turned on.
            write_cache: info.write_cache != WriteCache::Off,
            may_cache_writes: info.may_cache_writes,
            read_only: info.read_only,
            descriptor_sense: self.descriptor_sense(),
            software_write_protect: self.software_write_protect.load(Ordering::Acquire),
        }
    }

    pub(crate) fn descriptor_sense(&self) -> bool {
        self.descriptor_sense.load(Ordering::Acquire)
    }

    pub(crate) fn set_control_modes(&self, descriptor_sense: bool, write_protect: bool) {
        self.descriptor_sense
            .store(descriptor_sense, Ordering::Release);
        self.software_write_protect
            .store(write_protect, Ordering::Release);
    }

    pub(crate) fn note_told(&self, port: &Author, modes: Modes) {
        const MAX_PORTS: usize = 1024;
        let mut told = self.told_of_no_cache.lock();
        told.retain(|other| other != port);
        told.truncate(MAX_PORTS - 1);
        if !modes.write_cache {
            told.push_front(port.clone());
        }
    }

    pub(crate) fn add_path(&self, path: &Arc<Path>) {
        if self.told_of_no_cache.lock().contains(&path.author) {
            path.client.stay_durable();
        }
        let mut paths = self.paths.lock();
        paths.retain(|path| path.strong_count() > 0);
        paths.push(Arc::downgrade(path));
    }

    pub(crate) fn paths(&self) -> Vec<Arc<Path>> {
        self.paths.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Aborts every task of the initiator ports that `matches` picks.
    pub(crate) fn abort_tasks(&self, matches: impl Fn(&str) -> bool) -> Settling {
        for path in self.paths().iter().filter(|path| matches(&path.author)) {
            path.abort_tasks();
        }
        self.volume
            .pending()
            .give_up(|write| write.tag.is_some() && matches(&write.author))
    }

    /// Gives up the writes of all whom the reservations now keep out, on any protocol. One that has
    /// begun still lands, but before any later request for its range.
    pub(crate) fn shut_out_writes(&self) {
        let mut allowed = self.paths();
        allowed.retain(|path| self.reservations.permit(&path.ports, Need::Write).is_ok());
        let is_allowed = |author| allowed.iter().any(|path| path.author == author);
        if self.volume.is_reserved() {
            drop(
                self.volume
                    .pending()
                    .give_up(|write| !write.bytes.is_empty() && !is_allowed(write.author.clone())),
            );
        }
    }

    /// A logical unit reset (SAM-5 6.3.3). Persistent reservations stay.
    pub(crate) fn reset(&self, attention: Sense) -> Settling {
        // First, so that the aborted tasks of other initiators can end with it.
        for path in self.paths() {
            path.raise(attention);
        }
        let settling = self.abort_tasks(|_| true);
        self.reservations.release_plain(|_| true);
        self.set_control_modes(false, false);
        settling
    }
}
