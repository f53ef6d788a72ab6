//! A task management function that waits for writes to land.

use crate::pdu::Header;
use crate::session::tasks::TaskId;

/// A request that has aborted commands.
pub struct Aborted {
    pub(crate) request: Header,
    pub(crate) tasks: Vec<TaskId>,
    /// The response code, or `None` if a write was still under way when time ran out.
    pub(crate) response: Option<u8>,
}
