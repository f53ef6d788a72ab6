//! Finding room on devices: for a new cache, for its second copy, and as devices come and grow.

use std::cmp::Reverse;
use std::ops::Range;

use rangemap::RangeSet;

use super::geometry::{Geometry, MAX_SLOTS, SEGMENT_CHUNKS, bytes_of_pages};
use super::placement::{
    MAX_MEMBERS, MAX_SPANS, MAX_TABLES, Member, MemberId, MemberState, Placement, Span, TablePlace,
};
use crate::error::Unfit;

/// Fewer would leave little beside the reserve and the chunks being filled.
pub const MIN_CHUNKS: u32 = 12;
/// A member gives at most this part of a span to hold another's checkpoints.
const MOST_LENT: u32 = 8;

/// A device, as far as planning needs it.
#[derive(Clone, Debug)]
pub struct Blank {
    pub id: MemberId,
    pub name: String,
    pub size: u64,
}

/// A placement with the sizes of its devices.
#[derive(Clone)]
pub struct Plan {
    geometry: Geometry,
    pub placement: Placement,
    /// In the order of the members.
    sizes: Vec<u64>,
}

/// The next step towards a copy that can lose any one member, and still know what was on it.
#[derive(Debug, PartialEq)]
pub enum Protection {
    /// Room has been set aside, and checkpoints must be written to it.
    Fill,
    Adopt(Placement),
    /// These chunks must be given up to make room.
    Vacate(Range<u32>),
    /// There is no room on any other member for the checkpoints of this one.
    Impossible(MemberId),
}

impl Plan {
    pub fn new(geometry: Geometry, placement: Placement, sizes: Vec<u64>) -> Self {
        assert_eq!(placement.members.len(), sizes.len());
        Self {
            geometry,
            placement,
            sizes,
        }
    }

    /// A new cache on one device.
    pub fn first(geometry: Geometry, blank: &Blank) -> Result<Self, Unfit> {
        if geometry.block_size.count_in(blank.size) > MAX_SLOTS {
            return Err(Unfit::TooManyBlocks { most: MAX_SLOTS });
        }
        let mut plan = Self::new(geometry, Placement::default(), Vec::new());
        plan.add_member(blank)?;
        plan.add_span(blank.id, None)?;
        Ok(plan)
    }

    /// A second copy of `lead`. With like devices it lies just as that does.
    pub fn copy(geometry: Geometry, lead: &Placement, blanks: &[Blank]) -> Result<Self, Unfit> {
        let needs = lead
            .members
            .iter()
            .map(|member| lead.end_of(&geometry, member.id))
            .sum();
        let size = blanks.iter().map(|blank| blank.size).sum();
        let plan = Self::twin(geometry, lead, blanks)
            .or_else(|| (0..8).find_map(|halvings| Self::packed(geometry, lead, blanks, halvings)));
        plan.ok_or(Unfit::SmallMirror { size, needs })
    }

    fn twin(geometry: Geometry, lead: &Placement, blanks: &[Blank]) -> Option<Self> {
        let (mut placement, mut blanks) = (lead.clone(), blanks.to_vec());
        let is_like =
            blanks.len() == lead.members.len() && lead.members.iter().all(Member::is_working);
        is_like.then_some(())?;
        blanks.sort_by_key(|blank| Reverse(blank.size));
        (placement.members).sort_by_key(|member| Reverse(lead.end_of(&geometry, member.id)));
        let old = Vec::from_iter(placement.members.iter().map(|member| member.id));
        let renamed = |id| {
            blanks[old
                .iter()
                .position(|&old| old == id)
                .expect("it is a member")]
            .id
        };
        for (member, blank) in placement.members.iter_mut().zip(&blanks) {
            (lead.end_of(&geometry, member.id) <= blank.size).then_some(())?;
            (member.id, member.name) = (blank.id, blank.name.clone());
        }
        for span in &mut placement.spans {
            span.member = renamed(span.member);
            (span.tables.iter_mut()).for_each(|table| table.member = renamed(table.member));
        }
        Some(Self::new(
            geometry,
            placement,
            blanks.iter().map(|blank| blank.size).collect(),
        ))
    }

    /// Each of `halvings` shortens the journals, which leaves more room for chunks.
    fn packed(
        geometry: Geometry,
        lead: &Placement,
        blanks: &[Blank],
        halvings: u32,
    ) -> Option<Self> {
        let mut plan = Self::new(geometry, Placement::default(), Vec::new());
        let data = geometry.bytes_of_chunks(lead.chunk_count());
        for blank in blanks {
            // A much larger device needs no longer journal for that.
            plan.add_member(&Blank {
                size: blank.size.min(2 * data) >> halvings,
                ..blank.clone()
            })
            .or_else(|_| plan.add_member(blank))
            .ok()?;
            *plan.sizes.last_mut()? = blank.size;
        }
        let mut runs = Vec::from_iter(lead.spans.iter().map(|span| span.chunks.clone()));
        runs.sort_by_key(|run| Reverse(run.len()));
        runs.into_iter().try_for_each(|run| plan.place(run))?;
        Some(plan)
    }

    /// With room found for the chunks that only `lead` has.
    pub fn extended_to(mut self, lead: &Placement) -> Option<Self> {
        let own = self.placement.chunks();
        let mut lacking = lead.spans.iter().flat_map(|span| own.gaps(&span.chunks));
        lacking.try_for_each(|run| self.place(run)).map(|()| self)
    }

    /// Gives the device its journal, and no chunks yet.
    pub fn add_member(&mut self, blank: &Blank) -> Result<(), Unfit> {
        let (geometry, members) = (&self.geometry, &self.placement.members);
        if members.len() >= MAX_MEMBERS {
            return Err(Unfit::TooManyMembers { most: MAX_MEMBERS });
        }
        // The shortest ring sets the pace of checkpoints for all.
        let affordable = u32::try_from(blank.size / 64 / bytes_of_pages(1)).unwrap_or(u32::MAX);
        let as_long = affordable.min(self.placement.journal_pages() as u32);
        let mut member = Member {
            id: blank.id,
            name: blank.name.clone(),
            state: MemberState::Working,
            journal: 0,
            journal_pages: geometry.journal_pages_for(blank.size).max(as_long),
            history: [0; 2],
            history_pages: geometry.history_pages_for(blank.size),
        };
        let head = lay_out_head(&mut member, geometry.catalog_offset(2));
        let least = self.data_offset(head, MIN_CHUNKS) + geometry.bytes_of_chunks(MIN_CHUNKS);
        if least > blank.size {
            return Err(Unfit::TooSmall {
                size: blank.size,
                least_mib: least.div_ceil(1 << 20) + 1,
            });
        }
        self.placement.members.push(member);
        self.sizes.push(blank.size);
        Ok(())
    }

    /// Makes new chunks of the room at the member's end, as far as `follower` has room for them too.
    pub fn add_span(
        &mut self,
        id: MemberId,
        follower: Option<&mut Self>,
    ) -> Result<Range<u32>, Unfit> {
        let all = 0..self.geometry.max_chunks();
        let taken = RangeSet::from_iter(
            self.placement
                .spans
                .iter()
                .map(|span| span.chunks.start..span.chunks.end.next_multiple_of(SEGMENT_CHUNKS)),
        );
        let room = self.chunks_in(self.tail(id));
        let fitting = taken.gaps(&all).find(|gap| gap.len() >= room as usize);
        let numbers = fitting
            .or_else(|| taken.gaps(&all).max_by_key(Range::len))
            .unwrap_or_default();
        if numbers.len() < MIN_CHUNKS as usize {
            return Err(Unfit::TooManyBlocks { most: MAX_SLOTS });
        }
        let mirrored = follower
            .as_ref()
            .map_or(room, |follower| follower.most_chunks());
        let chunks = numbers.start..numbers.end.min(numbers.start + room.min(mirrored));
        if chunks.len() < MIN_CHUNKS as usize {
            return Err(Unfit::NoRoomOnMirror);
        }
        self.put(id, self.tail(id), chunks.clone());
        let is_placed = follower.is_none_or(|follower| follower.place(chunks.clone()).is_some());
        (is_placed && self.has_headroom())
            .then_some(chunks)
            .ok_or(Unfit::TooOftenGrown)
    }

    /// Whether the member's device reaches far enough beyond what is used of it to be worth a span.
    pub fn has_grown(&self, id: MemberId) -> bool {
        let tail = self.tail(id);
        self.chunks_in(tail.clone()) >= MIN_CHUNKS && tail.end - tail.start >= tail.end / 32
    }

    /// Moves the member's journal to its end, if it is far too short for what the device has become.
    pub fn lengthen_journal(&mut self, id: MemberId) {
        let (tail, mut member) = (self.tail(id), self.placement.member(id).clone());
        let shortest = std::mem::replace(
            &mut member.journal_pages,
            self.geometry.journal_pages_for(tail.end),
        );
        member.history_pages = self.geometry.history_pages_for(tail.end);
        if member.journal_pages >= 2 * shortest && lay_out_head(&mut member, tail.start) <= tail.end
        {
            let at = self.placement.position(id).expect("it is a member");
            self.placement.members[at] = member;
        }
    }

    /// `None` if nothing is left to do.
    pub fn protection(&self) -> Option<Protection> {
        let placement = &self.placement;
        let mut tables = placement.spans.iter().flat_map(|span| &span.tables);
        if tables.any(|table| !table.is_filled && placement.member(table.member).is_written()) {
            return Some(Protection::Fill);
        }
        let mut hopeless = None;
        for (at, span) in placement.spans.iter().enumerate() {
            let holds =
                |member: &&Member| span.tables.iter().any(|table| table.member == member.id);
            let wanted = match placement.member(span.member).state {
                MemberState::Working => 2,
                MemberState::Failed => 1,
                MemberState::Leaving => 0,
            };
            let others = Vec::from_iter(placement.working().filter(|member| !holds(member)));
            if placement.working().filter(holds).count() < wanted && !others.is_empty() {
                match self.lend(at, &others) {
                    None => hopeless = Some(Protection::Impossible(span.member)),
                    step => return step,
                }
            }
        }
        hopeless
    }

    /// Finds room for the checkpoints of the span `at` on one of `lenders`.
    fn lend(&self, at: usize, lenders: &[&Member]) -> Option<Protection> {
        let (geometry, placement) = (&self.geometry, &self.placement);
        (placement.table_count() < MAX_TABLES - MAX_SPANS / 3).then_some(())?;
        let area = geometry.table_bytes(placement.spans[at].len());
        for lender in lenders {
            if let Some(gap) = self
                .gaps(lender.id)
                .into_iter()
                .find(|gap| gap.end - gap.start >= 2 * area)
            {
                let mut next = placement.clone();
                let tables = &mut next.spans[at].tables;
                tables.retain(|table| placement.member(table.member).is_written());
                tables.push(TablePlace {
                    member: lender.id,
                    areas: [gap.start, gap.start + area],
                    is_filled: false,
                });
                return Some(Protection::Adopt(next));
            }
        }
        let spans = lenders
            .iter()
            .flat_map(|lender| placement.spans_on(lender.id));
        let largest = spans.max_by_key(|span| span.len())?;
        let chunks = (2 * area).div_ceil(geometry.chunk_size.into());
        let chunks = u32::try_from(chunks)
            .ok()
            .filter(|&chunks| chunks <= largest.len() / MOST_LENT)?;
        Some(Protection::Vacate(
            largest.chunks.end - chunks..largest.chunks.end,
        ))
    }

    /// Finds room for these chunks: in one piece if there is one, and else from the largest gap on.
    fn place(&mut self, mut chunks: Range<u32>) -> Option<()> {
        while !chunks.is_empty() {
            let rooms = Vec::from_iter(self.rooms());
            let fitting = rooms
                .iter()
                .filter(|(room, ..)| *room as usize >= chunks.len());
            let best = fitting
                .min_by_key(|(room, ..)| *room)
                .or_else(|| rooms.iter().max_by_key(|(room, ..)| *room));
            let (room, id, gap) = best?.clone();
            let end = match room as usize >= chunks.len() {
                true => chunks.end,
                false => chunks.start + room / SEGMENT_CHUNKS * SEGMENT_CHUNKS,
            };
            (end > chunks.start).then_some(())?;
            self.put(id, gap, chunks.start..end);
            chunks.start = end;
        }
        self.placement.is_sound(&self.geometry).then_some(())
    }

    /// The most that `place` is sure to find room for.
    fn most_chunks(&self) -> u32 {
        let whole = self.rooms().map(|(room, ..)| room).max().unwrap_or(0);
        whole.max(
            self.rooms()
                .map(|(room, ..)| room / SEGMENT_CHUNKS * SEGMENT_CHUNKS)
                .sum(),
        )
    }

    /// Each gap, with how many chunks it would take.
    fn rooms(&self) -> impl Iterator<Item = (u32, MemberId, Range<u64>)> {
        let gaps = move |member: &Member| {
            let id = member.id;
            self.gaps(id)
                .into_iter()
                .map(move |gap| (self.chunks_in(gap.clone()), id, gap))
        };
        self.placement.working().flat_map(gaps)
    }

    fn put(&mut self, member: MemberId, gap: Range<u64>, chunks: Range<u32>) {
        let len = chunks.len() as u32;
        let areas = [gap.start, gap.start + self.geometry.table_bytes(len)];
        let tables = vec![TablePlace {
            member,
            areas,
            is_filled: true,
        }];
        let offset = self.data_offset(gap.start, len);
        self.placement.spans.push(Span {
            chunks,
            member,
            offset,
            tables,
        });
        self.placement.spans.sort_by_key(|span| span.chunks.start);
    }

    /// A second copy may have to split some of the spans.
    fn has_headroom(&self) -> bool {
        self.placement.spans.len() <= MAX_SPANS / 3 * 2 && self.placement.is_sound(&self.geometry)
    }

    fn size_of(&self, id: MemberId) -> u64 {
        self.sizes[self.placement.position(id).expect("it is a member")]
    }

    fn gaps(&self, id: MemberId) -> Vec<Range<u64>> {
        let taken = RangeSet::from_iter(self.placement.areas_on(&self.geometry, id));
        taken.gaps(&(0..self.size_of(id))).collect()
    }

    fn tail(&self, id: MemberId) -> Range<u64> {
        let end = self.placement.end_of(&self.geometry, id);
        end..self.size_of(id).max(end)
    }

    /// Where the chunks of a span begin whose checkpoints begin at `start`.
    fn data_offset(&self, start: u64, chunks: u32) -> u64 {
        (start + 2 * self.geometry.table_bytes(chunks))
            .next_multiple_of(self.geometry.chunk_size.into())
    }

    fn chunks_in(&self, gap: Range<u64>) -> u32 {
        let fits = |chunks| {
            self.data_offset(gap.start, chunks) + self.geometry.bytes_of_chunks(chunks) <= gap.end
        };
        let (mut least, mut most) = (0, self.geometry.max_chunks());
        while least < most {
            let middle = least.midpoint(most) + 1;
            (least, most) = if fits(middle) {
                (middle, most)
            } else {
                (least, middle - 1)
            };
        }
        least
    }
}

/// Puts the journal and the histories at `start`, and returns where they end.
fn lay_out_head(member: &mut Member, start: u64) -> u64 {
    let history = start + bytes_of_pages(member.journal_pages);
    (member.journal, member.history) = (start, [history, history + member.history_bytes()]);
    member.history[1] + member.history_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::BlockSize;

    fn blank(id: u64, size: u64) -> Blank {
        Blank {
            id: MemberId(id),
            name: id.to_string(),
            size,
        }
    }

    fn first(size: u64, block_size: BlockSize) -> Result<Plan, Unfit> {
        Plan::first(
            Geometry::plan(size, block_size, 512 << 10)?,
            &blank(0, size),
        )
    }

    fn protect(plan: &mut Plan) {
        while let Some(step) = plan.protection() {
            match step {
                Protection::Fill => (plan
                    .placement
                    .spans
                    .iter_mut()
                    .flat_map(|span| &mut span.tables))
                .for_each(|table| table.is_filled = true),
                Protection::Adopt(next) => plan.placement = next,
                Protection::Vacate(chunks) => {
                    let mut kept = plan.placement.chunks();
                    kept.remove(chunks);
                    plan.placement = plan.placement.restricted_to(&plan.geometry, &kept);
                }
                Protection::Impossible(id) => panic!("no room for {id:?}"),
            }
            assert!(plan.placement.is_sound(&plan.geometry));
        }
    }

    #[test]
    fn every_plan_fits_its_device_and_wastes_little() {
        for block_size in [4096, 16384, 65536].map(|bytes| BlockSize::new(bytes).unwrap()) {
            for size in (23..=43).flat_map(|bits| [1u64 << bits, (1 << bits) - 12345]) {
                let Plan {
                    geometry,
                    placement,
                    ..
                } = first(size, block_size).unwrap();
                assert!(
                    placement.is_sound(&geometry)
                        && placement.end_of(&geometry, MemberId(0)) <= size
                );
                let data = geometry.bytes_of_chunks(placement.chunk_count());
                assert!(size < 256 << 20 || data > size / 100 * 97, "{placement:?}");
            }
        }
    }

    #[test]
    fn the_size_that_a_refusal_names_is_enough() {
        let refusal = first(1 << 20, BlockSize::DEFAULT).err().unwrap();
        assert!(refusal.to_string().ends_with("at least 8 MiB"));
        assert!(first(8 << 20, BlockSize::DEFAULT).is_ok());
    }

    #[test]
    fn any_set_of_ssds_fits_on_a_mirror_of_their_sum_and_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let least = 16 << rng.u32(20..34);
            let blanks = Vec::from_iter(
                (0..rng.u64(2..=MAX_MEMBERS as u64)).map(|id| blank(id, rng.u64(least..least * 6))),
            );
            let mut plan = first(blanks[0].size, BlockSize::DEFAULT).unwrap();
            for blank in &blanks[1..] {
                plan.add_member(blank).unwrap();
                plan.add_span(blank.id, None).unwrap();
                protect(&mut plan);
            }
            let (geometry, placement) = (plan.geometry, &plan.placement);
            assert!(placement.spans.iter().all(|span| span.tables.len() == 2));
            let sum = blanks.iter().map(|blank| blank.size).sum();
            let mirror = Plan::copy(geometry, placement, &[blank(99, sum)])
                .unwrap()
                .placement;
            let back = Plan::copy(geometry, &mirror, &blanks).unwrap().placement;
            assert!(mirror.chunks() == placement.chunks() && back.chunks() == placement.chunks());
        }
    }
}
