//! Fields out of JSON. Only the wanted ones are decoded, and numbers stay as they were written.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::node::{Found, Node, Picked};
use crate::source::columns::Wanted;
use crate::source::error::{Error, Reason};
use crate::source::role::Role;
use crate::source::value::Value;

/// The keys with which MongoDB's exports wrap a value that JSON has no type for.
const WRAPPERS: [&str; 5] = ["$oid", "$uuid", "$numberLong", "$numberInt", "$date"];

/// The text of one valid JSON value, with no white space around it.
#[derive(Clone, Copy)]
pub(in crate::source) struct Json<'a>(pub(in crate::source) &'a str);

impl<'j> Node for Json<'j> {
    fn pick(&self, wanted: &[Wanted]) -> Result<Picked<Self>, Error> {
        let mut picked = wanted.iter().map(|_| Found::No).collect();
        if self.0.starts_with('{') {
            let text = self.0.as_bytes();
            pick_first(text, wanted, &mut picked).map_err(|_| Reason::NotJson.found(text))?;
        }
        for (found, _) in picked.iter_mut().zip(wanted).filter(|(_, it)| it.path.is_empty()) {
            *found = Found::Once(*self);
        }
        Ok(picked)
    }

    fn elements(&self) -> Option<impl Iterator<Item = Self> + use<'j>> {
        let elements: Vec<&RawValue> = serde_json::from_str(self.0).ok()?;
        Some(elements.into_iter().map(|element| Self(element.get())))
    }

    /// What a CSV file would have for this value.
    #[inline(always)]
    fn value<'a>(&'a self, role: Role, text: &'a mut Vec<u8>) -> Result<Value<'a>, Error> {
        // Most are short, so one pass with no branch is quicker than a search.
        let has_only =
            |bytes: &[u8], test: fn(&u8) -> bool| bytes.iter().fold(true, |all, it| all & test(it));
        match self.0.as_bytes() {
            [b'"', inside @ .., b'"'] if has_only(inside, |&it| it != b'\\') => {
                Ok(Value::Text(inside))
            }
            digits if has_only(digits, u8::is_ascii_digit) => Ok(Value::Plain(digits)),
            _ => value(self.0, role, text),
        }
    }
}

fn value<'a>(json: &'a str, role: Role, text: &'a mut Vec<u8>) -> Result<Value<'a>, Error> {
    let wrong = |kind| Reason::WrongType(role, kind).found(json.as_bytes());
    Ok(match json.as_bytes() {
        [b'"', ..] => {
            let decoded = serde_json::from_str::<String>(json);
            *text = decoded.map_err(|_| wrong("a string with half of a surrogate pair"))?.into();
            Value::Text(text)
        }
        b"null" => Value::NULL,
        [letter @ (b't' | b'f'), ..] => Value::Boolean(*letter == b't'),
        [b'[', ..] => Value::List,
        [b'{', ..] => {
            // A date of the canonical form wraps a number in turn.
            let inside = unwrapped(json).map(|inside| unwrapped(inside).unwrap_or(inside));
            let inside = inside.filter(|inside| !inside.starts_with(['{', '[']));
            value(inside.ok_or_else(|| wrong("an object"))?, role, text)?
        }
        number if number.iter().any(|byte| b".eE".contains(byte)) => Value::Float(number),
        number => Value::Text(number),
    })
}

/// The value of an object whose only key is one of the [`WRAPPERS`].
#[cold]
fn unwrapped(object: &str) -> Option<&str> {
    let (key, rest) = object.strip_prefix('{')?.strip_suffix('}')?.split_once(':')?;
    let inside: &RawValue = serde_json::from_str(rest).ok()?;
    WRAPPERS.contains(&key.trim().trim_matches('"')).then_some(inside.get())
}

/// Finds each column in the object that `text` starts with, and returns the object's length.
#[inline(always)]
pub(in crate::source) fn pick_first<'a>(
    text: &'a [u8],
    wanted: &[Wanted],
    found: &mut Picked<Json<'a>>,
) -> serde_json::Result<usize> {
    found.clear();
    wanted.iter().for_each(|_| found.push(Found::No));
    let paths = Paths { wanted, open: (1 << wanted.len()) - 1, matched: 0 };
    let mut parser = serde_json::Deserializer::from_slice(text);
    parser.deserialize_map(Picker { paths, found })?;
    Ok(parser.into_iter::<IgnoredAny>().byte_offset())
}

/// The columns whose paths lead into the object at hand.
#[derive(Clone, Copy)]
struct Paths<'b> {
    wanted: &'b [Wanted],
    /// A bit for each of those columns. There are fewer than 32.
    open: u32,
    /// How many bytes of their paths the keys outside have matched.
    matched: usize,
}

impl Paths<'_> {
    /// Each open column's index, and the rest of its path.
    #[inline]
    fn rests(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let open = self.wanted.iter().enumerate().filter(|(index, _)| self.open >> index & 1 == 1);
        open.map(|(index, wanted)| (index, &wanted.path.as_bytes()[self.matched..]))
    }
}

struct Picker<'a, 'b> {
    paths: Paths<'b>,
    found: &'b mut Picked<Json<'a>>,
}

impl<'a> Visitor<'a> for Picker<'a, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some(paths) = map.next_key_seed(self.paths)? {
            if paths.open == 0 {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let value = map.next_value::<&RawValue>()?.get();
            let mut deeper = Paths { open: 0, matched: paths.matched + 1, ..paths };
            for (index, rest) in paths.rests() {
                match (rest, &self.found[index]) {
                    ([], Found::No) => self.found[index] = Found::Once(Json(value)),
                    ([], _) => self.found[index] = Found::Twice,
                    _ => deeper.open |= 1 << index,
                }
            }
            if deeper.open != 0 && value.starts_with('{') {
                let picker = Picker { paths: deeper, found: self.found };
                let mut parser = serde_json::Deserializer::from_str(value);
                parser.deserialize_map(picker).map_err(de::Error::custom)?;
            }
        }
        Ok(())
    }
}

/// Reads a key, and keeps the paths that go on with it and then end or have a dot. A key may have
/// dots of its own.
impl<'a> DeserializeSeed<'a> for Paths<'_> {
    type Value = Self;

    fn deserialize<D: Deserializer<'a>>(self, key: D) -> Result<Self, D::Error> {
        key.deserialize_str(self)
    }
}

impl Visitor<'_> for Paths<'_> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    #[inline]
    fn visit_str<E>(self, key: &str) -> Result<Self, E> {
        let goes_on = |rest: &[u8]| {
            matches!(rest.get(key.len()..), Some([] | [b'.', ..]))
                && rest.iter().zip(key.as_bytes()).all(|(wanted, found)| wanted == found)
        };
        let open = self.rests().fold(0, |open, (at, rest)| open | u32::from(goes_on(rest)) << at);
        Ok(Self { open, matched: self.matched + key.len(), ..self })
    }
}
