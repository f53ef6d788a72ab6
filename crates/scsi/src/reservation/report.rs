//! PERSISTENT RESERVE IN (SPC-4 6.15).

use hotplate_export::reservations::{Persistent, Registration, Reservations};

use super::codes::code_of;
use crate::Failure;
use crate::command::Cdb;
use crate::field::{flag, padded_name, put16, put32, put64};
use crate::inquiry::{PROTOCOL_ISCSI, RELATIVE_TARGET_PORT};

const READ_KEYS: u8 = 0;
const READ_RESERVATION: u8 = 1;
const REPORT_CAPABILITIES: u8 = 2;

pub fn report(cdb: &Cdb, reservations: &Reservations) -> Result<Vec<u8>, Failure> {
    let persistent = &reservations.persistent()?;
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
    data[13] = code_of(persistent.kind()?);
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
        data[13] = code_of(kind);
    }
    put16(&mut data, 18, RELATIVE_TARGET_PORT);
    put32(&mut data, 20, 4 + name.len() as u32);
    data[24] = PORT_FORMAT | PROTOCOL_ISCSI;
    put16(&mut data, 26, name.len() as u16);
    [data, name].concat()
}
