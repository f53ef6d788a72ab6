//! Choosing the way that a write takes.

use std::ops::Range;
use std::time::Duration;

use hotplate_flash::VolumeId;

use crate::Mode;
use crate::state::State;
use crate::state::blocks::Touch;

/// From this size on, the origin takes a write about as fast as it would take it when destaged.
const LARGE_WRITE_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Cache,
    /// To the origin, and into DRAM as clean data.
    Through,
    /// To the origin alone.
    Around,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub way: Way,
    pub touch: Touch,
    /// The wait that slows writers to the origin's rate.
    pub delay: Duration,
}

pub(super) fn choose_route(state: &mut State, id: VolumeId, bytes: &Range<u64>) -> Route {
    let (blocks, len) = (state.block_size.touching(bytes), bytes.end - bytes.start);
    let (allowance, dirty) = (state.dirty_allowance(id), state.destageable_blocks(id));
    let is_better_direct = len >= LARGE_WRITE_BYTES
        && !is_worth_caching(state, id, dirty + blocks.len() as u64, allowance);
    let volume = &mut state.volumes[id];
    volume.stats.last_write = state.now;
    let streamed = volume.decide.streams.request(bytes.start, len, true);
    let touch = Touch::new(bytes, true, streamed);
    let way = match volume.settings.mode {
        Mode::WriteBack if volume.writes_back() => {
            let cold = state.dram.index_of(id).range(blocks).next().is_none()
                && volume
                    .decide
                    .policy
                    .writes_around(blocks.first.0..blocks.end.0, touch.request_pages);
            if (streamed || cold || is_better_direct) && !volume.origin_is_failing() {
                Way::Around
            } else {
                Way::Cache
            }
        }
        Mode::WriteBack | Mode::WriteThrough if !streamed => Way::Through,
        _ => Way::Around,
    };
    volume.stats.bypassed_bytes += if streamed && way == Way::Around {
        len
    } else {
        0
    };
    let block_time = volume.write_back.block_time();
    let delay = match way {
        Way::Cache => volume.decide.throttle.delay(
            state.now,
            blocks.len() as u64,
            dirty,
            allowance,
            block_time,
        ),
        Way::Through | Way::Around => Duration::ZERO,
    };
    Route { way, touch, delay }
}

/// For a large write: not once it would only push other dirty data out, nor onto a slower flash.
fn is_worth_caching(state: &State, id: VolumeId, dirty: u64, allowance: u64) -> bool {
    let volume = &state.volumes[id];
    let (origin, flash) = (
        volume.write_back.block_time(),
        state.flash_pace.block_time(),
    );
    let is_flash_slower = volume.rescue.has_flash() && !origin.is_zero() && flash > origin * 3 / 2;
    dirty <= volume.settings.policy.dirty_high_watermark.of(allowance) && !is_flash_slower
}
