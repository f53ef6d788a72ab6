//! Telling the policies and the counters of the hits that workers have noted.

use std::ops::Range;
use std::time::Duration;

use hotplate_flash::VolumeId;
use hotplate_policy::Tier;

use super::State;
use super::blocks::Touch;
use super::volume::VolumeState;
use crate::dram::index::Location;
use crate::hits::{Count, Hit, Page};

impl State {
    /// A client reads these bytes. Says what their blocks have in common.
    pub fn announce_read(&mut self, id: VolumeId, bytes: &Range<u64>) -> Touch {
        let volume = &mut self.volumes[id];
        let len = bytes.end - bytes.start;
        let streamed = volume.decide.streams.request(bytes.start, len, false);
        volume.stats.bypassed_bytes += if streamed { len } else { 0 };
        Touch::new(bytes, false, streamed)
    }

    pub fn take_notes(&mut self, page: &Page) {
        for &Hit {
            reader,
            ref bytes,
            blocks,
            at,
        } in &page.hits
        {
            if self.count_hits(
                &Count {
                    reader,
                    reads: 1,
                    bytes: bytes.end - bytes.start,
                    blocks,
                },
                at,
            ) {
                self.touch_shelved(reader.id, bytes);
            }
        }
        for count in &page.counts {
            self.count_hits(count, self.now);
        }
    }

    /// False if the volume has been detached since.
    fn count_hits(&mut self, count: &Count, at: Duration) -> bool {
        self.now = self.now.max(at);
        let is_same = |volume: &&mut VolumeState| {
            (volume.live.as_ref()).is_some_and(|live| live.attachment == count.reader.attachment)
        };
        let Some(volume) = self.volumes.get_mut(count.reader.id).filter(is_same) else {
            return false;
        };
        volume.stats.dram_hits += count.blocks;
        volume
            .stats
            .reads
            .record_many(count.reads, count.bytes, Duration::ZERO, self.now);
        true
    }

    fn touch_shelved(&mut self, id: VolumeId, bytes: &Range<u64>) {
        let touch = self.announce_read(id, bytes);
        for block in self.block_size.touching(bytes).iter() {
            if let Some(frame) = self
                .dram
                .frame_of(id, block)
                .filter(|&frame| self.dram[frame].is_shelved)
            {
                self.touch(id, block, Location::Dram(frame), Tier::Dram, touch);
            }
        }
    }
}
