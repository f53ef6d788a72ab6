//! Names for files and block devices that stay the same when their paths do not.
//!
//! These strings are stored on flash, so `likeness` must go on knowing every form that has ever
//! been made here, and `former` must stay exactly what version 1 made.

pub(crate) mod claim;
mod disk;
mod file;

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use disk::Machine;
use rustix::fs::{major, minor};

use self::claim::{Claim, Worth};
use super::sysfs::{Backing, BlockDevice, MAX_LAYERS};

pub(super) struct Identity {
    pub text: String,
    pub is_proof: bool,
    /// As version 1 stored it, if that differs.
    pub former: Option<String>,
}

impl Identity {
    pub fn of_file(file: &File) -> io::Result<Self> {
        let filesystem = file.metadata()?.dev();
        let name = format!("{}:{}", major(filesystem), minor(filesystem));
        Ok(Self::new(&name, Some(file::claim(file)?)))
    }

    /// `opened` is the device itself.
    pub fn of_block_device(device: &BlockDevice, opened: &File) -> Self {
        Self::within(&Machine::this_one(device, opened), device)
    }

    fn within(machine: &Machine, device: &BlockDevice) -> Self {
        Self::new(&device.name(), claim_beneath(machine, device, MAX_LAYERS))
    }

    fn new(kernel_name: &str, claim: Option<Claim>) -> Self {
        let name = format!("name:{kernel_name}");
        let text = match &claim {
            None => name.clone(),
            Some(claim) if claim.worth == Worth::Nothing => format!("{name} {}", claim.text),
            Some(claim) => claim.text.clone(),
        };
        let is_proof = claim.as_ref().is_some_and(|c| c.worth == Worth::Proof);
        let former = claim.and_then(|claim| claim.former).unwrap_or(name);
        Self {
            former: (former != text).then_some(former),
            text,
            is_proof,
        }
    }
}

/// Follows partitions and loop devices down to a disk or a file.
fn claim_beneath(machine: &Machine, device: &BlockDevice, layers: u32) -> Option<Claim> {
    let layers = layers.checked_sub(1)?;
    let (whole, start) = if let Some((disk, start)) = device.partition_of() {
        (claim_beneath(machine, &disk, layers)?, start)
    } else if let Some((path, start)) = device.loop_of() {
        match Backing::at(&path)? {
            Backing::File(file) => (file::claim(&file).ok()?, start),
            Backing::Device(disk) => (claim_beneath(machine, &disk, layers)?, start),
        }
    } else {
        return machine.claim_of(device);
    };
    let from_start = |whole: String| match start {
        0 => whole,
        _ => format!("{whole}+{start}"),
    };
    Some(Claim {
        text: from_start(whole.text),
        former: whole.former.map(from_start),
        worth: whole.worth,
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// The text, whether it is proof, and what version 1 made, of each device in a made-up sysfs.
    fn survey<const N: usize>(
        attributes: &[(&str, &str)],
        devices: [&str; N],
    ) -> [(String, bool, String); N] {
        let sysfs = tempfile::tempdir().unwrap();
        for (attribute, text) in attributes {
            let path = sysfs.path().join(attribute);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let devices = devices.map(|name| BlockDevice::at(&sysfs.path().join(name)));
        let machine = Machine {
            devices: devices.to_vec(),
            dataset_of: Box::new(|disk| (disk.name() == "zd16").then(|| "tank/a".into())),
        };
        devices.map(|device| {
            let identity = Identity::within(&machine, &device);
            let former = identity.former.unwrap_or(identity.text.clone());
            (identity.text, identity.is_proof, former)
        })
    }

    fn proof(text: &str) -> (String, bool, String) {
        (text.into(), true, text.into())
    }

    fn no_proof(name: &str, claim: &str) -> (String, bool, String) {
        (format!("name:{name} {claim}"), false, claim.into())
    }

    fn only_name(name: &str) -> (String, bool, String) {
        (format!("name:{name}"), false, format!("name:{name}"))
    }

    #[test]
    fn disks_and_partitions_are_known_by_their_ids_and_not_their_names() {
        let attributes = [
            ("sda/device/wwid", "t10.ATA     Disk   77\n"),
            ("sda/device/serial", "77\n"),
            ("sda/sda2/partition", "2\n"),
            ("sda/sda2/start", "2048\n"),
            ("dm-0/dm/uuid", "LVM-abc\n"),
            ("vda/serial", "\n"),
            ("sdb/device/vpd_pg80", "\0\x7f\0\x04 S12"),
            ("sdc/device/vpd_pg80", "\0\x7f\0\x02 \0"),
        ];
        assert_eq!(
            survey(
                &attributes,
                ["sda", "sda/sda2", "dm-0", "sdb", "vda", "sdc"]
            ),
            [
                proof("wwid:t10.ATA Disk 77"),
                proof("wwid:t10.ATA Disk 77+1048576"),
                proof("dm:LVM-abc"),
                proof("serial:S12"),
                only_name("vda"),
                only_name("sdc"),
            ]
        );
    }

    #[test]
    fn placeholders_bridges_and_twins_prove_nothing() {
        let zero = "00000000-0000-0000-0000-000000000000";
        let attributes = [
            ("md126/md/uuid", zero),
            ("md126/md126p1/partition", "1"),
            ("md126/md126p1/start", "1"),
            ("dm-0/dm/uuid", "CRYPT-PLAIN-data"),
            ("usb2/2-1/sda/device/wwid", "naa.5002538e40a1b2c3"),
            ("vda/serial", "twin"),
            ("vdb/serial", "twin"),
        ];
        let devices = [
            "md126",
            "md126/md126p1",
            "dm-0",
            "usb2/2-1/sda",
            "vda",
            "vdb",
        ];
        assert_eq!(
            survey(&attributes, devices),
            [
                no_proof("md126", &format!("md:{zero}")),
                no_proof("md126p1", &format!("md:{zero}+512")),
                no_proof("dm-0", "dm:CRYPT-PLAIN-data"),
                no_proof("sda", "wwid:naa.5002538e40a1b2c3"),
                no_proof("vda", "serial:twin"),
                no_proof("vdb", "serial:twin"),
            ]
        );
    }

    #[test]
    fn two_paths_to_one_disk_share_their_identity() {
        let (naa, claim) = ("naa.5002538e40a1b2c3", "wwid:naa.5002538e40a1b2c3");
        let paths = |sizes: [&'static str; 2]| {
            let attributes = [
                ("session1/sda/device/wwid", naa),
                ("session1/sda/size", sizes[0]),
                ("session2/sdb/device/wwid", naa),
                ("session2/sdb/size", sizes[1]),
            ];
            survey(&attributes, ["session1/sda", "session2/sdb"])
        };
        assert_eq!(paths(["8", "8"]), [proof(claim), proof(claim)]);
        let twins = [no_proof("sda", claim), no_proof("sdb", claim)];
        assert_eq!(paths(["8", "16"]), twins);
        let local = [("ata1/sda/device/wwid", naa), ("ata2/sdb/device/wwid", naa)];
        assert_eq!(survey(&local, ["ata1/sda", "ata2/sdb"]), twins);
    }

    #[test]
    fn luks_mappings_and_zvols_are_known_by_what_lasts() {
        let uuid = "8c1f0e6a52d34b7f9a0e4d21c7b3f598";
        let [data, clone] = ["data", "clone"].map(|name| format!("CRYPT-LUKS2-{uuid}-{name}"));
        let attributes = [
            ("dm-0/dm/uuid", &*data),
            ("dm-1/dm/uuid", &*clone),
            ("zd16/zd16p1/partition", "1"),
            ("zd16/zd16p1/start", "1"),
        ];
        let (luks, former) = (format!("dm:CRYPT-LUKS-{uuid}"), format!("dm:{data}"));
        assert_eq!(
            survey(&attributes, ["dm-0", "zd16", "zd16/zd16p1", "zd0"]),
            [
                (luks.clone(), true, former.clone()),
                ("zvol:tank/a".into(), false, "name:zd16".into()),
                ("zvol:tank/a+512".into(), false, "name:zd16p1".into()),
                only_name("zd0"),
            ]
        );
        let [beside_its_clone, _] = survey(&attributes, ["dm-0", "dm-1"]);
        assert_eq!(
            beside_its_clone,
            (format!("name:dm-0 {luks}"), false, former)
        );
    }
}
