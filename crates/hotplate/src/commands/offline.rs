//! The flags of the commands that work on flash while no server does.

use hotplate_server::config::{CacheConfig, Source};

use super::Common;
use crate::flags::{given, value_of};

#[derive(clap::Args)]
pub struct FlashArgs {
    /// The flash [default: the configuration's, or else what the state folder remembers]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<CacheConfig>("flash"))]
    pub flash: Option<String>,
    /// Its mirror, or none [default: the configuration's, or else what the state folder remembers]
    #[arg(long, value_name = "DEVICE", value_parser = value_of::<CacheConfig>("flash_mirror"))]
    flash_mirror: Option<String>,
    /// Memory for cached data [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = value_of::<CacheConfig>("dram"))]
    dram: Option<String>,
}

impl FlashArgs {
    pub fn source(&self, common: &Common) -> Source {
        let flags = [
            ("flash", &self.flash),
            ("flash_mirror", &self.flash_mirror),
            ("dram", &self.dram),
        ];
        Source {
            cache: given(flags),
            ..common.source()
        }
    }
}
