//! Stores work with no engine above them, and side by side.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use hotplate_device::{Buf, Media, Runtime, Simulation, Timing};
use hotplate_flash::{
    Applied, Block, BlockData, BlockSize, CatalogEntry, Content, CopyDevices, Driver, Host,
    Indexer, Layout, Mark, Masks, Slot, SlotRead, Store, StoreJob, VolumeId,
};
use parking_lot::Mutex;

const VOLUME: VolumeId = VolumeId(0);
const LAYOUT: Layout = Layout {
    block_size: BlockSize::DEFAULT,
    chunk_size: 64 << 10,
};

#[derive(Default)]
struct Slots(BTreeMap<Block, Slot>);

impl Indexer for Slots {
    fn build<I: Iterator<Item = (Block, Slot)>>(
        &mut self,
        _: VolumeId,
        blocks: impl Fn() -> I + Sync,
    ) -> Vec<Slot> {
        self.0.extend(blocks());
        Vec::new()
    }

    fn remove(&mut self, _: VolumeId, block: Block) {
        self.0.remove(&block);
    }
}

struct Keeper(Mutex<Store>);

impl Host for Keeper {
    fn with_store(&self, change: &mut dyn FnMut(&mut Store)) {
        let store = &mut *self.0.lock();
        change(store);
        store.check();
        assert_eq!(store.next_event(), None);
    }
}

/// The least that a host needs. It runs only the commits, and those by hand.
struct Shelf {
    keeper: Arc<Keeper>,
    driver: Driver,
    slots: Slots,
}

impl Shelf {
    async fn open(runtime: Arc<dyn Runtime>, media: &Media) -> Self {
        let devices =
            CopyDevices::led_by_flash(vec![media.open(runtime.clone(), Timing::Instant)], None);
        let examined = devices.await.examine(&*runtime, LAYOUT).await.unwrap();
        let mut slots = Slots::default();
        let recovered = examined.recover(runtime.random(), None, &mut slots).await;
        let (mut store, opening) = recovered.unwrap();
        if store.entries().next().is_none() {
            store.add_volume(CatalogEntry {
                size: 1 << 30,
                ..CatalogEntry::new(VOLUME.0, 7)
            });
        }
        let keeper = Arc::new(Keeper(Mutex::new(store)));
        let host: Weak<Keeper> = Arc::downgrade(&keeper);
        let driver = Driver::new(host, runtime, None, Some(&opening));
        driver.start(opening, Mark::default(), false).await.unwrap();
        assert!(keeper.0.lock().is_running(StoreJob::Commit));
        Self {
            keeper,
            driver,
            slots,
        }
    }

    async fn write(&mut self, block: Block, byte: u8) {
        let (sectors, data) = (
            LAYOUT.block_size.sectors(),
            Buf::copy_of(&[byte; 4096]).freeze(),
        );
        let masks = Masks {
            valid: sectors,
            dirty: sectors,
        };
        let content = Content {
            block,
            crc: 0,
            heat: 0,
            masks,
        };
        let mut commit = {
            let (store, old) = (
                &mut *self.keeper.0.lock(),
                self.slots.0.get(&block).copied(),
            );
            let mut commit = store.begin_commit().unwrap();
            assert!(
                store.add_block(&mut commit, VOLUME, old, content, || BlockData {
                    data,
                    dirty_since: 0
                })
            );
            store.complete_commit(commit, 100).unwrap()
        };
        self.driver.commit(&mut commit).await.unwrap();
        let store = &mut *self.keeper.0.lock();
        while let Some(Applied::Added(stored)) = store.apply_next(&mut commit) {
            self.slots.0.insert(stored.block, stored.slot);
        }
        store.finish_commit(commit);
    }

    async fn contents(&self) -> Vec<(u64, u8)> {
        let (mut found, lead) = (Vec::new(), self.keeper.0.lock().copies().lead().unwrap());
        for (block, &slot) in &self.slots.0 {
            let slot = self.keeper.0.lock().table().slot_ref(slot).unwrap();
            let SlotRead::Good(data) = lead.read_slot(&slot).await else {
                panic!("{block:?} is bad");
            };
            found.push((block.0, data[0]));
        }
        found
    }
}

#[test]
fn two_stores_each_keep_their_own_blocks_through_a_restart() {
    let simulation = Simulation::new(1);
    let media = ["a", "b"].map(|name| Media::new(name, 8 << 20).with_volatile_cache());
    let open = |which: usize| Shelf::open(simulation.runtime(), &media[which]);
    simulation.block_on(async {
        let (mut a, mut b) = (open(0).await, open(1).await);
        for (block, byte) in [(1, 10), (2, 20), (1, 30)] {
            a.write(Block(block), byte).await;
            b.write(Block(block + 1), byte + 1).await;
        }
    });
    simulation.block_on(async {
        assert_eq!(open(0).await.contents().await, [(1, 30), (2, 20)]);
        assert_eq!(open(1).await.contents().await, [(2, 31), (3, 21)]);
    });
}
