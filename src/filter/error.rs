//! What can go wrong with a filter.

/// Why a filter refused an operation.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value is outside its limits.
    #[error("{field} {problem}")]
    #[non_exhaustive]
    Invalid {
        /// The field's name, as in [`Spec`](super::Spec).
        field: &'static str,
        /// Its value, and what it must be instead.
        problem: String,
    },
    /// The memory budget has too little left.
    #[error(
        "{needed} more bytes are needed, but the memory budget has {free} of {limit} bytes free"
    )]
    #[non_exhaustive]
    OverBudget {
        /// Bytes asked for.
        needed: u64,
        /// Bytes left in the budget.
        free: u64,
        /// Bytes in the whole budget.
        limit: u64,
    },
    /// The memory budget has no room for more removed keys or forgotten scopes.
    #[error(
        "{entries} more removals do not fit in the memory budget, which has room for {room}: rebuild \
         the filter with --drop-removals, or raise --max-memory"
    )]
    #[non_exhaustive]
    TooManyRemovals {
        /// New entries asked for.
        entries: u64,
        /// Those that would fit.
        room: u64,
    },
    /// The filters of a merge do not go together.
    #[error("{} cannot be merged: {problem}", source_index.map_or("the destination".into(), |index| format!("source {index}")))]
    #[non_exhaustive]
    Unmergeable {
        /// The source at fault, counted from 0; `None` for the destination.
        source_index: Option<usize>,
        /// What differs.
        problem: String,
    },
    /// A merge overlapped another merge, a rebuild, a clear or an update, and changed nothing.
    #[error("another change to the filter overlapped this one")]
    Busy,
    /// A segment could not be sized or allocated.
    #[error(transparent)]
    Bits(#[from] crate::bloom::Error),
}

impl Error {
    pub(crate) fn invalid(field: &'static str, problem: impl Into<String>) -> Self {
        Self::Invalid { field, problem: problem.into() }
    }
}
