//! One initiator port as a logical unit knows it: what it is yet to be told, and its aborts.

use std::collections::VecDeque;
use std::sync::Arc;

use hotplate_export::reservations::PortPair;
use hotplate_export::{Author, Client};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::Sense;
use crate::modes::Modes;

pub struct Initiator {
    pub ports: Arc<PortPair>,
    pub client: Client,
    pub author: Author,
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

impl Initiator {
    pub fn new(ports: &Arc<PortPair>, client: Client, size: u64, modes: Modes) -> Self {
        let attentions = [Sense::POWER_ON_OR_RESET_OCCURRED].into();
        Self {
            ports: ports.clone(),
            client,
            author: ports.initiator.as_str().into(),
            state: Mutex::new(State {
                epoch: 0,
                attentions,
                size,
                modes,
            }),
        }
    }

    pub fn raise(&self, attention: Sense) {
        self.state.lock().raise(attention);
    }

    pub fn withdraw(&self, attention: Sense) {
        self.state.lock().attentions.retain(|a| *a != attention);
    }

    pub fn learn(&self, modes: Modes) {
        self.state.lock().modes = modes;
    }

    /// After raising those for a unit that now has this size and these modes.
    pub fn take_attention(&self, size: u64, modes: Modes) -> Option<Sense> {
        // Linux reads the caching page once, and not again after the unit attention.
        if !modes.write_cache {
            self.client.stay_durable();
        }
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.size, size) != size {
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

    pub fn epoch(&self) -> u64 {
        self.state.lock().epoch
    }

    /// No abort can happen until this is dropped.
    pub fn hold_epoch(&self) -> MappedMutexGuard<'_, u64> {
        MutexGuard::map(self.state.lock(), |state| &mut state.epoch)
    }
}
