//! The SCSI commands that a session has open.
//!
//! A command is *admitted* once its task attribute and the connection's memory allow; only then is
//! its data solicited, and it is run. One that is admitted on arrival with all its data, and that
//! the engine completes at once, never enters the set.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::{AbortHandle, BoxFuture, abortable};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use hotplate_export::{Allowance, Charge};
use hotplate_scsi::{Failure, Lun, Nexus, Outcome, Task};
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::transfer::{Scratch, Transfer};
use super::wire::Wire;
use crate::pdu::{Pdu, Violation, ensure};

/// SAM-5 8.6.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attribute {
    Simple,
    Ordered,
    HeadOfQueue,
}

/// Tells a task from a later one with the same tag.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TaskId {
    tag: u32,
    serial: u64,
}

enum State {
    /// Waiting for admission or for data.
    Pending(Box<Task>),
    Running(AbortHandle),
    /// Kept until the abort is answered.
    Aborted,
}

struct Entry {
    serial: u64,
    transfer: Transfer,
    attribute: Attribute,
    state: State,
    admitted: bool,
    deadline: Instant,
    charge: Option<Charge>,
}

impl Entry {
    fn task(&self) -> Option<&Task> {
        match &self.state {
            State::Pending(task) => Some(task),
            State::Running(_) | State::Aborted => None,
        }
    }
}

type Running = FuturesUnordered<BoxFuture<'static, Option<(TaskId, Outcome)>>>;

fn run(running: &Running, id: TaskId, task: Task, timeout: Duration) -> State {
    let (outcome, handle) = abortable(task.finish(timeout));
    running.push(
        outcome
            .map(move |outcome| Some((id, outcome.ok()?)))
            .boxed(),
    );
    State::Running(handle)
}

pub struct TaskSet {
    allowance: Allowance,
    timeout: Duration,
    entries: FxHashMap<u32, Entry>,
    /// The tags of the commands that are not admitted, in turn.
    waiting: VecDeque<u32>,
    /// One of them has its turn, and no later one may take the memory that it waits for.
    awaits_memory: bool,
    /// No write is admitted while this is set.
    pub holds_writes: bool,
    /// How many writes have been overtaken by another session's while they waited.
    pub overtaken: u32,
    running: Running,
    /// Entries that are not SIMPLE, and that later commands for their unit must wait for.
    barriers: usize,
    next_serial: u64,
    scratch: Scratch,
}

impl TaskSet {
    pub fn new(allowance: Allowance, timeout: Duration) -> Self {
        Self {
            allowance,
            timeout,
            entries: FxHashMap::default(),
            waiting: VecDeque::new(),
            awaits_memory: false,
            holds_writes: false,
            overtaken: 0,
            running: FuturesUnordered::new(),
            barriers: 0,
            next_serial: 0,
            scratch: Scratch::default(),
        }
    }

    pub fn is_owed_data(&self) -> bool {
        let owes = |entry: &Entry| entry.charge.is_some() && entry.transfer.is_in_burst();
        !self.entries.is_empty() && self.entries.values().any(owes)
    }

    pub fn has_waiting_write(&self) -> bool {
        self.waiting
            .iter()
            .any(|tag| self.entries[tag].task().is_some_and(Task::is_write))
    }

    /// One that is held needs no announcing, since its session must yet show that it is meant.
    fn announce(&self, task: &Task) {
        if !self.holds_writes {
            task.announce();
        }
    }

    /// Whether the command with this `serial` may start. Each unit has a task set of its own.
    fn is_in_turn(&self, task: &Task, lun: Lun, attribute: Attribute, serial: u64) -> bool {
        let mut others = (self.entries.values())
            .filter(|other| other.transfer.lun.number() == lun.number() && other.serial != serial);
        let is_ahead =
            |other: &Entry| other.serial < serial || other.attribute == Attribute::HeadOfQueue;
        match attribute {
            _ if self.holds_writes && task.is_write() => false,
            Attribute::Simple => {
                self.barriers == 0
                    || !others.any(|other| is_ahead(other) && other.attribute != Attribute::Simple)
            }
            Attribute::Ordered => !others.any(is_ahead),
            Attribute::HeadOfQueue => true,
        }
    }

    pub fn lun_of(&self, tag: u32) -> Option<Lun> {
        self.entries.get(&tag).map(|entry| entry.transfer.lun)
    }

    pub fn command(
        &mut self,
        pdu: &Pdu,
        nexus: &mut Nexus,
        wire: &mut Wire,
    ) -> Result<(), Violation> {
        let (header, tag) = (&pdu.header, pdu.header.task_tag());
        ensure(
            !self.entries.contains_key(&tag),
            "a task tag that is still in use",
        )?;
        let begin = |offered| nexus.begin(header.lun(), tag, &header.cdb(), offered);
        let (transfer, mut task) = Transfer::start(pdu, wire.parameters, begin)?;
        let attribute = match header.flags() & 7 {
            2 => Attribute::Ordered,
            3 => Attribute::HeadOfQueue,
            _ => Attribute::Simple,
        };
        let serial = self.next_serial;
        let in_turn = self.is_in_turn(&task, transfer.lun, attribute, serial);
        // A command without data, such as a path check, is not held up by a lack of memory.
        let footprint = task.footprint();
        let may_charge = in_turn && footprint > 0 && !self.awaits_memory;
        let charge = may_charge
            .then(|| self.allowance.try_charge(footprint))
            .flatten();
        let admitted = in_turn && (footprint == 0 || charge.is_some());
        self.awaits_memory |= in_turn && !admitted;
        let is_ready = admitted && transfer.has_all_data();
        if is_ready && let Some(result) = task.try_finish(&mut self.scratch.data_in) {
            self.reply(transfer, charge, result, wire);
            return Ok(());
        }

        self.next_serial += 1;
        let time_limit = task.time_limit(self.timeout);
        let state = match is_ready {
            true => run(&self.running, TaskId { tag, serial }, task, time_limit),
            false => {
                self.announce(&task);
                State::Pending(Box::new(task))
            }
        };
        let entry = Entry {
            serial,
            transfer,
            attribute,
            state,
            admitted,
            deadline: Instant::now() + time_limit,
            charge,
        };
        self.entries.insert(tag, entry);
        self.barriers += usize::from(attribute != Attribute::Simple);
        wire.responder.open_commands += 1;
        match attribute {
            _ if admitted => self.advance(tag, wire),
            Attribute::HeadOfQueue => self.waiting.push_front(tag),
            _ => self.waiting.push_back(tag),
        }
        Ok(())
    }

    pub fn data_out(&mut self, pdu: &Pdu, wire: &mut Wire) -> Result<(), Violation> {
        let tag = pdu.header.task_tag();
        // Data may still be on its way for a command that was aborted or ignored.
        let Some(entry) = self
            .entries
            .get_mut(&tag)
            .filter(|entry| !matches!(entry.state, State::Aborted))
        else {
            return Ok(());
        };
        entry.transfer.accept(pdu)?;
        if let State::Pending(task) = &mut entry.state
            && !entry.transfer.data_lost
        {
            task.push(pdu.data);
        }
        self.advance(tag, wire);
        Ok(())
    }

    /// Takes a pending command its next step, if it is not waiting for anything.
    fn advance(&mut self, tag: u32, wire: &mut Wire) {
        let Some(entry) = self.entries.get_mut(&tag) else {
            return;
        };
        let State::Pending(task) = &mut entry.state else {
            return;
        };
        if !entry.admitted || entry.transfer.is_in_burst() {
            return;
        }
        if entry.transfer.data_lost {
            return self.complete(tag, Err(Failure::DATA_LOST), wire);
        }
        if !entry.transfer.has_all_data() {
            return entry.transfer.solicit(wire);
        }
        if task.end_announcement() {
            (entry.admitted, self.holds_writes) = (false, true);
            self.overtaken = self.overtaken.wrapping_add(1);
            return self.waiting.push_back(tag);
        }
        if let Some(result) = task.try_finish(&mut self.scratch.data_in) {
            return self.complete(tag, result, wire);
        }
        let id = TaskId {
            tag,
            serial: entry.serial,
        };
        if let State::Pending(task) = std::mem::replace(&mut entry.state, State::Aborted) {
            // One that has waited long for its turn or its data still gets a chance.
            let left = entry.deadline.saturating_duration_since(Instant::now());
            entry.state = run(&self.running, id, *task, left.max(self.timeout / 10));
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, wire: &mut Wire) {
        loop {
            while !self.running.is_empty()
                && let Poll::Ready(Some(ended)) = self.running.poll_next_unpin(cx)
            {
                // An aborted task ends with `None`, even if its outcome was ready.
                if let Some((id, outcome)) = ended {
                    let result = outcome.map(|data| self.scratch.data_in.extend(data));
                    self.complete(id.tag, result, wire);
                }
            }
            if !self.admit_next(cx, wire) {
                return;
            }
        }
    }

    /// Admits the first command that can be, and returns whether there was one.
    fn admit_next(&mut self, cx: &mut Context<'_>, wire: &mut Wire) -> bool {
        self.awaits_memory = false;
        for at in 0..self.waiting.len() {
            let tag = self.waiting[at];
            let entry = &self.entries[&tag];
            let task = entry.task().expect("a waiting command is pending");
            self.announce(task);
            let footprint = if entry.charge.is_some() {
                0
            } else {
                task.footprint()
            };
            if (footprint > 0 && self.awaits_memory)
                || !self.is_in_turn(task, entry.transfer.lun, entry.attribute, entry.serial)
            {
                continue;
            }
            let charge = match (footprint > 0).then(|| self.allowance.poll_charge(cx, footprint)) {
                None => None,
                Some(Poll::Ready(charge)) => Some(charge),
                Some(Poll::Pending) => {
                    self.awaits_memory = true;
                    continue;
                }
            };
            let entry = self.entries.get_mut(&tag).expect("it was just found");
            (entry.admitted, entry.charge) = (true, charge.or(entry.charge.take()));
            self.waiting.remove(at);
            self.advance(tag, wire);
            return true;
        }
        false
    }

    /// Answers BUSY to the commands that have waited too long for their turn.
    pub fn expire_waiting(&mut self, now: Instant, wire: &mut Wire) {
        for tag in std::mem::take(&mut self.waiting) {
            let entry = &self.entries[&tag];
            if now < entry.deadline || entry.transfer.is_in_burst() {
                self.waiting.push_back(tag);
            } else {
                self.complete(tag, Err(Failure::Busy), wire);
            }
        }
    }

    /// Stops the commands that `matches` picks by tag and LUN. They stay until `forget`.
    pub fn abort(&mut self, matches: impl Fn(u32, Lun) -> bool) -> Vec<TaskId> {
        let mut aborted = Vec::new();
        for (&tag, entry) in &mut self.entries {
            if matches(tag, entry.transfer.lun) {
                if let State::Running(handle) = std::mem::replace(&mut entry.state, State::Aborted)
                {
                    handle.abort();
                }
                self.waiting.retain(|waiting| *waiting != tag);
                let serial = entry.serial;
                aborted.push(TaskId { tag, serial });
            }
        }
        aborted
    }

    /// Ends aborted commands: without a word if the abort is `confirmed`. Otherwise the initiator
    /// still counts them as open, so they end as if they had timed out.
    pub fn forget(&mut self, aborted: &[TaskId], confirmed: bool, wire: &mut Wire) {
        for id in aborted {
            if self
                .entries
                .get(&id.tag)
                .is_some_and(|entry| entry.serial == id.serial)
            {
                match confirmed {
                    true => drop(self.remove(id.tag, wire)),
                    false => self.complete(id.tag, Err(Failure::Busy), wire),
                }
            }
        }
    }

    fn remove(&mut self, tag: u32, wire: &mut Wire) -> Entry {
        let entry = self.entries.remove(&tag).expect("only open commands end");
        self.barriers -= usize::from(entry.attribute != Attribute::Simple);
        wire.responder.open_commands -= 1;
        entry
    }

    fn complete(&mut self, tag: u32, result: Result<(), Failure>, wire: &mut Wire) {
        let entry = self.remove(tag, wire);
        self.reply(entry.transfer, entry.charge, result, wire);
    }

    fn reply(
        &mut self,
        transfer: Transfer,
        charge: Option<Charge>,
        result: Result<(), Failure>,
        wire: &mut Wire,
    ) {
        let has_data = !self.scratch.data_in.is_empty();
        transfer.complete(result, &mut self.scratch, charge.is_none(), wire);
        if let Some(charge) = charge.filter(|_| has_data) {
            wire.replies.hold(charge);
        }
    }
}
