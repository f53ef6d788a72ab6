//! A target's logical units.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hotplate_export::reservations::PortPair;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{LateUnits, LogicalUnit};

#[derive(Clone, Default)]
pub(crate) struct Units {
    pub(crate) ready: BTreeMap<u16, Arc<LogicalUnit>>,
    pub(crate) late: Arc<LateUnits>,
}

/// A SCSI target device with a single port.
#[derive(Default)]
pub struct TargetDevice {
    pub(crate) units: Mutex<Units>,
    pub(crate) generation: AtomicU64,
    pub(crate) changed: Notify,
}

impl TargetDevice {
    /// Replaces the logical units. Initiators are told at their next command.
    pub fn set_units(&self, ready: BTreeMap<u16, Arc<LogicalUnit>>, late: LateUnits) {
        *self.units.lock() = Units {
            ready,
            late: Arc::new(late),
        };
        self.generation.fetch_add(1, Ordering::Release);
        self.changed.notify_waiters();
    }

    /// Whether it has units, but none that is ready.
    pub fn is_late(&self) -> bool {
        let Units { ready, late } = &*self.units.lock();
        ready.is_empty() && !late.is_empty()
    }

    /// Gives up the writes that earlier sessions between the same ports have left under way.
    pub fn give_up_writes_of(&self, ports: &PortPair) {
        for unit in self.units.lock().ready.values() {
            drop(
                unit.export()
                    .pending()
                    .give_up(|write| *write.author == ports.initiator),
            );
        }
    }

    /// Returns once the unit is ready, or no longer expected.
    pub(crate) async fn arrival_of(&self, lun: u16) {
        loop {
            let changed = self.changed.notified();
            if !self.units.lock().late.contains_key(&lun) {
                return;
            }
            changed.await;
        }
    }
}
