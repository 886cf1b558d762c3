//! Cutting a client's bytes into commands, without copying them.
//!
//! The crates for RESP parse any value, take no limits from their caller, begin again after every
//! read, and lack inline commands. A command is only ever an array of strings, or one line.

use memchr::memchr;

use crate::limits::{COMMAND_WORDS_MAX, SHORT_COMMAND_BYTES_MAX};

/// The longest line that can give a count: a sign, 19 digits and its end.
const COUNT_BYTES_MAX: usize = 22;

/// After one of these there is no telling where the next command starts. The words are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum ProtocolError {
    #[error("invalid multibulk length")]
    BadCount,
    #[error("invalid multibulk length: a command has up to {COMMAND_WORDS_MAX} words")]
    TooManyWords,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("invalid bulk length")]
    BadLength,
    #[error("invalid bulk length: this connection's commands have up to {0} bytes")]
    TooLong(usize),
    #[error("a string does not end where its length says")]
    NoEnd,
    #[error("too big inline request")]
    LongLine,
    #[error("unbalanced quotes in request")]
    Quotes,
}

#[derive(Debug, PartialEq)]
pub(super) enum Parsed {
    Incomplete,
    /// A command of so many bytes, whose words have been listed. It may have none.
    Array(usize),
    /// The same for a line, whose words had to be copied to undo their quotes.
    Inline(usize, Vec<Vec<u8>>),
}

#[derive(Default)]
pub(super) struct Parser {
    /// How far an incomplete array has been checked. Without this, a large command that arrives in
    /// small pieces would take quadratic time.
    checked: Option<Place>,
}

#[derive(Clone, Copy)]
struct Place {
    offset: usize,
    words_left: usize,
}

impl Parser {
    /// Parses the command at the start of `input`, of up to `bytes_max` bytes. After `Incomplete`,
    /// the next `input` must start with the same bytes.
    #[inline]
    pub(super) fn next<'a>(
        &mut self,
        input: &'a [u8],
        bytes_max: usize,
        words: &mut Vec<&'a [u8]>,
    ) -> Result<Parsed, ProtocolError> {
        words.clear();
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return inline(input),
        }
        if let Some(place) = &mut self.checked
            && !read_words(input, place, bytes_max, drop)?
        {
            return Ok(Parsed::Incomplete);
        }
        let Some((count, offset)) = count_at(input, 1, ProtocolError::BadCount)? else {
            return Ok(Parsed::Incomplete);
        };
        let words_left = match count {
            ..=0 => 0,
            _ if count > i32::MAX.into() => return Err(ProtocolError::BadCount),
            _ if count > COMMAND_WORDS_MAX as i64 => return Err(ProtocolError::TooManyWords),
            _ => count as usize,
        };
        let mut place = Place { offset, words_left };
        let is_whole = read_words(input, &mut place, bytes_max, |word| words.push(word))?;
        self.checked = (!is_whole).then_some(place);
        Ok(if is_whole { Parsed::Array(place.offset) } else { Parsed::Incomplete })
    }
}

/// Moves `place` past the whole words that follow it. Returns whether those are all.
#[inline]
fn read_words<'a>(
    input: &'a [u8],
    place: &mut Place,
    bytes_max: usize,
    mut take: impl FnMut(&'a [u8]),
) -> Result<bool, ProtocolError> {
    let digit = |byte: u8| usize::from(byte - b'0');
    let mut taken = 0;
    while place.words_left > 0 {
        let at = place.offset;
        let (length, start) = match input[at..] {
            // Nearly every word is shorter than 100 bytes.
            [b'$', ones @ b'0'..=b'9', b'\r', b'\n', ..] => (digit(ones), at + 4),
            [b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
                (10 * digit(tens) + digit(ones), at + 5)
            }
            [b'$', ..] => match count_at(input, at + 1, ProtocolError::BadLength)? {
                None => return Ok(false),
                Some((length, start)) => {
                    let length = i32::try_from(length).ok().and_then(|it| it.try_into().ok());
                    (length.ok_or(ProtocolError::BadLength)?, start)
                }
            },
            [other, ..] => return Err(ProtocolError::NotBulk(other)),
            [] => return Ok(false),
        };
        let end = start + length + 2;
        if end > bytes_max {
            return Err(ProtocolError::TooLong(bytes_max));
        }
        match input.get(start..end) {
            Some([word @ .., b'\r', b'\n']) => take(word),
            Some(_) => return Err(ProtocolError::NoEnd),
            None => return Ok(false),
        }
        *place = Place { offset: end, words_left: place.words_left - 1 };
        // Only from the first item on. Where lengths are mixed, each try is a branch that misses.
        taken += 1;
        if taken == 3 {
            let rest = &input[end..input.len().min(bytes_max)];
            let alike = take_alike(&input[at..end], start - at, rest, place.words_left, &mut take);
            *place =
                Place { offset: end + alike * (end - at), words_left: place.words_left - alike };
        }
    }
    Ok(true)
}

/// Takes up to `most` words from `rest` that are as long as the encoded word `last`, whose text
/// begins at `start`. Returns how many.
///
/// Ids often have one length. Expecting it, the CPU need not wait for each word's digits to know
/// where the next word is.
#[inline]
fn take_alike<'a>(
    last: &[u8],
    start: usize,
    mut rest: &'a [u8],
    most: usize,
    mut take: impl FnMut(&'a [u8]),
) -> usize {
    let mut count = 0;
    // With one or two digits, the first four bytes and the line's end are the whole line.
    while count < most
        && start <= 5
        && rest.first_chunk::<4>() == last.first_chunk()
        && let Some((next, after)) = rest.split_at_checked(last.len())
        && let [b'\n', word @ .., b'\r', b'\n'] = &next[start - 1..]
    {
        take(word);
        (rest, count) = (after, count + 1);
    }
    count
}

/// The number on the line that starts at `at`, and where the next line starts.
fn count_at(
    input: &[u8],
    at: usize,
    error: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let line = &input[at..input.len().min(at + COUNT_BYTES_MAX)];
    let Some(end) = line.iter().position(|&byte| byte == b'\n') else {
        return if line.len() < COUNT_BYTES_MAX { Ok(None) } else { Err(error) };
    };
    let count = line[..end].strip_suffix(b"\r").and_then(integer).ok_or(error)?;
    Ok(Some((count, at + end + 1)))
}

/// A number as Redis spells it: with no plus sign, space or leading zero.
pub(super) fn integer(text: &[u8]) -> Option<i64> {
    let is_plain = matches!(text, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    str::from_utf8(text).ok().filter(|_| is_plain)?.parse().ok()
}

fn inline(input: &[u8]) -> Result<Parsed, ProtocolError> {
    let Some(end) = memchr(b'\n', &input[..input.len().min(SHORT_COMMAND_BYTES_MAX)]) else {
        let may_end = input.len() < SHORT_COMMAND_BYTES_MAX;
        return if may_end { Ok(Parsed::Incomplete) } else { Err(ProtocolError::LongLine) };
    };
    let (mut rest, mut words) = (input[..end].trim_ascii_start(), Vec::new());
    while !rest.is_empty() {
        words.push(inline_word(&mut rest)?);
        rest = rest.trim_ascii_start();
    }
    Ok(Parsed::Inline(end + 1, words))
}

/// A quote may open anywhere in a word, and ends the word when it closes.
fn inline_word(line: &mut &[u8]) -> Result<Vec<u8>, ProtocolError> {
    let (mut word, mut quote) = (Vec::new(), None);
    let hex = |digit: u8| char::from(digit).to_digit(16).unwrap_or(0) as u8;
    loop {
        let (byte, length) = match (quote, *line) {
            (None, []) | (None, [b' ' | b'\t' | b'\r', ..]) => return Ok(word),
            (Some(_), []) => return Err(ProtocolError::Quotes),
            (None, &[opening @ (b'"' | b'\''), ref rest @ ..]) => {
                (quote, *line) = (Some(opening), rest);
                continue;
            }
            (Some(opening), &[closing, ref rest @ ..]) if closing == opening => {
                *line = rest;
                let ends_word = rest.first().is_none_or(u8::is_ascii_whitespace);
                return if ends_word { Ok(word) } else { Err(ProtocolError::Quotes) };
            }
            (Some(b'"'), &[b'\\', b'x', high, low, ..])
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex(high) << 4 | hex(low), 4)
            }
            (Some(b'"'), &[b'\\', escaped, ..]) => {
                let named = b"nrtba".iter().position(|&letter| letter == escaped);
                (named.map_or(escaped, |nth| b"\n\r\t\x08\x07"[nth]), 2)
            }
            (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, &[byte, ..]) => (byte, 1),
        };
        word.push(byte);
        *line = &line[length..];
    }
}

#[cfg(any(test, fuzzing))]
pub(super) mod fuzz {
    use super::{Parsed, Parser, ProtocolError};
    use crate::io::resp::put_command;

    const BYTES_MAX: usize = 1_000;
    pub(super) type Commands = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

    /// The commands in `input`, when it arrives `step` bytes at a time, and the error after them.
    pub(super) fn parse_in_steps(input: &[u8], step: usize) -> Commands {
        let (mut parser, mut words, mut commands) = (Parser::default(), Vec::new(), Vec::new());
        let (mut start, mut end) = (0, 0);
        loop {
            let (length, command) = match parser.next(&input[start..end], BYTES_MAX, &mut words) {
                Err(error) => return (commands, Some(error)),
                Ok(Parsed::Incomplete) if end == input.len() => return (commands, None),
                Ok(Parsed::Incomplete) => {
                    end = input.len().min(end.saturating_add(step));
                    continue;
                }
                Ok(Parsed::Array(length)) => (length, words.iter().map(|it| it.to_vec()).collect()),
                Ok(Parsed::Inline(length, words)) => (length, words),
            };
            assert!(length > 0, "the parser must move on");
            start += length;
            commands.push(command);
        }
    }

    /// Parses a client's bytes whole and in the steps that the first byte gives, which must make no
    /// difference. Each command must also survive being encoded again.
    #[cfg_attr(test, expect(unreachable_pub, reason = "it is public only to the fuzz target"))]
    pub fn parse_commands(input: &[u8]) {
        let Some((&step, input)) = input.split_first() else { return };
        let whole = parse_in_steps(input, usize::MAX);
        assert_eq!(parse_in_steps(input, usize::from(step) + 1), whole);
        for command in whole.0 {
            let mut encoded = Vec::new();
            put_command(&mut encoded, &Vec::from_iter(command.iter().map(Vec::as_slice)));
            if encoded.len() <= BYTES_MAX {
                assert_eq!(parse_in_steps(&encoded, 7), (vec![command], None));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ProtocolError::*;
    use super::fuzz::{parse_commands, parse_in_steps};
    use super::*;

    /// The commands with a bar after each word, and then the error.
    fn parse(input: &str) -> (Vec<String>, Option<ProtocolError>) {
        let (commands, error) = parse_in_steps(input.as_bytes(), 1);
        let show = |words: &Vec<Vec<u8>>| {
            words.iter().map(|word| format!("{}|", word.escape_ascii())).collect()
        };
        (commands.iter().map(show).collect(), error)
    }

    #[test]
    fn arrays_and_lines_give_their_words() {
        let long = "x".repeat(100);
        for (input, words) in [
            ("*2\r\n$1\r\na\r\n$0\r\n\r\n", "a||"),
            ("*1\r\n$10\r\n\r\n$1\r\na\r\n*\r\n", r"\r\n$1\r\na\r\n*|"),
            (&format!("*1\r\n$100\r\n{long}\r\n"), &format!("{long}|")),
            (&format!("*5\r\n{}$1\r\nb\r\n", "$2\r\naa\r\n".repeat(4)), "aa|aa|aa|aa|b|"),
            ("*0\r\n", ""),
            ("*-1\r\n", ""),
            (" \r\n", ""),
            ("a  b\tc\n", "a|b|c|"),
            ("a\"b c\" ''\r\n", "ab c||"),
            ("\"\\x41\\x4\\n\\\"\" 'it\\'s\\n'\n", r#"Ax4\n\"|it\'s\\n|"#),
        ] {
            assert_eq!(parse(input), (vec![words.into()], None), "{input:?}");
            assert_eq!(parse_in_steps(input.as_bytes(), 999), parse_in_steps(input.as_bytes(), 1));
        }
    }

    #[test]
    fn what_is_malformed_or_too_large_is_refused_before_its_bytes_come() {
        for (input, error) in [
            ("*x\r\n", BadCount),
            ("*+1\r\n", BadCount),
            ("*1\n", BadCount),
            ("*1111111111111111111111", BadCount),
            ("*400001\r\n", TooManyWords),
            ("*1\r\n+a\r\n", NotBulk(b'+')),
            ("*1\r\n$-1\r\n", BadLength),
            ("*1\r\n$01\r\n", BadLength),
            ("*1\r\n$9223372036854775807\r\n", BadLength),
            ("*1\r\n$1000\r\n", TooLong(1_000)),
            (&format!("*999\r\n{}", "$0\r\n\r\n".repeat(200)), TooLong(1_000)),
            ("*1\r\n$1\r\nab\r\n", NoEnd),
            ("\"a\n", Quotes),
            ("'a'b\n", Quotes),
        ] {
            assert_eq!(parse(input), (vec![], Some(error)), "{input:?}");
            assert_eq!(parse_in_steps(input.as_bytes(), 9_999), (vec![], Some(error)), "{input:?}");
        }
        let line = vec![b'x'; SHORT_COMMAND_BYTES_MAX];
        assert_eq!(parse_in_steps(&line, 4_096).1, Some(LongLine));
    }

    #[test]
    fn damaged_input_parses_alike_however_it_is_cut() {
        let sound = b"*5\r\n$7\r\nBF.MADD\r\n$1\r\nk\r\n$10\r\nitem-00001\r\n$10\r\nitem-00002\r\n\
            $10\r\nitem-00003\r\nECHO \"a\\x41\" 'b'\r\n";
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let mut input = [&[rng.u8(..8)][..], sound, sound].concat();
            for _ in 0..rng.u8(..4) {
                let place = rng.usize(1..input.len());
                input[place] = b"*$\r\n\"'\\-019 "[rng.usize(..12)];
            }
            parse_commands(&input);
        }
    }
}
