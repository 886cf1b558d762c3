//! The lines that `check` prints.

use serde_json::{Value, json};

use super::explanation;
use crate::cli::{Error, output};
use crate::filter::Explanation;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Answer {
    Absent,
    Maybe,
}

/// A scope and an item.
pub(crate) type Key<'a> = (&'a [u8], &'a [u8]);

/// Where the keys come from, which decides how they are printed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// Arguments or lines, which are printed as they came.
    Items,
    /// The rows of a source, whose fields may hold anything.
    Rows { has_scopes: bool },
}

pub(crate) struct Answers<'a> {
    pub(crate) filters: Vec<&'a str>,
    pub(crate) origin: Origin,
    pub(crate) only: Option<Answer>,
    pub(crate) json: bool,
}

impl Answers<'_> {
    /// `lists` have an answer for each key. For JSON there must be one list for each filter.
    pub(crate) fn print<'k>(
        &self,
        keys: impl Iterator<Item = Key<'k>>,
        lists: &[Vec<bool>],
    ) -> Result<(), Error> {
        let mut lines = Vec::new();
        for (place, key) in keys.enumerate() {
            self.put(
                key,
                lists.iter().map(|list| list.get(place) != Some(&false)),
                &[],
                &mut lines,
            );
        }
        output::bytes(&lines)
    }

    /// There is an explanation for each filter.
    pub(crate) fn print_explained(&self, key: Key<'_>, why: &[Explanation]) -> Result<(), Error> {
        let mut lines = Vec::new();
        self.put(key, why.iter().map(|it| it.maybe_present), why, &mut lines);
        output::bytes(&lines)
    }

    fn put(
        &self,
        key: Key<'_>,
        answers: impl Iterator<Item = bool> + Clone,
        why: &[Explanation],
        lines: &mut Vec<u8>,
    ) {
        let maybe = answers.clone().any(|maybe| maybe);
        if self.only.is_some_and(|only| (only == Answer::Maybe) != maybe) {
            return;
        }
        let explained = self.filters.iter().zip(why);
        if self.json {
            let mut json = self.key_json(key);
            json["maybe_present"] = maybe.into();
            if self.filters.len() > 1 {
                let names = self.filters.iter().zip(answers).filter(|&(_, maybe)| maybe);
                json["maybe_in"] = names.map(|(&name, _)| name).collect();
            }
            if !why.is_empty() {
                json["explanations"] =
                    explained.map(|(name, it)| explanation::json(name, it)).collect();
            }
            lines.extend(json.to_string().bytes());
        } else {
            self.put_key(key, lines);
            if self.only.is_none() {
                lines.extend(if maybe { "\tmaybe" } else { "\tabsent" }.bytes());
            }
            for (name, why) in explained {
                lines.extend(format!("\n  {name}: {}", explanation::text(why)).bytes());
            }
        }
        lines.push(b'\n');
    }

    fn put_key(&self, (scope, item): Key<'_>, line: &mut Vec<u8>) {
        let Origin::Rows { has_scopes } = self.origin else { return line.extend(item) };
        if has_scopes {
            put_escaped(scope, line);
            line.push(b'\t');
        }
        put_escaped(item, line);
    }

    fn key_json(&self, (scope, item): Key<'_>) -> Value {
        let mut json = json!({});
        if self.origin != Origin::Items {
            set_id(&mut json, "scope", scope);
        }
        set_id(&mut json, "item", item);
        json
    }
}

/// Escapes as the text format of PostgreSQL's `COPY` does, so that an id cannot pose as a field or a line.
fn put_escaped(id: &[u8], line: &mut Vec<u8>) {
    for &byte in id {
        match byte {
            b'\t' => line.extend(br"\t"),
            b'\n' => line.extend(br"\n"),
            b'\r' => line.extend(br"\r"),
            b'\\' => line.extend(br"\\"),
            _ => line.push(byte),
        }
    }
}

/// JSON has no bytes, and a lossy spelling would name another key.
fn set_id(json: &mut Value, field: &str, id: &[u8]) {
    match str::from_utf8(id) {
        Ok(text) => json[field] = text.into(),
        Err(_) => {
            let hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
            json[format!("{field}_hex")] = hex.into();
        }
    }
}
