//! An import as a configuration file.

use hotplate_server::config::{CacheConfig, ServerConfig, TargetConfig, VolumeConfig, to_toml};

use super::Import;

const PREAMBLE: &str = "\
# From `hotplate import-tgt`. The scsi_ keys are the identities that tgt gives these disks when it
# starts; hosts know the disks by them. `tgt-admin --show` has those of the running tgt.";
const NO_FLASH: &str = "# Name an SSD here. Until then the disks are cached in DRAM alone.\n";

impl Import {
    pub fn to_toml(&self) -> String {
        let tables = &self.tables;
        let mut parts = vec![PREAMBLE.to_owned()];
        if !self.notes.is_empty() {
            let comment = |note: &String| format!("\n# - {}", note.replace(char::is_control, " "));
            let notes = String::from_iter(self.notes.iter().map(comment));
            parts.push(format!("# To look into:{notes}"));
        }
        parts.push(to_toml::<ServerConfig>(&tables.server));
        let hint = match tables.cache["flash"].as_str() {
            "none" => NO_FLASH,
            _ => "",
        };
        let cache = to_toml::<CacheConfig>(&tables.cache);
        parts.push(format!("[cache]\n{hint}{cache}"));
        for target in &tables.targets {
            parts.push(format!("[[target]]\n{}", to_toml::<TargetConfig>(target)));
        }
        for volume in &tables.volumes {
            parts.push(format!("[[volume]]\n{}", to_toml::<VolumeConfig>(volume)));
        }
        parts.join("\n\n")
    }
}
