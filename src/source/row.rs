//! A row while its cells are being read.

use super::columns::Wanted;
use super::error::Error;
use super::role::PerRole;
use super::value::Value;

/// A fault is kept until all the cells are known, since it does not matter in a row that is left out.
#[derive(Clone)]
pub(super) struct Row<'a> {
    pub(super) values: PerRole<Value<'a>>,
    /// A condition of `--where` has failed.
    pub(super) is_left_out: bool,
    /// A field that the event lacks. Its value is null. In a row that is left out, it is the cause.
    pub(super) missing: Option<&'a Wanted>,
    pub(super) fault: Option<Error>,
    /// The text of the event, if it has any, for messages.
    pub(super) event: &'a [u8],
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self::of([Value::Absent; 3])
    }

    #[inline(always)]
    pub(super) fn of(values: PerRole<Value<'a>>) -> Self {
        Self { values, is_left_out: false, missing: None, fault: None, event: &[] }
    }
}
