//! Where one copy of the cache lies on its devices.
//!
//! Chunks are numbered across the whole cache, and every copy has the same ones. Each device of a
//! copy is a *member* of it, with its own superblocks and the whole journal. A *span* is a run of
//! chunks on one member. Its part of the checkpoints lies beside it, and again on another member.

use std::ops::Range;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use super::geometry::{Geometry, SEGMENT_CHUNKS, bytes_of_pages};
use super::page::PAGE;
use crate::units::{ChunkId, Slot};

/// These keep the placement within the superblock's page.
pub const MAX_MEMBERS: usize = 8;
pub const MAX_SPANS: usize = 24;
pub const MAX_TABLES: usize = 48;
/// Keeps sums of stored offsets from overflowing.
const MAX_OFFSET: u64 = 1 << 56;

/// Drawn when a device joins a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MemberState {
    Working,
    /// Its blocks are moving to the others. It still gets the journal.
    Leaving,
    /// Nothing is written to it any more. What can be read is moving to the others.
    Failed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: MemberId,
    /// What the device was last called.
    pub name: String,
    pub state: MemberState,
    pub journal: u64,
    pub journal_pages: u32,
    /// The policies' history, for each of the two checkpoints.
    pub history: [u64; 2],
    pub history_pages: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// It starts with a segment.
    pub chunks: Range<u32>,
    pub member: MemberId,
    pub offset: u64,
    pub tables: Vec<TablePlace>,
}

/// Room for a span's part of the two checkpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TablePlace {
    pub member: MemberId,
    pub areas: [u64; 2],
    /// Both checkpoints have been written since it was set aside.
    pub is_filled: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub members: Vec<Member>,
    /// In the order of their chunks.
    pub spans: Vec<Span>,
}

impl Member {
    /// The journal is a ring of pages, which are numbered from the format on.
    pub fn journal_offset(&self, page: u64) -> u64 {
        self.journal + page % u64::from(self.journal_pages) * PAGE as u64
    }

    /// How many of `pages` lie before the ring wraps around.
    pub fn unwrapped(&self, pages: Range<u64>) -> u64 {
        let ring = u64::from(self.journal_pages);
        (pages.end - pages.start).min(ring - pages.start % ring)
    }

    pub fn history_bytes(&self) -> u64 {
        bytes_of_pages(self.history_pages)
    }

    pub fn is_written(&self) -> bool {
        self.state != MemberState::Failed
    }

    pub fn is_working(&self) -> bool {
        self.state == MemberState::Working
    }
}

impl Span {
    pub fn len(&self) -> u32 {
        self.chunks.end - self.chunks.start
    }

    pub fn slot_offset(&self, geometry: &Geometry, slot: Slot) -> u64 {
        let first = geometry.first_slot(ChunkId(self.chunks.start));
        self.offset + geometry.block_size.bytes_of((slot.0 - first.0).into())
    }

    /// Where, from the start of an area, the segment that begins with `chunk` lies.
    pub fn segment_offset(&self, geometry: &Geometry, chunk: u32) -> u64 {
        geometry.table_bytes(chunk - self.chunks.start)
    }

    /// The same places, for some of its chunks.
    fn part(&self, geometry: &Geometry, chunks: Range<u32>) -> Self {
        let skipped = self.segment_offset(geometry, chunks.start);
        let moved = |table: &TablePlace| TablePlace {
            areas: table.areas.map(|area| area + skipped),
            ..*table
        };
        Self {
            member: self.member,
            offset: self.offset + geometry.bytes_of_chunks(chunks.start - self.chunks.start),
            tables: self.tables.iter().map(moved).collect(),
            chunks,
        }
    }
}

impl Placement {
    pub fn position(&self, id: MemberId) -> Option<usize> {
        self.members.iter().position(|member| member.id == id)
    }

    pub fn member(&self, id: MemberId) -> &Member {
        &self.members[self.position(id).expect("spans and tables lie on members")]
    }

    pub fn working(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_working())
    }

    pub fn span_of(&self, chunk: ChunkId) -> Option<&Span> {
        self.spans
            .iter()
            .find(|span| span.chunks.contains(&chunk.0))
    }

    pub fn spans_on(&self, id: MemberId) -> impl Iterator<Item = &Span> {
        self.spans.iter().filter(move |span| span.member == id)
    }

    pub fn chunks(&self) -> RangeSet<u32> {
        self.spans.iter().map(|span| span.chunks.clone()).collect()
    }

    pub fn chunk_count(&self) -> u32 {
        self.spans.iter().map(Span::len).sum()
    }

    /// The length of the shortest ring that is written.
    pub fn journal_pages(&self) -> u64 {
        let written = self.members.iter().filter(|member| member.is_written());
        written
            .map(|member| member.journal_pages.into())
            .min()
            .unwrap_or(0)
    }

    /// All that is taken on a member, in no order.
    pub fn areas_on(&self, geometry: &Geometry, id: MemberId) -> Vec<Range<u64>> {
        let (member, at) = (self.member(id), |start: u64, len: u64| start..start + len);
        let mut areas = vec![
            0..geometry.catalog_offset(2),
            at(member.journal, bytes_of_pages(member.journal_pages)),
        ];
        areas.extend(
            member
                .history
                .map(|start| at(start, member.history_bytes())),
        );
        areas.extend(
            self.spans_on(id)
                .map(|span| at(span.offset, geometry.bytes_of_chunks(span.len()))),
        );
        for span in &self.spans {
            let tables = span.tables.iter().filter(|table| table.member == id);
            areas.extend(
                tables
                    .flat_map(|table| table.areas)
                    .map(|start| at(start, geometry.table_bytes(span.len()))),
            );
        }
        areas.retain(|area| !area.is_empty());
        areas
    }

    /// How large the member's device must be.
    pub fn end_of(&self, geometry: &Geometry, id: MemberId) -> u64 {
        self.areas_on(geometry, id)
            .iter()
            .map(|area| area.end)
            .max()
            .unwrap_or(0)
    }

    /// With only these of its chunks. They must be cut at the start of a segment, or at their end.
    #[must_use]
    pub fn restricted_to(&self, geometry: &Geometry, kept: &RangeSet<u32>) -> Self {
        let mut spans = Vec::new();
        for span in &self.spans {
            let within =
                |run: &Range<u32>| run.start.max(span.chunks.start)..run.end.min(span.chunks.end);
            spans.extend(
                kept.overlapping(&span.chunks)
                    .map(|run| span.part(geometry, within(run))),
            );
        }
        Self {
            members: self.members.clone(),
            spans,
        }
    }

    /// Without the member and all that lies on it.
    #[must_use]
    pub fn without_member(&self, id: MemberId) -> Self {
        let mut rest = self.clone();
        rest.members.retain(|member| member.id != id);
        rest.spans.retain(|span| span.member != id);
        (rest.spans.iter_mut()).for_each(|span| span.tables.retain(|table| table.member != id));
        rest
    }

    pub fn table_count(&self) -> usize {
        self.spans.iter().map(|span| span.tables.len()).sum()
    }

    /// Whether the other methods can be trusted with figures that came from a device.
    pub fn is_sound(&self, geometry: &Geometry) -> bool {
        let is_place = |offset: &u64| *offset < MAX_OFFSET && offset.is_multiple_of(PAGE as u64);
        let is_member = |id| self.position(id).is_some();
        let is_sound_member = |(at, member): (usize, &Member)| {
            self.position(member.id) == Some(at)
                && member.journal_pages >= geometry.min_journal_pages()
                && member.history.iter().chain([&member.journal]).all(is_place)
        };
        let is_sound_span = |span: &Span| {
            !span.chunks.is_empty()
                && span.chunks.start.is_multiple_of(SEGMENT_CHUNKS)
                && span.chunks.end <= geometry.max_chunks()
                && is_member(span.member)
                && is_place(&span.offset)
                && (span.tables.iter())
                    .all(|table| is_member(table.member) && table.areas.iter().all(is_place))
        };
        let has_no_overlap = |member: &Member| {
            let mut areas = self.areas_on(geometry, member.id);
            areas.sort_by_key(|area| area.start);
            areas.is_sorted_by(|a, b| a.end <= b.start)
        };
        self.members.len() <= MAX_MEMBERS
            && (1..=MAX_SPANS).contains(&self.spans.len())
            && self.table_count() <= MAX_TABLES
            && self.working().next().is_some()
            && self.members.iter().enumerate().all(is_sound_member)
            && self.spans.iter().all(is_sound_span)
            && self
                .spans
                .is_sorted_by(|a, b| a.chunks.end <= b.chunks.start)
            && self.members.iter().all(has_no_overlap)
    }
}
