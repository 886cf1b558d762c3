//! Redis's patterns. They match bytes, and no pattern is malformed, so a crate for paths will not do.

use crate::limits::PATTERN_BYTES_MAX;
use crate::service::{Error, ErrorKind};

pub(super) struct Glob(Vec<Token>);

enum Token {
    Star,
    /// One byte, of those whose bits are set.
    OneOf([u64; 4]),
}

impl Token {
    fn of(accepts: impl Fn(u8) -> bool) -> Self {
        let mut bits = [0; 4];
        for byte in (0..=u8::MAX).filter(|&byte| accepts(byte)) {
            bits[usize::from(byte / 64)] |= 1 << (byte % 64);
        }
        Self::OneOf(bits)
    }

    /// Reads what follows a `[`. The end of the pattern closes it too.
    fn class(pattern: &mut &[u8]) -> Self {
        let is_negated = pattern.first() == Some(&b'^');
        *pattern = &pattern[usize::from(is_negated)..];
        let mut ranges = Vec::new();
        loop {
            let (from, to, rest) = match **pattern {
                [b'\\', byte, ref rest @ ..] => (byte, byte, rest),
                [] | [b']', ..] => break,
                [from, b'-', to, ref rest @ ..] => (from, to, rest),
                [byte, ref rest @ ..] => (byte, byte, rest),
            };
            ranges.push(from.min(to)..=from.max(to));
            *pattern = rest;
        }
        pattern.split_off_first();
        Self::of(|byte| ranges.iter().any(|range| range.contains(&byte)) != is_negated)
    }

    fn accepts(&self, byte: u8) -> bool {
        matches!(self, Self::OneOf(bits) if bits[usize::from(byte / 64)] >> (byte % 64) & 1 == 1)
    }
}

impl Glob {
    pub(super) fn new(mut pattern: &[u8]) -> Result<Self, Error> {
        if pattern.len() > PATTERN_BYTES_MAX {
            let problem = format!("the pattern has over {PATTERN_BYTES_MAX} bytes, the limit");
            return Err(ErrorKind::Invalid.with(problem));
        }
        let mut tokens = Vec::new();
        while let Some(&first) = pattern.split_off_first() {
            tokens.push(match first {
                b'*' => Token::Star,
                b'?' => Token::of(|_| true),
                b'[' => Token::class(&mut pattern),
                b'\\' => {
                    let escaped = pattern.split_off_first().copied().unwrap_or(first);
                    Token::of(|byte| byte == escaped)
                }
                _ => Token::of(|byte| byte == first),
            });
        }
        Ok(Self(tokens))
    }

    pub(super) fn matches(&self, key: &[u8]) -> bool {
        // After a mismatch only the last star need take one more byte.
        let (mut token, mut at, mut last_star) = (0, 0, None);
        while let Some(&byte) = key.get(at) {
            (token, at) = match (self.0.get(token), &mut last_star) {
                (Some(Token::Star), _) => *last_star.insert((token + 1, at)),
                (Some(next), _) if next.accepts(byte) => (token + 1, at + 1),
                (_, Some((after, from))) => {
                    *from += 1;
                    (*after, *from)
                }
                (_, None) => return false,
            };
        }
        self.0[token..].iter().all(|token| matches!(token, Token::Star))
    }

    /// Whether it may match a key that starts with `prefix` and is longer.
    pub(super) fn may_match_under(&self, prefix: &[u8]) -> bool {
        match self.0.iter().zip(prefix).find(|&(token, &byte)| !token.accepts(byte)) {
            Some((token, _)) => matches!(token, Token::Star),
            None => self.0.len() > prefix.len(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        let cases: [(&str, &[&str], &[&str]); 11] = [
            ("*", &["", "a"], &[]),
            ("", &[""], &["a"]),
            ("a*b*c", &["abc", "aabbcc", "acbc"], &["ab", "abcb"]),
            ("?", &["a"], &["", "é"]),
            ("[a-c]", &["b"], &["d", "-"]),
            ("[c-a]x", &["bx"], &["x"]),
            ("[^a\\]]", &["b"], &["a", "]"]),
            ("[ab", &["a"], &["[ab"]),
            ("[]", &[], &["", "]"]),
            ("\\*\\", &["*\\"], &["a\\"]),
            ("*a*a*a*a*a*a*a*a*a*a*a*a*b", &[], &[&"a".repeat(1_000)]),
        ];
        for (pattern, matched, unmatched) in cases {
            let glob = Glob::new(pattern.as_bytes()).unwrap();
            assert!(matched.iter().all(|key| glob.matches(key.as_bytes())), "{pattern}");
            assert!(!unmatched.iter().any(|key| glob.matches(key.as_bytes())), "{pattern}");
        }
    }

    #[test]
    fn a_pattern_that_could_match_a_scope_is_told_from_one_that_could_not() {
        let may = |pattern: &str| Glob::new(pattern.as_bytes()).unwrap().may_match_under(b"seen:");
        assert!(["*", "s*x", "seen:*", "seen:1", "[rs]een??", "*:ann"].into_iter().all(may));
        assert!(!["", "seen", "seen:", "seen-*", "user*", "?????"].into_iter().any(may));
    }
}
