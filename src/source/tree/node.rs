//! What a format with nested values must give.

use smallvec::SmallVec;

use crate::source::columns::Wanted;
use crate::source::error::Error;
use crate::source::role::Role;
use crate::source::value::Value;

/// A value in an event: a record, a list or a single one.
pub(in crate::source) trait Node: Sized {
    /// Finds each column's dotted path. The empty path is this value itself.
    fn pick(&self, wanted: &[Wanted]) -> Result<Picked<Self>, Error>;

    /// `None` unless it is a list.
    fn elements(&self) -> Option<impl Iterator<Item = Self> + use<Self>>;

    /// `text` is an empty buffer, for a value that must be written out.
    fn value<'a>(&'a self, role: Role, text: &'a mut Vec<u8>) -> Result<Value<'a>, Error>;
}

pub(in crate::source) enum Found<N> {
    No,
    Once(N),
    Twice,
}

pub(in crate::source) type Picked<N> = SmallVec<[Found<N>; 4]>;
