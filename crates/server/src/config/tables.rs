//! A configuration before its values are checked.

use super::Settings;

/// A configuration as it was written.
#[derive(Clone, Debug, Default)]
pub struct Tables {
    pub server: Settings,
    pub cache: Settings,
    pub targets: Vec<Settings>,
    pub volumes: Vec<Settings>,
}
