//! A volume as a SCSI logical unit: the state that all its initiators share.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use hotplate_export::Export;
use hotplate_export::reservations::{Access, News, PortPair, Registrants};
use hotplate_export::{Author, DiskInfo, WriteCache};
use parking_lot::Mutex;

use crate::Failure;
use crate::mode::Modes;
use crate::opcodes::Need;
use crate::path::Path;
use crate::reservation::codes;
use crate::{Identity, Sense};
use hotplate_export::Settling;

/// An export must have only one.
pub struct LogicalUnit {
    export: Arc<Export>,
    paths: Mutex<Vec<Weak<Path>>>,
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
            paths: Mutex::default(),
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
        self.export
            .pending()
            .give_up(|write| write.tag.is_some() && matches(&write.author))
    }

    /// A logical unit reset (SAM-5 6.3.3). Persistent reservations stay.
    pub(crate) fn reset(&self, attention: Sense) -> Settling {
        // First, so that the aborted tasks of other initiators can end with it.
        for path in self.paths() {
            path.raise(attention);
        }
        let settling = self.abort_tasks(|_| true);
        self.export.reservations().release_plain(|_| true);
        self.set_control_modes(false, false);
        settling
    }
}

impl Registrants for LogicalUnit {
    fn is_connected(&self, ports: &PortPair) -> bool {
        self.paths().iter().any(|path| *path.ports == *ports)
    }

    fn tell(&self, ports: &PortPair, news: News) {
        for path in self.paths().iter().filter(|path| *path.ports == *ports) {
            path.raise(codes::attention(news));
        }
    }
}
