//! The devices of one copy, and on which of them each thing lies.

use std::sync::Arc;

use bytes::Bytes;
use hotplate_device::total_len;

use crate::drive::{Drive, Piece, pages};
use crate::format::geometry::Geometry;
use crate::format::page::PAGE;
use crate::format::placement::{Member, MemberId, Placement, Span, TablePlace};
use crate::format::planning::{MIN_CHUNKS, Plan};
use crate::units::{ChunkId, Slot};

/// What is written, in terms that hold for every copy.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// From this slot on, within its segment.
    Slots(Slot),
    /// From this page on.
    Journal(u64),
    /// The same, in the rings that have not come to this page's place before.
    UnusedJournal(u64),
    /// The segment that starts with `chunk`.
    Table {
        area: usize,
        chunk: u32,
    },
    History {
        area: usize,
    },
}

pub type Write = (Place, Vec<Bytes>);

/// It is replaced whole when anything in it changes.
#[derive(Clone)]
pub struct Drives {
    pub geometry: Geometry,
    pub placement: Placement,
    /// In the order of the members.
    all: Vec<Arc<Drive>>,
}

impl Drives {
    /// `drives` has one for each member, and may have more.
    pub fn new(geometry: Geometry, mut placement: Placement, drives: &[Arc<Drive>]) -> Self {
        let of = |member: &mut Member| {
            let drive = drives
                .iter()
                .find(|drive| drive.id == member.id)
                .expect("each member has one");
            member.name = drive.name().to_owned();
            drive.clone()
        };
        let all = placement.members.iter_mut().map(of).collect();
        Self {
            geometry,
            placement,
            all,
        }
    }

    pub fn all(&self) -> &[Arc<Drive>] {
        &self.all
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Member, &Arc<Drive>)> {
        self.placement.members.iter().zip(&self.all)
    }

    /// Those that have not failed.
    pub fn written(&self) -> impl Iterator<Item = (&Member, &Arc<Drive>)> {
        self.iter().filter(|(member, _)| member.is_written())
    }

    pub fn get(&self, id: MemberId) -> &Arc<Drive> {
        &self.all[self.placement.position(id).expect("it is a member")]
    }

    pub fn name(&self) -> String {
        Vec::from_iter(self.all.iter().map(|drive| drive.name())).join(" + ")
    }

    /// Whether the copy could go on without this member.
    pub fn can_spare(&self, id: MemberId) -> bool {
        let mut others = self.placement.working().filter(|member| member.id != id);
        others.any(|member| self.could_carry_on(member.id))
    }

    /// A copy that was laid out anew may have a member with next to no chunks.
    pub fn could_carry_on(&self, id: MemberId) -> bool {
        self.placement.spans_on(id).map(Span::len).sum::<u32>() >= MIN_CHUNKS * 2 / 3
    }

    pub fn plan(&self) -> Plan {
        Plan::new(
            self.geometry,
            self.placement.clone(),
            self.all.iter().map(|drive| drive.size).collect(),
        )
    }

    pub fn locate(&self, slot: Slot) -> Option<(&Arc<Drive>, u64)> {
        let span = self.placement.span_of(self.geometry.chunk_of(slot))?;
        Some((
            self.get(span.member),
            span.slot_offset(&self.geometry, slot),
        ))
    }

    pub fn has_failed_under(&self, slot: Slot) -> bool {
        let span = self.placement.span_of(self.geometry.chunk_of(slot));
        span.is_some_and(|span| !self.placement.member(span.member).is_written())
    }

    /// Where the segment that starts with `chunk` lies, with the members that have failed last.
    pub fn tables_of(&self, area: usize, chunk: u32) -> Vec<(&Member, u64)> {
        let Some(span) = self.placement.span_of(ChunkId(chunk)) else {
            return Vec::new();
        };
        let within = span.segment_offset(&self.geometry, chunk);
        let place = |table: &TablePlace| {
            (
                self.placement.member(table.member),
                table.areas[area] + within,
            )
        };
        let mut places = Vec::from_iter(span.tables.iter().map(place));
        places.sort_by_key(|(member, _)| !member.is_written());
        places
    }

    /// Each member's share of `writes`, leaving out those that have failed. With no writes at all,
    /// every other member is listed, to be flushed.
    pub fn divide(&self, writes: &[Write]) -> Vec<(Arc<Drive>, Vec<Piece>)> {
        let share = |(member, drive): (&Member, &Arc<Drive>)| {
            let mut pieces = Vec::with_capacity(writes.len());
            (writes.iter())
                .for_each(|(place, data)| self.add_pieces(member, *place, data, &mut pieces));
            pieces.retain(|(_, data)| !data.is_empty());
            (!pieces.is_empty() || writes.is_empty()).then(|| (drive.clone(), pieces))
        };
        self.written().filter_map(share).collect()
    }

    fn add_pieces(&self, member: &Member, place: Place, data: &[Bytes], pieces: &mut Vec<Piece>) {
        match place {
            Place::Slots(slot) => {
                let (drive, offset) = self.locate(slot).expect("every copy has every chunk");
                pieces.extend((drive.id == member.id).then(|| (offset, data.to_vec())));
            }
            Place::Journal(page) => {
                let room = member.unwrapped(page..u64::MAX) * PAGE as u64;
                if total_len(data) <= room {
                    return pieces.push((member.journal_offset(page), data.to_vec()));
                }
                let bytes = data.concat();
                let (head, wrapped) = bytes.split_at(room as usize);
                pieces.extend([
                    (member.journal_offset(page), pages(head)),
                    (member.journal, pages(wrapped)),
                ]);
            }
            Place::UnusedJournal(page) => {
                let is_unused = page + total_len(data) / PAGE as u64 <= member.journal_pages.into();
                pieces.extend(is_unused.then(|| (member.journal_offset(page), data.to_vec())));
            }
            Place::Table { area, chunk } => {
                let own = self
                    .tables_of(area, chunk)
                    .into_iter()
                    .filter(|(holder, _)| holder.id == member.id);
                pieces.extend(own.map(|(_, offset)| (offset, data.to_vec())));
            }
            Place::History { area } => {
                let fits = total_len(data) <= member.history_bytes();
                pieces.extend(fits.then(|| (member.history[area], data.to_vec())));
            }
        }
    }
}

/// The writes that put `blocks` in their slots.
pub fn slot_writes(geometry: &Geometry, mut blocks: Vec<(Slot, Bytes)>) -> Vec<Write> {
    blocks.sort_unstable_by_key(|(slot, _)| *slot);
    let runs = blocks.chunk_by(|a, b| geometry.is_followed_by(a.0, b.0));
    let write = |run: &[(Slot, Bytes)]| {
        (
            Place::Slots(run[0].0),
            run.iter().map(|(_, data)| data.clone()).collect(),
        )
    };
    runs.flat_map(|run| run.chunks(MAX_RUN))
        .map(write)
        .collect()
}

/// The longest single request, in blocks.
pub const MAX_RUN: usize = 256;
