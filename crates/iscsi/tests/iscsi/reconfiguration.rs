//! Changes while initiators are logged in.

use hotplate_iscsi::TargetConfig;
use hotplate_scsi::Lun;

use crate::initiator::Status::{Check, Good};
use crate::initiator::*;
use crate::rig::{Rig, Setup, TARGET};

fn two_volumes() -> Rig {
    let setup = Setup {
        sector_sizes: vec![512, 512],
        ..Setup::default()
    };
    setup.start()
}

fn luns(initiator: &mut Initiator) -> Vec<u16> {
    let data = initiator
        .data_in(&[0xA0, 0, 0, 0, 0, 0, 0, 0, 4, 0], 1024)
        .data;
    data[8..]
        .as_chunks()
        .0
        .iter()
        .map(|lun| Lun(*lun).number().unwrap())
        .collect()
}

#[test]
fn luns_come_and_go() {
    let rig = two_volumes();
    rig.configure(|config| drop(config.targets[0].luns.remove(&1)));
    let mut initiator = Initiator::ready(&rig, 1);
    assert_eq!(luns(&mut initiator), [0]);

    rig.configure(|config| {
        config.targets[0].luns = [(0, rig.units[0].clone()), (300, rig.units[1].clone())].into()
    });
    assert_eq!(initiator.status(&TEST_UNIT_READY), Check(6, 0x3F0E));
    assert_eq!(luns(&mut initiator), [0, 300]);
    initiator.turn_to(300);
    assert_eq!(initiator.write(0, &[7; 512]), Good);

    rig.configure(|config| config.targets[0].luns = [(300, rig.units[1].clone())].into());
    initiator.lun = 0;
    assert_eq!(initiator.status(&TEST_UNIT_READY), Check(5, 0x2500));
    assert_eq!(initiator.data_in(&[0x12, 0, 0, 0, 36], 36).data[0], 0x7F);
    assert_eq!(
        luns(&mut initiator),
        [300],
        "LUN 0 answers this even when it is absent"
    );
    initiator.lun = 300;
    assert_eq!(initiator.read(0, 512), [7; 512]);
}

#[test]
fn another_volume_at_the_same_lun_is_announced_before_it_is_written() {
    let rig = two_volumes();
    let mut initiator = Initiator::ready(&rig, 1);
    rig.configure(|config| config.targets[0].luns = [(0, rig.units[1].clone())].into());
    assert_eq!(initiator.write(0, &[7; 512]), Check(6, 0x2900));
}

#[test]
fn growth_and_write_protection_are_announced_to_every_initiator() {
    let rig = Rig::start();
    let volume = &rig.volumes[0];
    let mut initiators = [1, 2].map(|isid| Initiator::ready(&rig, isid));
    rig.origins[0].resize(3 << 40);
    rig.block_on(volume.grow()).unwrap();
    let last = (3 << 40) / 512 - 1;
    for initiator in &mut initiators {
        assert_eq!(initiator.write(last, &[7; 512]), Check(6, 0x2A09));
        assert_eq!(
            initiator.data_in(&cdb16(0x9E, 0x10, 0, 32), 32).data[..8],
            last.to_be_bytes()
        );
        assert_eq!(
            initiator.data_in(&[0x25], 8).data,
            [255, 255, 255, 255, 0, 0, 2, 0]
        );
        assert_eq!(initiator.write(last, &[7; 512]), Good);
    }
    let mut settings = volume.settings();
    settings.read_only = true;
    rig.block_on(volume.configure(settings)).unwrap();
    for initiator in &mut initiators {
        assert_eq!(initiator.write(0, &[7; 512]), Check(6, 0x2A01));
        assert_eq!(initiator.write(0, &[7; 512]), Check(7, 0x2700));
        assert_eq!(initiator.read(last, 512), [7; 512]);
    }
}

#[test]
fn a_session_ends_only_when_its_target_or_its_permission_goes() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    rig.configure(|config| {
        let name = format!("{TARGET}-new");
        config.targets.push(TargetConfig {
            name,
            late_luns: Default::default(),
            ..config.targets[0].clone()
        });
    });
    assert_eq!(initiator.status(&TEST_UNIT_READY), Good);
    rig.configure(|config| {
        config.targets[0].access.initiators = vec!["iqn.2026-12.example:other".into()]
    });
    assert!(initiator.receive().is_none());

    rig.configure(|_| {});
    let mut initiator = Initiator::ready(&rig, 1);
    rig.configure(|config| config.targets.clear());
    assert!(initiator.receive().is_none());
}
