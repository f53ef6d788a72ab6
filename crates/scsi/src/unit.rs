//! A volume as a SCSI logical unit: the state that all its initiators share.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use hotplate_export::reservations::{Access, News, PortPair, Registrants};
use hotplate_export::{Author, DiskInfo, Export, Settling, WriteCache};
use parking_lot::Mutex;

use crate::initiator::Initiator;
use crate::modes::Modes;
use crate::opcodes::Need;
use crate::reservation::codes;
use crate::{Failure, Identity, Sense};

/// An export must have only one.
pub struct LogicalUnit {
    export: Arc<Export>,
    initiators: Mutex<Vec<Weak<Initiator>>>,
    /// The ports that were last told that there is no write cache. They reconnect without asking again.
    told_of_no_cache: Mutex<VecDeque<Author>>,
    descriptor_sense: AtomicBool,
    software_write_protect: AtomicBool,
    pub(crate) identity: Identity,
}

impl LogicalUnit {
    pub fn new(export: Arc<Export>, identity: Identity) -> Arc<Self> {
        let unit = Arc::new(Self {
            identity,
            export,
            initiators: Mutex::default(),
            told_of_no_cache: Mutex::default(),
            descriptor_sense: AtomicBool::new(false),
            software_write_protect: AtomicBool::new(false),
        });
        let registrants: Weak<Self> = Arc::downgrade(&unit);
        unit.export.reservations().add_registrants(registrants);
        unit
    }

    pub fn export(&self) -> &Arc<Export> {
        &self.export
    }

    pub(crate) fn info(&self) -> DiskInfo {
        self.export.disk().info()
    }

    /// Whether the reservations let a command pass.
    pub(crate) fn permit(&self, ports: &PortPair, need: Need) -> Result<(), Failure> {
        let access = match need {
            Need::Nothing => return Ok(()),
            Need::Presence => Access::Presence,
            Need::Status => Access::Status,
            Need::Read => Access::Read,
            Need::Control | Need::Write => Access::Write,
        };
        Ok(self.export.reservations().permit(ports, access)?)
    }

    pub(crate) fn has_naa(&self, designator: &[u8]) -> bool {
        let own = self.identity.naa_designators(self.info().id);
        own.iter().any(|naa| naa == designator)
    }

    pub(crate) fn modes(&self, info: &DiskInfo) -> Modes {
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

    pub(crate) fn add_initiator(&self, initiator: &Arc<Initiator>) {
        if self.told_of_no_cache.lock().contains(&initiator.author) {
            initiator.client.stay_durable();
        }
        let mut initiators = self.initiators.lock();
        initiators.retain(|initiator| initiator.strong_count() > 0);
        initiators.push(Arc::downgrade(initiator));
    }

    pub(crate) fn initiators(&self) -> Vec<Arc<Initiator>> {
        self.initiators
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .collect()
    }

    /// Aborts every task of the initiator ports that `matches` picks.
    pub(crate) fn abort_tasks(&self, matches: impl Fn(&str) -> bool) -> Settling {
        for initiator in self
            .initiators()
            .iter()
            .filter(|initiator| matches(&initiator.author))
        {
            initiator.abort_tasks();
        }
        self.export
            .pending()
            .give_up(|write| write.tag.is_some() && matches(&write.author))
    }

    /// A logical unit reset (SAM-5 6.3.3). Persistent reservations stay.
    pub(crate) fn reset(&self, attention: Sense) -> Settling {
        // First, so that the aborted tasks of other initiators can end with it.
        for initiator in self.initiators() {
            initiator.raise(attention);
        }
        let settling = self.abort_tasks(|_| true);
        self.export.reservations().release_plain(|_| true);
        self.set_control_modes(false, false);
        settling
    }
}

impl Registrants for LogicalUnit {
    fn is_connected(&self, ports: &PortPair) -> bool {
        self.initiators()
            .iter()
            .any(|initiator| *initiator.ports == *ports)
    }

    fn tell(&self, ports: &PortPair, news: News) {
        for initiator in self
            .initiators()
            .iter()
            .filter(|initiator| *initiator.ports == *ports)
        {
            initiator.raise(codes::attention(news));
        }
    }
}
