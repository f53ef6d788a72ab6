//! What a change to the flash or its mirror means for the volumes.

use std::sync::atomic::Ordering::Relaxed;

use hotplate_flash::Event;

use super::State;

impl State {
    /// The engine calls this before it lets go of the lock, so no request sees the flash changed
    /// and the volumes not.
    pub fn handle_events(&mut self) {
        while let Some(event) = self.store.next_event() {
            match event {
                Event::MirrorChanged => self.follow_mirror(),
                Event::Failed => {
                    self.committers = Default::default();
                    self.begin_rescue();
                }
                Event::Halted => self.end_all_requests(),
            }
        }
    }

    /// For the volumes that were on the flash that has failed. Their destagers do the rest.
    pub fn begin_rescue(&mut self) {
        for id in self.volumes.ids() {
            self.volumes[id].rescue.begin();
            self.volumes[id].waiters.wake();
            self.nudge_destager(id);
        }
    }

    fn follow_mirror(&mut self) {
        let lacks_mirror = self.store.copies().lacks_mirror();
        for id in self.volumes.ids() {
            if self.volumes[id].write_back.set_lacks_mirror(lacks_mirror) {
                self.nudge_destager(id);
            }
        }
    }

    fn end_all_requests(&mut self) {
        for id in self.volumes.ids() {
            let volume = &mut self.volumes[id];
            if let Some(live) = &volume.live {
                live.closed.store(true, Relaxed);
                live.detached.store(true, Relaxed);
            }
            volume.waiters.wake();
        }
    }
}
