//! An iSCSI session that stays open between commands, which the command-line clients' do not.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::PATIENCE;
use super::nbd_client::take;

pub const NAME: &str = "iqn.2026-12.io.hotplate.test:initiator";
pub const TEST_UNIT_READY: u8 = 0x00;
pub const RESERVE_6: u8 = 0x16;
pub const RELEASE_6: u8 = 0x17;

/// Opcode and flags (RFC 7143, 11.12 and 11.3): an immediate login that goes from the
/// operational stage straight to full feature, and a final command with no data.
const LOGIN_REQUEST: [u8; 2] = [0x43, 0x87];
const SCSI_COMMAND: [u8; 2] = [0x01, 0x80];
const RANDOM_ISID: u8 = 0x80;
const WRITE_FLAG: u8 = 0x20;
const READ_FLAG: u8 = 0x40;
const SCSI_RESPONSE: u8 = 0x21;
const DATA_IN: u8 = 0x25;
const HAS_STATUS: u8 = 0x01;

#[derive(Debug, PartialEq)]
pub enum Reply {
    Good,
    /// With the additional sense code and its qualifier.
    Check(u8, u8),
    Status(u8),
}

pub struct Initiator {
    stream: TcpStream,
    command_number: u32,
}

impl Initiator {
    pub fn log_in(portal: &str, target: &str) -> Self {
        Self::log_in_as(NAME, portal, target)
    }

    pub fn log_in_as(name: &str, portal: &str, target: &str) -> Self {
        let mut session = Self::open_as(name, portal, &format!("iqn.2026-12.io.hotplate:{target}"));
        while session.command(TEST_UNIT_READY) != Reply::Good {
            assert!(
                session.command_number < 10,
                "the unit does not become ready"
            );
        }
        session
    }

    /// Logs in to a target by its full name.
    pub fn open(portal: &str, target: &str) -> Self {
        Self::open_as(NAME, portal, target)
    }

    fn open_as(name: &str, portal: &str, target: &str) -> Self {
        let stream = TcpStream::connect(portal).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut session = Self {
            stream,
            command_number: 0,
        };
        let text = format!("InitiatorName={name}\0TargetName={target}\0SessionType=Normal\0");
        let mut header = [0; 48];
        header[..2].copy_from_slice(&LOGIN_REQUEST);
        header[8] = RANDOM_ISID;
        let (response, _) = session.exchange(header, text.as_bytes());
        assert_eq!(response[36..38], [0, 0], "the login was refused");
        session
    }

    /// Sends LUN 0 a command that has no parameters.
    pub fn command(&mut self, opcode: u8) -> Reply {
        self.send(&[opcode], &[])
    }

    /// The Data-In of a command whose answer fits one PDU, or `None` if it fails.
    pub fn data_in(&mut self, lun: u8, cdb: &[u8]) -> Option<Vec<u8>> {
        let mut header = self.header(cdb, 255);
        (header[1], header[9]) = (header[1] | READ_FLAG, lun);
        let (mut last, data) = self.exchange(header, &[]);
        if last[0] == DATA_IN && last[1] & HAS_STATUS == 0 {
            last = self.receive().0;
        }
        (last[3] == 0).then_some(data)
    }

    /// PERSISTENT RESERVE OUT: REGISTER, with APTPL.
    pub fn register_durably(&mut self, key: u64) {
        let list = [[0; 8], key.to_be_bytes(), [0, 0, 0, 0, 1, 0, 0, 0]];
        let cdb = [0x5f, 0, 0, 0, 0, 0, 0, 0, 24];
        assert_eq!(self.send(&cdb, list.as_flattened()), Reply::Good);
    }

    /// PERSISTENT RESERVE OUT: RESERVE, as write exclusive.
    pub fn reserve_persistently(&mut self, key: u64) {
        let list = [key.to_be_bytes(), [0; 8], [0; 8]];
        let cdb = [0x5f, 1, 1, 0, 0, 0, 0, 0, 24];
        assert_eq!(self.send(&cdb, list.as_flattened()), Reply::Good);
    }

    /// PERSISTENT RESERVE OUT without APTPL, for the type that fence_scsi uses.
    pub fn change_reservations(&mut self, action: u8, keys: [u64; 2]) {
        let list = [keys[0].to_be_bytes(), keys[1].to_be_bytes(), [0; 8]];
        let cdb = [0x5f, action, 5, 0, 0, 0, 0, 0, 24];
        assert_eq!(self.send(&cdb, list.as_flattened()), Reply::Good);
    }

    pub fn write_last_of_first_mib(&mut self) -> Reply {
        self.send(&[0x2a, 0, 0, 0, 0x07, 0xff, 0, 0, 1], &[7; 512])
    }

    fn header(&mut self, cdb: &[u8], transfer_len: usize) -> [u8; 48] {
        let mut header = [0; 48];
        header[..2].copy_from_slice(&SCSI_COMMAND);
        header[16..20].copy_from_slice(&self.command_number.to_be_bytes());
        header[20..24].copy_from_slice(&(transfer_len as u32).to_be_bytes());
        header[24..28].copy_from_slice(&self.command_number.to_be_bytes());
        header[32..][..cdb.len()].copy_from_slice(cdb);
        self.command_number += 1;
        header
    }

    fn send(&mut self, cdb: &[u8], data: &[u8]) -> Reply {
        let mut header = self.header(cdb, data.len());
        header[1] |= if data.is_empty() { 0 } else { WRITE_FLAG };
        let (mut response, mut sense) = self.exchange(header, data);
        while response[0] != SCSI_RESPONSE {
            (response, sense) = self.receive();
        }
        match response[3] {
            0 => Reply::Good,
            2 => Reply::Check(sense[14], sense[15]),
            status => Reply::Status(status),
        }
    }

    fn exchange(&mut self, mut header: [u8; 48], data: &[u8]) -> ([u8; 48], Vec<u8>) {
        header[4..8].copy_from_slice(&(data.len() as u32).to_be_bytes());
        let mut pdu = [&header, data].concat();
        pdu.resize(pdu.len().next_multiple_of(4), 0);
        self.stream.write_all(&pdu).unwrap();
        self.receive()
    }

    /// Clears WCE in the caching mode page, with MODE SELECT(6) and immediate data.
    pub fn turn_write_cache_off(&mut self) {
        let mut parameters = [0; 24];
        parameters[4..6].copy_from_slice(&[0x08, 0x12]);
        let cdb = [0x15, 0x10, 0, 0, parameters.len() as u8];
        assert_eq!(self.send(&cdb, &parameters), Reply::Good);
    }

    fn receive(&mut self) -> ([u8; 48], Vec<u8>) {
        let header: [u8; 48] = take(&mut self.stream).unwrap();
        let len = u32::from_be_bytes([0, header[5], header[6], header[7]]) as usize;
        let mut data = vec![0; len.next_multiple_of(4)];
        self.stream.read_exact(&mut data).unwrap();
        (header, data)
    }
}
