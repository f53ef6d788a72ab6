//! What a `direct-store` takes over from the SCSI disk behind it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use hotplate_server::config::Settings;
use rustix::fs::{major, minor};

use super::lines::Place;

/// By tgt's names.
pub fn inherited(place: &Place, device: &Path, notes: &mut Vec<String>) -> Settings {
    let found = device.metadata().ok().and_then(|metadata| {
        let (major, minor) = (major(metadata.rdev()), minor(metadata.rdev()));
        from_sysfs(format!("/sys/dev/block/{major}:{minor}").as_ref())
    });
    let (settings, doubt) = without_sector_size(found);
    notes.extend(doubt.map(|doubt| {
        let device = device.display();
        format!("{place}: `direct-store` {device} {doubt}; compare that with `tgt-admin --show`")
    }));
    settings
}

/// tgt-admin means to pass the sector size on, but cannot read it from sg3-utils 1.46, and then
/// serves 512 bytes. A host whose disk changed its sector size would misread all of it.
fn without_sector_size(found: Option<Settings>) -> (Settings, Option<String>) {
    let Some(mut settings) = found else {
        let doubt = "is no SCSI disk here, so it gets the identity of a backing-store";
        return (Settings::new(), Some(doubt.into()));
    };
    let size = settings.remove("block-size").filter(|size| size != "512");
    let doubt = size.map(|size| format!("has sectors of {size} bytes, but by default gets 512"));
    (settings, doubt)
}

fn from_sysfs(device: &Path) -> Option<Settings> {
    let is_partition = device.join("partition").exists();
    let disk = device.join(if is_partition { ".." } else { "." });
    let mut found = Settings::new();
    for (name, attribute) in [
        ("vendor_id", "device/vendor"),
        ("product_id", "device/model"),
        ("product_rev", "device/rev"),
        ("block-size", "queue/logical_block_size"),
    ] {
        let text = fs::read_to_string(disk.join(attribute)).ok()?;
        found.insert(name.into(), text.trim().into());
    }
    let serial = hotplate_device::unit_serial_in(&disk).unwrap_or_default();
    // tgt keeps trailing spaces.
    let serial = serial.trim_start().trim_end_matches('\0');
    found.insert("scsi_sn".into(), serial.into());
    found.retain(|_, text| !text.is_empty());
    Some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_and_its_partitions_pass_on_what_the_kernel_read_from_it() {
        let sysfs = tempfile::tempdir().unwrap();
        for (attribute, text) in [
            ("sda/device/vendor", "ATA     \n"),
            ("sda/device/model", "Big Disk 4000   \n"),
            ("sda/device/rev", "0A82\n"),
            ("sda/device/vpd_pg80", "\0\x7f\0\x08   WX123"),
            ("sda/queue/logical_block_size", "4096\n"),
            ("sda/sda1/partition", "1\n"),
            ("vda/queue/logical_block_size", "512\n"),
        ] {
            let path = sysfs.path().join(attribute);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let of = |name| from_sysfs(&sysfs.path().join(name));
        let values: Vec<_> = of("sda").unwrap().into_values().collect();
        assert_eq!(values, ["4096", "Big Disk 4000", "0A82", "WX123", "ATA"]);
        assert_eq!(of("sda/sda1"), of("sda"));
        assert_eq!(of("vda"), None);

        let (passed_on, doubt) = without_sector_size(of("sda"));
        assert!(passed_on.contains_key("scsi_sn") && !passed_on.contains_key("block-size"));
        assert!(doubt.unwrap().contains("4096"));
    }
}
