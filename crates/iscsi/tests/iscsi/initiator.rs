//! A blocking initiator that gives a test every PDU, and checks the numbering of all it receives.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use hotplate_iscsi::pdu::{
    Digests, FINAL, Field, Header, Pdu, RESERVED_TAG, digest, opcode, padding,
};
use hotplate_iscsi::text;
use hotplate_scsi::Lun;

use crate::rig::{PATIENCE, Rig, TARGET};

pub const NAME: &str = "iqn.2026-12.example:host";
pub const IMMEDIATE: u8 = 0x40;
pub const READ: u8 = 0x40;
pub const WRITE: u8 = 0x20;
/// Login flags.
pub const SECURITY_TO_OPERATIONAL: u8 = 0x81;
pub const OPERATIONAL_TO_FULL: u8 = 0x87;

pub const TEST_UNIT_READY: [u8; 1] = [0];
pub const RESERVE: [u8; 1] = [0x16];

/// READ (16), WRITE (16) and their like.
pub fn cdb16(opcode: u8, flags: u8, lba: u64, count: u32) -> Vec<u8> {
    [
        &[opcode, flags][..],
        &lba.to_be_bytes(),
        &count.to_be_bytes(),
    ]
    .concat()
}

pub fn read_cdb(lba: u64, count: u32) -> Vec<u8> {
    cdb16(0x88, 0, lba, count)
}

pub fn write_cdb(lba: u64, count: u32) -> Vec<u8> {
    cdb16(0x8A, 0, lba, count)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Good,
    /// The sense key, and the additional sense code with its qualifier.
    Check(u8, u16),
    Busy,
    Conflict,
    Aborted,
}

#[derive(Debug)]
pub struct Response {
    pub status: Status,
    pub data: Vec<u8>,
    pub sense: Vec<u8>,
    /// Positive for an overflow, and negative for an underflow.
    pub residual: i64,
}

pub type Keys = BTreeMap<String, String>;

pub fn keys(text: &[u8]) -> Keys {
    let pairs = text::parse(text).unwrap().into_iter();
    pairs
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

/// Text from pairs that are separated by spaces.
pub fn text(pairs: &str) -> Vec<u8> {
    pairs
        .split_whitespace()
        .flat_map(|pair| [pair.as_bytes(), &[0]].concat())
        .collect()
}

pub struct Initiator {
    pub stream: TcpStream,
    pub lun: u16,
    pub cmd_sn: u32,
    pub max_cmd_sn: u32,
    /// What the target answered during login.
    pub agreed: Keys,
    /// The first byte of its ISID, which starts as libiscsi's.
    pub isid_type: u8,
    /// Otherwise `receive` returns the pings that ask whether the session is still meant.
    pub is_alive: bool,
    isid: u8,
    digests: Digests,
    received: Vec<u8>,
    exp_stat_sn: u32,
    last_tag: u32,
}

impl Initiator {
    pub fn connect(portal: SocketAddr, isid: u8) -> Self {
        let stream = TcpStream::connect(portal).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // Both numbers wrap around early in every test.
        Self {
            stream,
            lun: 0,
            cmd_sn: u32::MAX - 2,
            max_cmd_sn: u32::MAX - 2,
            agreed: Keys::new(),
            isid_type: 0x80,
            is_alive: true,
            isid,
            digests: Digests::default(),
            received: Vec::new(),
            exp_stat_sn: u32::MAX - 3,
            last_tag: 0,
        }
    }

    /// Logs in and takes LUN 0's first unit attention.
    pub fn ready(rig: &Rig, isid: u8) -> Self {
        Self::ready_with(rig, isid, "")
    }

    pub fn ready_with(rig: &Rig, isid: u8, offers: &str) -> Self {
        let mut initiator = Self::connect(rig.portals[0], isid);
        assert_eq!(initiator.log_in(offers), 0);
        initiator.turn_to(0);
        initiator
    }

    /// Goes on with a LUN that has not been used yet.
    pub fn turn_to(&mut self, lun: u16) {
        self.lun = lun;
        assert_eq!(self.status(&TEST_UNIT_READY), Status::Check(6, 0x2900));
    }

    /// Returns the login status.
    pub fn log_in(&mut self, offers: &str) -> u16 {
        let pairs = format!("InitiatorName={NAME} TargetName={TARGET} {offers}");
        self.login_step(OPERATIONAL_TO_FULL, &pairs)
    }

    pub fn login_header(&self, flags: u8) -> Header {
        Header::new(IMMEDIATE | opcode::LOGIN_REQUEST, flags, 0)
            .with_bytes(8, &[self.isid_type, 0, 0, 0, 0, self.isid])
    }

    pub fn login_step(&mut self, flags: u8, pairs: &str) -> u16 {
        self.send(self.login_header(flags), &text(pairs));
        let (header, data) = self.expect(opcode::LOGIN_RESPONSE);
        self.agreed.extend(keys(&data));
        if header.flags() & 0x83 == 0x83 {
            assert_ne!(header.bytes(14), [0, 0], "TSIH");
            let on = |key| self.agreed.get(key).is_some_and(|value| value == "CRC32C");
            self.digests = Digests {
                header: on("HeaderDigest"),
                data: on("DataDigest"),
            };
        }
        u16::from_be_bytes(header.bytes(36))
    }

    pub fn next_tag(&mut self) -> u32 {
        self.last_tag += 1;
        self.last_tag
    }

    /// Numbers and frames a PDU.
    pub fn encode(&mut self, header: Header, data: &[u8]) -> Vec<u8> {
        let mut header = header
            .with_data_len(data.len())
            .with(Field::EXP_STAT_SN, self.exp_stat_sn);
        if header.opcode() != opcode::DATA_OUT {
            header = header.with(Field::CMD_SN, self.cmd_sn);
            self.cmd_sn = self.cmd_sn.wrapping_add((!header.is_immediate()).into());
        }
        let mut bytes = header.0.to_vec();
        if self.digests.header {
            bytes.extend(digest([&header.0[..]]));
        }
        bytes.extend([data, padding(data.len())].concat());
        if self.digests.data && !data.is_empty() {
            bytes.extend(digest([data, padding(data.len())]));
        }
        bytes
    }

    pub fn send(&mut self, header: Header, data: &[u8]) {
        let bytes = self.encode(header, data);
        self.stream.write_all(&bytes).unwrap();
    }

    /// `None` once the target has closed the connection.
    pub fn receive(&mut self) -> Option<(Header, Vec<u8>)> {
        let (header, data, len) = loop {
            if let Some(pdu) = Pdu::decode(&self.received, self.digests, usize::MAX).unwrap() {
                assert!(!pdu.damaged);
                break (pdu.header, pdu.data.to_vec(), pdu.wire_len);
            }
            let mut buffer = [0; 1 << 16];
            match self.stream.read(&mut buffer) {
                Ok(0) => return None,
                Ok(len) => self.received.extend(&buffer[..len]),
                Err(error) if hotplate_net::is_disconnect(&error) => return None,
                Err(error) => panic!("the target does not answer: {error}"),
            }
        };
        self.received.drain(..len);
        let has_status = match header.opcode() {
            opcode::DATA_IN => header.has(0x01),
            opcode::NOP_IN => header.task_tag() != RESERVED_TAG,
            other => other != opcode::R2T,
        };
        if has_status {
            assert_eq!(header.get(Field::STAT_SN), self.exp_stat_sn);
            self.exp_stat_sn = self.exp_stat_sn.wrapping_add(1);
        }
        let max_cmd_sn = header.get(Field::MAX_CMD_SN);
        assert!(
            max_cmd_sn.wrapping_sub(self.max_cmd_sn).cast_signed() >= 0,
            "the window shrank"
        );
        self.max_cmd_sn = max_cmd_sn;
        let transfer_tag = header.get(Field::TRANSFER_TAG);
        if self.is_alive && header.opcode() == opcode::NOP_IN && !has_status && transfer_tag != 0 {
            let answer = Header::new(IMMEDIATE | opcode::NOP_OUT, FINAL, RESERVED_TAG);
            self.send(answer.with(Field::TRANSFER_TAG, transfer_tag), &[]);
            return self.receive();
        }
        Some((header, data))
    }

    #[track_caller]
    pub fn expect(&mut self, opcode: u8) -> (Header, Vec<u8>) {
        let (header, data) = self.receive().expect("the connection was closed");
        assert_eq!(header.opcode(), opcode, "{header:02x?} {data:02x?}");
        (header, data)
    }

    /// Also shows that the target has handled all that was sent, and has had nothing to say.
    #[track_caller]
    pub fn ping(&mut self) {
        let tag = self.next_tag();
        let header = Header::new(IMMEDIATE | opcode::NOP_OUT, FINAL, tag);
        self.send(header.with(Field::TRANSFER_TAG, RESERVED_TAG), b"hello");
        let (header, echo) = self.expect(opcode::NOP_IN);
        assert_eq!((header.task_tag(), &echo[..]), (tag, &b"hello"[..]));
    }

    pub fn command_header(&mut self, flags: u8, cdb: &[u8], expected: usize) -> Header {
        Header::new(opcode::SCSI_COMMAND, flags, self.next_tag())
            .with_lun(Lun::new(self.lun))
            .with(Field::EXPECTED_LENGTH, expected as u32)
            .with_bytes(32, cdb)
    }

    /// Sends a command, and returns its tag.
    pub fn submit(&mut self, flags: u8, cdb: &[u8], expected: usize, immediate: &[u8]) -> u32 {
        let header = self.command_header(flags, cdb, expected);
        self.send(header, immediate);
        header.task_tag()
    }

    /// Sends a write of 512-byte sectors as immediate data.
    pub fn submit_write(&mut self, lba: u64, data: &[u8]) -> u32 {
        let cdb = write_cdb(lba, data.len() as u32 / 512);
        self.submit(FINAL | WRITE, &cdb, data.len(), data)
    }

    pub fn send_burst(&mut self, tag: u32, transfer_tag: u32, offset: usize, data: &[u8]) {
        // An odd length, so that segments are padded and straddle sectors.
        const SEGMENT: usize = 30_001;
        for (index, segment) in data.chunks(SEGMENT).enumerate() {
            let flags = if (index + 1) * SEGMENT >= data.len() {
                FINAL
            } else {
                0
            };
            let header = Header::new(opcode::DATA_OUT, flags, tag)
                .with(Field::TRANSFER_TAG, transfer_tag)
                .with(Field::DATA_SN, index as u32)
                .with(Field::BUFFER_OFFSET, (offset + index * SEGMENT) as u32);
            self.send(header, segment);
        }
    }

    pub fn answer_r2t(&mut self, r2t: &Header, data_out: &[u8]) {
        let offset = r2t.get(Field::BUFFER_OFFSET) as usize;
        let data = &data_out[offset..][..r2t.get(Field::DESIRED_LENGTH) as usize];
        self.send_burst(r2t.task_tag(), r2t.get(Field::TRANSFER_TAG), offset, data);
    }

    /// Sees a command to its end. It must be the next one that the target speaks of.
    #[track_caller]
    pub fn finish(&mut self, tag: u32, data_out: &[u8]) -> Response {
        let mut data = Vec::new();
        let mut number = 0;
        let (header, sense) = loop {
            let (header, segment) = self.receive().expect("the connection was closed");
            // ExpDataSN does not count R2Ts.
            if header.opcode() == opcode::SCSI_RESPONSE && data.is_empty() {
                number = 0;
            }
            assert_eq!(
                (header.task_tag(), header.get(Field::DATA_SN)),
                (tag, number),
                "{header:02x?}"
            );
            number += 1;
            match header.opcode() {
                opcode::R2T => self.answer_r2t(&header, data_out),
                opcode::DATA_IN => {
                    assert_eq!(header.get(Field::BUFFER_OFFSET) as usize, data.len());
                    data.extend(segment);
                    if header.has(0x01) {
                        break (header, Vec::new());
                    }
                }
                opcode::SCSI_RESPONSE => break (header, segment.get(2..).unwrap_or(&[]).to_vec()),
                _ => panic!("unexpected {header:02x?}"),
            }
        };
        let code = |at: usize| u16::from_be_bytes([sense[at], sense[at + 1]]);
        let status = match header.0[3] {
            0x00 => Status::Good,
            0x02 if sense[0] == 0x72 => Status::Check(sense[1], code(2)),
            0x02 => Status::Check(sense[2], code(12)),
            0x08 => Status::Busy,
            0x18 => Status::Conflict,
            0x40 => Status::Aborted,
            other => panic!("status {other:#x}"),
        };
        let sign = i64::from(header.has(0x04)) - i64::from(header.has(0x02));
        let residual = sign * i64::from(header.get(Field::RESIDUAL_COUNT));
        Response {
            status,
            data,
            sense,
            residual,
        }
    }

    #[track_caller]
    pub fn status(&mut self, cdb: &[u8]) -> Status {
        let tag = self.submit(FINAL, cdb, 0, &[]);
        self.finish(tag, &[]).status
    }

    #[track_caller]
    pub fn data_in(&mut self, cdb: &[u8], expected: usize) -> Response {
        let tag = self.submit(FINAL | READ, cdb, expected, &[]);
        self.finish(tag, &[])
    }

    /// Sends the data as it is solicited.
    #[track_caller]
    pub fn data_out(&mut self, cdb: &[u8], data: &[u8]) -> Response {
        let tag = self.submit(FINAL | WRITE, cdb, data.len(), &[]);
        self.finish(tag, data)
    }

    /// In 512-byte sectors, as is `write`.
    #[track_caller]
    pub fn read(&mut self, lba: u64, len: usize) -> Vec<u8> {
        let response = self.data_in(&read_cdb(lba, len as u32 / 512), len);
        assert_eq!((response.status, response.residual), (Status::Good, 0));
        response.data
    }

    #[track_caller]
    pub fn write(&mut self, lba: u64, data: &[u8]) -> Status {
        self.data_out(&write_cdb(lba, data.len() as u32 / 512), data)
            .status
    }

    pub fn submit_management(&mut self, function: u8, victim: u32) {
        let header = Header::new(
            IMMEDIATE | opcode::TASK_MANAGEMENT_REQUEST,
            FINAL | function,
            self.next_tag(),
        )
        .with_lun(Lun::new(self.lun))
        .with(Field::REFERENCED_TASK_TAG, victim)
        .with(Field::REF_CMD_SN, self.cmd_sn.wrapping_sub(1));
        self.send(header, &[]);
    }

    #[track_caller]
    pub fn management_response(&mut self) -> u8 {
        self.expect(opcode::TASK_MANAGEMENT_RESPONSE).0.0[2]
    }

    pub fn submit_logout(&mut self, reason: u8) {
        let tag = self.next_tag();
        self.send(
            Header::new(IMMEDIATE | opcode::LOGOUT_REQUEST, FINAL | reason, tag),
            &[],
        );
    }

    /// PERSISTENT RESERVE OUT. Returns its tag.
    pub fn submit_reservation(&mut self, action: u8, kind: u8, keys: [u64; 2], flags: u8) -> u32 {
        let list = [
            keys.map(u64::to_be_bytes).concat(),
            vec![0, 0, 0, 0, flags, 0, 0, 0],
        ]
        .concat();
        self.submit(
            FINAL | WRITE,
            &[0x5F, action, kind, 0, 0, 0, 0, 0, 24],
            24,
            &list,
        )
    }

    #[track_caller]
    pub fn reservation(&mut self, action: u8, kind: u8, keys: [u64; 2]) -> Status {
        let tag = self.submit_reservation(action, kind, keys, 0);
        self.finish(tag, &[]).status
    }
}
