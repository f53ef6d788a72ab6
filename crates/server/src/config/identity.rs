//! The keys of a volume that let it pass for a disk that hosts already know.

use anyhow::{Result, ensure};
use hotplate_policy::Key;
use hotplate_scsi::Identity;

use super::section::{items, key};

const MAX_NAA_DESIGNATORS: usize = 4;

#[rustfmt::skip]
pub const KEYS: &[Key] = &[
    key("scsi_vendor", "TEXT", "The vendor that initiators see, up to 8 characters [default: HOTPLATE]"),
    key("scsi_product", "TEXT", "The product, up to 16 characters [default: Cached disk]"),
    key("scsi_revision", "TEXT", "The product's revision, up to 4 characters [default: 0001]"),
    key("scsi_serial", "TEXT", "The serial number, up to 36 characters [default: the volume's id]"),
    key("scsi_id", "TEXT", "The T10 identifier, up to 36 characters [default: from the volume's id]"),
    key("scsi_naa", "HEX,...", "The world wide names, of 16 or 32 digits [default: from the volume's id]"),
];

pub fn set(identity: &mut Identity, key: &str, text: &str) -> Result<()> {
    let (field, longest) = match key {
        "scsi_vendor" => (&mut identity.vendor, Identity::VENDOR_LEN),
        "scsi_product" => (&mut identity.product, Identity::PRODUCT_LEN),
        "scsi_revision" => (&mut identity.revision, Identity::REVISION_LEN),
        "scsi_serial" => (&mut identity.serial, Identity::ID_LEN),
        "scsi_id" => (&mut identity.t10_id, Identity::ID_LEN),
        "scsi_naa" => {
            identity.naa = items(text).map(str::parse).collect::<Result<_, _>>()?;
            ensure!(
                (1..=MAX_NAA_DESIGNATORS).contains(&identity.naa.len()),
                "expected 1 to {MAX_NAA_DESIGNATORS} names"
            );
            return Ok(());
        }
        _ => unreachable!("{key} is not in KEYS"),
    };
    ensure!(
        (1..=longest).contains(&text.len()) && text.bytes().all(|c| matches!(c, b' '..=b'~')),
        "expected 1 to {longest} printable ASCII characters, not `{}`",
        text.escape_debug()
    );
    *field = Some(text.to_owned());
    Ok(())
}

/// The keys and values by which a host would take two disks for two paths to one.
pub fn unique_parts(identity: &Identity) -> impl Iterator<Item = (&'static str, String)> {
    let names = identity.naa.iter().map(|naa| ("scsi_naa", naa.to_string()));
    names.chain(identity.t10_id.clone().map(|id| ("scsi_id", id)))
}
