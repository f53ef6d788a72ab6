//! How an EXTENDED COPY has gone.

#[derive(Clone, Copy, Default)]
pub struct CopyStatus {
    /// `None` while the copy runs.
    pub(crate) succeeded: Option<bool>,
    pub(crate) segments: u16,
    pub(crate) bytes: u32,
}
