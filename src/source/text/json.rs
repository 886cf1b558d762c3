//! JSON Lines. Only the wanted fields are decoded, and numbers stay as they were written.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::head::Head;
use crate::io::lines::Lines;
use crate::limits::NESTING_MAX;
use crate::source::collector::{Collector, FileRows};
use crate::source::columns::Wanted;
use crate::source::error::{Error, Place, Reason};
use crate::source::role::{PerRole, ROLES, Role};
use crate::source::value::Value;

/// Whether the file looks like JSON. A rotated log may start in the middle of a row, so the
/// lines after the first count too.
pub(super) fn is_likely(head: &Head) -> bool {
    starts_as_json(&head.text) || head.most_lines(|line| line.starts_with(b"{\""))
}

/// A bracket is not enough: `{6B29FC40-CA47}` and `[2026-01-31] GET /` are not JSON.
fn starts_as_json(text: &[u8]) -> bool {
    match text.trim_ascii_start() {
        [b'{', rest @ ..] => matches!(rest.trim_ascii_start(), [b'"' | b'}', ..]),
        [b'[', rest @ ..] => {
            matches!(rest.trim_ascii_start(), [b'{' | b'[' | b'"', ..])
                || serde_json::from_slice::<IgnoredAny>(text).is_ok()
        }
        _ => false,
    }
}

pub(super) struct JsonLines {
    lines: Lines,
    fields: Fields,
}

impl JsonLines {
    pub(super) fn open(
        lines: Lines,
        head: &Head,
        wanted: Vec<Wanted>,
        main_role: Role,
    ) -> Result<Self, Error> {
        if head.text.trim_ascii_start().starts_with(b"[") && starts_as_json(&head.text) {
            return Err(Reason::JsonArray.into());
        }
        if wanted.is_empty() {
            return Err(Reason::NoColumnChosen("JSON", main_role).found(head.first_line()));
        }
        Ok(Self { lines, fields: Fields::new(wanted) })
    }
}

/// The fields to take from each object.
pub(super) struct Fields {
    wanted: Vec<Wanted>,
    paths: PerRole<Option<String>>,
}

type Texts<'a> = PerRole<Option<Cow<'a, [u8]>>>;

impl Fields {
    pub(super) fn new(wanted: Vec<Wanted>) -> Self {
        let path =
            |role| Some(wanted.iter().find(|wanted| wanted.role == role)?.column.to_string());
        Self { paths: ROLES.map(path), wanted }
    }

    #[inline]
    pub(super) fn values<'a>(texts: &'a Texts<'_>) -> PerRole<Value<'a>> {
        texts.each_ref().map(|text| text.as_deref().map_or(Value::Absent, Value::Text))
    }

    /// The text of each wanted field in one object.
    pub(super) fn texts<'a>(&'a self, line: &'a [u8]) -> Result<Texts<'a>, Error> {
        if nests_too_deeply(line) {
            return Err(Reason::TooDeep.into());
        }
        let mut found = Found::default();
        let paths = self.paths.each_ref().map(Option::as_deref);
        pick(line, paths, &mut found).map_err(|_| {
            if str::from_utf8(line).is_ok() { Reason::NotJson } else { Reason::JsonNotText }
                .found(line)
        })?;
        let mut texts = [None, None, None];
        for Wanted { role, column, folder_value } in &self.wanted {
            let index = *role as usize;
            texts[index] = Some(match (found.values[index], folder_value) {
                _ if found.repeated[index] => {
                    return Err(Reason::RepeatedField(column.to_string()).found(line));
                }
                (Some(value), _) => text(*role, value.get())?,
                (None, Some(folder_value)) => Cow::Borrowed(&folder_value[..]),
                (None, None) => {
                    return Err(Reason::NoSuchField(column.to_string(), *role).found(line));
                }
            });
        }
        Ok(texts)
    }
}

impl FileRows for JsonLines {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        while !collector.is_full() {
            if !self.lines.advance_to_text()? {
                return Ok(false);
            }
            let place = Place::Line(self.lines.number());
            match self.fields.texts(self.lines.line()) {
                Ok(texts) => collector.add(place, Fields::values(&texts))?,
                Err(error) => collector.reject(place, error)?,
            }
        }
        Ok(true)
    }
}

/// The text that a CSV file would have for this JSON value.
fn text(role: Role, json: &str) -> Result<Cow<'_, [u8]>, Error> {
    let wrong = |kind| Err(Reason::WrongType(role, kind).found(json.as_bytes()));
    match json.as_bytes() {
        [b'"', inside @ .., b'"'] if !inside.contains(&b'\\') => Ok(inside.into()),
        [b'"', ..] => match serde_json::from_str::<String>(json) {
            Ok(text) => Ok(text.into_bytes().into()),
            Err(_) => wrong("a string with half of a surrogate pair"),
        },
        b"null" => Ok(Cow::default()),
        b"true" | b"false" => wrong("a boolean"),
        [b'{', ..] => wrong("an object"),
        [b'[', ..] => wrong("an array"),
        _ if role != Role::Time && json.contains(['.', 'e', 'E']) => {
            wrong("a floating-point number, which may have lost digits")
        }
        number => Ok(number.into()),
    }
}

/// serde_json limits the depth of what it decodes, but not of what it skips.
fn nests_too_deeply(line: &[u8]) -> bool {
    if line.len() <= NESTING_MAX || memchr::memchr2_iter(b'{', b'[', line).count() <= NESTING_MAX {
        return false;
    }
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    line.iter().any(|byte| {
        match (byte, in_string) {
            _ if escaped => escaped = false,
            (b'\\', true) => escaped = true,
            (b'"', _) => in_string = !in_string,
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > NESTING_MAX
    })
}

/// The value found for each role, and whether the object had its field more than once.
#[derive(Default)]
struct Found<'a> {
    values: PerRole<Option<&'a RawValue>>,
    repeated: PerRole<bool>,
}

/// Finds each dotted path in `object`. In a nested object, `paths` are the parts still to match.
fn pick<'a>(
    object: &'a [u8],
    paths: PerRole<Option<&str>>,
    found: &mut Found<'a>,
) -> serde_json::Result<()> {
    let mut parser = serde_json::Deserializer::from_slice(object);
    parser.deserialize_map(Picker { paths, found })?;
    parser.end()
}

struct Picker<'a, 'b> {
    paths: PerRole<Option<&'b str>>,
    found: &'b mut Found<'a>,
}

impl<'a> Visitor<'a> for Picker<'a, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some(rests) = map.next_key_seed(Key(self.paths))? {
            if rests == [None; 3] {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let value: &RawValue = map.next_value()?;
            for index in (0..rests.len()).filter(|&index| rests[index] == Some("")) {
                self.found.repeated[index] |= self.found.values[index].replace(value).is_some();
            }
            let deeper = rests.map(|rest| rest?.strip_prefix('.'));
            if deeper != [None; 3] && value.get().starts_with('{') {
                pick(value.get().as_bytes(), deeper, self.found).map_err(de::Error::custom)?;
            }
        }
        Ok(())
    }
}

/// Reads a key, and gives what follows it in each path that it starts: nothing, or a dot and more.
/// A key may have dots of its own.
struct Key<'b>(PerRole<Option<&'b str>>);

impl<'a, 'b> DeserializeSeed<'a> for Key<'b> {
    type Value = PerRole<Option<&'b str>>;

    fn deserialize<D: Deserializer<'a>>(self, key: D) -> Result<Self::Value, D::Error> {
        key.deserialize_str(self)
    }
}

impl<'b> Visitor<'_> for Key<'b> {
    type Value = PerRole<Option<&'b str>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E>(self, key: &str) -> Result<Self::Value, E> {
        let ends_a_level = |rest: &&str| rest.is_empty() || rest.starts_with('.');
        Ok(self.0.map(|path| path?.strip_prefix(key).filter(ends_a_level)))
    }
}
