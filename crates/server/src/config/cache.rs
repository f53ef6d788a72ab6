//! The `[cache]` table.

use anyhow::{Result, ensure};
use hotplate_flash::OnMirrorLoss;
use hotplate_policy::{Key, Rate, Size, Switch};

use super::DeviceSpec;
use super::section::{BETWEEN_DEVICES, Section, choose, key};
use crate::trust::TakeOver;

#[derive(Clone, Debug, PartialEq)]
pub struct CacheConfig {
    /// `None` caches in DRAM alone.
    pub flash: Option<DeviceSpec>,
    /// The devices that were named after the first.
    pub more_flash: Vec<DeviceSpec>,
    pub flash_size: Option<Size>,
    pub flash_mirror: Option<DeviceSpec>,
    pub flash_mirror_size: Option<Size>,
    pub on_mirror_loss: OnMirrorLoss,
    pub dram: Size,
    pub block_size: Option<u32>,
    /// `None` suits the size of the flash.
    pub scrub_rate: Option<Rate>,
    /// These are for one run, and have no keys.
    pub accept_damage: bool,
    pub rescue: bool,
    pub take_over: TakeOver,
}

impl Default for CacheConfig {
    fn default() -> Self {
        Self {
            flash: None,
            more_flash: Vec::new(),
            flash_size: None,
            flash_mirror: None,
            flash_mirror_size: None,
            on_mirror_loss: OnMirrorLoss::default(),
            dram: Size(256 << 20),
            block_size: None,
            scrub_rate: None,
            accept_damage: false,
            rescue: false,
            take_over: TakeOver::default(),
        }
    }
}

impl CacheConfig {
    /// The size at which a missing mirror file is made.
    pub fn mirror_size(&self) -> Option<Size> {
        let all = |size: Size| Size(size.0.saturating_mul(1 + self.more_flash.len() as u64));
        self.flash_mirror_size.or(self.flash_size.map(all))
    }

    pub fn flashes(&self) -> Vec<DeviceSpec> {
        self.flash.iter().chain(&self.more_flash).cloned().collect()
    }
}

const ON_MIRROR_LOSS: [(&str, OnMirrorLoss); 2] = [
    ("write-through", OnMirrorLoss::WriteThrough),
    ("unmirrored", OnMirrorLoss::Unmirrored),
];

#[rustfmt::skip]
const KEYS: &[Key] = &[
    key("flash", "DEVICE", "The cache device, or none for DRAM alone; repeat it for several"),
    key("flash_size", "SIZE", "Create a flash file at this size if it is missing"),
    key("flash_mirror", "DEVICE", "Keep a second copy of the dirty data here, or on a standby: nbds://... [default: none]"),
    key("flash_mirror_size", "SIZE", "Create the mirror file at this size if it is missing [default: --flash-size for each flash]"),
    key("on_mirror_loss", "MODE", "While the mirror is lost: write-through, or unmirrored [default: write-through]"),
    key("dram", "SIZE", "Memory for cached data [default: 256M]"),
    key("block_size", "SIZE", "4K to 64K, fixed when the flash is formatted [default: 4K]"),
    key("scrub_rate", "MB/S", "How fast flash is read to find damage early, in MB/s, or off [default: once a week, and at least 1]"),
];

impl Section for CacheConfig {
    fn keys() -> Vec<Key> {
        KEYS.to_vec()
    }

    fn set(&mut self, key: &str, text: &str) -> Result<()> {
        match key {
            "flash" if text == "none" => (self.flash, self.more_flash) = (None, Vec::new()),
            "flash" => {
                let names = Vec::from_iter(text.split(BETWEEN_DEVICES));
                ensure!(
                    !names.contains(&"none"),
                    "`none` cannot stand beside other devices"
                );
                let specs: Vec<DeviceSpec> = names
                    .iter()
                    .map(|name| name.parse())
                    .collect::<Result<_>>()?;
                (self.flash, self.more_flash) = (specs.first().cloned(), specs[1..].to_vec());
            }
            "flash_size" => self.flash_size = Some(text.parse()?),
            "flash_mirror" if text == "none" => self.flash_mirror = None,
            "flash_mirror" => self.flash_mirror = Some(text.parse()?),
            "flash_mirror_size" => self.flash_mirror_size = Some(text.parse()?),
            "on_mirror_loss" => self.on_mirror_loss = choose(text, &ON_MIRROR_LOSS)?,
            "dram" => self.dram = text.parse()?,
            "scrub_rate" if matches!(text.parse(), Ok(Switch(false))) => {
                self.scrub_rate = Some(Rate(0))
            }
            "scrub_rate" => self.scrub_rate = Some(text.parse()?),
            "block_size" => {
                let Size(bytes) = text.parse()?;
                ensure!(
                    bytes.is_power_of_two() && (4 << 10..=64 << 10).contains(&bytes),
                    "expected 4K, 8K, 16K, 32K or 64K, not `{text}`"
                );
                self.block_size = Some(bytes as u32);
            }
            _ => unreachable!("{key} is not in KEYS"),
        }
        Ok(())
    }
}
