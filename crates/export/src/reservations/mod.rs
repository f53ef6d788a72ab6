//! Who may use a disk, on any protocol: persistent reservations, and the plain one that lasts
//! only as long as its holder's session.

mod in_force;
mod rules;
mod status;
mod stored;

pub use in_force::{Access, ChangeError, Registrants, Reservations, Turn};
pub use rules::{
    Action, Denial, News, Persistent, PortPair, Registration, Request, ReservationKind,
};
pub use status::{RegistrationStatus, ReservationStatus};
