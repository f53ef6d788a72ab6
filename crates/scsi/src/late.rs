//! What a late unit answers.
//!
//! A host that is told that a unit does not exist fails its I/O, so this one stays listed.

use bytes::Bytes;
use hotplate_export::reservations::PortPair;

use crate::command::{Cdb, Command, Report};
use crate::path::Paths;
use crate::report::{self, cut};
use crate::{LateUnit, LateUnits, Sense, inquiry, opcodes};

impl LateUnit {
    /// `None` for a command that needs the volume's data, and may as well wait for it.
    pub(crate) fn answer(
        &self,
        cdb: &Cdb,
        ports: &PortPair,
        (paths, late): (&Paths, &LateUnits),
    ) -> Option<Result<Bytes, Sense>> {
        let (report, allocation) = match opcodes::decode_blindly(cdb) {
            Ok(Command::Report { report, allocation }) => (report, allocation),
            Ok(Command::Ready) => return Some(Err(Sense::BECOMING_READY)),
            _ => return None,
        };
        let data = match report {
            Report::Inquiry => inquiry::of_late_unit(cdb, self, ports),
            Report::RequestSense => Ok(report::request_sense(cdb, Sense::BECOMING_READY)),
            Report::Luns => report::luns(cdb, paths, late),
            _ => Err(Sense::BECOMING_READY),
        };
        Some(data.map(|data| cut(data, allocation)))
    }
}
