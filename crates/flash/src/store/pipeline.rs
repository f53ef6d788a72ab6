//! The commits that are in flight.
//!
//! - They reach the table, and are answered, in the order in which they were begun.
//! - No two of them change the same slot.
//! - One at a time is being *gathered*: it has been begun, and has no place in the journal yet.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::journal::Ticket;
use crate::format::change::Change;
use crate::units::Slot;

/// Flushes take turns, so more small commits would only mean more records.
const SMALL_IN_FLIGHT: usize = 2;
const LARGE_IN_FLIGHT: usize = 4;

pub(super) struct Flight {
    /// Set if it takes all that was waiting.
    pub ticket: Option<Ticket>,
    pub is_inline: bool,
    pub is_large: bool,
    /// It has blocks that no client is waiting for.
    pub has_background: bool,
}

#[derive(Default)]
pub(super) struct Pipeline {
    pub flights: VecDeque<Flight>,
    /// How many have ended, which is the number of the first in flight.
    pub ended: u64,
    /// The slots that they replace or narrow, each with the commit's number.
    pub busy: FxHashMap<Slot, u64>,
    pub is_gathering: bool,
    /// A job has been started that has not looked for work yet.
    pub is_job_queued: bool,
    /// Something was asked for while no commit could begin.
    pub is_wanted: bool,
    /// Someone has the place of the commit jobs, or waits for it.
    pub is_held: bool,
}

impl Pipeline {
    pub fn next_number(&self) -> u64 {
        self.ended + self.flights.len() as u64
    }

    pub fn has_room(&self) -> bool {
        let is_large = self.flights.back().is_some_and(|last| last.is_large);
        let most = if is_large {
            LARGE_IN_FLIGHT
        } else {
            SMALL_IN_FLIGHT
        };
        !self.is_held && !self.is_gathering && self.flights.len() < most
    }

    /// The first in flight has ended.
    pub fn end(&mut self, number: u64, changes: &[Change]) -> Flight {
        assert_eq!(number, self.ended, "a commit has overtaken another");
        self.ended += 1;
        for change in changes {
            if let Change::Store {
                replaces: Some(slot),
                ..
            }
            | Change::Narrow { slot, .. } = change
            {
                self.busy.remove(slot);
            }
        }
        self.flights.pop_front().expect("it was in flight")
    }

    pub fn check(&self) {
        let numbers = self.ended..self.next_number();
        assert!(
            self.busy.values().all(|number| numbers.contains(number)),
            "a slot waits for no commit"
        );
    }
}
