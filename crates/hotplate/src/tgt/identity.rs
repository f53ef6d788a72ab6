//! The identity that tgt gives a disk, as the keys of a volume.

use hotplate_scsi::{Identity, Naa};
use hotplate_server::config::Settings;

/// tgt's name, ours, and the length at which tgt cuts the text.
pub const TEXTS: [(&str, &str, usize); 5] = [
    ("vendor_id", "scsi_vendor", Identity::VENDOR_LEN),
    ("product_id", "scsi_product", Identity::PRODUCT_LEN),
    ("product_rev", "scsi_revision", Identity::REVISION_LEN),
    ("scsi_sn", "scsi_serial", Identity::ID_LEN),
    ("scsi_id", "scsi_id", Identity::ID_LEN),
];

/// `given` is by tgt's names.
pub fn keys(target_id: u32, lun: u16, given: &Settings) -> Settings {
    let defaults = [
        "IET".to_owned(),
        "VIRTUAL-DISK".to_owned(),
        "0001".to_owned(),
        format!("beaf{target_id}{lun}"),
        format!("IET     {target_id:04x}{lun:04x}"),
    ];
    let mut keys = Settings::new();
    for ((theirs, ours, longest), default) in TEXTS.into_iter().zip(&defaults) {
        let text = given.get(theirs).unwrap_or(default);
        keys.insert(ours.into(), text.chars().take(longest).collect());
    }
    let local = Naa::Short(3 << 60 | u64::from(target_id) << 32 | u64::from(lun));
    let extended = extended_naa(&keys["scsi_id"]);
    keys.insert("scsi_naa".into(), format!("{local},{extended}"));
    keys
}

/// The id's last characters, read as hexadecimal digits with zero for any that is none. This is
/// the one that Linux, multipath and ESXi go by.
fn extended_naa(scsi_id: &str) -> Naa {
    let digits = scsi_id.chars().map(|c| c.to_digit(16).unwrap_or(0));
    let number = digits.fold(0, |number, digit| number << 4 | u128::from(digit));
    Naa::Extended(6 << 124 | number & u128::MAX >> 4)
}
