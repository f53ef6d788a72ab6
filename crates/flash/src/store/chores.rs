//! How far the work has come that a store does beside its commits.

use rangemap::RangeSet;

use crate::format::placement::MemberId;

#[derive(Default)]
pub(super) struct Grooming {
    pub clients_wait: bool,
    /// The journal has been warmed up to this page.
    pub warm_page: u64,
    /// How many chunks the chore has.
    pub chunks: usize,
}

#[derive(Default)]
pub(super) struct Evacuation {
    /// Where the search for chunks to empty goes on. `None` between its passes.
    pub next: Option<u32>,
    /// This pass also takes chunks that could not be read before.
    pub tries_again: bool,
    /// So will the next.
    pub is_retry_due: bool,
    /// Dirty blocks among these that cannot be read are given up as lost.
    pub abandoned: RangeSet<u32>,
    /// The reshaping job has something new to look at.
    pub has_news: bool,
    /// How many devices are about to be added.
    pub newcomers: u32,
    /// The members that have left, and whose devices are no longer touched.
    pub gone: Vec<MemberId>,
}
