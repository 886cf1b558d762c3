//! From a Redis key to a filter and a scope, and back.
//!
//! A key that is a valid name is its filter's name. Any other gets a name made of its readable
//! start and its hash, and the filter's attributes keep the key itself.

use std::borrow::Cow;
use std::sync::Arc;

use ring::digest::{SHA256, digest};

use crate::limits::{NAME_BYTES_MAX, REDIS_KEY_BYTES_MAX, SCOPE_PREFIXES_MAX};
use crate::model::{Items, Keys};
use crate::service::{Caller, Error, ErrorKind, Role};
use crate::store::{check_name, is_name_byte};

/// What stands between a made name's readable start and its hash.
const MARKER: &str = ".key-";
/// 128 bits of SHA-256, so that no one can find a second key for another's filter.
const HASH_DIGITS: usize = 32;
const READABLE_BYTES_MAX: usize = NAME_BYTES_MAX - MARKER.len() - HASH_DIGITS;

/// The prefixes whose keys are scopes, each with its filter. The longest come first.
#[derive(Clone, Debug)]
pub(crate) struct Scopes(Arc<[(String, String)]>);

/// A key that its caller may use.
pub(super) struct Key<'a> {
    pub(super) filter: Cow<'a, str>,
    /// Empty for a plain key, which is a whole filter.
    pub(super) scope: &'a [u8],
    bytes: &'a [u8],
}

impl Scopes {
    pub(crate) fn new(pairs: &[(String, String)]) -> Result<Self, String> {
        if pairs.len() > SCOPE_PREFIXES_MAX {
            return Err(format!("has over {SCOPE_PREFIXES_MAX} prefixes, which is the limit"));
        }
        for (nth, (prefix, filter)) in pairs.iter().enumerate() {
            check_name(filter).map_err(|cause| format!("for {prefix:?} is wrong: the {cause}"))?;
            if prefix.len() >= REDIS_KEY_BYTES_MAX {
                return Err(format!("has a prefix of {} bytes, which no key fits", prefix.len()));
            }
            // `a:1` and `b:1` would be one scope, and deleting one would empty the other.
            for (other_prefix, other_filter) in &pairs[..nth] {
                match (other_prefix == prefix, other_filter == filter) {
                    (true, false) => return Err(format!("has two filters for {prefix:?}")),
                    (false, true) => return Err(format!("has two prefixes for {filter:?}")),
                    _ => {}
                }
            }
        }
        let mut pairs = pairs.to_vec();
        pairs.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.len()));
        Ok(Self(pairs.into()))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(prefix, filter)| (&**prefix, &**filter))
    }

    /// Whether a prefix's keys are the scopes of this filter.
    pub(super) fn are_in(&self, filter: &str) -> bool {
        self.iter().any(|(_, name)| name == filter)
    }

    /// Fails unless the caller has `role` for the key's filter.
    #[inline]
    pub(super) fn resolve<'a>(
        &'a self,
        caller: &Caller,
        role: Role,
        bytes: &'a [u8],
    ) -> Result<Key<'a>, Error> {
        if bytes.len() > REDIS_KEY_BYTES_MAX {
            let length = bytes.len();
            let problem =
                format!("the key is {length} bytes long; the limit is {REDIS_KEY_BYTES_MAX}");
            return Err(ErrorKind::Invalid.with(problem));
        }
        for (prefix, filter) in self.iter() {
            if let Some(scope @ [_, ..]) = bytes.strip_prefix(prefix.as_bytes()) {
                caller.require(role)?;
                caller.may(role, filter).map_err(|error| {
                    error.kind.with(format!("{error}, which holds this key (--resp-scopes)"))
                })?;
                return Ok(Key { filter: filter.into(), scope, bytes });
            }
        }
        // A token's prefixes go by the key's own start, and not by what a made name adds to it.
        caller.may(role, readable_start(bytes))?;
        let key = Key { filter: plain_name(bytes), scope: b"", bytes };
        caller.may(role, &key.filter).map(|()| key)
    }

    /// The key that leads this caller to a filter, if one does. `stored` is from its attributes.
    pub(super) fn key_of<'a>(
        &self,
        caller: &Caller,
        filter: &'a str,
        stored: Option<&'a [u8]>,
    ) -> Option<&'a [u8]> {
        // A filter that was restored under another name still has its old key.
        stored.into_iter().chain([filter.as_bytes()]).find(|bytes| {
            let key = self.resolve(caller, Role::Read, bytes);
            key.is_ok_and(|key| !key.is_scope() && key.filter == filter)
        })
    }
}

/// The name of a key's filter, if the key is no scope.
#[inline]
pub(super) fn plain_name(key: &[u8]) -> Cow<'_, str> {
    let start = readable_start(key);
    if start.len() == key.len() && !start.is_empty() && !looks_made(start) {
        start.into()
    } else {
        made_name(start, key).into()
    }
}

/// As much of a key as could be a name.
fn readable_start(key: &[u8]) -> &str {
    let may_start = key.first().is_some_and(u8::is_ascii_alphanumeric);
    let plain = key.iter().take(NAME_BYTES_MAX).take_while(|&&it| may_start && is_name_byte(it));
    str::from_utf8(&key[..plain.count()]).unwrap_or_default()
}

fn looks_made(name: &str) -> bool {
    let at = name.len().checked_sub(MARKER.len() + HASH_DIGITS);
    at.is_some_and(|at| name[at..].starts_with(MARKER))
}

fn made_name(start: &str, key: &[u8]) -> String {
    let start = if start.is_empty() { "0" } else { &start[..start.len().min(READABLE_BYTES_MAX)] };
    let hash = digest(&SHA256, key);
    let hash = hash.as_ref().first_chunk().map_or(0, |&bytes| u128::from_be_bytes(bytes));
    format!("{start}{MARKER}{hash:0HASH_DIGITS$x}")
}

impl<'a> Key<'a> {
    pub(super) fn is_scope(&self) -> bool {
        !self.scope.is_empty()
    }

    pub(super) fn name(&self) -> String {
        self.filter.to_string()
    }

    /// What a plain key's filter keeps of it.
    pub(super) fn stored(&self) -> Option<Arc<[u8]>> {
        (self.filter.as_bytes() != self.bytes).then(|| self.bytes.into())
    }

    pub(super) fn with_items(&self, items: &'a [&'a [u8]]) -> Keys<'a> {
        Keys::new(self.scope, "items", items.len(), Items::Bytes(items))
    }

    /// Fails for a scope. `what` completes "so ...", and says what cannot be known or done.
    pub(super) fn plain(self, what: &str) -> Result<Self, Error> {
        if self.is_scope() { Err(self.refusal(what)) } else { Ok(self) }
    }

    pub(super) fn refusal(&self, what: &str) -> Error {
        let filter = &self.filter;
        ErrorKind::FailedPrecondition
            .with(format!("the key is a scope of the filter {filter:?} (--resp-scopes), so {what}"))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn scopes(pairs: &[(&str, &str)]) -> Result<Scopes, String> {
        Scopes::new(&Vec::from_iter(pairs.iter().map(|&(a, b)| (a.into(), b.into()))))
    }

    fn resolve(scopes: &Scopes, key: &[u8]) -> (String, Vec<u8>) {
        let key = scopes.resolve(&Caller::UNRESTRICTED, Role::Read, key).unwrap();
        (key.name(), key.scope.into())
    }

    #[test]
    fn made_names_are_stored_and_so_never_change() {
        let none = scopes(&[]).unwrap();
        assert_eq!(resolve(&none, b"user:1").0, "user:1");
        // The digests are the published ones of SHA-256, and `sha256sum`'s.
        assert_eq!(resolve(&none, b"").0, "0.key-e3b0c44298fc1c149afbf4c8996fb924");
        assert_eq!(resolve(&none, b"a b").0, "a.key-c8687a08aa5d6ed2044328fa6a697ab8");
    }

    #[test]
    fn every_key_has_a_valid_name_of_its_own_which_leads_back_to_it() {
        let (none, mut rng) = (scopes(&[]).unwrap(), fastrand::Rng::with_seed(1));
        let mut keys: HashSet<Vec<u8>> = (0..=300).map(|length| vec![b'k'; length]).collect();
        for _ in 0..2_000 {
            let length = rng.usize(..6);
            keys.insert((0..length).map(|_| b"a0._ \xff\0"[rng.usize(..7)]).collect());
        }
        // A made name is a key too, and another one.
        keys.extend(Vec::from_iter(keys.iter().map(|key| resolve(&none, key).0.into_bytes())));
        let mut names = HashSet::new();
        for bytes in &keys {
            let key = none.resolve(&Caller::UNRESTRICTED, Role::Read, bytes).unwrap();
            check_name(&key.filter).unwrap();
            assert!(names.insert(key.name()));
            let stored = key.stored();
            let back = none.key_of(&Caller::UNRESTRICTED, &key.filter, stored.as_deref());
            assert_eq!(back, Some(&bytes[..]));
        }
        assert_eq!(none.key_of(&Caller::UNRESTRICTED, "f", Some(b"a b")), Some(&b"f"[..]));
    }

    #[test]
    fn the_longest_prefix_wins_and_a_prefix_alone_is_no_scope() {
        let scopes = scopes(&[("seen:", "seen"), ("seen:ads:", "ads")]).unwrap();
        assert_eq!(resolve(&scopes, b"seen:ads:\xff"), ("ads".into(), b"\xff".into()));
        assert_eq!(resolve(&scopes, b"seen:ads:"), ("seen".into(), b"ads:".into()));
        assert_eq!(resolve(&scopes, b"seen:"), ("seen:".into(), b"".into()));
        assert_eq!(scopes.key_of(&Caller::UNRESTRICTED, "seen:1", None), None);
    }

    #[test]
    fn prefixes_that_would_mix_keys_up_are_refused() {
        assert!(scopes(&[("a:", "f"), ("a:", "f")]).is_ok());
        assert!(scopes(&[("a:", "f"), ("b:", "f")]).unwrap_err().contains("two prefixes"));
        assert!(scopes(&[("a:", "f"), ("a:", "g")]).unwrap_err().contains("two filters"));
        assert!(scopes(&[("a:", "a b")]).unwrap_err().contains("filter name"));
    }
}
