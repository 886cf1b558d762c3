//! Taking values out of a TOML table, and noting every mistake with its line.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::io::show::excerpt;

/// Something wrong in a config file.
#[derive(Debug)]
pub(super) struct Mistake {
    pub(super) line: usize,
    pub(super) message: String,
}

/// The mistakes of one file so far.
#[derive(Default)]
pub(super) struct Mistakes {
    line_ends: Vec<usize>,
    found: RefCell<Vec<Mistake>>,
    /// Lines that are not TOML. Their other mistakes follow from that, and are not reported.
    broken_lines: HashSet<usize>,
}

impl Mistakes {
    /// Starts with the TOML parser's `errors`.
    pub(super) fn of(text: &str, errors: &[toml::de::Error]) -> Self {
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let mut mistakes = Self { line_ends, ..Self::default() };
        for error in errors {
            let offset = error.span().map_or(0, |span| span.start);
            let problem = match error.span().and_then(|span| pasted_character(text, span)) {
                Some((character, name)) => {
                    format!("it has {name} (U+{:04X}); type it again", u32::from(character))
                }
                None => error.message().into(),
            };
            mistakes.note(offset, format!("this is not valid TOML: {problem}"));
            mistakes.broken_lines.insert(mistakes.line(offset));
        }
        mistakes
    }

    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }

    fn note(&self, offset: usize, message: String) {
        self.found.borrow_mut().push(Mistake { line: self.line(offset), message });
    }

    pub(super) fn count(&self) -> usize {
        self.found.borrow().len()
    }

    pub(super) fn into_sorted(self) -> Vec<Mistake> {
        let (mut found, broken) = (self.found.into_inner(), self.broken_lines);
        found.sort_by_key(|mistake| mistake.line);
        found.dedup_by(|later, first| later.line == first.line && broken.contains(&first.line));
        found
    }
}

/// A character at an error that looks like TOML's own, or cannot be seen. Such characters come with
/// text that is pasted from a web page or a word processor.
fn pasted_character(text: &str, error: Range<usize>) -> Option<(char, &'static str)> {
    // The parser may point at the start of a word, with no length.
    let (within, after) = (text.get(error.clone())?, text.get(error.end..)?);
    let word = after.chars().take_while(|&character| !" \t\n#\"'".contains(character));
    within.chars().chain(word).find_map(|character| {
        let name = match character {
            '\u{a0}' | '\u{202f}' => "a no-break space",
            '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' | '\u{ad}' => {
                "an invisible character"
            }
            '\u{2018}'..='\u{201f}' => "a curly quote",
            '\u{2010}'..='\u{2015}' | '\u{2212}' => "a typographic dash",
            _ if character.is_whitespace() && !character.is_ascii() => "an unusual space",
            _ => return None,
        };
        Some((character, name))
    })
}

/// A table whose keys are asked for by name. [`Table::finish`] reports the others as unknown.
pub(super) struct Table<'a> {
    /// Such as `filters.seen`; empty at the top.
    name: String,
    offset: usize,
    entries: &'a DeTable<'a>,
    known: Vec<&'a str>,
    /// The config file's folder, from which relative paths count.
    pub(super) folder: &'a Path,
    pub(super) mistakes: &'a Mistakes,
}

impl<'a> Table<'a> {
    pub(super) fn top(entries: &'a DeTable<'a>, folder: &'a Path, mistakes: &'a Mistakes) -> Self {
        Self { name: String::new(), offset: 0, entries, known: Vec::new(), folder, mistakes }
    }

    pub(super) fn keys(&self) -> Vec<&'a str> {
        self.entries.keys().map(|key| &**key.get_ref()).collect()
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    pub(super) fn has_table(&self, key: &str) -> bool {
        self.entries.get(key).is_some_and(|value| value.get_ref().is_table())
    }

    /// Notes a mistake on the line of `key`, or on the table's first line if it lacks the key.
    pub(super) fn reject(&self, key: &str, problem: impl Display) {
        self.mistakes.note(self.offset_of(key), format!("{} {problem}", self.name_of(key)));
    }

    fn offset_of(&self, key: &str) -> usize {
        self.entries.get_key_value(key).map_or(self.offset, |(key, _)| key.span().start)
    }

    fn name_of(&self, key: &str) -> String {
        let parts = [self.name.clone(), excerpt(key.as_bytes()).to_string()];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(".")
    }

    fn get(&mut self, key: &'a str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.known.push(key);
        self.entries.get(key)
    }

    /// A value that is written as its flag's would be, with or without quotes around a number.
    /// The message of a mistake never repeats the value, since it may be a secret.
    pub(super) fn value<T, E: Display>(
        &mut self,
        key: &'a str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let value = self.get(key)?.get_ref();
        let parsed = match text(value) {
            Some(text) => parse(&text).map_err(|problem| format!("is invalid: {problem}")),
            None => Err(format!("must be a single value, not a TOML {}", value.type_str())),
        };
        if let Err(problem) = &parsed {
            self.reject(key, problem);
        }
        parsed.ok()
    }

    /// A switch, which is off unless it is given.
    pub(super) fn is_on(&mut self, key: &'a str) -> bool {
        self.value(key, |text| text.parse().map_err(|_| "it must be true or false")) == Some(true)
    }

    pub(super) fn text(&mut self, key: &'a str) -> Option<String> {
        self.value(key, |text| if text.is_empty() { Err("it is empty") } else { Ok(text.into()) })
    }

    pub(super) fn path(&mut self, key: &'a str) -> Option<PathBuf> {
        self.text(key).map(|path| self.folder.join(path))
    }

    /// One string, or a list of them. Empty if the key is missing or wrong.
    pub(super) fn strings(&mut self, key: &'a str) -> Vec<String> {
        let Some(value) = self.get(key) else { return Vec::new() };
        let values = value.get_ref().as_array().map_or(std::slice::from_ref(value), |list| list);
        let strings: Option<Vec<_>> =
            values.iter().map(|value| value.get_ref().as_str().map(str::to_owned)).collect();
        let strings = strings.filter(|all| !all.is_empty() && all.iter().all(|it| !it.is_empty()));
        if strings.is_none() {
            self.reject(key, "must be a string that is not empty, or a list of those");
        }
        strings.unwrap_or_default()
    }

    /// A program and its arguments. `None` if the key is missing or wrong.
    pub(super) fn words(&mut self, key: &'a str) -> Option<Vec<String>> {
        let list = self.get(key)?.get_ref().as_array();
        let words = list.and_then(|list| list.iter().map(|word| text(word.get_ref())).collect());
        if words.is_none() {
            self.reject(key, "must be a list of words, such as [\"psql\", \"-c\", \"COPY ...\"]");
        }
        words
    }

    pub(super) fn table(&mut self, key: &'a str) -> Option<Self> {
        let value = self.get(key)?;
        let name = self.name_of(key);
        let Some(entries) = value.get_ref().as_table() else {
            self.reject(key, format!("must be a table, written [{name}]"));
            return None;
        };
        let offset = self.offset_of(key);
        Some(Self { name, offset, entries, known: Vec::new(), ..*self })
    }

    /// Notes each key that was never asked for as a mistake.
    pub(super) fn finish(&self) {
        for key in self.keys().into_iter().filter(|key| !self.known.contains(key)) {
            let likeness = |known: &&&str| strsim::jaro(&key.to_lowercase(), known);
            let nearest = self.known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let hint = match nearest.filter(|known| likeness(known) > 0.85) {
                Some(known) => format!("did you mean {known}?"),
                None => format!("the keys here are {}", self.known.join(", ")),
            };
            self.reject(key, format!("is an unknown key; {hint}"));
        }
    }
}

fn text(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            let value = i128::from_str_radix(number.as_str(), number.radix());
            Some(value.map_or_else(|_| number.as_str().into(), |value| value.to_string()))
        }
        DeValue::Float(number) => Some(number.as_str().into()),
        DeValue::Boolean(switch) => Some(switch.to_string()),
        DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => None,
    }
}
