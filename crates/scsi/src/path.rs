//! One initiator's way to one logical unit: the I_T_L nexus of SAM-5.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use hotplate_export::reservations::PortPair;
use hotplate_export::{Client, DiskInfo, Intent, IoError, Landing, Payload, Place};
use parking_lot::Mutex;

use crate::command::Span;
use crate::copy_status::CopyStatus;
use crate::initiator::Initiator;
use crate::opcodes::Need;
use crate::{Failure, LogicalUnit, Sense};

/// The paths of a nexus, by LUN.
pub type Paths = BTreeMap<u16, Arc<Path>>;

pub struct Path {
    pub unit: Arc<LogicalUnit>,
    initiator: Arc<Initiator>,
    /// By list identifier.
    pub copies: Mutex<BTreeMap<u8, CopyStatus>>,
}

impl std::ops::Deref for Path {
    type Target = Initiator;

    fn deref(&self) -> &Initiator {
        &self.initiator
    }
}

impl Path {
    pub fn open(unit: &Arc<LogicalUnit>, ports: &Arc<PortPair>, label: &str) -> Arc<Self> {
        let info = unit.info();
        // A command's own time limit ends the wait.
        let client = Client::new(unit.export(), label, Duration::MAX);
        let initiator = Arc::new(Initiator::new(ports, client, info.size, unit.modes(&info)));
        unit.add_initiator(&initiator);
        Arc::new(Self {
            unit: unit.clone(),
            initiator,
            copies: Mutex::default(),
        })
    }

    /// Spares the initiator the news of a change that it made itself.
    pub fn learn_modes(&self) {
        self.initiator.learn(self.unit.modes(&self.unit.info()));
    }

    /// Takes the next unit attention, after raising those for what has changed in the volume.
    pub fn next_attention(&self, info: &DiskInfo) -> Option<Sense> {
        self.initiator
            .take_attention(info.size, self.unit.modes(info))
    }

    /// Whether reservations and write protection let a command pass.
    pub fn permit(&self, need: Need, info: &DiskInfo) -> Result<(), Failure> {
        self.unit.permit(&self.ports, need)?;
        if need == Need::Write {
            if info.read_only {
                return Err(Sense::WRITE_PROTECTED.into());
            }
            if self.unit.modes(info).software_write_protect {
                return Err(Sense::SOFTWARE_WRITE_PROTECTED.into());
            }
        }
        Ok(())
    }
}

/// A task's access to the volume. Every write goes through it, so that aborts can stop them.
pub struct TaskAccess {
    pub path: Arc<Path>,
    epoch: u64,
    pub tag: u32,
    /// The most memory that one of its writes keeps, however long that is.
    pub most_held: u64,
    /// For a task that cannot give the engine all its data at once.
    announcement: OnceLock<Place>,
}

impl TaskAccess {
    /// To be made before reservations are checked: PREEMPT AND ABORT changes them before it
    /// aborts, so a task then meets either the conflict or the abort.
    pub fn new(path: &Arc<Path>, tag: u32) -> Self {
        Self {
            epoch: path.epoch(),
            path: path.clone(),
            tag,
            most_held: u64::MAX,
            announcement: OnceLock::new(),
        }
    }

    pub fn is_aborted(&self) -> bool {
        self.path.epoch() != self.epoch
    }

    /// From now on, another initiator's write to `span` keeps this task from starting one.
    pub fn announce(&self, span: Span) {
        let pending = self.path.unit.export().pending();
        self.announcement
            .get_or_init(|| pending.announce(self.intent(span)));
    }

    /// Returns whether it has been overtaken.
    pub fn end_announcement(&mut self) -> bool {
        self.announcement
            .take()
            .is_some_and(|place| place.is_given_up())
    }

    pub fn is_overtaken(&self) -> bool {
        self.announcement.get().is_some_and(Place::is_given_up)
    }

    /// Whether the task may still write, for all that has happened since it was checked.
    fn check_may_write(&self) -> Result<(), Failure> {
        self.path.unit.permit(&self.path.ports, Need::Write)?;
        match self.is_overtaken() {
            true => Err(Failure::Busy),
            false => Ok(()),
        }
    }

    fn intent(&self, span: Span) -> Intent {
        Intent {
            author: self.path.author.clone(),
            tag: Some(self.tag),
            bytes: span.bytes(),
            held: span.len.min(self.most_held),
        }
    }

    /// Leaves the payload where it is, unless the write is done.
    pub fn try_write(&self, payload: &mut Option<Payload>, span: Span, fua: bool) {
        let path = &self.path;
        // Held across the write, so that an abort comes wholly before or after it.
        let epoch = path.hold_epoch();
        path.unit
            .export()
            .pending()
            .pass(&path.author, &span.bytes(), || {
                if *epoch == self.epoch && self.check_may_write().is_ok() {
                    *payload = payload
                        .take()
                        .and_then(|payload| path.client.try_write(payload, fua).err());
                }
            });
    }

    /// Enters a write as pending, and waits for its turn.
    pub async fn place(&self, span: Span) -> Result<Place, Failure> {
        let place = {
            let epoch = self.path.hold_epoch();
            if *epoch != self.epoch {
                return Err(Failure::TaskAborted);
            }
            self.path.unit.export().pending().enter(self.intent(span))
        };
        // Only now, so that a new reservation either shows here or finds the write pending.
        if span.len > 0 {
            self.check_may_write()?;
        }
        place.turn().await.then_some(place).ok_or(Failure::Busy)
    }

    pub async fn write<T, F>(
        &self,
        span: Span,
        write: impl FnOnce(Client) -> F,
    ) -> Result<T, Failure>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, IoError>> + Send + 'static,
    {
        let place = self.place(span).await?;
        let write = write(self.path.client.at(&place));
        Landing::new(vec![place], write)
            .await
            .map_err(Failure::writing)
    }

    pub async fn read(&self, span: Span) -> Result<Vec<Bytes>, Failure> {
        let client = &self.path.client;
        let data = client.read(span.offset, span.len as usize).await;
        data.map_err(|error| self.read_failure(error))
    }

    pub fn read_failure(&self, error: IoError) -> Failure {
        let medium = Sense::UNRECOVERED_READ_ERROR;
        let sector = u64::from(self.path.unit.info().sector_size);
        match error {
            IoError::Lost { offset } => medium.with_information(offset / sector).into(),
            _ => Failure::of_io(&error, medium),
        }
    }

    /// What an aborted task ends with. QEMU fails the guest's request for TASK ABORTED, so only an
    /// initiator that has been fenced gets that. Any other is told why, and sends the command again.
    pub fn abort_failure(&self, need: Need) -> Failure {
        let path = &self.path;
        if path.unit.permit(&path.ports, need) == Err(Failure::ReservationConflict) {
            return Failure::TaskAborted;
        }
        path.next_attention(&path.unit.info())
            .map_or(Failure::Busy, Failure::from)
    }
}
