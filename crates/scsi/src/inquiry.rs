//! INQUIRY: the standard data (SPC-4 6.6) and the vital product data pages (SPC-4 7.8, SBC-3 6.6).

use hotplate_export::DiskInfo;
use hotplate_export::reservations::PortPair;

use crate::command::{Cdb, MAX_TRANSFER_BYTES, MAX_WRITE_SAME_BYTES, valid_field};
use crate::field::{flag, padded_name, put16, put32, put64};
use crate::provisioning::{MAX_UNMAP_BYTES, MAX_UNMAP_DESCRIPTORS};
use crate::sense::require;
use crate::{Identity, LateUnit, Sense};

const EVPD: u8 = 0x01;
const OPTIMAL_TRANSFER_BYTES: u64 = 1 << 20;

const SUPPORTED_VPD_PAGES: u8 = 0x00;
const UNIT_SERIAL_NUMBER: u8 = 0x80;
const DEVICE_IDENTIFICATION: u8 = 0x83;
const EXTENDED_INQUIRY_DATA: u8 = 0x86;
const BLOCK_LIMITS: u8 = 0xB0;
const BLOCK_DEVICE_CHARACTERISTICS: u8 = 0xB1;
const LOGICAL_BLOCK_PROVISIONING: u8 = 0xB2;

/// The protocol identifier of iSCSI (SPC-4 7.6.1), whose form the port names have.
pub const PROTOCOL_ISCSI: u8 = 5;
pub const RELATIVE_TARGET_PORT: u16 = 1;
pub const DESIGNATOR_NAA: u8 = 3;

pub fn inquiry(
    cdb: &Cdb,
    identity: &Identity,
    info: &DiskInfo,
    ports: &PortPair,
) -> Result<Vec<u8>, Sense> {
    answer(cdb, identity, ports, Ok(info.id), Ok(info))
}

/// A host that scans now must find the same disk that it will find later.
pub fn of_late_unit(cdb: &Cdb, unit: &LateUnit, ports: &PortPair) -> Result<Vec<u8>, Sense> {
    let unknown = Sense::BECOMING_READY;
    answer(
        cdb,
        &unit.identity,
        ports,
        unit.id.ok_or(unknown),
        Err(unknown),
    )
}

fn answer(
    cdb: &Cdb,
    identity: &Identity,
    ports: &PortPair,
    id: Result<u128, Sense>,
    info: Result<&DiskInfo, Sense>,
) -> Result<Vec<u8>, Sense> {
    if cdb[1] & EVPD == 0 {
        valid_field(cdb[2] == 0)?;
        return Ok(standard(identity));
    }
    let header = [0; 4];
    let mut page = match cdb[2] {
        SUPPORTED_VPD_PAGES => {
            let pages = [
                SUPPORTED_VPD_PAGES,
                UNIT_SERIAL_NUMBER,
                DEVICE_IDENTIFICATION,
                EXTENDED_INQUIRY_DATA,
                BLOCK_LIMITS,
                BLOCK_DEVICE_CHARACTERISTICS,
                LOGICAL_BLOCK_PROVISIONING,
            ];
            [&header[..], &pages].concat()
        }
        UNIT_SERIAL_NUMBER => [&header[..], &identity.serial_number(id?)].concat(),
        DEVICE_IDENTIFICATION => [&header[..], &designators(identity, id?, ports)].concat(),
        EXTENDED_INQUIRY_DATA => extended(),
        BLOCK_LIMITS => block_limits(info?),
        BLOCK_DEVICE_CHARACTERISTICS => characteristics(),
        LOGICAL_BLOCK_PROVISIONING => provisioning(info?),
        _ => return Err(Sense::INVALID_FIELD_IN_CDB),
    };
    page[1] = cdb[2];
    let len = page.len() as u16 - 4;
    put16(&mut page, 2, len);
    Ok(page)
}

pub fn without_unit(cdb: &Cdb) -> Result<Vec<u8>, Sense> {
    const NO_DEVICE: u8 = 0x7F;
    require(cdb[1] & EVPD == 0, Sense::LOGICAL_UNIT_NOT_SUPPORTED)?;
    let mut data = standard(&Identity::default());
    data[0] = NO_DEVICE;
    Ok(data)
}

fn standard(identity: &Identity) -> Vec<u8> {
    const VERSION_SPC_4: u8 = 6;
    const HISUP: u8 = 0x10;
    const RESPONSE_DATA_FORMAT: u8 = 2;
    const THIRD_PARTY_COPY: u8 = 0x08;
    const CMDQUE: u8 = 0x02;
    /// SAM-5, iSCSI, SPC-4 and SBC-3.
    const VERSION_DESCRIPTORS: [u16; 4] = [0x00A0, 0x0960, 0x0460, 0x04C0];
    let mut data = vec![0; 96];
    data[2] = VERSION_SPC_4;
    data[3] = HISUP | RESPONSE_DATA_FORMAT;
    data[4] = 96 - 5;
    data[5] = THIRD_PARTY_COPY;
    data[7] = CMDQUE;
    data[8..36].copy_from_slice(&identity.model());
    data[58..66].copy_from_slice(&VERSION_DESCRIPTORS.map(u16::to_be_bytes).concat());
    data
}

fn designators(identity: &Identity, id: u128, ports: &PortPair) -> Vec<u8> {
    const BINARY: u8 = 1;
    const ASCII: u8 = 2;
    const UTF_8: u8 = 3;
    const T10_VENDOR_ID: u8 = 1;
    const RELATIVE_PORT: u8 = 4;
    const SCSI_NAME_STRING: u8 = 8;
    /// With the bit that says that the protocol identifier is valid.
    const TARGET_PORT: u8 = 0x90;
    let iscsi = PROTOCOL_ISCSI << 4;
    let relative_port = u32::from(RELATIVE_TARGET_PORT).to_be_bytes();
    let t10 = (ASCII, T10_VENDOR_ID, identity.t10_designator(id));
    let names = identity.naa_designators(id).into_iter();
    let names = names.map(|naa| (BINARY, DESIGNATOR_NAA, naa));
    let of_port = [
        (
            iscsi | BINARY,
            TARGET_PORT | RELATIVE_PORT,
            relative_port.to_vec(),
        ),
        (
            iscsi | UTF_8,
            TARGET_PORT | SCSI_NAME_STRING,
            padded_name(&ports.target),
        ),
    ];
    let encode = |(code_set, kind, value): (u8, u8, Vec<u8>)| {
        [vec![code_set, kind, 0, value.len() as u8], value].concat()
    };
    names.chain([t10]).chain(of_port).flat_map(encode).collect()
}

fn extended() -> Vec<u8> {
    const HEADSUP_ORDSUP_SIMPSUP: u8 = 0x07;
    const V_SUP: u8 = 0x01;
    let mut page = vec![0; 64];
    (page[5], page[6]) = (HEADSUP_ORDSUP_SIMPSUP, V_SUP);
    page
}

fn block_limits(info: &DiskInfo) -> Vec<u8> {
    const MAXIMUM_COMPARE_AND_WRITE_LENGTH: u8 = 255;
    const UGAVALID: u8 = 0x80;
    const WSNZ: u8 = 0x01;
    let sectors = |bytes: u64| (bytes / u64::from(info.sector_size)) as u32;
    let block = sectors(info.block_size.into());
    let mut page = vec![0; 64];
    page[4] = WSNZ;
    page[5] = MAXIMUM_COMPARE_AND_WRITE_LENGTH;
    put16(&mut page, 6, block as u16);
    put32(&mut page, 8, sectors(MAX_TRANSFER_BYTES));
    put32(&mut page, 12, sectors(OPTIMAL_TRANSFER_BYTES));
    put32(&mut page, 20, sectors(MAX_UNMAP_BYTES));
    put32(&mut page, 24, MAX_UNMAP_DESCRIPTORS as u32);
    put32(&mut page, 28, block);
    page[32] = UGAVALID;
    put64(&mut page, 36, sectors(MAX_WRITE_SAME_BYTES).into());
    page
}

fn characteristics() -> Vec<u8> {
    const NON_ROTATING: u16 = 1;
    let mut page = vec![0; 64];
    put16(&mut page, 4, NON_ROTATING);
    page
}

fn provisioning(info: &DiskInfo) -> Vec<u8> {
    const LBPU_LBPWS_LBPWS10: u8 = 0xE0;
    const LBPRZ: u8 = 0x04;
    const THIN_PROVISIONED: u8 = 2;
    let mut page = vec![0; 8];
    page[5] = LBPU_LBPWS_LBPWS10 | flag(info.discard_zeroes, LBPRZ);
    page[6] = THIN_PROVISIONED;
    page
}
