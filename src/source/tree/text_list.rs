//! Arrays that a text cell holds: JSON's, Postgres's `{a,"b c"}`, and the `[a, 'b, c']` of DuckDB,
//! ClickHouse and Python.

use std::borrow::Cow;

use serde::de::IgnoredAny;

/// The array as JSON, or `None` if the text is not clearly one. A null is an empty array.
pub(super) fn to_json(text: &str) -> Option<Cow<'_, str>> {
    match text.trim_ascii() {
        "" | "NULL" | "null" | "\\N" => Some("[]".into()),
        text if text.starts_with('{') => convert(text, ['{', '}'], &['"']).map(Cow::Owned),
        text if !text.starts_with('[') => None,
        text if serde_json::from_str::<IgnoredAny>(text).is_ok() => Some(text.into()),
        text => convert(text, ['[', ']'], &['\'', '"']).map(Cow::Owned),
    }
}

/// Each element becomes a string, so that none is ever retyped.
fn convert(mut rest: &str, [open, close]: [char; 2], quotes: &[char]) -> Option<String> {
    let (mut json, mut depth) = (String::with_capacity(2 * rest.len()), 0_usize);
    loop {
        if let Some(inside) = rest.strip_prefix(open) {
            json.push('[');
            (rest, depth) = (inside.trim_ascii_start(), depth + 1);
            if !rest.starts_with(close) {
                continue;
            }
        } else {
            let element = match rest.chars().next().filter(|first| quotes.contains(first)) {
                Some(quote) => Some(quoted(&mut rest, quote)?.into()),
                None => bare(&mut rest, close)?.map(Cow::Borrowed),
            };
            json += &serde_json::to_string(&element).ok()?;
        }
        while let Some(after) = rest.trim_ascii_start().strip_prefix(close) {
            json.push(']');
            (rest, depth) = (after, depth - 1);
            if depth == 0 {
                return rest.is_empty().then_some(json);
            }
        }
        rest = rest.trim_ascii_start().strip_prefix(',')?;
        rest = if close == '}' { rest } else { rest.trim_ascii_start() };
        json.push(',');
    }
}

/// Takes an element in quotes. The writers agree only on the escapes of quotes and backslashes.
fn quoted(rest: &mut &str, quote: char) -> Option<String> {
    let (mut characters, mut element) = (rest[1..].chars(), String::new());
    loop {
        element.push(match characters.next()? {
            '\\' => characters.next().filter(|escaped| ['\\', '\'', '"'].contains(escaped))?,
            character if character == quote => break,
            character => character,
        });
    }
    *rest = characters.as_str();
    Some(element)
}

/// Takes an element without quotes, unless it is a piece of a struct, a tuple or some other thing that
/// Python has printed. The inner `None` is a null.
fn bare<'a>(rest: &mut &'a str, close: char) -> Option<Option<&'a str>> {
    let (element, after) = rest.split_at(rest.find([',', close])?);
    let element = element.trim_ascii_end();
    *rest = after;
    let is_clear = !element.is_empty()
        && !element.contains(['{', '"'])
        && !element.starts_with("np.")
        && element.matches('(').count() == element.matches(')').count()
        && match close {
            // Postgres quotes an element that has white space, so this is a map or a set.
            '}' => !element.contains(|character: char| character.is_ascii_whitespace()),
            _ => !element.contains(['[', '\'']) && !is_printed(element),
        };
    is_clear.then_some((element != "NULL").then_some(element))
}

/// Whether it is NumPy's `1 2 3` or `1.`, or the `...` with which printers leave elements out.
fn is_printed(element: &str) -> bool {
    let is_number = |word: &str| ["None", "..."].contains(&word) || word.parse::<f64>().is_ok();
    let words = element.split_ascii_whitespace();
    words.clone().all(is_number) && (words.count() > 1 || element.ends_with('.'))
}
