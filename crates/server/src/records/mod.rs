//! What is written down outside the flash: in the state folder, and on the origins.
//!
//! Every record carries a [`Mark`](hotplate_flash::Mark), so any two can be put in order. This
//! module holds only the data. `trust` judges by it, and `state` and `witness` store it.

mod custody;
mod pair;
mod record;
mod testimony;
pub mod version_1;

pub use custody::{Custody, Latest};
pub use hotplate_flash::Id;
pub use pair::{Pair, Pairs};
pub use record::{Key, Record, Records};
pub use testimony::Testimony;
