//! SCSI: CDBs and their parameter lists, from three initiators to one disk.
//!
//! Each command is a byte for the initiator and the LUN, a byte for the length of its Data-Out,
//! the CDB, and that data.
#![no_main]

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hotplate_cache::{Cache, CacheOptions, Volume, VolumeSpec};
use hotplate_device::{SimDisk, Workers};
use hotplate_scsi::{Failure, LogicalUnit, Lun, Nexus, TargetDevice};
use hotplate_export::reservations::{PortPair};

static DISK: LazyLock<(Volume, Cache, Workers)> = LazyLock::new(|| {
    let workers = Workers::start(Some(NonZeroUsize::MIN)).unwrap();
    let mut spec = VolumeSpec::new("d", SimDisk::memory("origin", (1 << 18) + 700));
    // So that the identifier which EXTENDED COPY needs is within the fuzzer's reach.
    spec.id = Some(1);
    let opening = Cache::open(
        workers.runtime(),
        CacheOptions::new(None, 16 << 20),
        vec![spec],
    );
    let (cache, mut volumes) = workers.block_on(opening).unwrap();
    (volumes.remove(0), cache, workers)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| DISK.2.block_on(run(&DISK.0, input)));

async fn run(volume: &Volume, mut input: &[u8]) {
    let unit = LogicalUnit::new(hotplate_export::Export::new(volume.clone()), Default::default());
    unit.export().reservations().clear().await.unwrap();
    let device = Arc::new(TargetDevice::default());
    device.set_units([(0, unit.clone())].into(), Default::default());
    let mut nexuses = ["a", "b", "c"].map(|name| {
        let ports = PortPair {
            initiator: name.into(),
            target: "t".into(),
        };
        let mut nexus = Nexus::new(device.clone(), ports, name.into());
        let _takes_the_first_unit_attention = nexus.begin(Lun::new(0), 0, &[0; 16], 0);
        nexus
    });
    while let Some(([who, len, cdb @ ..], rest)) = input.split_first_chunk::<18>() {
        let (data, later) = rest.split_at(rest.len().min(usize::from(*len)));
        input = later;
        let mut data = data.to_vec();
        if who & 0x80 != 0 {
            data.resize(512 << (who >> 5 & 3), 0);
        }
        let (nexus, lun) = (
            &mut nexuses[usize::from(who & 3) % 3],
            Lun::new((who >> 2 & 1).into()),
        );
        let mut task = nexus.begin(lun, 0, cdb, data.len());
        assert!(
            task.footprint() <= 2 << 20,
            "it asks for more than the disk holds"
        );
        task.push(&data);
        let result = match task.try_finish(&mut Vec::new()) {
            Some(result) => result,
            None => task.finish(Duration::from_secs(10)).await.map(drop),
        };
        assert_ne!(result, Err(Failure::TIMED_OUT));

        let status = unit.export().reservations().status();
        let has_holder = status
            .registrations
            .iter()
            .any(|registration| registration.holder);
        assert_eq!(has_holder, status.persistent_type.is_some());
        assert_eq!(
            unit.export().reservations().is_restricted(),
            has_holder || status.reserved_by.is_some()
        );
        assert!(status.reserved_by.is_none() || status.registrations.is_empty());
    }
}
