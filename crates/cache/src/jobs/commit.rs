//! Group commit: writes waiting blocks and one journal record, flushes once, and only then
//! changes the slot table. One commit is in flight at a time, and nothing else changes the table.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashSet;

use super::Job;
use crate::engine::Engine;
use crate::flash::chunks::Stream;
use crate::flash::media::{Media, Write};
use crate::flash::record::{Change, Record};
use crate::flash::slots::{Content, Masks};
use crate::flash::{PAGE, crc32c};
use crate::state::State;
use crate::state::dram::Snapshot;
use crate::state::frames::List;
use crate::state::log::{Log, Ticket};
use crate::units::{FrameId, Slot, VolumeId};

/// Bounds how long a flush waits for the commit before its own.
const MAX_COMMIT_BYTES: u64 = 4 << 20;

/// What a store writes.
enum Source {
    Frame(Snapshot),
    Rewrite { data: Bytes, dirty_since: u32 },
}

impl Source {
    fn data(&self) -> &Bytes {
        let (Self::Frame(Snapshot { data, .. }) | Self::Rewrite { data, .. }) = self;
        data
    }
}

struct Commit {
    media: Arc<Media>,
    cache_id: u128,
    /// Its stores come first.
    record: Record,
    /// One for each store.
    sources: Vec<Source>,
    replaced: FxHashSet<Slot>,
    /// Set if the commit takes every narrowing and rewrite that was waiting.
    ticket: Option<Ticket>,
}

pub(super) async fn run(engine: Arc<Engine>) {
    while let Some(mut commit) = engine.with(State::next_commit) {
        let record = commit.encode();
        let (writes, pages) = (commit.writes(&record, false), (record.len() / PAGE) as u64);
        let result = engine
            .write_log(writes, || commit.writes(&record, true))
            .await;
        engine.with(|state| match state.working_log() {
            Some(_) if result.is_ok() => state.finish_commit(commit, pages),
            _ => state.undo_commit(&commit),
        });
    }
}

impl Commit {
    /// Computes the checksums, outside the lock.
    fn encode(&mut self) -> Vec<u8> {
        for (change, source) in self.record.changes.iter_mut().zip(&self.sources) {
            if let Change::Store { content, .. } = change {
                content.crc = crc32c(source.data());
            }
        }
        self.record.encode(self.cache_id, &self.media.geometry)
    }

    fn writes(&self, record: &[u8], only_dirty: bool) -> Vec<Write> {
        let block = |(change, source): (&Change, &Source)| match change {
            Change::Store { slot, content, .. } if !only_dirty || content.masks.is_dirty() => {
                Some((*slot, source.data().clone()))
            }
            _ => None,
        };
        let mut blocks: Vec<_> = self
            .record
            .changes
            .iter()
            .zip(&self.sources)
            .filter_map(block)
            .collect();
        let mut writes = self.media.slot_writes(&mut blocks);
        writes.extend(self.media.journal_writes(self.record.page, record));
        writes
    }

    fn store(
        &mut self,
        slot: Slot,
        replaces: Option<Slot>,
        volume: VolumeId,
        content: Content,
        source: Source,
    ) {
        self.record.changes.push(Change::Store {
            slot,
            replaces,
            volume,
            content,
        });
        self.sources.push(source);
        self.replaced.extend(replaces);
    }
}

impl State {
    fn log(&mut self) -> &mut Log {
        self.log.as_mut().expect("only flash is committed to")
    }

    fn next_commit(&mut self) -> Option<Commit> {
        let commit = if self.running.hold_wanted {
            None
        } else {
            self.gather_commit()
        };
        if commit.is_none() {
            self.running.commit = false;
            self.flash_waiters.wake();
        }
        if self.chunks.free_count() < self.free_chunks_wanted() {
            self.start_reclaim();
        }
        commit
    }

    fn gather_commit(&mut self) -> Option<Commit> {
        let geometry = self.chunks.geometry;
        let log = self.working_log()?;
        if log.next_page + geometry.max_record_pages() - log.checkpoint_page
            > geometry.journal_pages.into()
        {
            self.start_checkpoint();
            return None;
        }
        log.starved = false;
        let record = Record {
            generation: log.generation,
            page: log.next_page,
            previous_page: log.last_page,
            repeated: Vec::new(),
            changes: Vec::new(),
        };
        let mut commit = Commit {
            media: log.media.clone(),
            cache_id: log.cache_id,
            record,
            sources: Vec::new(),
            replaced: FxHashSet::default(),
            ticket: None,
        };
        let (stores, narrowings) = Record::limits(&geometry);
        let stores = stores.min(geometry.block_size.count_in(MAX_COMMIT_BYTES) as usize);
        let for_rewrites = log.rewrites.len().min(stores / 2);
        self.gather_frames(&mut commit, stores - for_rewrites);
        self.gather_rewrites(&mut commit, stores);
        let narrowings = narrowings.min(2 * self.blocks_per_step());
        let log = self.log();
        let most = (narrowings / 2 / Change::NARROWINGS_PER_HEAL).max(1);
        let healings = log.healings.len().min(most);
        self.gather_narrowings(
            &mut commit,
            narrowings - healings * Change::NARROWINGS_PER_HEAL,
        );

        let log = self.log();
        let heal = |(volume, Range { start, end })| Change::Heal { volume, start, end };
        (commit.record.changes).extend(log.healings.drain(..healings).map(heal));
        let has_all =
            log.narrowings.is_empty() && log.rewrites.is_empty() && log.healings.is_empty();
        commit.ticket = has_all.then_some(log.drawn);
        if !std::mem::take(&mut log.seal_now) && commit.record.changes.is_empty() {
            log.honoured = log.drawn;
            return None;
        }
        commit.record.repeated = std::mem::take(&mut log.last_changes);
        Some(commit)
    }

    /// Writes that someone waits for come first, then evicted blocks.
    fn gather_frames(&mut self, commit: &mut Commit, most: usize) {
        let admitting = self.admissions_due();
        let log = self.log();
        let turn = log.first_turn;
        let volumes: Vec<VolumeId> = log
            .wanting
            .range(turn..)
            .chain(log.wanting.range(..turn))
            .copied()
            .collect();
        log.first_turn = volumes.get(1).copied().unwrap_or_default();
        for &id in &volumes {
            let due = self.frames_due(id, most - commit.sources.len());
            self.store_frames(commit, due);
        }
        for id in volumes {
            let room = if admitting {
                most - commit.sources.len()
            } else {
                0
            };
            let evicted = self
                .frames
                .iter(&self.volumes[id].lists, List::ToFlash)
                .take(room)
                .collect();
            self.store_frames(commit, evicted);
            let volume = &self.volumes[id];
            if !volume.has_writes_due() && volume.lists.len.of(List::ToFlash) == 0 {
                self.log().wanting.remove(&id);
            }
            if self.exceeds_flash_share(id) {
                self.start_reclaim();
            }
        }
    }

    /// The frames are one volume's.
    fn store_frames(&mut self, commit: &mut Commit, frames: Vec<FrameId>) {
        let reserve = self.log().reserved_chunks.max(1);
        for frame_id in frames {
            let frame = &self.frames[frame_id];
            let (id, block, replaces) = (frame.volume, frame.block, frame.slot);
            let before = self.slots.masks(replaces);
            let mut masks = Masks {
                valid: frame.valid,
                dirty: before.dirty | frame.unsaved,
            };
            if masks.valid != masks.dirty && self.is_unflushed(frame_id) {
                // Invariant 4: the origin may yet lose what the other sectors were read from.
                masks.valid &= masks.dirty | before.valid;
            }
            if masks == Masks::NONE {
                self.drop_frame(frame_id);
                continue;
            }
            let heat = replaces.map_or(frame.heat, |slot| self.slots.heat(slot));
            let stream = if masks.is_dirty() {
                Stream::Written
            } else {
                Stream::Admitted
            };
            let Some(slot) =
                self.chunks
                    .allocate(id, &mut self.volumes[id].holdings, stream, reserve)
            else {
                self.log().starved = true;
                self.volumes[id].waiters.wake();
                return;
            };
            let source = Source::Frame(self.begin_saving(frame_id));
            commit.store(
                slot,
                replaces,
                id,
                Content {
                    block,
                    crc: 0,
                    heat,
                    masks,
                },
                source,
            );
        }
    }

    fn gather_rewrites(&mut self, commit: &mut Commit, most: usize) {
        while commit.sources.len() < most {
            let Some(rewrite) = self.log().rewrites.pop_front() else {
                return;
            };
            let Some(from) = self.still_current(&rewrite.from) else {
                continue;
            };
            let pending = self.log().narrowings.get(&from.slot).copied();
            let masks = from.content.masks.and(rewrite.from.content.masks);
            let masks = pending.map_or(masks, |pending| masks.and(pending));
            if masks == Masks::NONE || commit.replaced.contains(&from.slot) {
                continue;
            }
            let id = self.volume_of(from.slot);
            let dirty_since = self.chunks.dirty_since(from.slot);
            if let Some(slot) =
                self.chunks
                    .allocate(id, &mut self.volumes[id].holdings, Stream::Rewritten, 0)
            {
                let source = Source::Rewrite {
                    data: rewrite.data,
                    dirty_since,
                };
                commit.store(
                    slot,
                    Some(from.slot),
                    id,
                    Content {
                        masks,
                        ..from.content
                    },
                    source,
                );
            }
        }
    }

    fn gather_narrowings(&mut self, commit: &mut Commit, most: usize) {
        while commit.record.changes.len() - commit.sources.len() < most {
            let Some((slot, keep)) = self.log().narrowings.pop_first() else {
                return;
            };
            let before = self.slots.masks(Some(slot));
            let masks = before.and(keep);
            if masks != before && !commit.replaced.contains(&slot) {
                commit.record.changes.push(Change::Narrow { slot, masks });
            }
        }
    }

    fn finish_commit(&mut self, commit: Commit, pages: u64) {
        let Commit {
            record,
            sources,
            ticket,
            ..
        } = commit;
        let mut sources = sources.into_iter();
        let mut volumes = Vec::new();
        let mut matters = false;
        for change in &record.changes {
            let volume = match *change {
                Change::Store {
                    slot,
                    replaces,
                    volume,
                    content,
                } => {
                    matters |= content.masks.is_dirty();
                    self.finish_store(
                        volume,
                        slot,
                        replaces,
                        content,
                        sources.next().expect("each store has one"),
                    );
                    Some(volume)
                }
                Change::Narrow { slot, masks } => {
                    matters = true;
                    self.apply_narrowing(slot, masks)
                }
                Change::Heal { volume, start, end } => {
                    matters = true;
                    self.apply_healing(record.page, volume, start..end);
                    None
                }
            };
            volumes.extend(volume.filter(|volume| volumes.last() != Some(volume)));
        }
        for id in volumes {
            self.make_room(id);
            self.volumes[id].waiters.wake();
        }
        let log = self.log();
        log.commits += 1;
        log.honoured = ticket.unwrap_or(log.honoured);
        (log.last_page, log.next_page) = (record.page, record.page + pages);
        (log.last_changes, log.unsealed) = (record.changes, matters);
        if matters {
            self.start_flash_job(Job::Seal, |running| &mut running.seal);
        }
        self.checkpoint_if_due();
        self.flash_waiters.wake();
    }

    fn finish_store(
        &mut self,
        id: VolumeId,
        slot: Slot,
        replaces: Option<Slot>,
        content: Content,
        source: Source,
    ) {
        let dirty_since = match &source {
            Source::Frame(snapshot) => snapshot.since.as_secs() as u32,
            Source::Rewrite { dirty_since, .. } => *dirty_since,
        };
        self.apply_store(id, slot, content, dirty_since);
        let pending = replaces.and_then(|old| self.log().narrowings.remove(&old));
        if let Some(old) = replaces {
            self.set_masks(old, Masks::NONE);
        }
        match source {
            Source::Frame(snapshot) => self.end_saving(&snapshot, true),
            Source::Rewrite { .. } => {
                // The bytes are the same, so what was learnt of the old slot holds for the new.
                let log = self.log();
                log.narrowings
                    .extend(pending.map(|pending| (slot, pending)));
                log.rewritten_blocks += 1;
                if let Some(frame) = self.frame_of(id, content.block) {
                    self.recount(frame);
                }
            }
        }
    }

    /// The flash has failed, so the commit may or may not have reached it.
    fn undo_commit(&mut self, commit: &Commit) {
        for (change, source) in commit.record.changes.iter().zip(&commit.sources) {
            if let Change::Store { slot, volume, .. } = *change {
                self.chunks
                    .written(slot, &mut self.volumes[volume].holdings, Masks::NONE, 0);
            }
            if let Source::Frame(snapshot) = source {
                self.end_saving(snapshot, false);
            }
        }
    }
}
