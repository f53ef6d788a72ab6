//! Logical unit numbers.

/// The highest that flat space addressing can name.
pub const MAX_LUN: u16 = 0x3FFF;

/// A logical unit number as it is sent (SAM-5 4.7).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lun(pub [u8; 8]);

impl Lun {
    const FLAT_SPACE: u16 = 0x4000;

    pub fn new(number: u16) -> Self {
        let method = if number < 256 { 0 } else { Self::FLAT_SPACE };
        Self((u64::from(method | number) << 48).to_be_bytes())
    }

    /// `None` for the addressing methods and levels at which no unit can be.
    pub fn number(self) -> Option<u16> {
        let address = u64::from_be_bytes(self.0);
        let first_level = (address >> 48) as u16;
        (address << 16 == 0 && first_level >> 15 == 0).then_some(first_level & MAX_LUN)
    }
}
