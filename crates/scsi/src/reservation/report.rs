//! Reservations as initiators see them (PERSISTENT RESERVE IN, SPC-4 6.15), and administrators.

use serde::{Deserialize, Serialize};

use super::conflict_unless;
use super::persistent::{Persistent, Registration, ReservationKind};
use crate::command::Cdb;
use crate::field::{flag, padded_name, put16, put32, put64};
use crate::inquiry::{PROTOCOL_ISCSI, RELATIVE_TARGET_PORT};
use crate::{Failure, LogicalUnit, shown};

const READ_KEYS: u8 = 0;
const READ_RESERVATION: u8 = 1;
const REPORT_CAPABILITIES: u8 = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReservationStatus {
    /// The initiator port that holds a reservation made by RESERVE.
    pub reserved_by: Option<String>,
    /// The type of the persistent reservation, if there is one.
    pub persistent_type: Option<ReservationKind>,
    pub registrations: Vec<RegistrationStatus>,
    /// Whether the last registration asked them to survive a restart. They do so either way.
    pub aptpl: bool,
    /// The stored reservations could not be read, and keep everyone out until they are cleared.
    pub unreadable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegistrationStatus {
    pub initiator_port: String,
    /// In hexadecimal, as `sg_persist` shows it.
    pub key: String,
    pub holder: bool,
    /// Whether that port has a session now.
    pub connected: bool,
}

impl LogicalUnit {
    /// Never waits for I/O.
    pub fn reservations(&self) -> ReservationStatus {
        let paths = self.paths();
        let state = self.reservations.state.lock();
        let describe = |registration: &Registration| RegistrationStatus {
            initiator_port: shown(&registration.ports.initiator),
            key: format!("{:#x}", registration.key),
            holder: state.persistent.is_holder(&registration.ports),
            connected: paths.iter().any(|path| *path.ports == registration.ports),
        };
        ReservationStatus {
            reserved_by: state.plain.as_ref().map(|ports| shown(&ports.initiator)),
            persistent_type: state.persistent.kind(),
            registrations: state
                .persistent
                .registrations
                .iter()
                .map(describe)
                .collect(),
            aptpl: state.persistent.aptpl,
            unreadable: state.unreadable,
        }
    }
}

pub fn report(cdb: &Cdb, unit: &LogicalUnit) -> Result<Vec<u8>, Failure> {
    let state = unit.reservations.state.lock();
    conflict_unless(state.plain.is_none())?;
    let persistent = &state.persistent;
    let registrations = persistent.registrations.iter();
    let body: Vec<u8> = match cdb[1] & 0x1F {
        READ_KEYS => registrations.flat_map(|r| r.key.to_be_bytes()).collect(),
        READ_RESERVATION => reservation(persistent).map_or(Vec::new(), Vec::from),
        REPORT_CAPABILITIES => return Ok(capabilities(persistent.aptpl)),
        _ => registrations
            .flat_map(|r| full_status(persistent, r))
            .collect(),
    };
    let header = [persistent.generation, body.len() as u32].map(u32::to_be_bytes);
    Ok([header.concat(), body].concat())
}

fn reservation(persistent: &Persistent) -> Option<[u8; 16]> {
    let mut data = [0; 16];
    put64(&mut data, 0, persistent.reservation_key()?);
    data[13] = persistent.kind()? as u8;
    Some(data)
}

fn capabilities(aptpl: bool) -> Vec<u8> {
    const CRH: u8 = 0x10;
    const ATP_C: u8 = 0x04;
    const PTPL_C: u8 = 0x01;
    const TMV: u8 = 0x80;
    /// TEST UNIT READY passes all types, and MODE SENSE and its like the write exclusive ones.
    const ALLOW_COMMANDS: u8 = 0x30;
    const PTPL_A: u8 = 0x01;
    const ALL_SIX_TYPES: [u8; 2] = [0xEA, 0x01];
    let capable = CRH | ATP_C | PTPL_C;
    let active = TMV | ALLOW_COMMANDS | flag(aptpl, PTPL_A);
    [[0, 8], [capable, active], ALL_SIX_TYPES, [0, 0]].concat()
}

fn full_status(persistent: &Persistent, registration: &Registration) -> Vec<u8> {
    const ALL_TG_PT: u8 = 0x02;
    const R_HOLDER: u8 = 0x01;
    /// The TransportID names an initiator port, not a device (SPC-4 7.6.4.6).
    const PORT_FORMAT: u8 = 0x40;
    let name = padded_name(&registration.ports.initiator);
    let mut data = vec![0; 28];
    put64(&mut data, 0, registration.key);
    data[12] = flag(registration.all_target_ports, ALL_TG_PT);
    if let Some(kind) = persistent
        .kind()
        .filter(|_| persistent.is_holder(&registration.ports))
    {
        data[12] |= R_HOLDER;
        data[13] = kind as u8;
    }
    put16(&mut data, 18, RELATIVE_TARGET_PORT);
    put32(&mut data, 20, 4 + name.len() as u32);
    data[24] = PORT_FORMAT | PROTOCOL_ISCSI;
    put16(&mut data, 26, name.len() as u16);
    [data, name].concat()
}
