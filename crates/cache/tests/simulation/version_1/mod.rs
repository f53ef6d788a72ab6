//! What version 0.1 left behind when it was killed, as the start of a history. These files must
//! open for ever, so they are never made anew.
//!
//! The flash and its mirror have a checkpoint from a clean stop, later records, whole and partial
//! dirty blocks, and a persistent reservation.

use std::io::Read;
use std::ops::Range;

use hotplate_cache::Cache;
use hotplate_device::{Device, Media, Simulation};

use crate::model::Value;
use crate::setup::Setup;
use crate::world::World;

/// The sectors that were written and flushed, with the values 2, 3, 4 and 5.
const WRITES: [Range<u64>; 4] = [0..200, 100..131, 603..700, 190..260];

pub fn world(seed: u64) -> World {
    let mut world = World::new(Setup {
        block_size: 4096,
        chunk_blocks: 128,
        dram_blocks: 256,
        flash_chunks: 14,
        more_ssds: Vec::new(),
        volume_sectors: vec![1024],
        mirrored: seed % 2 == 1,
        requests: 10,
        ..Setup::draw(seed)
    });
    unpack(&world.origins[0], include_bytes!("origin.img.gz"));
    unpack(&world.flash.get_mut()[0], include_bytes!("flash.img.gz"));
    (world.mirror.iter()).for_each(|mirror| unpack(mirror, include_bytes!("mirror.img.gz")));
    for (value, sectors) in (2..).map(Value).zip(WRITES) {
        let mut model = world.model(0);
        let began = model.begin_write(sectors.clone(), value);
        model.end_write(sectors, began, true, true);
    }
    // Later writes must be told from these.
    while world.new_value().0 < 6 {}
    world.model(0).crash();
    world
}

fn unpack(media: &Media, packed: &[u8]) {
    let mut image = Vec::new();
    let mut decoder = flate2::read::GzDecoder::new(packed);
    decoder.read_to_end(&mut image).unwrap();
    media.resize(image.len() as u64);
    let pages = (0..).step_by(4096).zip(image.chunks(4096));
    pages
        .filter(|(_, page)| **page != [0; 4096])
        .for_each(|(offset, page)| media.poke(offset, page));
}

/// The format version of the flash's first superblock, and whether it knows the reservation.
pub fn state_of(world: &World) -> (u8, bool) {
    let flash = world.flash.borrow();
    let devices = flash
        .iter()
        .map(|media| media.open_instant() as std::sync::Arc<dyn Device>);
    let label = Simulation::new(0).block_on(Cache::label(&Vec::from_iter(devices)));
    let volumes = label.unwrap().unwrap().volumes;
    let is_reserved = volumes
        .iter()
        .any(|volume| volume.attributes.get("scsi.reservations").is_some());
    (flash[0].peek(12, 1)[0], is_reserved)
}
