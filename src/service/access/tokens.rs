//! The auth file, and finding a call's token in it.
//!
//! No message here quotes a line: with its columns mixed up, any word could be a token.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use ring::digest::{SHA256, digest};
use subtle::{ConditionallySelectable, ConstantTimeEq};

use super::caller::{Grant, Role};
use crate::io::watched::File;
use crate::limits::{TOKEN_BYTES_MAX, TOKEN_BYTES_MIN, TOKEN_PREFIXES_MAX, TOKENS_MAX};
use crate::service::{Error, ErrorKind};
use crate::store::check_name;

/// A token's SHA-256, which has one length whatever the token's.
type Digest = [u64; 4];

pub(super) struct Tokens(Vec<(Digest, Arc<Grant>)>);

impl Tokens {
    /// Revokes what `old` granted and the file no longer does, which stops open streams too.
    pub(super) fn parse(files: &[File], old: Option<&Self>) -> Result<Self, String> {
        let mut tokens: Vec<(Digest, Arc<Grant>)> = Vec::new();
        for File { path, text } in files {
            for (line, number) in text.lines().zip(1..) {
                let blame = |problem: &str| format!("{}:{number}: {problem}", path.display());
                let Some((digest, grant)) = parse_line(line).map_err(|it| blame(&it))? else {
                    continue;
                };
                if tokens.iter().any(|(other, _)| *other == digest) {
                    return Err(blame("this token is on an earlier line too"));
                }
                if tokens.len() == TOKENS_MAX {
                    return Err(blame(&format!("there are over {TOKENS_MAX} tokens")));
                }
                tokens.push((digest, Arc::new(grant)));
            }
            // Emptying the file of a running server is a way to shut everyone out.
            if tokens.is_empty() && old.is_none() {
                return Err(format!("{} has no tokens; {FORM}", path.display()));
            }
        }
        for (digest, before) in old.into_iter().flat_map(|old| &old.0) {
            match tokens.iter_mut().find(|new| new.0 == *digest && new.1.is_like(before)) {
                Some((_, grant)) => *grant = Arc::clone(before),
                None => before.revoked.store(true, Relaxed),
            }
        }
        Ok(Self(tokens))
    }

    /// The time taken depends neither on which token matches nor on how nearly another does.
    pub(super) fn find(&self, token: &[u8]) -> Result<Arc<Grant>, Error> {
        let (presented, mut found) = (hash(token), u32::MAX);
        for ((known, _), index) in self.0.iter().zip(0..) {
            found.conditional_assign(&index, known.ct_eq(&presented));
        }
        let grant = self.0.get(found as usize).map(|(_, grant)| Arc::clone(grant));
        grant.ok_or_else(|| {
            ErrorKind::Unauthenticated.with("the token is not one that the server knows")
        })
    }
}

const FORM: &str = "a line is ROLE TOKEN [PREFIX...], and a role is read, write, remove or admin";

fn parse_line(line: &str) -> Result<Option<(Digest, Grant)>, String> {
    let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
    let Some(role) = words.next() else { return Ok(None) };
    let role = Role::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(role));
    let (Some(role), Some(token)) = (role, words.next()) else { return Err(FORM.into()) };
    if !(TOKEN_BYTES_MIN..=TOKEN_BYTES_MAX).contains(&token.len()) {
        return Err(format!("a token must have {TOKEN_BYTES_MIN} to {TOKEN_BYTES_MAX} characters"));
    }
    if !token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte)) {
        return Err("a token may have only ASCII letters, digits and -._~+/=, and no quotes".into());
    }
    let prefixes: Vec<String> = words.map(Into::into).collect();
    if prefixes.len() > TOKEN_PREFIXES_MAX {
        return Err(format!("a token may have up to {TOKEN_PREFIXES_MAX} prefixes"));
    }
    if prefixes.iter().any(|prefix| check_name(prefix).is_err()) {
        return Err("a prefix must be the start of a filter's name, without `*` or commas".into());
    }
    Ok(Some((hash(token.as_bytes()), Grant { role, prefixes, revoked: AtomicBool::new(false) })))
}

fn hash(token: &[u8]) -> Digest {
    let digest = digest(&SHA256, token);
    let (words, _) = digest.as_ref().as_chunks();
    std::array::from_fn(|index| u64::from_le_bytes(words[index]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::Caller;

    const SECRET: &str = "0123456789abcdef";

    fn parse(text: &str) -> Result<Tokens, String> {
        Tokens::parse(&[File { path: "auth".into(), text: text.replace("SECRET", SECRET) }], None)
    }

    #[test]
    fn a_mistake_is_named_by_its_line_and_never_quoted() {
        let many: String = (0..=TOKENS_MAX).map(|nth| format!("read SECRET{nth}\n")).collect();
        let mistakes = [
            ("# none\n", "auth has no tokens"),
            ("\nSECRET read", "auth:2: a line is ROLE TOKEN"),
            ("SECRET", "auth:1: a line is"),
            ("read #SECRET", "auth:1: a line is"),
            ("read short SECRET", "auth:1: a token must have 16"),
            ("read \"SECRET\"", "auth:1: a token may have only"),
            ("read SECRET SECRET*", "auth:1: a prefix must"),
            (&format!("read SECRET{}", " a".repeat(65)), "auth:1: a token may have up to 64"),
            ("read SECRET\nadmin SECRET", "auth:2: this token is on an earlier line"),
            (&many, "auth:1025: there are over"),
        ];
        for (text, expected) in mistakes {
            let message = parse(text).err().unwrap();
            assert!(message.starts_with(expected) && !message.contains(SECRET), "{message}");
        }
    }

    #[test]
    fn only_the_whole_token_finds_its_grant_and_only_until_it_is_removed() {
        let tokens = parse(" Admin\tSECRET0 # ops\n\nread SECRET a b # c\nwrite SECRET1").unwrap();
        let find = |token: &str| tokens.find(token.replace("SECRET", SECRET).as_bytes()).ok();
        let grant = find("SECRET").unwrap();
        assert!(grant.role == Role::Read && grant.prefixes == ["a", "b"]);
        assert!(find("SECRET0").is_some_and(|grant| grant.role == Role::Admin));
        for wrong in ["", "SECRET2", "0123"] {
            assert!(find(wrong).is_none(), "{wrong}");
        }
        let caller = Caller { grant: Some(grant), ..Caller::UNRESTRICTED };
        Tokens::parse(&[], Some(&tokens)).unwrap();
        assert_eq!(caller.require(Role::Read).unwrap_err().kind, ErrorKind::Unauthenticated);
    }
}
