//! What the protocol servers share: accepting, receiving, replying, and the limits on each.
//!
//! A connection is one task. It parses every request in its [`Link`], takes a charge for
//! each before it allocates, queues the replies, calls [`Link::poll_transfer`], and repeats
//! until nothing moves.

mod acceptor;
mod allow;
mod link;
mod portals;
mod receiver;
mod replies;
mod socket;
mod tempo;
mod text;

pub use acceptor::{Accepted, Acceptor, Endpoint, Limits, Login};
pub use allow::{AllowList, BadAddress};
pub use link::{Expect, Link, Pacing, Transfer};
pub use portals::{Admission, CannotListen, Portals};
pub use receiver::Receiver;
pub use replies::ReplyQueue;
pub use socket::{Listener, PeerWatch, Presence, ReservedPort, is_disconnect, tune};
pub use text::printable;
pub use tokio_util::sync::CancellationToken;
