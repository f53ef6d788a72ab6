//! Reservations as an administrator sees them. The field names are public, as JSON.

use serde::{Deserialize, Serialize};

use super::rules::ReservationKind;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReservationStatus {
    /// The initiator port that holds a reservation made by RESERVE.
    pub reserved_by: Option<String>,
    /// The type of the persistent reservation, if there is one.
    pub persistent_type: Option<ReservationKind>,
    pub registrations: Vec<RegistrationStatus>,
    /// Whether the last registration asked them to survive a restart. They do so either way.
    pub aptpl: bool,
    /// The stored reservations could not be read, and keep everyone out until they are cleared.
    pub unreadable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegistrationStatus {
    pub initiator_port: String,
    /// In hexadecimal, as `sg_persist` shows it.
    pub key: String,
    pub holder: bool,
    /// Whether that port has a session now.
    pub connected: bool,
}
