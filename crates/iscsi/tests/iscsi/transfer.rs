//! Moving data: bursts, segments, digests and residuals, and PDUs that break the rules.

use std::collections::BTreeMap;
use std::io::Write;

use hotplate_iscsi::pdu::{FINAL, Field, Header, RESERVED_TAG, opcode};

use crate::initiator::*;
use crate::rig::{MIB, Rig, random_bytes};

#[test]
fn data_arrives_intact_by_every_mix_of_immediate_unsolicited_and_solicited() {
    let rig = Rig::start();
    let offers = "InitialR2T=No MaxBurstLength=100000 HeaderDigest=CRC32C DataDigest=CRC32C \
        MaxRecvDataSegmentLength=7001";
    let mut initiator = Initiator::ready_with(&rig, 1, offers);
    let cases = [
        (512, 512, 512),
        (4096, 0, 4096),
        (65536, 999, 65536),
        (MIB, 0, 0),
        (MIB, 513, 513),
        (MIB, 8192, 65536),
    ];
    for (seed, (len, immediate, unsolicited)) in cases.into_iter().enumerate() {
        let data = random_bytes(seed as u64, len);
        let flags = if unsolicited > immediate {
            WRITE
        } else {
            WRITE | FINAL
        };
        let tag = initiator.submit(
            flags,
            &write_cdb(3, len as u32 / 512),
            len,
            &data[..immediate],
        );
        initiator.send_burst(tag, RESERVED_TAG, immediate, &data[immediate..unsolicited]);
        let response = initiator.finish(tag, &data);
        assert_eq!((response.status, response.residual), (Status::Good, 0));
        assert!(initiator.read(3, len) == data, "case {seed}");
    }
}

#[test]
fn data_in_keeps_to_the_segment_and_burst_lengths_and_ends_with_the_status() {
    let rig = Rig::start();
    let mut initiator =
        Initiator::ready_with(&rig, 1, "MaxBurstLength=5000 MaxRecvDataSegmentLength=3000");
    initiator.submit(FINAL | READ, &read_cdb(0, 16), 8192, &[]);
    for expected in [(3000, 0), (2000, FINAL), (3000, 0), (192, FINAL | 0x01)] {
        let (header, data) = initiator.expect(opcode::DATA_IN);
        assert_eq!((data.len(), header.flags()), expected);
    }
    initiator.ping();
}

#[test]
fn residuals_are_exact_also_on_large_writes() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    let data = random_bytes(1, 32 * MIB);
    for (asked, offered) in [
        (32 * MIB, 32 * MIB),
        (MIB + 512, MIB + 512),
        (MIB, 3 * MIB + 1),
        (4 * MIB, MIB),
        (512, 0),
    ] {
        let response = initiator.data_out(&write_cdb(0, asked as u32 / 512), &data[..offered]);
        assert_eq!(
            (response.status, response.residual),
            (Status::Good, asked as i64 - offered as i64)
        );
        let response = initiator.data_in(&read_cdb(0, asked as u32 / 512), offered);
        assert_eq!(
            (response.status, response.residual),
            (Status::Good, asked as i64 - offered as i64)
        );
        assert!(response.data == data[..asked.min(offered)]);
    }
    let inquiry = initiator.data_in(&[0x12, 0, 0, 0, 255], 255);
    assert_eq!((inquiry.data.len(), inquiry.residual), (96, 96 - 255));
    let too_long = initiator.data_in(&read_cdb(0, 65537), 65537 * 512);
    assert_eq!(
        (too_long.status, too_long.residual),
        (Status::Check(5, 0x2400), -65537 * 512)
    );
}

#[test]
fn a_write_with_too_little_data_changes_only_whole_sectors() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    assert_eq!(
        initiator.data_out(&write_cdb(0, 4), &[7; 700]).residual,
        2048 - 700
    );
    assert_eq!(initiator.read(0, 1024), [[7; 512], [0; 512]].concat());
}

#[test]
fn a_failed_write_is_answered_only_after_its_unsolicited_data() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready_with(&rig, 1, "InitialR2T=No");
    let tag = initiator.submit(WRITE, &write_cdb(u64::MAX, 8), 4096, &[]);
    initiator.ping();
    initiator.send_burst(tag, RESERVED_TAG, 0, &[0; 4096]);
    assert_eq!(initiator.finish(tag, &[]).status, Status::Check(5, 0x2100));
}

#[test]
fn a_full_window_of_large_writes_completes_though_memory_admits_only_some() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready_with(&rig, 1, "MaxBurstLength=1048576");
    let data = random_bytes(1, MIB + 64);
    let mut open = BTreeMap::new();
    for index in 0..128 {
        let tag = initiator.submit(FINAL | WRITE, &write_cdb(index % 64 * 2048, 2048), MIB, &[]);
        open.insert(tag, &data[index as usize % 64..]);
    }
    let first: Vec<_> = (0..64).map(|_| initiator.expect(opcode::R2T).0).collect();
    initiator.ping();
    assert_eq!(
        initiator.max_cmd_sn,
        initiator.cmd_sn.wrapping_sub(1),
        "the window is closed"
    );
    for r2t in first.iter().rev() {
        initiator.answer_r2t(r2t, open[&r2t.task_tag()]);
    }
    while !open.is_empty() {
        let (header, _) = initiator.receive().unwrap();
        if header.opcode() == opcode::R2T {
            initiator.answer_r2t(&header, open[&header.task_tag()]);
        } else {
            assert_eq!((header.opcode(), header.0[3]), (opcode::SCSI_RESPONSE, 0));
            open.remove(&header.task_tag()).unwrap();
        }
    }
    assert_eq!(initiator.max_cmd_sn, initiator.cmd_sn.wrapping_add(127));
    for index in [0, 17, 63] {
        assert!(initiator.read(index as u64 * 2048, MIB) == data[index..][..MIB]);
    }
}

fn write_header(initiator: &mut Initiator) -> Header {
    initiator.command_header(FINAL | WRITE, &write_cdb(0, 2), 1024)
}

/// The header of the one Data-Out PDU that a new write is asked for.
fn solicited(initiator: &mut Initiator) -> Header {
    let tag = initiator.submit(FINAL | WRITE, &write_cdb(0, 2), 1024, &[]);
    let transfer_tag = initiator.expect(opcode::R2T).0.get(Field::TRANSFER_TAG);
    Header::new(opcode::DATA_OUT, FINAL, tag).with(Field::TRANSFER_TAG, transfer_tag)
}

#[test]
fn a_wrong_data_sn_fails_only_its_command() {
    let rig = Rig::start();
    let mut initiator = Initiator::ready(&rig, 1);
    let header = solicited(&mut initiator).with(Field::DATA_SN, 1);
    initiator.send(header, &[7; 1024]);
    assert_eq!(
        initiator.expect(opcode::SCSI_RESPONSE).1[14..16],
        [0x47, 0x05]
    );
    assert_eq!(initiator.read(0, 1024), [0; 1024]);
}

#[test]
fn a_malformed_pdu_closes_its_own_connection_and_writes_nothing() {
    let rig = Rig::start();
    let mut bystander = Initiator::ready(&rig, 9);
    type Case = (fn(&mut Initiator) -> Header, usize, Option<usize>);
    // A header, the length of its data, and a byte to damage on the way.
    let cases: [Case; 11] = [
        (write_header, 1024, Some(40)),
        (write_header, 1024, Some(500)),
        (write_header, 1028, None),
        (write_header, 262_148, None),
        (
            |i| write_header(i).with(Field::TASK_TAG, RESERVED_TAG),
            1024,
            None,
        ),
        (
            |i| write_header(i).with(Field::TASK_TAG, solicited(i).task_tag()),
            1024,
            None,
        ),
        (|i| i.login_header(OPERATIONAL_TO_FULL), 0, None),
        (solicited, 512, None),
        (solicited, 1028, None),
        (|i| solicited(i).with(Field::BUFFER_OFFSET, 512), 1024, None),
        (
            |i| solicited(i).with(Field::TRANSFER_TAG, RESERVED_TAG),
            1024,
            None,
        ),
    ];
    for (index, (header, len, damage)) in cases.into_iter().enumerate() {
        let mut initiator = Initiator::ready_with(&rig, 1, "HeaderDigest=CRC32C DataDigest=CRC32C");
        let header = header(&mut initiator);
        let mut bytes = initiator.encode(header, &vec![7; len]);
        if let Some(at) = damage {
            bytes[at] ^= 1;
        }
        // The target may close before it has all of it.
        let _ = initiator.stream.write_all(&bytes);
        while let Some((header, _)) = initiator.receive() {
            assert_eq!(header.opcode(), opcode::REJECT, "case {index}");
        }
        assert_eq!(bystander.read(0, 1024), [0; 1024], "case {index}");
    }
}
