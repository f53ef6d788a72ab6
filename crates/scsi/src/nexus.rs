//! A target's logical units, and one initiator's relation to them: the I_T nexus of SAM-5.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::command::Cdb;
use crate::path::{Path, Paths};
use crate::{LogicalUnit, Lun, Sense, Settling, Task};

/// The names of the two ports of a nexus, to which reservations belong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ports {
    pub initiator: String,
    pub target: String,
}

/// A SCSI target device with a single port.
#[derive(Default)]
pub struct TargetDevice {
    units: Mutex<BTreeMap<u16, Arc<LogicalUnit>>>,
    generation: AtomicU64,
}

impl TargetDevice {
    /// Replaces the logical units. Initiators are told at their next command.
    pub fn set_units(&self, units: BTreeMap<u16, Arc<LogicalUnit>>) {
        *self.units.lock() = units;
        self.generation.fetch_add(1, Ordering::Release);
    }

    /// The writes that earlier sessions between the same ports have left under way.
    pub fn writes_of(&self, ports: &Ports) -> Settling {
        let units = self.units.lock();
        let ledgers = units.values().map(|unit| &unit.pending);
        ledgers
            .map(|pending| pending.abort(|entry| *entry.ports == *ports))
            .collect()
    }
}

/// Dropping it is an I_T nexus loss: it aborts the tasks and ends a reservation made by RESERVE.
///
/// The task management functions stop tasks from writing, and return the writes already under
/// way. The transport must also drop the futures of its own tasks that they cover.
pub struct Nexus {
    device: Arc<TargetDevice>,
    ports: Arc<Ports>,
    label: String,
    paths: Arc<Paths>,
    generation: u64,
}

impl Nexus {
    /// `label` names the initiator in each volume's status.
    pub fn new(device: Arc<TargetDevice>, ports: Ports, label: String) -> Self {
        let mut nexus = Self {
            device,
            ports: Arc::new(ports),
            label,
            paths: Arc::default(),
            generation: 0,
        };
        nexus.reopen_paths();
        nexus
    }

    /// Catches up with added and removed units. Call it now and then, so that an idle initiator
    /// does not keep a removed volume in memory.
    pub fn refresh(&mut self) {
        if self.device.generation.load(Ordering::Acquire) != self.generation && self.reopen_paths()
        {
            for path in self.paths.values() {
                path.raise(Sense::REPORTED_LUNS_DATA_HAS_CHANGED);
            }
        }
    }

    /// Returns whether anything changed.
    fn reopen_paths(&mut self) -> bool {
        self.generation = self.device.generation.load(Ordering::Acquire);
        let units = self.device.units.lock().clone();
        let mut paths = Paths::clone(&self.paths);
        paths.retain(|lun, path| {
            let stays = units
                .get(lun)
                .is_some_and(|unit| Arc::ptr_eq(unit, &path.unit));
            if !stays {
                close(path);
            }
            stays
        });
        let changed = paths.len() != self.paths.len() || paths.len() != units.len();
        for (lun, unit) in &units {
            let open = || Path::open(unit, &self.ports, &self.label);
            paths.entry(*lun).or_insert_with(open);
        }
        self.paths = Arc::new(paths);
        changed
    }

    fn path(&self, lun: Lun) -> Option<&Arc<Path>> {
        self.paths.get(&lun.number()?)
    }

    /// Checks a command. `tag` names it in `abort_task`, and `offered` is the size of the
    /// initiator's Data-Out buffer.
    pub fn begin(&mut self, lun: Lun, tag: u32, cdb: &Cdb, offered: usize) -> Task {
        self.refresh();
        Task::new(self.path(lun), &self.paths, tag, cdb, offered)
    }

    /// ABORT TASK. Like the following, it gives `None` if there is no such logical unit.
    pub fn abort_task(&self, lun: Lun, tag: u32) -> Option<Settling> {
        let pending = &self.path(lun)?.unit.pending;
        Some(pending.abort(|entry| entry.tag == tag && entry.ports == self.ports))
    }

    pub fn abort_task_set(&self, lun: Lun) -> Option<Settling> {
        Some(
            self.path(lun)?
                .unit
                .abort_tasks(|ports| *ports == *self.ports),
        )
    }

    pub fn clear_task_set(&self, lun: Lun) -> Option<Settling> {
        Some(self.path(lun)?.unit.abort_tasks(|_| true))
    }

    pub fn reset_unit(&self, lun: Lun) -> Option<Settling> {
        let unit = &self.path(lun)?.unit;
        Some(unit.reset(Sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED))
    }

    pub fn reset_target(&self) -> Settling {
        let units = self.paths.values().map(|path| &path.unit);
        units
            .map(|unit| unit.reset(Sense::POWER_ON_OR_RESET_OCCURRED))
            .collect()
    }

    /// Aborts this initiator's tasks on every unit, as at the end of its session.
    pub fn abort_all(&self) -> Settling {
        let units = self.paths.values().map(|path| &path.unit);
        units
            .map(|unit| unit.abort_tasks(|ports| *ports == *self.ports))
            .collect()
    }

    /// Ends the nexus in an orderly way.
    pub fn logout(&self) {
        for path in self.paths.values() {
            close(path);
            path.client.logout();
        }
    }
}

fn close(path: &Path) {
    path.abort_tasks();
    path.unit
        .reservations
        .release_plain(|holder| *holder == *path.ports);
}

impl Drop for Nexus {
    fn drop(&mut self) {
        self.paths.values().for_each(|path| close(path));
    }
}
