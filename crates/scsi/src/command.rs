//! Command descriptor blocks, decoded and checked against the disk's size.

use hotplate_export::{DiskInfo, MAX_REQUEST_BYTES};

use crate::field::{be16, be32, be64};
use crate::sense::{Sense, require};

/// A command descriptor block, padded with zeroes.
pub type Cdb = [u8; 16];

pub const MAX_TRANSFER_BYTES: u64 = MAX_REQUEST_BYTES as u64;
/// What a command works in, beside its data, when it goes through a long range in pieces.
pub const STEP_BYTES: u64 = 1 << 20;
/// Small enough to end within the command timeout on a slow origin.
pub const MAX_WRITE_SAME_BYTES: u64 = 128 << 20;
const MAX_PARAMETER_LIST_BYTES: usize = 64 << 10;

const PROTECT: u8 = 0xE0;
const FUA: u8 = 0x08;

/// A range of the volume, in bytes. Made from logical blocks only by [`Geometry::span`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub offset: u64,
    pub len: u64,
}

impl Span {
    pub fn end(self) -> u64 {
        self.offset + self.len
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.offset.max(other.offset) < self.end().min(other.end())
    }

    pub fn bytes(self) -> std::ops::Range<u64> {
        self.offset..self.end()
    }

    /// The span in pieces that are small enough to hold in memory.
    pub fn steps(self) -> impl DoubleEndedIterator<Item = Self> {
        (0..self.len.div_ceil(STEP_BYTES)).map(move |index| Self {
            offset: self.offset + index * STEP_BYTES,
            len: STEP_BYTES.min(self.len - index * STEP_BYTES),
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// Bytes in a logical block.
    pub sector: u64,
    pub sectors: u64,
}

impl Geometry {
    pub fn of(info: &DiskInfo) -> Self {
        Self {
            sector: info.sector_size.into(),
            sectors: info.size >> info.sector_size.trailing_zeros(),
        }
    }

    pub fn span(self, lba: u64, count: u64) -> Result<Span, Sense> {
        let inside = lba <= self.sectors && count <= self.sectors - lba;
        require(inside, Sense::LBA_OUT_OF_RANGE)?;
        Ok(Span {
            offset: lba * self.sector,
            len: count * self.sector,
        })
    }

    /// As `span`, for the commands in which a count of zero means "up to the last block".
    fn open_span(self, lba: u64, count: u64) -> Result<Span, Sense> {
        match count {
            0 => self.span(lba, self.sectors.saturating_sub(lba).max(1)),
            _ => self.span(lba, count),
        }
    }
}

/// What VERIFY compares the medium with (the BYTCHK field).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compare {
    Nothing,
    EveryBlock,
    OneBlockRepeated,
}

/// Commands that only report, and need no I/O. Their fields are read when they are answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    Inquiry,
    RequestSense,
    Luns,
    Capacity10,
    Capacity16,
    DefectData,
    ModeSense,
    Reservations,
    CopyStatus,
    CopyParameters,
    OperationCodes,
    TaskManagementFunctions,
}

/// Commands whose Data-Out is a parameter list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameters {
    ModeSelect,
    Unmap,
    PersistentReserveOut,
    ExtendedCopy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read(Span),
    Write {
        span: Span,
        fua: bool,
    },
    WriteAndVerify {
        span: Span,
        compare: bool,
    },
    Verify {
        span: Span,
        compare: Compare,
    },
    OrWrite {
        span: Span,
        fua: bool,
    },
    CompareAndWrite {
        span: Span,
        fua: bool,
    },
    WriteSame {
        span: Span,
        unmap: bool,
        data: bool,
    },
    Prefetch(Span),
    Flush,
    LbaStatus {
        span: Span,
        allocation: usize,
    },
    Reserve,
    Release,
    /// Nothing to do beyond the checks that every command goes through.
    Ready,
    Report {
        report: Report,
        allocation: usize,
    },
    Parameters {
        kind: Parameters,
        len: usize,
    },
}

impl Command {
    /// The bytes of Data-Out that the CDB asks for.
    pub fn data_out_len(self, geometry: Geometry) -> usize {
        let len = match self {
            Self::Write { span, .. }
            | Self::WriteAndVerify { span, .. }
            | Self::OrWrite { span, .. } => span.len,
            Self::Verify { span, compare } => match compare {
                Compare::Nothing => 0,
                Compare::EveryBlock => span.len,
                Compare::OneBlockRepeated => span.len.min(geometry.sector),
            },
            Self::CompareAndWrite { span, .. } => 2 * span.len,
            Self::WriteSame { data: true, .. } => geometry.sector,
            Self::Parameters { len, .. } => len as u64,
            _ => 0,
        };
        len as usize
    }
}

pub type Decoded = Result<Command, Sense>;

/// The CDB's length, from the group of its operation code (SPC-4 4.2.5.1).
pub fn cdb_len(opcode: u8) -> usize {
    match opcode >> 5 {
        0 => 6,
        1 | 2 => 10,
        5 => 12,
        _ => 16,
    }
}

pub fn valid_field(valid: bool) -> Result<(), Sense> {
    require(valid, Sense::INVALID_FIELD_IN_CDB)
}

/// The logical block address and the number of blocks, which lie alike in all CDBs of a size.
fn blocks(cdb: &Cdb) -> (u64, u64) {
    match cdb_len(cdb[0]) {
        6 => {
            let count = if cdb[4] == 0 { 256 } else { cdb[4].into() };
            ((be32(cdb, 0) & 0x1F_FFFF).into(), count)
        }
        10 => (be32(cdb, 2).into(), be16(cdb, 7).into()),
        12 => (be32(cdb, 2).into(), be32(cdb, 6).into()),
        _ => (be64(cdb, 2), be32(cdb, 10).into()),
    }
}

/// The flags in byte 1, which the 6-byte commands lack. There is no protection information.
fn flags(cdb: &Cdb) -> Result<u8, Sense> {
    let flags = if cdb_len(cdb[0]) == 6 { 0 } else { cdb[1] };
    valid_field(flags & PROTECT == 0)?;
    Ok(flags)
}

fn transfer(cdb: &Cdb, geometry: Geometry) -> Result<(Span, u8), Sense> {
    let flags = flags(cdb)?;
    let (lba, count) = blocks(cdb);
    let span = geometry.span(lba, count)?;
    valid_field(span.len <= MAX_TRANSFER_BYTES)?;
    Ok((span, flags))
}

pub fn read(cdb: &Cdb, geometry: Geometry) -> Decoded {
    Ok(Command::Read(transfer(cdb, geometry)?.0))
}

pub fn write(cdb: &Cdb, geometry: Geometry) -> Decoded {
    let (span, flags) = transfer(cdb, geometry)?;
    let fua = flags & FUA != 0;
    Ok(Command::Write { span, fua })
}

pub fn or_write(cdb: &Cdb, geometry: Geometry) -> Decoded {
    let (span, flags) = transfer(cdb, geometry)?;
    let fua = flags & FUA != 0;
    Ok(Command::OrWrite { span, fua })
}

fn byte_check(flags: u8) -> Result<Compare, Sense> {
    match flags >> 1 & 3 {
        0 => Ok(Compare::Nothing),
        1 => Ok(Compare::EveryBlock),
        3 => Ok(Compare::OneBlockRepeated),
        _ => Err(Sense::INVALID_FIELD_IN_CDB),
    }
}

pub fn verify(cdb: &Cdb, geometry: Geometry) -> Decoded {
    let (span, flags) = transfer(cdb, geometry)?;
    let compare = byte_check(flags)?;
    Ok(Command::Verify { span, compare })
}

pub fn write_and_verify(cdb: &Cdb, geometry: Geometry) -> Decoded {
    let (span, flags) = transfer(cdb, geometry)?;
    let check = byte_check(flags)?;
    valid_field(check != Compare::OneBlockRepeated)?;
    let compare = check == Compare::EveryBlock;
    Ok(Command::WriteAndVerify { span, compare })
}

pub fn compare_and_write(cdb: &Cdb, geometry: Geometry) -> Decoded {
    let fua = flags(cdb)? & FUA != 0;
    let span = geometry.span(be64(cdb, 2), cdb[13].into())?;
    Ok(Command::CompareAndWrite { span, fua })
}

pub fn write_same(cdb: &Cdb, geometry: Geometry) -> Decoded {
    const UNMAP: u8 = 0x08;
    const NDOB: u8 = 0x01;
    let allowed = if cdb_len(cdb[0]) == 16 {
        UNMAP | NDOB
    } else {
        UNMAP
    };
    valid_field(cdb[1] & !allowed == 0)?;
    let (lba, count) = blocks(cdb);
    let span = geometry.span(lba, count)?;
    // A count of zero would wipe the rest of the disk; the WSNZ bit says that it is refused.
    valid_field((1..=MAX_WRITE_SAME_BYTES).contains(&span.len))?;
    Ok(Command::WriteSame {
        span,
        unmap: cdb[1] & UNMAP != 0,
        data: cdb[1] & NDOB == 0,
    })
}

pub fn prefetch(cdb: &Cdb, geometry: Geometry) -> Decoded {
    let (lba, count) = blocks(cdb);
    Ok(Command::Prefetch(geometry.open_span(lba, count)?))
}

pub fn synchronize_cache(cdb: &Cdb, geometry: Geometry) -> Decoded {
    let (lba, count) = blocks(cdb);
    geometry.span(lba, count)?;
    Ok(Command::Flush)
}

pub fn get_lba_status(cdb: &Cdb, geometry: Geometry) -> Decoded {
    Ok(Command::LbaStatus {
        span: geometry.open_span(be64(cdb, 2), 0)?,
        allocation: be32(cdb, 10) as usize,
    })
}

/// Other initiators may be using the disk, so it never stops; asking it to only flushes.
pub fn start_stop_unit(cdb: &Cdb, _: Geometry) -> Decoded {
    const NO_FLUSH: u8 = 0x04;
    const LOEJ: u8 = 0x02;
    const START: u8 = 0x01;
    const ACTIVE: u8 = 1;
    let stops = match cdb[4] >> 4 {
        0 => {
            valid_field(cdb[4] & LOEJ == 0)?;
            cdb[4] & START == 0
        }
        power_condition => power_condition != ACTIVE,
    };
    let flush = stops && cdb[4] & NO_FLUSH == 0;
    Ok(if flush {
        Command::Flush
    } else {
        Command::Ready
    })
}

/// Third-party and extent reservations are obsolete.
pub fn reserve(cdb: &Cdb, _: Geometry) -> Decoded {
    valid_field(cdb[1] & 0x1F == 0).map(|()| Command::Reserve)
}

pub fn release(cdb: &Cdb, _: Geometry) -> Decoded {
    valid_field(cdb[1] & 0x1F == 0).map(|()| Command::Release)
}

pub fn report(report: Report, allocation: impl Into<u32>) -> Decoded {
    let allocation = allocation.into() as usize;
    Ok(Command::Report { report, allocation })
}

pub fn parameters(kind: Parameters, len: impl Into<u32>) -> Decoded {
    let len = len.into() as usize;
    let fits = len <= MAX_PARAMETER_LIST_BYTES;
    require(fits, Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    Ok(Command::Parameters { kind, len })
}
