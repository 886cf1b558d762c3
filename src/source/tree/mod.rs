//! Rows out of nested values: dotted paths, and a row for each element of a list.

pub(super) mod json;
pub(super) mod node;
mod text_list;

use super::collector::Collector;
use super::columns::Wanted;
use super::error::{Error, Place, Reason};
use super::role::{PerRole, Role};
use super::row::Row;
use super::value::Value;
use crate::limits::LIST_KEYS_BYTES_MAX;
use json::Json;
use node::{Found, Node};

/// One event's way into the collector. In each call, `levels` starts with the level at hand, and
/// `row` has the cells of the levels outside it.
pub(super) struct Walk<'a> {
    pub(super) collector: &'a mut Collector,
    pub(super) place: Place,
}

impl Walk<'_> {
    pub(super) fn add(
        &mut self,
        node: &impl Node,
        levels: &[Vec<Wanted>],
        row: Row<'_>,
    ) -> Result<(), Error> {
        match node.pick(&levels[0]) {
            Ok(found) => self.add_found(&found, levels, row),
            Err(error) => self.collector.add(self.place, &mut Row { fault: Some(error), ..row }),
        }
    }

    /// `found` has an entry for each column of the level.
    #[inline(always)]
    pub(super) fn add_found<N: Node>(
        &mut self,
        found: &[Found<N>],
        levels: &[Vec<Wanted>],
        row: Row<'_>,
    ) -> Result<(), Error> {
        let mut texts = PerRole::<Vec<u8>>::default();
        let (mut row, mut list, mut texts) = (row, None, texts.each_mut().map(Some));
        for (wanted, found) in levels[0].iter().zip(found) {
            let event = row.event;
            if let (Found::Once(node), true) = (found, wanted.is_list) {
                list = Some((wanted, node));
            } else if wanted.role == Role::Where {
                self.collector.choose(
                    &mut row,
                    wanted,
                    cell(found, wanted, event, &mut Vec::new()),
                );
            } else if let Some(text) = texts[wanted.role as usize].take() {
                self.collector.put(&mut row, wanted, cell(found, wanted, event, text));
            }
        }
        let Some((wanted, node)) = list.filter(|_| !row.is_left_out) else {
            return self.collector.add(self.place, &mut row);
        };
        self.add_list(wanted, node, &levels[1..], row)
    }

    #[inline(never)]
    fn add_list(
        &mut self,
        list: &Wanted,
        node: &impl Node,
        levels: &[Vec<Wanted>],
        row: Row<'_>,
    ) -> Result<(), Error> {
        match node.elements() {
            Some(elements) => self.add_elements(elements, levels, &row),
            None => self.add_text_list(list, node.value(list.role, &mut Vec::new()), levels, row),
        }
    }

    /// Adds the elements of the array that the cell of `list` holds as text. A null has none.
    pub(super) fn add_text_list(
        &mut self,
        list: &Wanted,
        cell: Result<Value<'_>, Error>,
        levels: &[Vec<Wanted>],
        mut row: Row<'_>,
    ) -> Result<(), Error> {
        let not_list = || Reason::NotList(list.name.clone(), list.role);
        let fault = match cell {
            _ if row.is_left_out => return self.collector.add(self.place, &mut row),
            Ok(Value::Text(text) | Value::Binary(text)) => match str::from_utf8(text) {
                Err(_) => Reason::NotText(list.role).found(text),
                Ok(text) => {
                    let json = text_list::to_json(text);
                    match json.as_deref().map(Json).and_then(|json| json.elements()) {
                        Some(elements) => return self.add_elements(elements, levels, &row),
                        None => not_list().found(text.as_bytes()),
                    }
                }
            },
            _ => not_list().into(),
        };
        self.collector.add(self.place, &mut Row { fault: Some(fault), ..row })
    }

    fn add_elements(
        &mut self,
        elements: impl Iterator<Item = impl Node>,
        levels: &[Vec<Wanted>],
        row: &Row<'_>,
    ) -> Result<(), Error> {
        let mut elements = elements.peekable();
        if elements.peek().is_none() {
            self.collector.pass_over();
        }
        for element in elements {
            if self.collector.rows.keys.len() > LIST_KEYS_BYTES_MAX {
                return Err(Error::from(Reason::ListTooLong).at(self.place));
            }
            self.add(&element, levels, row.clone())?;
        }
        Ok(())
    }
}

#[inline(always)]
fn cell<'a>(
    found: &'a Found<impl Node>,
    wanted: &'a Wanted,
    event: &[u8],
    text: &'a mut Vec<u8>,
) -> Result<Value<'a>, Error> {
    match found {
        Found::Once(node) => node.value(wanted.role, text),
        Found::Twice => Err(Reason::RepeatedField(wanted.name.clone()).found(event)),
        Found::No => Ok(wanted.folder_value.as_deref().map_or(Value::Absent, Value::Text)),
    }
}
