//! What can go wrong in a store.

use crate::limits::FILTERS_MAX;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no filter named {0:?}")]
    NotFound(String),
    #[error("filter {name:?} already exists, and its {field} is {existing}, not {requested}")]
    OtherSpec { name: String, field: &'static str, existing: String, requested: String },
    #[error("filter {name:?} is unavailable: {reason}")]
    Unavailable { name: String, reason: String },
    #[error("the server has {FILTERS_MAX} filters, which is the limit")]
    TooManyFilters,
    #[error(
        "after_token is from an insert that this server does not have: it has lost its data since, or is another server"
    )]
    TokenNotReached,
    #[error("the server is stopping")]
    Closed,
    #[error(transparent)]
    Filter(#[from] crate::filter::Error),
}
