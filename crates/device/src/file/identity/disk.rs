//! What a whole disk says of itself, and whether the other disks bear that out.

use std::fs::File;

use super::claim::{Claim, Worth};
use crate::file::sysfs::BlockDevice;
use crate::file::{bystanders, ioctl};
use crate::likeness::{is_placeholder, without_mapping_name};

/// In order of preference. Device mapper, RAID, NVMe, SCSI and SATA, virtio, MMC.
const DISK_IDS: [(&str, &str); 6] = [
    ("dm", "dm/uuid"),
    ("md", "md/uuid"),
    ("wwid", "wwid"),
    ("wwid", "device/wwid"),
    ("serial", "serial"),
    ("serial", "device/serial"),
];

/// What sysfs calls the ports of transports that can lead to one disk twice: Fibre Channel,
/// iSCSI, SAS, and NVMe over fabrics.
const FABRICS: [&str; 4] = ["rport-", "session", "end_device-", "nvme-fabrics"];

type DatasetOf<'a> = dyn Fn(&BlockDevice) -> Option<String> + 'a;

/// What a disk's claim depends on besides its own attributes.
pub(super) struct Machine<'a> {
    pub devices: Vec<BlockDevice>,
    pub dataset_of: Box<DatasetOf<'a>>,
}

impl<'a> Machine<'a> {
    /// Asks through `opened` where it can, since a container may have no other device nodes.
    pub fn this_one(device: &'a BlockDevice, opened: &'a File) -> Self {
        let dataset_of = move |zvol: &BlockDevice| match *zvol == device.whole_disk() {
            true => ioctl::zvol_dataset(opened),
            false => ioctl::zvol_dataset(&File::open(format!("/dev/{}", zvol.name())).ok()?),
        };
        Self {
            devices: BlockDevice::all().collect(),
            dataset_of: Box::new(dataset_of),
        }
    }

    /// `None` if the disk has nothing but its name.
    pub fn claim_of(&self, disk: &BlockDevice) -> Option<Claim> {
        let Some(id) = id_of(disk) else {
            let dataset = disk.is_named("zd").then(|| (self.dataset_of)(disk))??;
            return Some(Claim {
                text: format!("zvol:{dataset}"),
                former: None,
                worth: Worth::UniqueForNow,
            });
        };
        let text = without_mapping_name(&id).into_owned();
        // A USB bridge may give its own id to whatever disk is put into it.
        let is_bridged = disk.is_reached_through("usb");
        let worth = match is_bridged || is_placeholder(&text) || self.has_twin(disk, &text) {
            true => Worth::Nothing,
            false => Worth::Proof,
        };
        Some(Claim {
            text,
            former: Some(id),
            worth,
        })
    }

    fn has_twin(&self, disk: &BlockDevice, claim: &str) -> bool {
        let is_other_disk = |other: &&BlockDevice| *other != disk && other.partition_of().is_none();
        let others = self.devices.iter().filter(is_other_disk).cloned();
        // virtio asks the disk whenever its serial number is read. The others' ids are in memory.
        let (virtio, rest): (Vec<_>, Vec<_>) = others.partition(|other| other.has("serial"));
        let virtio = virtio.into_iter().filter(|_| claim.starts_with("serial:"));
        let claim = claim.to_owned();
        let agrees = move |other: &BlockDevice| {
            id_of(other).is_some_and(|id| without_mapping_name(&id) == claim)
        };
        let mut twins = bystanders::those_that(virtio, agrees.clone());
        twins.extend(rest.into_iter().filter(agrees));
        twins.iter().any(|twin| !are_paths_to_one(disk, twin))
    }
}

fn id_of(disk: &BlockDevice) -> Option<String> {
    let plain = |&(kind, attribute)| Some((kind, disk.text(attribute)?));
    let (kind, id) =
        (DISK_IDS.iter().find_map(plain)).or_else(|| Some(("serial", disk.scsi_serial()?)))?;
    let words: Vec<&str> = id.split_whitespace().collect();
    Some(format!("{kind}:{}", words.join(" ")))
}

/// For two that have the same id.
fn are_paths_to_one(a: &BlockDevice, b: &BlockDevice) -> bool {
    let on_fabric = |disk: &BlockDevice| FABRICS.iter().any(|port| disk.is_reached_through(port));
    on_fabric(a) && on_fabric(b) && a.size() == b.size() && a.scsi_serial() == b.scsi_serial()
}
