//! Keys in bulk, each with a scope and a time of its own.

use std::time::SystemTime;

use crate::filter::{Error, Millis, unix_millis};
use crate::limits::KEY_BYTES_MAX;

/// Few enough that a bulk load yields to lookups, and that its hashes stay in the L2 cache.
const FULL_ROWS: usize = 8_192;
const FULL_BYTES: usize = 1 << 20;

/// Rows of a log, packed so that adding one allocates nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rows {
    /// Each row's scope and then its item, with nothing between them.
    pub(crate) keys: Vec<u8>,
    pub(crate) scope_lengths: Vec<u32>,
    pub(crate) item_lengths: Vec<u32>,
    /// Empty until a row has a time. Zero is the server's present.
    pub(crate) event_millis: Vec<Millis>,
}

impl Rows {
    /// Adds an item within `scope` (`""` for none). Without a time it is of the server's present.
    pub fn push(
        &mut self,
        scope: impl AsRef<[u8]>,
        item: impl AsRef<[u8]>,
        event_time: Option<SystemTime>,
    ) {
        // The epoch itself must be refused like any other time before 2000.
        let millis = event_time.map(unix_millis).map(|millis| if millis == 0 { 1 } else { millis });
        self.push_millis(scope.as_ref(), item.as_ref(), millis);
    }

    #[inline(always)]
    pub(crate) fn push_millis(&mut self, scope: &[u8], item: &[u8], event_millis: Option<Millis>) {
        if event_millis.is_some() || !self.event_millis.is_empty() {
            if self.event_millis.len() < self.len() {
                self.event_millis.resize(self.len(), 0);
            }
            self.event_millis.push(event_millis.unwrap_or(0));
        }
        for (part, lengths) in [(scope, &mut self.scope_lengths), (item, &mut self.item_lengths)] {
            // Anything near this long is refused before it is sent.
            let part = &part[..part.len().min(u32::MAX as usize)];
            self.keys.extend_from_slice(part);
            lengths.push(part.len() as u32);
        }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.item_lengths.len()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.item_lengths.is_empty()
    }

    /// Whether these are enough for one message. More are split when they are sent.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= FULL_ROWS || self.keys.len() >= FULL_BYTES
    }

    /// Takes the rows out, and leaves room for as many again.
    pub(crate) fn take(&mut self) -> Self {
        let roomy = Self {
            keys: Vec::with_capacity(self.keys.len() + self.keys.len() / 8),
            scope_lengths: Vec::with_capacity(self.len()),
            item_lengths: Vec::with_capacity(self.len()),
            event_millis: Vec::with_capacity(self.event_millis.len()),
        };
        std::mem::replace(self, roomy)
    }

    /// Parts that each fit in a message. There is always one.
    pub(crate) fn split(self) -> Vec<Self> {
        if self.len() <= FULL_ROWS && self.keys.len() <= 2 * FULL_BYTES {
            return vec![self];
        }
        let (mut parts, mut part) = (Vec::new(), Self::default());
        for (scope, item, event_millis) in self.iter() {
            if part.is_full() {
                parts.push(std::mem::take(&mut part));
            }
            part.push_millis(scope, item, event_millis);
        }
        parts.push(part);
        parts
    }

    /// The field, row and length of a scope or an item that is over the limit.
    pub(crate) fn first_too_long(&self) -> Option<(&'static str, usize, u32)> {
        let fields = [("scope", &self.scope_lengths), ("item", &self.item_lengths)];
        fields.into_iter().find_map(|(field, lengths)| {
            let is_long = |&length: &u32| length as usize > KEY_BYTES_MAX;
            // The longest is found with vectors, and a position is not.
            Some(lengths.iter().copied().fold(0, u32::max)).filter(is_long)?;
            let row = lengths.iter().position(is_long)?;
            Some((field, row, lengths[row]))
        })
    }

    pub(crate) fn check_lengths(&self) -> Result<(), Error> {
        let Some((field, row, length)) = self.first_too_long() else { return Ok(()) };
        let problem = format!("of row {row} is {length} bytes long; the limit is {KEY_BYTES_MAX}");
        Err(Error::invalid(field, problem))
    }

    /// Each row's scope, item and time.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8], Option<Millis>)> {
        let mut rest = &self.keys[..];
        let lengths = self.scope_lengths.iter().zip(&self.item_lengths).enumerate();
        lengths.map_while(move |(row, (&scope, &item))| {
            let (scope, item) =
                (rest.split_off(..scope as usize)?, rest.split_off(..item as usize)?);
            Some((scope, item, self.event_millis.get(row).copied().filter(|&millis| millis != 0)))
        })
    }
}
