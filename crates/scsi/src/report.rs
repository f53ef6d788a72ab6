//! The commands that only report, and are answered without waiting.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::command::{Cdb, Command, Geometry, Report, valid_field};
use crate::field::put32;
use crate::path::{Path, Paths};
use crate::{Failure, LateUnits, Lun, Sense, block, copy, inquiry, mode, opcodes, reservation};

pub fn answer(report: Report, cdb: &Cdb, path: &Path) -> Result<Vec<u8>, Failure> {
    let info = path.unit.info();
    Ok(match report {
        Report::Inquiry => inquiry::inquiry(cdb, &path.unit.identity, &info, &path.ports)?,
        Report::RequestSense => {
            request_sense(cdb, path.next_attention(&info).unwrap_or(Sense::NONE))
        }
        Report::Luns => unreachable!("answered when it is checked"),
        Report::Capacity10 => block::capacity_10(&info),
        Report::Capacity16 => block::capacity_16(&info),
        Report::DefectData => block::defect_data(cdb),
        Report::ModeSense => {
            let modes = path.unit.modes(&info);
            if mode::shows_write_cache(cdb) {
                path.unit.note_told(&path.author, modes);
            }
            mode::sense(cdb, Geometry::of(&info), modes)?
        }
        Report::Reservations => {
            reservation::report::report(cdb, path.unit.export().reservations())?
        }
        Report::CopyStatus => copy::status(cdb, path)?,
        Report::CopyParameters => copy::operating_parameters(&info),
        Report::OperationCodes => opcodes::report_supported(cdb)?,
        // ABORT TASK, ABORT TASK SET, CLEAR TASK SET, LOGICAL UNIT RESET and TARGET RESET.
        Report::TaskManagementFunctions => vec![0xDA, 0, 0, 0],
    })
}

/// The answer at a LUN that has no logical unit (SAM-5 5.11).
pub fn without_unit(cdb: &Cdb, paths: &Paths, late: &LateUnits) -> Result<Bytes, Sense> {
    let absent = Sense::LOGICAL_UNIT_NOT_SUPPORTED;
    let Ok(Command::Report { report, allocation }) = opcodes::decode_blindly(cdb) else {
        return Err(absent);
    };
    let data = match report {
        Report::Inquiry => inquiry::without_unit(cdb)?,
        Report::RequestSense => request_sense(cdb, absent),
        Report::Luns => luns(cdb, paths, late)?,
        _ => return Err(absent),
    };
    Ok(cut(data, allocation))
}

pub fn request_sense(cdb: &Cdb, sense: Sense) -> Vec<u8> {
    const DESC: u8 = 0x01;
    sense.in_format(cdb[1] & DESC != 0).to_bytes()
}

pub fn cut(mut data: Vec<u8>, allocation: usize) -> Bytes {
    data.truncate(allocation);
    data.into()
}

/// REPORT LUNS (SPC-4 6.33).
pub fn luns(cdb: &Cdb, paths: &Paths, late: &LateUnits) -> Result<Vec<u8>, Sense> {
    const WELL_KNOWN_ONLY: u8 = 1;
    valid_field(cdb[2] <= 2)?;
    let mut data = vec![0; 8];
    if cdb[2] != WELL_KNOWN_ONLY {
        let numbers = BTreeSet::from_iter(paths.keys().chain(late.keys()));
        data.extend(numbers.into_iter().flat_map(|number| Lun::new(*number).0));
        for path in paths.values() {
            path.withdraw(Sense::REPORTED_LUNS_DATA_HAS_CHANGED);
        }
    }
    let len = data.len() as u32 - 8;
    put32(&mut data, 0, len);
    Ok(data)
}
