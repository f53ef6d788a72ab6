//! What a stored identity shows about a device.
//!
//! An identity is what the device claims to be, such as `wwid:naa.5002538e40a1b2c3`, and then
//! `+START` for each partition or loop device on the way. Where the claim proves nothing,
//! `name:KERNEL_NAME` stands before it. Version 1 stored every claim bare.

mod degree;
mod disk;
mod file;

pub(crate) use disk::{is_placeholder, without_mapping_name};
pub(crate) use file::{FileClaim, PASSING_INODES};

pub use self::degree::Likeness;
use crate::DeviceInfo;

impl DeviceInfo {
    /// `stored` is an identity of any release, from any boot.
    pub fn likeness(&self, stored: &str) -> Likeness {
        let agrees = stored == self.identity || self.former_identity.as_deref() == Some(stored);
        let (present, stored) = (Parts::of(&self.identity), Parts::of(stored));
        let is_proof = self.identity_is_proof && stored.is_proof();
        let likeness = match agrees {
            true => Likeness::Same,
            false => compare(&present, &stored, is_proof),
        };
        match is_proof {
            true => likeness,
            false => likeness.min(Likeness::Alike),
        }
    }
}

struct Parts<'a> {
    kernel_name: Option<&'a str>,
    /// Empty if there is only a kernel name.
    claim: &'a str,
    /// Such as `+1048576`.
    starts: &'a str,
}

#[derive(PartialEq, Eq)]
enum Kind<'a> {
    File,
    Disk,
    /// A loop device whose file was out of reach, which may lie on either.
    Loop,
    /// By its scheme, such as `nbd`.
    Remote(&'a str),
}

impl<'a> Parts<'a> {
    fn of(identity: &'a str) -> Self {
        let (kernel_name, rest) = match identity.strip_prefix("name:") {
            Some(named) => {
                let (name, rest) = named.split_once(' ').unwrap_or((named, ""));
                (Some(name), rest)
            }
            None => (None, identity),
        };
        let mut claim = rest;
        while let Some((whole, start)) = claim.rsplit_once('+')
            && start.parse::<u64>().is_ok()
        {
            claim = whole;
        }
        Self {
            kernel_name,
            claim,
            starts: &rest[claim.len()..],
        }
    }

    fn kind(&self) -> Kind<'a> {
        let scheme = self.claim.split_once(':').map_or("", |(scheme, _)| scheme);
        match (scheme, self.kernel_name) {
            ("file", _) => Kind::File,
            ("", Some(name)) if name.starts_with("loop") => Kind::Loop,
            ("dm" | "md" | "wwid" | "serial" | "zvol", _) | (_, Some(_)) => Kind::Disk,
            _ => Kind::Remote(scheme),
        }
    }

    /// As far as the text shows.
    fn is_proof(&self) -> bool {
        self.kernel_name.is_none()
            && match self.kind() {
                Kind::File => FileClaim::parse(self.claim).is_some_and(|file| file.is_proof()),
                Kind::Disk => !is_placeholder(self.claim),
                Kind::Loop | Kind::Remote(_) => !self.claim.is_empty(),
            }
    }
}

/// For identities whose texts differ.
fn compare(present: &Parts, stored: &Parts, is_proof: bool) -> Likeness {
    let starts_agree = present.starts == stored.starts;
    let likeness = match (present.kind(), stored.kind()) {
        (Kind::File, Kind::File) if starts_agree => file::compare(present.claim, stored.claim),
        (Kind::Disk, Kind::Disk) => match disk::compare(present.claim, stored.claim, is_proof) {
            _ if is_proof && !starts_agree => Likeness::Other,
            Likeness::Same if !starts_agree => Likeness::Unknown,
            likeness => likeness,
        },
        (Kind::Remote(a), Kind::Remote(b)) if a == b && !is_proof => Likeness::Unknown,
        (Kind::Loop, Kind::File | Kind::Disk | Kind::Loop)
        | (Kind::File | Kind::Disk, Kind::Loop) => Likeness::Unknown,
        _ => Likeness::Other,
    };
    // Two that make the same empty claim under different names may as well be two devices.
    match present.kernel_name.and(stored.kernel_name) {
        Some(_) => likeness.min(Likeness::Unknown),
        None => likeness,
    }
}

#[cfg(test)]
mod tests {
    use super::Likeness::*;
    use super::*;
    use crate::{Device, Media, Simulation, Timing};

    fn device(identity: &str) -> DeviceInfo {
        let disk = Media::new("disk", 0).open(Simulation::new(1).runtime(), Timing::Instant);
        DeviceInfo {
            identity: identity.into(),
            identity_is_proof: Parts::of(identity).is_proof(),
            ..disk.info()
        }
    }

    fn check(table: &[(&str, &str, Likeness)]) {
        for &(present, stored, expected) in table {
            let likeness = device(present).likeness(stored);
            assert_eq!(likeness, expected, "{present} against {stored}");
        }
    }

    #[test]
    fn disks_are_told_apart_only_by_what_proves_something() {
        let (a, b) = ("wwid:naa.5002538e40a1b2c3", "wwid:naa.5002538e40a1b2c4");
        let (shared, moved) = (&format!("name:sda {a}"), &format!("name:sdb {a}"));
        check(&[
            (a, a, Same),
            (a, b, Other),
            (a, "serial:S3Z9NB0K", Other),
            (&format!("{a}+512"), a, Other),
            (&format!("{a}+512"), &format!("{a}+1024"), Other),
            (shared, shared, Alike),
            (shared, a, Alike),
            (a, shared, Alike),
            (shared, moved, Unknown),
            (shared, b, Unknown),
            (&format!("{shared}+512"), a, Unknown),
            (a, "name:sda", Unknown),
            (a, "wwid:naa.5000000000000001", Unknown),
            ("name:zd0", "name:zd16", Unknown),
            ("name:zd0", "name:zd0", Alike),
            ("zvol:tank/a", "zvol:tank/a", Alike),
            ("zvol:tank/a", "zvol:tank/b", Other),
            ("zvol:tank/a", "name:zd16", Unknown),
            (
                "wwid:nvme.1e4b-4142-43-00000001",
                "wwid:eui.6479a7",
                Unknown,
            ),
        ]);
    }

    #[test]
    fn the_name_of_a_luks_mapping_does_not_count() {
        let uuid = "8c1f0e6a52d34b7f9a0e4d21c7b3f598";
        let present = &format!("dm:CRYPT-LUKS-{uuid}");
        let stored = &format!("dm:CRYPT-LUKS2-{uuid}-old-name");
        check(&[
            (present, stored, Same),
            (present, &stored.replace("LUKS2", "LUKS1"), Same),
            (present, &stored.replace("8c1f", "8c1e"), Other),
            (present, &format!("{stored}+512"), Other),
            (&format!("{present}+512"), &format!("{stored}+512"), Same),
            (&format!("name:dm-1 {present}"), stored, Alike),
            (present, "dm:CRYPT-PLAIN-old-name", Unknown),
        ]);
    }

    #[test]
    fn files_are_told_apart_by_what_their_filesystems_keep() {
        let btrfs = "file:btrfs.ab.256:257:9.5";
        check(&[
            ("file:ab:12:9.5", "file:ab:12:9.5", Same),
            ("file:ab:12:9.5", "file:ac:12:9.5", Other),
            ("file:ab:12:9.5", "file:ab:13:9.5", Other),
            ("file:ab:12:9.5", "file:ab:12:9.6", Other),
            ("file:ab:12:9.5", "file:ab:12:9.5+512", Other),
            (btrfs, "file:77aa:257:9.5", Alike),
            (btrfs, "file:77aa:258:9.5", Other),
            (btrfs, "file:btrfs.ab.300:257:9.5", Other),
            (btrfs, "file:btrfs.cd.256:257:9.5", Unknown),
            ("file:0:12:9.5", "file:uuid.ab:12:9.5", Alike),
            ("file:0:12:9.5", "file:0:12:", Alike),
            ("name:0:40 file:0:12:", "file:0:12:", Alike),
            ("name:0:40 file:0:12:", "name:0:41 file:0:12:", Unknown),
            ("name:0:40 file:0:12:", "name:0:40 file:0:13:", Other),
            ("name:0:40 file:?:2:", "name:0:40 file:?:3:", Unknown),
            ("name:0:40 file:?:2:", "file:0:3:", Unknown),
            ("name:0:40 file:?:2:", "file:ab:2:9.5", Other),
        ]);
    }

    #[test]
    fn another_kind_of_device_is_another_device() {
        let kinds = ["name:0:40 file:?:2:", "name:sda", "nbd:a:1/", "rbd:a/1/2"];
        for (present, stored) in kinds.iter().flat_map(|a| kinds.map(|b| (a, b))) {
            let is_other = device(present).likeness(stored) == Other;
            assert_eq!(is_other, *present != stored, "{present} against {stored}");
        }
        check(&[
            ("file:ab:12:9.5", "name:loop0", Unknown),
            ("name:loop0", "file:ab:12:9.5", Unknown),
            ("name:loop0", "nbd:a:1/", Other),
            ("nbd:a:1/", "nbd:a:1/+1", Other),
        ]);
    }

    #[test]
    fn no_damaged_identity_is_taken_for_the_same() {
        for identity in [
            "file:btrfs.ab.256:257:9.5+512",
            "dm:part1-CRYPT-LUKS-8c1f0e6a52d34b7f9a0e4d21c7b3f598",
            "wwid:nvme.1e4b-4142-43-00000001",
        ] {
            let present = device(identity);
            for cut in 0..identity.len() {
                let (head, tail) = identity.split_at(cut);
                for stored in [head.to_owned(), format!("{head}é{tail}")] {
                    assert_ne!(present.likeness(&stored), Same, "{stored}");
                }
            }
        }
    }
}
