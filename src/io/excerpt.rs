//! Quoting untrusted text in a message: cut short, and with control characters escaped.

const VALUE_CHARS_MAX: usize = 80;
const DETAIL_CHARS_MAX: usize = 400;

/// The start of a value, safe to print.
pub(crate) fn excerpt(value: &[u8]) -> String {
    printable(value, VALUE_CHARS_MAX)
}

/// Like [`excerpt`], with room for a path or for another crate's message.
pub(crate) fn long_excerpt(text: &str) -> String {
    printable(text.as_bytes(), DETAIL_CHARS_MAX)
}

fn printable(bytes: &[u8], chars_max: usize) -> String {
    let mut pieces = bytes.utf8_chunks().flat_map(|chunk| {
        let valid = chunk.valid().chars().map(|character| match character {
            '"' | '\'' | '\\' => character.to_string(),
            _ => character.escape_debug().to_string(),
        });
        valid.chain(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")))
    });
    let text: String = pieces.by_ref().take(chars_max).collect();
    if pieces.next().is_some() { text + "..." } else { text }
}
