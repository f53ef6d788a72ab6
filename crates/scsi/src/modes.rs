//! What the mode pages say of a logical unit.

/// The mode parameters that vary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes {
    pub write_cache: bool,
    pub descriptor_sense: bool,
    pub software_write_protect: bool,
    /// These two are the administrator's; no initiator can change them.
    pub may_cache_writes: bool,
    pub read_only: bool,
}
