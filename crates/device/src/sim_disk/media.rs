//! The part of a simulated disk that outlives its process: contents, faults and counters.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;

use super::pages::Pages;
use super::write_cache::WriteCache;
use super::{Fault, Leftovers, PowerSupply};
use crate::DeviceInfo;

/// Requests as they were submitted, whether or not they succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub reads: u64,
    pub writes: u64,
    pub zeroings: u64,
    pub flushes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub faults: u64,
}

/// What a `SimDisk` stores, and a test's way to meddle with it. Clones are the same media.
#[derive(Clone)]
pub struct Media(pub(super) Arc<Mutex<State>>);

pub(super) struct State {
    pub info: DeviceInfo,
    pub current: Pages,
    pub write_cache: Option<WriteCache>,
    /// `None` if it has no discard but zeroing.
    pub leftovers: Option<Leftovers>,
    pub is_like_a_file: bool,
    /// Writes and zeroings that have been submitted but have not taken effect.
    pub in_flight: BTreeMap<u64, Update>,
    pub requests: u64,
    pub changes: u64,
    /// Counts power cuts. A disk that was opened before one is gone.
    pub boot: u64,
    pub power: PowerSupply,
    pub dead: bool,
    pub faults: Vec<Fault>,
    /// Counts `clear_faults`, which ends the wait of the requests in `held`.
    pub releases: u64,
    pub held: Vec<Waker>,
    pub rng: Rng,
    pub counters: Counters,
}

pub(super) struct Update {
    pub range: Range<u64>,
    /// `None` zeroes the range.
    pub data: Option<Vec<Bytes>>,
}

impl State {
    pub fn apply(&mut self, request: u64, update: Update) {
        let range = update.range.start..update.range.end.min(self.info.size);
        if range.is_empty() {
            return;
        }
        match update.data {
            None => self.current.zero(range.clone()),
            Some(data) => {
                let mut at = range.start;
                for piece in data {
                    let len = (piece.len() as u64).min(range.end - at);
                    self.current.write(at, &piece[..len as usize]);
                    at += len;
                }
            }
        }
        self.changes += 1;
        if let Some(cache) = &mut self.write_cache {
            cache.record(request, range, &self.current);
        }
    }

    fn edit_every_version(&mut self, edit: impl Fn(&mut Pages)) {
        edit(&mut self.current);
        if let Some(cache) = &mut self.write_cache {
            cache.versions().for_each(edit);
        }
    }
}

impl Media {
    pub(super) fn seed(&self, seed: u64) {
        self.0.lock().rng = Rng::with_seed(seed);
    }

    /// All zeroes, which take no memory. Every completed write is durable.
    pub fn new(name: &str, size: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            info: DeviceInfo {
                name: name.to_owned(),
                identity: format!("simulated:{name}"),
                change_stamp: None,
                size,
                read_only: false,
                identity_is_proof: true,
                former_identity: None,
                volatile: None,
                fast_zero: true,
            },
            current: Pages::default(),
            write_cache: None,
            leftovers: None,
            is_like_a_file: false,
            in_flight: BTreeMap::new(),
            requests: 0,
            changes: 0,
            boot: 0,
            power: PowerSupply::default(),
            dead: false,
            faults: Vec::new(),
            releases: 0,
            held: Vec::new(),
            rng: Rng::with_seed(0),
            counters: Counters::default(),
        })))
    }

    /// Leaves writes at the mercy of [`Self::power_cut`] until they are flushed.
    pub fn with_volatile_cache(self) -> Self {
        let mut state = self.0.lock();
        state.write_cache = Some(WriteCache::new(state.current.clone()));
        drop(state);
        self
    }

    /// Gives it a discard that does not zero. What that leaves takes memory.
    pub fn with_discard(self, leftovers: Leftovers) -> Self {
        self.0.lock().leftovers = Some(leftovers);
        self
    }

    /// Makes it say that it allocates space as it is written.
    pub fn like_a_file(self) -> Self {
        self.0.lock().is_like_a_file = true;
        self
    }

    pub fn with_power(self, supply: &PowerSupply) -> Self {
        self.0.lock().power = supply.clone();
        self
    }

    /// Changes what the device says of itself. With any `change_stamp` it reports a real one.
    pub fn edit_info(&self, edit: impl FnOnce(&mut DeviceInfo)) {
        edit(&mut self.0.lock().info);
    }

    /// Keeps, drops or tears each unflushed or unfinished write, sector by sector.
    /// Devices opened before now fail every request: open the media again.
    pub fn power_cut(&self, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let state = &mut *self.0.lock();
        let mut in_flight: Vec<_> = mem::take(&mut state.in_flight).into_iter().collect();
        rng.shuffle(&mut in_flight);
        for (request, update) in in_flight {
            if state.write_cache.is_some() || rng.bool() {
                state.apply(request, update);
            }
        }
        if let Some(cache) = &mut state.write_cache {
            state.current = cache.power_cut(&mut rng);
        }
        state.boot += 1;
    }

    /// Of several faults that match a request, the one injected first strikes.
    pub fn inject(&self, fault: Fault) {
        self.0.lock().faults.push(fault);
    }

    /// Also lets held requests go on.
    pub fn clear_faults(&self) {
        let mut state = self.0.lock();
        state.faults.clear();
        state.releases += 1;
        let held = mem::take(&mut state.held);
        drop(state);
        held.into_iter().for_each(Waker::wake);
    }

    /// A dead device fails every request, also those in flight. It keeps its contents.
    pub fn set_dead(&self, dead: bool) {
        self.0.lock().dead = dead;
    }

    pub fn size(&self) -> u64 {
        self.0.lock().info.size
    }

    pub fn resize(&self, size: u64) {
        let mut state = self.0.lock();
        let old = mem::replace(&mut state.info.size, size);
        state.edit_every_version(|pages| pages.zero(size.min(old)..old));
    }

    /// What a read would return.
    pub fn peek(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.lock().current.read(offset, &mut bytes);
        bytes
    }

    /// Writes at once and durably, past faults and counters.
    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        let mut state = self.0.lock();
        state.changes += 1;
        state.edit_every_version(|pages| pages.write(offset, bytes));
    }

    /// Bit rot: lasting, and unknown to the change stamp.
    pub fn flip_bit(&self, offset: u64, bit: u8) {
        self.0.lock().edit_every_version(|pages| {
            let mut byte = [0];
            pages.read(offset, &mut byte);
            pages.write(offset, &[byte[0] ^ (1 << bit)]);
        });
    }

    /// Independent media with the same identity, that durably holds what this one reads as now.
    pub fn duplicate(&self) -> Self {
        let state = self.0.lock();
        let copy = Self::new(&state.info.name, state.info.size);
        let mut twin = copy.0.lock();
        twin.info = state.info.clone();
        twin.changes = state.changes;
        twin.leftovers = state.leftovers;
        twin.current = state.current.clone();
        let volatile = state.write_cache.is_some();
        twin.write_cache = volatile.then(|| WriteCache::new(state.current.clone()));
        drop(twin);
        copy
    }

    pub fn counters(&self) -> Counters {
        self.0.lock().counters
    }

    /// Writes and zeroings that have taken effect but that a power cut could undo.
    pub fn unflushed_writes(&self) -> usize {
        let state = self.0.lock();
        state.write_cache.as_ref().map_or(0, WriteCache::unflushed)
    }

    /// The size of the pages that are not all zeroes.
    pub fn stored_bytes(&self) -> u64 {
        self.0.lock().current.stored_bytes()
    }
}
