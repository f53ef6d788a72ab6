//! One initiator's way to one logical unit: the I_T_L nexus of SAM-5.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use hotplate_cache::{Client, IoError, Payload, VolumeInfo};
use parking_lot::Mutex;

use crate::command::Span;
use crate::copy::CopyStatus;
use crate::mode::Modes;
use crate::opcodes::Need;
use crate::pending::{Landing, Ticket};
use crate::{Failure, LogicalUnit, Ports, Sense};

/// The paths of a nexus, by LUN.
pub type Paths = BTreeMap<u16, Arc<Path>>;

pub struct Path {
    pub unit: Arc<LogicalUnit>,
    pub ports: Arc<Ports>,
    pub client: Client,
    /// By list identifier.
    pub copies: Mutex<BTreeMap<u8, CopyStatus>>,
    state: Mutex<State>,
}

struct State {
    /// Counts the aborts of the whole task set. A task of an earlier epoch is aborted.
    epoch: u64,
    /// Holds each condition once at most.
    attentions: VecDeque<Sense>,
    /// What the initiator knows of, or has a unit attention waiting for.
    size: u64,
    modes: Modes,
}

impl State {
    fn raise(&mut self, attention: Sense) {
        if !self.attentions.contains(&attention) {
            self.attentions.push_back(attention);
        }
    }
}

impl Path {
    pub fn open(unit: &Arc<LogicalUnit>, ports: &Arc<Ports>, label: &str) -> Arc<Self> {
        let info = unit.volume().info();
        let path = Arc::new(Self {
            unit: unit.clone(),
            ports: ports.clone(),
            client: unit.volume().client(label),
            copies: Mutex::default(),
            state: Mutex::new(State {
                epoch: 0,
                attentions: [Sense::POWER_ON_OR_RESET_OCCURRED].into(),
                size: info.size,
                modes: unit.modes(&info),
            }),
        });
        unit.add_path(&path);
        path
    }

    pub fn raise(&self, attention: Sense) {
        self.state.lock().raise(attention);
    }

    pub fn withdraw(&self, attention: Sense) {
        self.state.lock().attentions.retain(|a| *a != attention);
    }

    /// Spares the initiator the news of a change that it made itself.
    pub fn learn_modes(&self) {
        self.state.lock().modes = self.unit.modes(&self.unit.volume().info());
    }

    /// Takes the next unit attention, after raising those for what has changed in the volume.
    pub fn next_attention(&self, info: &VolumeInfo) -> Option<Sense> {
        let modes = self.unit.modes(info);
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.size, info.size) != info.size {
            state.raise(Sense::CAPACITY_DATA_HAS_CHANGED);
        }
        if std::mem::replace(&mut state.modes, modes) != modes {
            state.raise(Sense::MODE_PARAMETERS_CHANGED);
        }
        state.attentions.pop_front()
    }

    /// After this, no task that has begun gives the engine another write.
    pub fn abort_tasks(&self) {
        self.state.lock().epoch += 1;
    }

    /// Whether reservations and write protection let a command pass.
    pub fn permit(&self, need: Need, info: &VolumeInfo) -> Result<(), Failure> {
        self.unit.reservations.permit(&self.ports, need)?;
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
}

impl TaskAccess {
    /// To be made before reservations are checked: PREEMPT AND ABORT changes them before it
    /// aborts, so a task then meets either the conflict or the abort.
    pub fn new(path: &Arc<Path>, tag: u32) -> Self {
        Self {
            epoch: path.state.lock().epoch,
            path: path.clone(),
            tag,
            most_held: u64::MAX,
        }
    }

    pub fn is_aborted(&self) -> bool {
        self.path.state.lock().epoch != self.epoch
    }

    pub fn try_write(&self, payload: Payload, span: Span, fua: bool) -> Result<(), Payload> {
        // Held across the write, so that an abort comes wholly before or after it.
        let state = self.path.state.lock();
        if state.epoch != self.epoch || !self.path.unit.pending.is_clear_for(span) {
            return Err(payload);
        }
        self.path.client.try_write(payload, fua)
    }

    /// Waits for the strays in the way of a write, and enters it as pending.
    pub async fn ticket(&self, span: Span) -> Result<Ticket, Failure> {
        let pending = &self.path.unit.pending;
        // Reservation commands have no span, and must work while writes hang.
        if span.len > 0 {
            pending.until(|pending| pending.is_clear_for(span)).await;
        }
        let state = self.path.state.lock();
        if state.epoch != self.epoch {
            return Err(Failure::TaskAborted);
        }
        let held = span.len.min(self.most_held);
        Ok(pending.enter(self.path.ports.clone(), self.tag, span, held))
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
        let ticket = self.ticket(span).await?;
        let landing = Landing::new(vec![ticket], write(self.path.client.clone()));
        landing.await.map_err(Failure::writing)
    }

    pub async fn read(&self, span: Span) -> Result<Vec<Bytes>, Failure> {
        let client = &self.path.client;
        let data = client.read(span.offset, span.len as usize).await;
        data.map_err(|error| self.read_failure(error))
    }

    pub fn read_failure(&self, error: IoError) -> Failure {
        let sense = Sense::of_io(&error, Sense::UNRECOVERED_READ_ERROR);
        let sector = u64::from(self.path.unit.volume().info().sector_size);
        match error {
            IoError::Lost { offset } => sense.with_information(offset / sector).into(),
            _ => sense.into(),
        }
    }
}
