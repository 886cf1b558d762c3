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

/// A field that every Avro record and Protobuf message has: its type's name, with no namespace.
pub(in crate::source) const TYPE_FIELD: &str = "@type";

/// [`Node::pick`] for a format in which `field` finds one name.
pub(in crate::source) fn pick_by_names<N: Clone>(
    node: &N,
    wanted: &[Wanted],
    field: fn(&N, &str) -> Option<N>,
) -> Picked<N> {
    let find = |wanted: &Wanted| match &*wanted.path {
        "" => Some(node.clone()),
        path => follow(node, path, field),
    };
    wanted.iter().map(|wanted| find(wanted).map_or(Found::No, Found::Once)).collect()
}

/// A map's key may have dots of its own, so the path is cut at each dot in turn.
fn follow<N>(node: &N, path: &str, field: fn(&N, &str) -> Option<N>) -> Option<N> {
    let mut cuts = path.match_indices('.').map(|(at, _)| (&path[..at], &path[at + 1..]));
    let deeper = cuts.find_map(|(name, rest)| follow(&field(node, name)?, rest, field));
    deeper.or_else(|| field(node, path))
}
