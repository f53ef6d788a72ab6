//! What a disk claims to be, and which claims prove nothing.

use std::borrow::Cow;

use super::Likeness;

/// What firmware says in place of a serial number, in lower case and without punctuation.
const PLACEHOLDERS: [&str; 9] = [
    "deadbeef",
    "default",
    "defaultstring",
    "na",
    "none",
    "notspecified",
    "serial",
    "tobefilledbyoem",
    "unknown",
];

/// Starts of ids that tell where the disk is plugged in: QEMU's and tgt's defaults.
const POSITIONS: [&str; 5] = [
    "qm000",
    "drivescsi",
    "drivevirtio",
    "beaf",
    "0000000000000000e00000000",
];

/// Whether a claim such as `md:00000000-…` is one that any number of disks may make.
pub(crate) fn is_placeholder(claim: &str) -> bool {
    match claim.split_once(':') {
        Some(("dm", uuid)) => is_placeholder_mapping(split_partitions(uuid).1),
        Some(("wwid", wwid)) => is_placeholder_wwid(wwid),
        // A dataset can be destroyed, and another made under its name.
        Some(("zvol", _)) | None => true,
        Some((_, value)) => is_filler(value),
    }
}

/// cryptsetup's UUID is `CRYPT-LUKS2-UUID-NAME`. The header's UUID outlasts both a new name and
/// a conversion between LUKS1 and LUKS2.
pub(crate) fn without_mapping_name(claim: &str) -> Cow<'_, str> {
    let luks = claim.strip_prefix("dm:").and_then(|uuid| {
        let (partitions, mapping) = split_partitions(uuid);
        Some(format!("dm:{partitions}CRYPT-LUKS-{}", luks_uuid(mapping)?))
    });
    luks.map_or(claim.into(), Cow::Owned)
}

/// `is_proof` says whether both claims prove something.
pub(super) fn compare(present: &str, stored: &str, is_proof: bool) -> Likeness {
    let both = |test: fn(&str) -> bool| test(present) && test(stored);
    // A kernel that learns to distrust a model's namespace ids makes one from its serial number.
    let is_made_up = |claim: &str| claim.starts_with("wwid:nvme.");
    let may_be_distrusted = is_made_up(present) != is_made_up(stored)
        && both(|claim| {
            let forms = ["wwid:nvme.", "wwid:eui.", "wwid:uuid."];
            forms.iter().any(|form| claim.starts_with(form))
        });
    if !present.is_empty() && without_mapping_name(present) == without_mapping_name(stored) {
        Likeness::Same
    } else if (is_proof && !may_be_distrusted) || both(|claim| claim.starts_with("zvol:")) {
        Likeness::Other
    } else {
        Likeness::Unknown
    }
}

/// kpartx puts `part1-` before the UUID of the whole device.
fn split_partitions(uuid: &str) -> (&str, &str) {
    let mut whole = uuid;
    while let Some((number, rest)) = whole.strip_prefix("part").and_then(|r| r.split_once('-'))
        && number.parse::<u32>().is_ok()
    {
        whole = rest;
    }
    uuid.split_at(uuid.len() - whole.len())
}

fn luks_uuid(mapping: &str) -> Option<&str> {
    let mut fields = mapping.strip_prefix("CRYPT-")?.split('-');
    let (format, uuid) = (fields.next()?, fields.next()?);
    let is_uuid = uuid.len() == 32 && uuid.bytes().all(|byte| byte.is_ascii_hexdigit());
    (matches!(format, "LUKS" | "LUKS1" | "LUKS2") && is_uuid).then_some(uuid)
}

fn is_placeholder_mapping(uuid: &str) -> bool {
    if let Some(uuid) = luks_uuid(uuid) {
        return is_filler(uuid);
    }
    if let Some(naa) = uuid.strip_prefix("mpath-3") {
        return is_placeholder_naa(naa);
    }
    // These are made of the mapping's name, or of a device number.
    let made_up = ["CRYPT-", "DMRAID-", "devnode_"];
    made_up.iter().any(|start| uuid.starts_with(start)) || is_filler(uuid)
}

fn is_placeholder_wwid(wwid: &str) -> bool {
    match wwid.split_once('.') {
        Some(("naa", naa)) => is_placeholder_naa(naa),
        // The vendor, the serial number in hexadecimal, the model and the namespace.
        Some(("nvme", fields)) => is_filler(&from_hex(fields.split('-').nth(1).unwrap_or(""))),
        // The vendor, as a rule the model, and last the serial number.
        Some(("t10", words)) => {
            let words = words.replace("\\0", " ");
            words.starts_with("IET ") || is_filler(words.split_whitespace().last().unwrap_or(""))
        }
        Some((_, value)) => is_filler(value),
        None => is_filler(wwid),
    }
}

/// The first digit is the format.
fn is_placeholder_naa(naa: &str) -> bool {
    is_filler(naa.get(1..).unwrap_or(""))
}

fn from_hex(digits: &str) -> String {
    let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
    let bytes = (0..digits.len()).step_by(2).map_while(byte);
    bytes.map(char::from).collect()
}

fn is_filler(value: &str) -> bool {
    let mut value = value.trim_start_matches("0x").to_ascii_lowercase();
    value.retain(|letter| letter.is_ascii_alphanumeric());
    let not_zero = value.bytes().filter(|&digit| digit != b'0').count();
    let is_monotone = value.as_bytes().windows(2).all(|pair| pair[0] == pair[1]);
    not_zero == 0
        || (value.len() >= 4 && is_monotone)
        || (value.len() >= 8 && not_zero <= 2)
        || value.contains("123456789")
        || PLACEHOLDERS.contains(&value.as_str())
        || POSITIONS
            .iter()
            .any(|start| value.starts_with(start) && value.len() != 32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_told_from_real_ids() {
        for claim in [
            "md:00000000-0000-0000-0000-000000000000",
            "serial:0",
            "serial:0x00000000",
            "serial:FFFFFFFFFFFF",
            "serial:0123456789ABCDEF",
            "serial:To Be Filled By O.E.M.",
            "wwid:naa.5000000000000001",
            "wwid:naa.60000000000000000e00000000010001",
            "wwid:eui.0100000000000000",
            "wwid:t10.ATA QEMU HARDDISK QM00001",
            "wwid:t10.JMicron Generic 0000000000000000\\0\\0",
            "wwid:nvme.1e4b-30303030-535344-00000001",
            "wwid:nvme.1e4b--535344-00000001",
            "dm:CRYPT-PLAIN-data",
            "dm:CRYPT-PLAIN-8c1f0e6a52d34b7f9a0e4d21c7b3f598-data",
            "dm:part1-CRYPT-TCRYPT-data",
            "dm:CRYPT-LUKS1-00000000000000000000000000000000-data",
            "dm:DMRAID-isw_Volume0",
            "dm:part2-devnode_7:0_Wh5pYvM",
            "dm:mpath-35000000000000001",
        ] {
            assert!(is_placeholder(claim), "{claim}");
        }
        for claim in [
            "md:beaf0e6a-52d3-4b7f-9a0e-4d21c7b3f598",
            "serial:a",
            "serial:S3Z9NB0K",
            "wwid:naa.5000c500a1b2c3d4",
            "wwid:eui.00000000000000000026b7282b2ba6c5",
            "wwid:t10.ATA Disk 77",
            "wwid:nvme.1e4b-53335a39-535344-00000001",
            "dm:LVM-abc",
            "dm:part1-CRYPT-LUKS2-8c1f0e6a52d34b7f9a0e4d21c7b3f598-data",
            "dm:mpath-35000c500a1b2c3d4",
        ] {
            assert!(!is_placeholder(claim), "{claim}");
        }
    }
}
