//! Decisions that only an operator can make. They are for one run, so they are no keys of the file.

use crate::trust::TakeOver;

#[derive(Clone, Debug, Default)]
pub struct Consent {
    /// Volumes whose origin is the right one, though it seems another or was changed.
    pub accept_origin: Vec<String>,
    /// Flash whose metadata is damaged is opened, with the dirty data that is left.
    pub accept_damage: bool,
    pub take_over: TakeOver,
}
