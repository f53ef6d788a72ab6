//! The flags of the commands that work on flash while no server does.

use hotplate_server::config::{BETWEEN_DEVICES, CacheConfig, Source};

use super::Common;
use crate::flags::{given, value_of};

#[derive(clap::Args)]
pub struct FlashArgs {
    /// The flash, or any of its devices; repeat it for several [default: the configuration's, or else what the state folder remembers]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<CacheConfig>("flash"))]
    pub flash: Vec<String>,
    /// Its mirror, or none [default: the configuration's, or else what the state folder remembers]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<CacheConfig>("flash_mirror"))]
    flash_mirror: Option<String>,
    /// Memory for cached data [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = value_of::<CacheConfig>("dram"))]
    dram: Option<String>,
}

impl FlashArgs {
    pub fn source(&self, common: &Common) -> Source {
        let flash = (!self.flash.is_empty()).then(|| self.flash.join(BETWEEN_DEVICES));
        let flags = [
            ("flash", &flash),
            ("flash_mirror", &self.flash_mirror),
            ("dram", &self.dram),
        ];
        Source {
            cache: given(flags),
            ..common.source()
        }
    }
}
