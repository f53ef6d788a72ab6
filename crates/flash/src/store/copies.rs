//! The flash and its mirror: which of them leads, and which is current.
//!
//! The copy that takes every write and every read *leads*. That is the flash, unless it has failed
//! or is being filled, and the mirror has taken its place.
//!
//! - While the other copy is current, nothing is acknowledged as durable before both have it.
//! - When a current copy is left behind, nothing more is acknowledged until a new mark on the
//!   lead and in the ledger says so. Until then the change is *unrecorded*.
//! - A lead that has been given up, and a mirror that has been taken over, stay so.

use std::collections::VecDeque;
use std::sync::Arc;

use hotplate_device::{DeviceError, Runtime};

use crate::candidate::Candidate;
use crate::error::Error;
use crate::format::header::Role;
use crate::format::superblock::Superblock;
use crate::mark::Mark;
use crate::media::Media;
use crate::mirror::{MirrorOptions, MirrorState, MirrorStatus, OnMirrorLoss};
use crate::units::ChunkId;

/// A mirror that answers, but fails every write, is tried this often.
const MAX_SWITCHES: u32 = 4;

/// What the store's host must act on, before it lets go of the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The mirror may have become current, or ceased to be.
    MirrorChanged,
    /// No copy works any more. What can still be read may be rescued.
    Failed,
    /// Nothing more may be written to any device, and no request answered.
    Halted,
}

/// The copy that leads, and the one that follows it.
pub(crate) type Pair = (Arc<Media>, Arc<Media>);

struct Lead {
    media: Arc<Media>,
    cache_id: u128,
    opening: u64,
    /// That of the current copies. The ledger knows it too, if any other copy was left behind.
    mark: Mark,
    /// The mark that the ledger last had, and whether the mirror was current under it.
    recorded: (Mark, bool),
    /// From this chunk on, clean blocks stayed behind when the lead changed, and are yet to be freed.
    unbacked: Option<u32>,
    shape: Shape,
    failure: Option<Error>,
}

/// What every commit needs to know of the copies' devices.
#[derive(Clone, Copy, Default)]
struct Shape {
    /// The length of the shortest ring of either copy.
    journal_pages: u64,
    is_single: bool,
    allocates: bool,
}

struct Mirror {
    options: MirrorOptions,
    /// Of the copy that does not lead.
    state: MirrorState,
    /// Why it is not current.
    problem: Option<String>,
    leads: bool,
    /// Chunks with dirty blocks that could not be read when it was filled.
    uncopied: VecDeque<ChunkId>,
    /// How often the lead has changed since a write last succeeded.
    switches: u32,
}

#[derive(Default)]
struct Unrecorded {
    is_pending: bool,
    /// Counts the changes, so that one that comes while another is being recorded is not missed.
    changes: u64,
    is_take_over: bool,
    /// Recovery may have needed the mirror, which a new mark would make stale. So that mark
    /// waits for the checkpoint that makes the lead whole, and is written together with it.
    awaits_checkpoint: bool,
    /// The mirror that was lost has every write that has been acknowledged.
    mirror_was_current: bool,
}

/// The copies, as one attempt to write the superblocks found them.
pub(crate) struct Standing {
    pub lead: Arc<Media>,
    pub mirror_is_current: bool,
    pub mirror_leads: bool,
    /// The unrecorded change that this attempt covers, if there is one.
    pub change: Option<u64>,
    pub is_take_over: bool,
    pub recorded: (Mark, bool),
    pub lacks_clean: bool,
}

/// What can take the place of a lead that has failed a write.
pub(super) enum Successor {
    /// Another copy leads already.
    NotNeeded,
    /// With whether it is the mirror.
    Found(Arc<Media>, bool),
    /// The mirror is out of reach, but still has every acknowledged write.
    Away,
    None,
}

#[derive(Default)]
pub struct Copies {
    /// `None` with no flash.
    lead: Option<Lead>,
    mirror: Option<Mirror>,
    unrecorded: Unrecorded,
    events: VecDeque<Event>,
}

impl Copies {
    /// Also once it has failed.
    pub fn lead(&self) -> Option<Arc<Media>> {
        Some(self.lead.as_ref()?.media.clone())
    }

    /// An error with no flash, too.
    pub fn working_lead(&self) -> Result<Arc<Media>, Error> {
        let lead = self.working().map(|lead| lead.media.clone());
        lead.ok_or_else(|| self.failure())
    }

    pub fn is_working(&self) -> bool {
        self.working().is_some()
    }

    /// Why no copy works.
    pub fn failure(&self) -> Error {
        let failure = self.lead.as_ref().and_then(|lead| lead.failure.clone());
        failure.unwrap_or(Error::Halted)
    }

    /// That of the current copies. `None` with no flash.
    pub fn mark(&self) -> Option<Mark> {
        Some(self.lead.as_ref()?.mark)
    }

    pub fn cache_id(&self) -> Option<u128> {
        Some(self.lead.as_ref()?.cache_id)
    }

    /// Recording it may yet show that the mirror was taken over, and the origins with it.
    pub fn has_unrecorded_change(&self) -> bool {
        self.unrecorded.is_pending
    }

    pub fn mirror_leads(&self) -> bool {
        self.mirror.as_ref().is_some_and(|mirror| mirror.leads)
    }

    pub fn mirror_is_current(&self) -> bool {
        self.mirror
            .as_ref()
            .is_some_and(|mirror| mirror.state == MirrorState::Current)
    }

    /// Whether volumes in write-back must write through for now.
    pub fn lacks_mirror(&self) -> bool {
        let writes_through = |mirror: &Mirror| mirror.options.on_loss == OnMirrorLoss::WriteThrough;
        self.mirror.as_ref().is_some_and(writes_through) && !self.mirror_is_current()
    }

    /// A bad dirty block is not given up while a mirror that may have it is away.
    pub fn check_mirror_was_asked(&self) -> Result<(), DeviceError> {
        let away = (self.mirror.as_ref()).filter(|m| m.state == MirrorState::Lost && !m.leads);
        let Some((mirror, lead)) = away.zip(self.working()) else {
            return Ok(());
        };
        let why = format!(
            "a dirty block fails its checksum, and mirror {} is away; bring that back, or put a \
             blank one in its place",
            mirror.options.source.name()
        );
        let cause = std::io::Error::new(std::io::ErrorKind::NotConnected, why);
        Err(DeviceError::new("reading", &lead.media.name(), cause))
    }

    pub fn mirror_status(&self) -> Option<MirrorStatus> {
        let mirror = self.mirror.as_ref()?;
        Some(MirrorStatus {
            device: mirror.options.source.name(),
            state: mirror.state,
            leads: mirror.leads,
            problem: mirror.problem.clone(),
        })
    }

    fn working(&self) -> Option<&Lead> {
        self.lead.as_ref().filter(|lead| lead.failure.is_none())
    }
}

/// Opening, failing and recording.
impl Copies {
    pub(super) fn set_lead(&mut self, media: Arc<Media>, superblock: &Superblock) {
        assert!(!self.is_working(), "a flash that works is replaced");
        self.lead = Some(Lead {
            media,
            cache_id: superblock.cache_id,
            opening: superblock.opening,
            mark: superblock.mark,
            recorded: (superblock.mark, false),
            unbacked: None,
            shape: Shape::default(),
            failure: None,
        });
        self.follow_placement();
    }

    /// After a copy has been put in use, or has changed its members.
    pub(crate) fn follow_placement(&mut self) {
        let Some(lead) = &mut self.lead else { return };
        let (own, other) = (
            lead.media.drives(),
            lead.media.mirror().map(|mirror| mirror.drives()),
        );
        let rings = other
            .iter()
            .chain([&own])
            .map(|copy| copy.placement.journal_pages());
        lead.shape = Shape {
            journal_pages: rings.min().expect("there is the lead"),
            is_single: own.all().len() == 1,
            allocates: own.written().any(|(_, drive)| drive.allocates_on_write),
        };
    }

    pub(super) fn journal_pages(&self) -> u64 {
        self.shape().journal_pages
    }

    /// With several members, each must have every record, so none can be inline.
    pub(super) fn has_single_lead(&self) -> bool {
        self.shape().is_single
    }

    pub(super) fn lead_allocates(&self) -> bool {
        self.shape().allocates
    }

    fn shape(&self) -> Shape {
        self.working()
            .map_or_else(Shape::default, |lead| lead.shape)
    }

    /// A member that is left behind is like a copy that is. The mirror stays as it was.
    pub(crate) fn note_lost_member(&mut self) {
        let mirror_was_current = self.unrecorded.is_pending && self.unrecorded.mirror_was_current;
        self.note_change(false);
        self.unrecorded.mirror_was_current = mirror_was_current;
    }

    pub(crate) fn set_mirror(&mut self, options: MirrorOptions, leads: bool) {
        self.mirror = Some(Mirror {
            options,
            state: MirrorState::Lost,
            problem: None,
            leads,
            uncopied: VecDeque::new(),
            switches: 0,
        });
    }

    pub(super) fn opening(&self) -> u64 {
        self.lead.as_ref().map_or(0, |lead| lead.opening)
    }

    #[inline]
    pub(super) fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// A mirror that was being filled may still have blocks to rescue, so it is still read.
    pub(super) fn fail(&mut self, cause: DeviceError) {
        let lead = self.lead.as_mut().expect("only a flash can fail");
        lead.failure = Some(cause.into());
        lead.media.give_up();
        // Nothing more is acknowledged from any copy, so none is left behind.
        (self.unrecorded.is_pending, self.unrecorded.is_take_over) = (false, false);
        if let Some(mirror) = self.own_mirror() {
            let problem = "the flash has failed, and the mirror could not take its place";
            (mirror.state, mirror.leads) = (MirrorState::Lost, false);
            mirror.problem = Some(problem.into());
        }
        self.events.push_back(Event::Failed);
    }

    pub(super) fn halt(&mut self) {
        if let Some(lead) = &mut self.lead {
            lead.failure = Some(Error::Halted);
            // What is under way must not go on to write over the new owner's copy.
            lead.media.set_mirror(None);
        }
        self.events.push_back(Event::Halted);
    }

    /// Has a new mark recorded before anything more is promised.
    pub(crate) fn note_change(&mut self, is_take_over: bool) {
        self.unrecorded.is_pending = true;
        self.unrecorded.changes += 1;
        self.unrecorded.is_take_over |= is_take_over;
        self.unrecorded.mirror_was_current = false;
    }

    pub(crate) fn record_with_checkpoint(&mut self, awaits_checkpoint: bool) {
        self.unrecorded.awaits_checkpoint = awaits_checkpoint;
    }

    pub(crate) fn wants_recording(&self) -> bool {
        self.unrecorded.is_pending && !self.unrecorded.awaits_checkpoint
    }

    pub(crate) fn unrecorded_change(&self) -> Option<u64> {
        (self.unrecorded.is_pending).then_some(self.unrecorded.changes)
    }

    pub(crate) fn standing(&self) -> Result<Standing, Error> {
        let lead = self.working().ok_or_else(|| self.failure())?;
        Ok(Standing {
            lead: lead.media.clone(),
            mirror_is_current: self.mirror_is_current(),
            mirror_leads: self.mirror_leads(),
            change: self.unrecorded_change(),
            is_take_over: self.unrecorded.is_take_over,
            recorded: lead.recorded,
            lacks_clean: lead.unbacked.is_some(),
        })
    }

    /// The superblocks have `mark`, which covers `change`. False if there has been another since.
    pub(crate) fn note_recorded(
        &mut self,
        mark: Mark,
        recorded: (Mark, bool),
        change: Option<u64>,
    ) -> bool {
        if let Some(lead) = &mut self.lead {
            assert!(mark >= lead.mark, "a mark has gone back");
            (lead.mark, lead.recorded) = (mark, recorded);
        }
        let is_settled = self.unrecorded_change() == change;
        if is_settled {
            (self.unrecorded.is_pending, self.unrecorded.is_take_over) = (false, false);
        }
        is_settled
    }

    pub(super) fn check(&self) {
        let has_follower = self.follower().is_some();
        let is_followed = self
            .mirror
            .as_ref()
            .is_some_and(|m| matches!(m.state, MirrorState::Current | MirrorState::Syncing));
        assert!(
            !self.is_working() || has_follower == is_followed,
            "the mirror's state is not that of its device"
        );
        assert!(self.unrecorded.is_pending || !self.unrecorded.is_take_over);
    }
}

/// The copy that follows.
impl Copies {
    pub(crate) fn follower(&self) -> Option<Arc<Media>> {
        self.lead.as_ref()?.media.mirror()
    }

    pub(crate) fn mirror_options(&self) -> Option<MirrorOptions> {
        Some(self.mirror.as_ref()?.options.clone())
    }

    /// A flash that has failed is not tried again, since it would only fail again.
    pub(crate) fn mirror_to_reconnect(&self) -> Option<MirrorOptions> {
        (self.mirror_options()).filter(|_| !self.mirror_leads() && !self.unrecorded.is_pending)
    }

    pub(crate) fn pair_in(&self, wanted: MirrorState) -> Option<Pair> {
        self.mirror.as_ref().filter(|m| m.state == wanted)?;
        Some((self.working()?.media.clone(), self.follower()?))
    }

    pub(crate) fn has_pair(&self, (lead, follower): &Pair) -> bool {
        self.is_working() && self.is_lead(lead) && self.is_follower(follower)
    }

    /// Every write goes to `follower` too from now on, unless `lead` no longer leads.
    pub(crate) fn begin_filling(&mut self, lead: &Arc<Media>, follower: Arc<Media>) {
        if self.is_working() && self.is_lead(lead) {
            lead.set_mirror(Some(follower));
            self.set_mirror_state(MirrorState::Syncing, None);
        }
    }

    /// The follower has all, but for unreadable blocks in the `uncopied` chunks.
    pub(crate) fn note_current(&mut self, clock: &Arc<dyn Runtime>, uncopied: Vec<ChunkId>) {
        self.lead()
            .expect("it has a follower")
            .rely_on_mirror(clock);
        if !uncopied.is_empty() {
            tracing::error!(
                "dirty blocks in {} chunks cannot be read, so the mirror lacks them; they are \
                 tried again, and `hotplate drain` names them",
                uncopied.len()
            );
        }
        self.mirror.as_mut().expect("it was filled").uncopied = uncopied.into();
        self.set_mirror_state(MirrorState::Current, None);
    }

    pub(crate) fn take_uncopied(&mut self) -> Option<(Pair, ChunkId)> {
        let pair = self.pair_in(MirrorState::Current)?;
        Some((pair, self.mirror.as_mut()?.uncopied.pop_front()?))
    }

    pub(crate) fn note_uncopied(&mut self, chunk: ChunkId) {
        (self.mirror.as_mut().expect("it was filled").uncopied).push_back(chunk);
    }

    /// Stops using `lost`, unless another connection has taken its place already.
    pub(crate) fn lose_follower(&mut self, lost: &Arc<Media>, why: &Error) {
        let Some(lead) = self.lead().filter(|_| self.is_follower(lost)) else {
            return;
        };
        lead.set_mirror(None);
        if self.mirror_is_current() && self.is_working() {
            self.note_change(false);
            self.unrecorded.mirror_was_current = true;
        }
        self.set_mirror_state(MirrorState::Lost, Some(why));
    }

    /// Notes why no mirror is in use.
    pub(super) fn note_no_follower(&mut self, why: &Error) {
        if self.is_working() && self.follower().is_none() {
            self.set_mirror_state(MirrorState::Lost, Some(why));
        }
    }

    pub(super) fn note_taken_over(&mut self, why: &Error) {
        if let Some(mirror) = &mut self.mirror {
            (mirror.state, mirror.problem) = (MirrorState::TakenOver, Some(why.to_string()));
        }
    }

    fn is_follower(&self, media: &Arc<Media>) -> bool {
        self.follower().is_some_and(|own| Arc::ptr_eq(&own, media))
    }

    fn own_mirror(&mut self) -> Option<&mut Mirror> {
        (self.mirror.as_mut()).filter(|mirror| mirror.state != MirrorState::TakenOver)
    }

    fn set_mirror_state(&mut self, state: MirrorState, why: Option<&Error>) {
        let Some(mirror) = self.own_mirror() else {
            return;
        };
        let problem = why.map(|why| mirror.options.source.explain(why));
        let name = mirror.options.source.name();
        match (&problem, mirror.options.on_loss) {
            (Some(problem), _) if mirror.leads => {
                tracing::warn!("the cache runs on mirror {name} alone: {problem}")
            }
            _ if mirror.leads => {}
            (None, _) if mirror.problem.is_some() && state == MirrorState::Current => {
                tracing::warn!("mirror {name} is current again")
            }
            (Some(problem), _) if mirror.problem.is_some() && mirror.state == state => {
                tracing::debug!("mirror {name}: {problem}")
            }
            (Some(problem), OnMirrorLoss::WriteThrough) => tracing::error!(
                "mirror {name} is lost, so volumes drain and write through until you mend or \
                 replace it: {problem}"
            ),
            (Some(problem), OnMirrorLoss::Unmirrored) => {
                tracing::error!(
                    "mirror {name} is lost, so dirty data has one copy until you mend or \
                     replace it: {problem}"
                )
            }
            (None, _) => {}
        }
        mirror.state = state;
        if state != MirrorState::Syncing {
            mirror.problem = problem;
        }
        self.follow_placement();
        self.events.push_back(Event::MirrorChanged);
    }
}

/// Changing the lead.
impl Copies {
    pub(crate) fn is_lead(&self, media: &Arc<Media>) -> bool {
        (self.lead.as_ref()).is_some_and(|lead| Arc::ptr_eq(&lead.media, media))
    }

    /// Given the copies that have taken a write.
    pub(crate) fn lead_is_among<'a>(
        &mut self,
        mut holders: impl Iterator<Item = &'a Arc<Media>>,
    ) -> Result<bool, Error> {
        let lead = self.working_lead()?;
        let has_it = holders.any(|holder| Arc::ptr_eq(holder, &lead));
        if let Some(mirror) = self.mirror.as_mut().filter(|_| has_it) {
            mirror.switches = 0;
        }
        Ok(has_it)
    }

    /// `found` is the mirror's device, if it has been reached again.
    pub(super) fn successor_of(&self, failed: &Arc<Media>, found: Option<Candidate>) -> Successor {
        let mirror_leads = self.mirror_leads();
        let has_been_left = !self.unrecorded.is_pending || !self.unrecorded.mirror_was_current;
        let is_hopeless = (self.mirror.as_ref()).is_some_and(|m| m.switches >= MAX_SWITCHES);
        match failed.mirror() {
            _ if !self.is_lead(failed) => Successor::NotNeeded,
            Some(current) if self.mirror_is_current() => Successor::Found(current, !mirror_leads),
            _ if is_hopeless || (!mirror_leads && has_been_left) => Successor::None,
            _ => (found.and_then(|found| self.if_current(found)))
                .map_or(Successor::Away, |again| Successor::Found(again, true)),
        }
    }

    /// `next` has only the dirty blocks of the chunks that were opened before `next_opened`.
    /// Returns the old lead.
    pub(super) fn switch_lead(
        &mut self,
        next: Arc<Media>,
        is_mirror: bool,
        next_opened: u64,
    ) -> Arc<Media> {
        self.note_change(true);
        let mirror = self.mirror.as_mut().expect("there are two copies");
        (mirror.leads, mirror.switches) = (is_mirror, mirror.switches + 1);
        let lead = self.lead.as_mut().expect("there is a lead");
        next.lacks_clean_before(next_opened);
        lead.unbacked = Some(0);
        std::mem::replace(&mut lead.media, next)
    }

    /// `None` unless the lead works.
    pub(crate) fn unbacked(&self) -> Option<u32> {
        self.working()?.unbacked
    }

    pub(super) fn set_unbacked(&mut self, from: Option<u32>) {
        self.lead.as_mut().expect("there is a lead").unbacked = from;
    }

    /// The devices, if they are the copy that was current when the way to it broke.
    fn if_current(&self, found: Candidate) -> Option<Arc<Media>> {
        let (lead, formatted) = (self.lead.as_ref()?, found.0.formatted?);
        let twin = &formatted.superblock;
        // A standby that answered from memory may have lost that meanwhile.
        let is_current = (twin.cache_id, twin.opening) == (lead.cache_id, lead.opening)
            && twin.mark >= lead.mark
            && twin.role != Role::Incomplete
            && !twin.was_volatile
            && formatted.missing.is_empty()
            && formatted.drives.placement.chunks() == lead.media.drives().placement.chunks();
        is_current.then(|| Arc::new(formatted.media()))
    }
}
