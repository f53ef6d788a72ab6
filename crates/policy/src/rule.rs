//! The ways of destaging that a policy can choose from.

/// How a policy destages while nothing forces it to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    /// The array cache's two watermarks, with its busy and idle rules.
    Watermarks,
    /// The same in large batches, for CVSL's merging and sorting.
    Gathered,
    /// HOSD: past a fill level, open for a round if the load was light in the last.
    Valve,
    /// Watermarks, judged by the origin's load: hits do not compete with destaging.
    OriginIdle,
}
