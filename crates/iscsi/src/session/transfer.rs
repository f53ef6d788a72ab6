//! The data and the status of one SCSI command (RFC 7143 11.3, 11.4, 11.7, 11.8).

use std::cmp::Ordering;

use bytes::Bytes;
use hotplate_scsi::{Failure, Lun, Task};

use super::wire::Wire;
use crate::login::Parameters;
use crate::pdu::{FINAL, Field, Header, Pdu, RESERVED_TAG, Violation, ensure, opcode};
use crate::responder::StatSn;

const READ: u8 = 0x40;
const WRITE: u8 = 0x20;
const OVERFLOW: u8 = 0x04;
const UNDERFLOW: u8 = 0x02;
const HAS_STATUS: u8 = 0x01;

/// A sequence of Data-Out PDUs that the initiator has yet to finish.
struct Burst {
    transfer_tag: u32,
    end: usize,
    next_data_sn: u32,
}

pub struct Transfer {
    pub tag: u32,
    pub lun: Lun,
    /// The expected data transfer length, and how much of it is for each direction.
    expected: usize,
    readable: usize,
    writable: usize,
    /// The Data-Out that the CDB asks for.
    needed: usize,
    received: usize,
    burst: Option<Burst>,
    /// A wrong DataSN means that a PDU was lost, which fails the command (RFC 7143 7.9).
    pub data_lost: bool,
    /// Numbers both R2T and Data-In PDUs.
    next_sn: u32,
}

/// Buffers that are kept from one reply to the next, so that a reply allocates nothing.
#[derive(Default)]
pub struct Scratch {
    pub data_in: Vec<Bytes>,
    segment: Vec<Bytes>,
}

impl Transfer {
    /// Makes the task with `begin`, which is told the size of the initiator's Data-Out buffer,
    /// and gives it the immediate data.
    pub fn start(
        command: &Pdu,
        parameters: &Parameters,
        begin: impl FnOnce(usize) -> Task,
    ) -> Result<(Self, Task), Violation> {
        let header = &command.header;
        let expected = header.get(Field::EXPECTED_LENGTH) as usize;
        let writable = if header.has(WRITE) { expected } else { 0 };
        let (received, unsolicited) = (
            command.data.len(),
            writable.min(parameters.first_burst_length),
        );
        ensure(
            header.task_tag() != RESERVED_TAG,
            "a command without a task tag",
        )?;
        ensure(
            received == 0 || parameters.immediate_data,
            "immediate data, which was not negotiated",
        )?;
        ensure(received <= unsolicited, "too much immediate data")?;
        let more_follows = !header.has(FINAL) && !parameters.initial_r2t && received < unsolicited;

        let mut task = begin(writable);
        task.push(command.data);
        let transfer = Self {
            tag: header.task_tag(),
            lun: header.lun(),
            expected,
            readable: if header.has(READ) && !header.has(WRITE) {
                expected
            } else {
                0
            },
            writable,
            needed: task.data_out_len(),
            received,
            burst: more_follows.then_some(Burst {
                transfer_tag: RESERVED_TAG,
                end: unsolicited,
                next_data_sn: 0,
            }),
            data_lost: false,
            next_sn: 0,
        };
        Ok((transfer, task))
    }

    /// While this holds the command may not be answered, even if it has failed.
    pub fn is_in_burst(&self) -> bool {
        self.burst.is_some()
    }

    fn missing(&self) -> usize {
        self.needed.min(self.writable).saturating_sub(self.received)
    }

    pub fn has_all_data(&self) -> bool {
        !self.is_in_burst() && self.missing() == 0
    }

    /// Sends an R2T for the next burst.
    pub fn solicit(&mut self, wire: &mut Wire) {
        let len = self.missing().min(wire.parameters.max_burst_length);
        // With one R2T open for a task, its number is tag enough.
        let transfer_tag = self.next_sn;
        let r2t = Header::new(opcode::R2T, FINAL, self.tag)
            .with_lun(self.lun)
            .with(Field::TRANSFER_TAG, transfer_tag)
            .with(Field::DATA_SN, self.next_sn)
            .with(Field::BUFFER_OFFSET, self.received as u32)
            .with(Field::DESIRED_LENGTH, len as u32);
        wire.send(r2t, &[], StatSn::Show);
        self.next_sn += 1;
        self.burst = Some(Burst {
            transfer_tag,
            end: self.received + len,
            next_data_sn: 0,
        });
    }

    /// Checks that a Data-Out PDU is the very next of the open burst, and counts it.
    pub fn accept(&mut self, pdu: &Pdu) -> Result<(), Violation> {
        let header = &pdu.header;
        let burst = self
            .burst
            .as_mut()
            .filter(|burst| burst.transfer_tag == header.get(Field::TRANSFER_TAG));
        let burst = burst.ok_or(Violation("data that was not asked for"))?;
        self.data_lost |= header.get(Field::DATA_SN) != burst.next_data_sn;
        if self.data_lost {
            self.burst.take_if(|_| header.has(FINAL));
            return Ok(());
        }
        ensure(
            header.get(Field::BUFFER_OFFSET) as usize == self.received,
            "data out of order",
        )?;
        ensure(
            pdu.data.len() <= burst.end - self.received,
            "more data than was asked for",
        )?;
        burst.next_data_sn = burst.next_data_sn.wrapping_add(1);
        self.received += pdu.data.len();
        if header.has(FINAL) {
            let whole = self.received == burst.end || burst.transfer_tag == RESERVED_TAG;
            ensure(whole, "less data than was asked for")?;
            self.burst = None;
        }
        Ok(())
    }

    /// The flag and the count that tell how the command's own length, with `produced` bytes of
    /// Data-In, differs from the expected one (RFC 7143 11.4.5).
    fn residual(&self, produced: usize) -> (u8, u32) {
        let (actual, allowed) = match (produced, self.needed) {
            (0, 0) => (0, self.expected),
            (0, needed) => (needed, self.writable),
            _ => (produced, self.readable),
        };
        let flag = match actual.cmp(&allowed) {
            Ordering::Less => UNDERFLOW,
            Ordering::Equal => 0,
            Ordering::Greater => OVERFLOW,
        };
        (flag, actual.abs_diff(allowed) as u32)
    }

    /// Sends the Data-In in `scratch` and the status. Data that no charge accounts for must be
    /// sent as a `copy`, because that is what fills the reply queue and stops further commands.
    pub fn complete(
        mut self,
        result: Result<(), Failure>,
        scratch: &mut Scratch,
        copy: bool,
        wire: &mut Wire,
    ) {
        let produced: usize = scratch.data_in.iter().map(Bytes::len).sum();
        let (residual_flag, residual) = self.residual(produced);
        let len = produced.min(self.readable);
        if len > 0 && result.is_ok() {
            return self.send_data_in(len, (residual_flag, residual), scratch, copy, wire);
        }
        scratch.data_in.clear();
        // ExpDataSN stays zero, since no Data-In was sent (RFC 7143 11.4.8).
        let response = Header::new(opcode::SCSI_RESPONSE, FINAL | residual_flag, self.tag)
            .with_bytes(3, &[result.err().map_or(0, Failure::status)])
            .with(Field::RESIDUAL_COUNT, residual);
        let mut data = Vec::new();
        if let Err(Failure::CheckCondition(sense)) = result {
            let sense = sense.to_bytes();
            data = [&(sense.len() as u16).to_be_bytes()[..], &sense].concat();
        }
        wire.send(response, &data, StatSn::Advance);
    }

    /// The last PDU carries the GOOD status.
    fn send_data_in(
        &mut self,
        len: usize,
        residual: (u8, u32),
        scratch: &mut Scratch,
        copy: bool,
        wire: &mut Wire,
    ) {
        let Parameters {
            max_burst_length,
            max_send_length,
            ..
        } = *wire.parameters;
        let mut pieces = scratch.data_in.drain(..);
        let mut piece = Bytes::new();
        let mut offset = 0;
        while offset < len {
            let burst_end = len.min((offset + 1).next_multiple_of(max_burst_length));
            let end = burst_end.min(offset + max_send_length);
            let mut missing = end - offset;
            while missing > 0 {
                if piece.is_empty() {
                    piece = pieces.next().expect("`len` is within the data");
                }
                let taken = missing.min(piece.len());
                scratch.segment.push(piece.split_to(taken));
                missing -= taken;
            }
            let (flags, residual, stat_sn) = match end {
                _ if end == len => (FINAL | HAS_STATUS | residual.0, residual.1, StatSn::Advance),
                _ if end == burst_end => (FINAL, 0, StatSn::Omit),
                _ => (0, 0, StatSn::Omit),
            };
            let header = Header::new(opcode::DATA_IN, flags, self.tag)
                .with(Field::TRANSFER_TAG, RESERVED_TAG)
                .with(Field::DATA_SN, self.next_sn)
                .with(Field::BUFFER_OFFSET, offset as u32)
                .with(Field::RESIDUAL_COUNT, residual);
            let segment = scratch.segment.drain(..);
            match copy {
                true => wire.send(header, &segment.as_slice().concat(), stat_sn),
                false => wire
                    .responder
                    .send_shared(header, segment, stat_sn, wire.replies),
            }
            self.next_sn += 1;
            offset = end;
        }
    }
}
