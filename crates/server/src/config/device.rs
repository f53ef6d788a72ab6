//! The ways to name a device.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use hotplate_device::{DiskArray, Ssd, Timing};
use hotplate_nbd::NbdUrl;
use hotplate_policy::Size;
use hotplate_rbd::RbdUrl;

use super::number::number_within;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceSpec {
    /// A file or a block device.
    Path(PathBuf),
    Nbd(NbdUrl),
    Rbd(RbdUrl),
    /// Lives in memory, and ends with the process.
    Simulated {
        model: Model,
        size: Size,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Memory,
    Ssd,
    Disks(u32),
}

impl Model {
    pub fn timing(self) -> Timing {
        match self {
            Self::Memory => Timing::Instant,
            Self::Ssd => Timing::Ssd(Ssd::default()),
            Self::Disks(spindles) => Timing::Disks(DiskArray::new(spindles)),
        }
    }
}

impl FromStr for Model {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match (text, text.strip_prefix("hdd")) {
            ("memory", _) => Self::Memory,
            ("ssd", _) => Self::Ssd,
            (_, Some("")) => Self::Disks(1),
            (_, Some(spindles)) => Self::Disks(number_within(spindles, 1, 256)?),
            _ => bail!("expected memory, ssd, hdd, or hddN for N spindles"),
        })
    }
}

impl DeviceSpec {
    pub fn is_simulated(&self) -> bool {
        matches!(self, Self::Simulated { .. })
    }
}

impl FromStr for DeviceSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(!text.is_empty(), "expected a device, not an empty text");
        if let Some(rest) = text.strip_prefix("sim:") {
            return simulated(rest)
                .with_context(|| format!("`{text}` is not sim:MODEL:SIZE, such as sim:hdd6:100G"));
        }
        match text.split_once("://") {
            Some(("nbd" | "nbds", _)) => Ok(Self::Nbd(text.parse()?)),
            Some(("rbd", _)) => Ok(Self::Rbd(text.parse()?)),
            Some((scheme, _)) if !scheme.contains('/') => bail!(
                "{scheme}:// devices are not supported; a device is a file, a block device, \
                 nbd://host:port/export, rbd://pool/image or sim:MODEL:SIZE"
            ),
            _ => Ok(Self::Path(text.into())),
        }
    }
}

fn simulated(text: &str) -> Result<DeviceSpec> {
    let (model, size) = text.split_once(':').context("the size is missing")?;
    let (model, size) = (model.parse()?, size.parse()?);
    Ok(DeviceSpec::Simulated { model, size })
}

impl fmt::Display for DeviceSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Nbd(url) => url.fmt(f),
            Self::Rbd(url) => url.fmt(f),
            Self::Simulated { model, size } => match model {
                Model::Memory => write!(f, "sim:memory:{size}"),
                Model::Ssd => write!(f, "sim:ssd:{size}"),
                Model::Disks(spindles) => write!(f, "sim:hdd{spindles}:{size}"),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_prints_as_it_was_written() {
        for text in ["/dev/sdb", "/a/b://c", "nbd://h:1/x", "sim:hdd6:100G"] {
            assert_eq!(text.parse::<DeviceSpec>().unwrap().to_string(), text);
        }
        let (model, size) = (Model::Disks(6), Size(1 << 30));
        let parsed: DeviceSpec = "sim:hdd6:1g".parse().unwrap();
        assert_eq!(parsed, DeviceSpec::Simulated { model, size });
    }

    #[test]
    fn malformed_names_are_not_taken_for_files() {
        for text in ["", "sim:", "sim:ssd", "sim:hdd0:1G", "sim:x:1G", "ftp://a"] {
            assert!(text.parse::<DeviceSpec>().is_err(), "{text}");
        }
    }
}
