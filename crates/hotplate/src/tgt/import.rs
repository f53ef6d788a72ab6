//! What comes of a tgt configuration.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hotplate_server::config::Tables;

#[derive(Default)]
pub struct Import {
    pub tables: Tables,
    /// The files that the tables name, with what they must hold.
    pub secrets: BTreeMap<PathBuf, String>,
    /// What is not carried over, or not quite.
    pub notes: Vec<String>,
}
