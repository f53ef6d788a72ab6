//! Seeded properties of everything that reads an initiator's bytes.

use std::io::{Read, Write};
use std::net::Shutdown;

use hotplate_iscsi::pdu::{Digests, FINAL, HEADER_LEN, Header, Pdu, digest, opcode, padding};
use hotplate_iscsi::text;
use hotplate_scsi::{Lun, MAX_LUN};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::initiator::{self, Initiator, NAME, OPERATIONAL_TO_FULL, READ, Status, WRITE};
use crate::rig::{Rig, Setup, TARGET};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(7143),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

const BOTH: Digests = Digests {
    header: true,
    data: true,
};

fn framed(header: Header, additional: &[u8], data: &[u8], digests: Digests) -> Vec<u8> {
    let with_digest = |mut segment: Vec<u8>, wanted: bool| {
        if wanted && !segment.is_empty() {
            segment.extend(digest([&segment[..]]));
        }
        segment
    };
    let header = header
        .with_data_len(data.len())
        .with_bytes(4, &[additional.len() as u8 / 4]);
    let headers = with_digest([&header.0, additional].concat(), digests.header);
    [
        headers,
        with_digest([data, padding(data.len())].concat(), digests.data),
    ]
    .concat()
}

/// Mostly zeroes and small numbers, which get further into a parser than noise does.
fn sparse(len: impl Into<proptest::collection::SizeRange>) -> impl Strategy<Value = Vec<u8>> {
    vec(
        prop_oneof![12 => Just(0), 3 => 0..9u8, 1 => Just(255), 1 => any::<u8>()],
        len,
    )
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_pdu_decodes_when_whole_and_never_earlier(
        header: [u8; HEADER_LEN], words in 0..9usize, data in vec(any::<u8>(), 0..70), digests: (bool, bool),
    ) {
        let digests = Digests { header: digests.0, data: digests.1 };
        let mut bytes = framed(Header(header), &vec![9; 4 * words], &data, digests);
        let len = bytes.len();
        for cut in 0..len {
            prop_assert!(Pdu::decode(&bytes[..cut], digests, 70).unwrap().is_none());
        }
        bytes.extend(header);
        let pdu = Pdu::decode(&bytes, digests, 70).unwrap().unwrap();
        prop_assert_eq!((pdu.data, pdu.wire_len, pdu.damaged), (&data[..], len, false));
        prop_assert_eq!(&pdu.header.0[8..], &header[8..]);
    }

    #[test]
    fn no_flipped_bit_passes_the_digests(header: [u8; HEADER_LEN], data in vec(any::<u8>(), 0..70), bit: Index) {
        let mut bytes = framed(Header(header), &[], &data, BOTH);
        let bit = bit.index(8 * bytes.len());
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes.resize(2048, 0);
        let decoded = Pdu::decode(&bytes, BOTH, 70);
        prop_assert!(decoded.is_err() || decoded.unwrap().unwrap().damaged);
    }

    #[test]
    fn an_overlong_pdu_is_refused_from_its_header_alone(len in 8193..1usize << 24) {
        let header = Header::new(0, 0, 0).with_data_len(len);
        prop_assert!(Pdu::decode(&header.0, Digests::default(), 8192).is_err());
    }

    #[test]
    fn text_reads_back_as_it_was_written(pairs in btree_map("[A-Za-z0-9._-]{1,63}", "[^\0]{0,20}", 0..9)) {
        let written: String = pairs.iter().map(|(key, value)| format!("{key}={value}\0")).collect();
        prop_assert_eq!(initiator::keys(written.as_bytes()), pairs);
    }

    #[test]
    fn accepted_text_loses_no_byte(written in "[ab=\0é]{0,12}") {
        if let Ok(pairs) = text::parse(written.as_bytes()) {
            let again: String = pairs.iter().map(|(key, value)| format!("{key}={value}")).collect();
            prop_assert_eq!(again, written.replace('\0', ""));
        }
    }

    #[test]
    fn constants_read_back_in_every_notation(number: u32, bytes in vec(any::<u8>(), 1..40), noise in "0?[xbé][-+g-z]") {
        prop_assert_eq!(text::number(&number.to_string()), Some(number));
        prop_assert_eq!(text::number(&format!("0X{number:x}")), Some(number));
        let base64 = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, &bytes);
        prop_assert_eq!(text::binary(&format!("0b{base64}")), Some(bytes.clone()));
        prop_assert_eq!(text::binary(&format!("0x{}", hex::encode_upper(&bytes))), Some(bytes));
        prop_assert_eq!((text::number(&noise), text::binary(&noise)), (None, None));
    }

    #[test]
    fn luns_read_back(number in 0..=MAX_LUN) {
        prop_assert_eq!(Lun::new(number).number(), Some(number));
    }
}

#[test]
fn any_cdb_gets_a_status_and_a_residual_that_fits_its_data() {
    let setup = Setup {
        size: 1 << 20,
        ..Setup::default()
    };
    let rig = setup.start();
    let initiator = std::cell::RefCell::new(Initiator::ready(&rig, 1));
    let listing = initiator
        .borrow_mut()
        .data_in(&[0xA3, 0x0C, 0, 0, 0, 0, 0, 0, 16, 0], 4096)
        .data;
    let known: Vec<_> = listing[4..]
        .chunks(8)
        .map(|command| (command[0], command[3]))
        .collect();
    let start = prop_oneof![9 => proptest::sample::select(known), 1 => any::<(u8, u8)>()];
    let lengths = prop_oneof![Just(0), Just(24), Just(512), Just(1024), 0..200usize];
    let commands = (
        start,
        sparse(16),
        lengths.prop_flat_map(sparse),
        any::<bool>(),
    );
    let check = |((opcode, action), mut cdb, data, writes): ((u8, u8), Vec<u8>, Vec<u8>, bool)| {
        (cdb[0], cdb[1]) = (opcode, cdb[1] ^ action);
        let mut initiator = initiator.borrow_mut();
        let tag = match writes {
            true => initiator.submit(FINAL | WRITE, &cdb, data.len(), &data),
            false => initiator.submit(FINAL | READ, &cdb, data.len(), &[]),
        };
        let response = initiator.finish(tag, &[]);
        prop_assert!(matches!(
            response.status,
            Status::Good | Status::Conflict | Status::Check(5 | 7 | 0xA | 0xE, _)
        ));
        if !response.data.is_empty() {
            prop_assert_eq!(
                response.data.len() as i64,
                data.len() as i64 + response.residual.min(0)
            );
        }
        Ok(())
    };
    TestRunner::new(seeded(5000)).run(&commands, check).unwrap();
}

#[test]
fn any_pdus_leave_the_target_serving() {
    let rig = Rig::start();
    let bystander = std::cell::RefCell::new(Initiator::ready(&rig, 200));
    let pdus = vec(
        (
            0..=opcode::LOGOUT_REQUEST,
            any::<u8>(),
            sparse(HEADER_LEN),
            sparse(0..40),
        ),
        1..12,
    );
    type Parts = (u8, u8, Vec<u8>, Vec<u8>);
    let check = |(logs_in, pdus): (bool, Vec<Parts>)| {
        let mut initiator = Initiator::connect(rig.portals[0], 1);
        let flags = if logs_in { OPERATIONAL_TO_FULL } else { 0 };
        prop_assert_eq!(
            initiator.login_step(flags, &format!("InitiatorName={NAME} TargetName={TARGET}")),
            0
        );
        let mut bytes = Vec::new();
        for (opcode, flags, header, data) in pdus {
            let header =
                Header(header.try_into().unwrap()).with_bytes(0, &[opcode, flags, 0, 0, 0]);
            // TARGET COLD RESET would rightly close the bystander.
            if (opcode, flags & !FINAL) != (opcode::TASK_MANAGEMENT_REQUEST, 7) {
                bytes.extend(initiator.encode(header, &data));
            }
        }
        // The target may close at any point.
        let _ = initiator.stream.write_all(&bytes);
        let _ = initiator.stream.shutdown(Shutdown::Write);
        let end = initiator.stream.read_to_end(&mut Vec::new());
        prop_assert!(
            end.err()
                .is_none_or(|error| hotplate_net::is_disconnect(&error))
        );
        bystander.borrow_mut().ping();
        Ok(())
    };
    TestRunner::new(seeded(500))
        .run(&(any::<bool>(), pdus), check)
        .unwrap();
}
