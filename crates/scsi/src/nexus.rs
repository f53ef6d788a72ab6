//! One initiator's relation to a target's logical units: the I_T nexus of SAM-5.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use hotplate_export::reservations::PortPair;
use hotplate_export::{Intent, Settling};

use crate::command::Cdb;
use crate::device::{TargetDevice, Units};
use crate::path::{Path, Paths};
use crate::{LateUnits, LogicalUnit, Lun, Sense, Task};

/// Dropping it is an I_T nexus loss: it aborts the tasks and ends a reservation made by RESERVE.
///
/// The task management functions stop tasks from writing, and return the writes already under
/// way. The transport must also drop the futures of its own tasks that they cover.
pub struct Nexus {
    device: Arc<TargetDevice>,
    ports: Arc<PortPair>,
    label: String,
    paths: Arc<Paths>,
    late: Arc<LateUnits>,
    generation: u64,
    /// The initiator would fail a request for NOT READY, and is told BUSY instead.
    pub retries_only_busy: bool,
}

impl Nexus {
    /// `label` names the initiator in each volume's status.
    pub fn new(device: Arc<TargetDevice>, ports: PortPair, label: String) -> Self {
        let mut nexus = Self {
            device,
            ports: Arc::new(ports),
            label,
            paths: Arc::default(),
            late: Arc::default(),
            generation: 0,
            retries_only_busy: false,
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
        let Units { ready: units, late } = self.device.units.lock().clone();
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
        let changed = paths.len() != self.paths.len()
            || paths.len() != units.len()
            || !late.keys().eq(self.late.keys());
        for (lun, unit) in &units {
            let open = || Path::open(unit, &self.ports, &self.label);
            paths.entry(*lun).or_insert_with(open);
        }
        (self.paths, self.late) = (Arc::new(paths), late);
        changed
    }

    fn path(&self, lun: Lun) -> Option<&Arc<Path>> {
        self.paths.get(&lun.number()?)
    }

    /// Checks a command. `tag` names it in `abort_task`, and `offered` is the size of the
    /// initiator's Data-Out buffer.
    pub fn begin(&mut self, lun: Lun, tag: u32, cdb: &Cdb, offered: usize) -> Task {
        self.refresh();
        let late = lun
            .number()
            .and_then(|number| self.late.get_key_value(&number));
        let Some((&number, unit)) = late else {
            return Task::new(self.path(lun), (&self.paths, &self.late), tag, cdb, offered);
        };
        match unit.answer(cdb, &self.ports, (&self.paths, &self.late)) {
            Some(answer) => Task::answered(answer.map_err(Into::into)),
            None => Task::awaiting(self.device.clone(), number, self.retries_only_busy),
        }
    }

    /// `None` if there is no such logical unit. A late one has nothing to stop.
    fn manage(
        &self,
        lun: Lun,
        function: impl FnOnce(&LogicalUnit) -> Settling,
    ) -> Option<Settling> {
        let is_late = self.late.contains_key(&lun.number()?);
        (self.path(lun).map(|path| function(&path.unit))).or(is_late.then(Settling::default))
    }

    /// ABORT TASK. Like the following, it gives `None` if there is no such logical unit.
    pub fn abort_task(&self, lun: Lun, tag: u32) -> Option<Settling> {
        let is_meant =
            |write: &Intent| write.tag == Some(tag) && *write.author == self.ports.initiator;
        self.manage(lun, |unit| unit.export().pending().give_up(is_meant))
    }

    pub fn abort_task_set(&self, lun: Lun) -> Option<Settling> {
        self.manage(lun, |unit| {
            unit.abort_tasks(|port| port == self.ports.initiator)
        })
    }

    pub fn clear_task_set(&self, lun: Lun) -> Option<Settling> {
        self.manage(lun, |unit| unit.abort_tasks(|_| true))
    }

    pub fn reset_unit(&self, lun: Lun) -> Option<Settling> {
        self.manage(lun, |unit| {
            unit.reset(Sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED)
        })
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
            .map(|unit| unit.abort_tasks(|port| port == self.ports.initiator))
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
        .export()
        .reservations()
        .release_plain(|holder| *holder == *path.ports);
}

impl Drop for Nexus {
    fn drop(&mut self) {
        self.paths.values().for_each(|path| close(path));
    }
}
