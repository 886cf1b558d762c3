//! Whether a filter's keys have scopes, by which a lookup of the other kind is known to be a mistake.
//!
//! This is only a hint, and no answer depends on it. It errs towards `Mixed` and `Unknown`, which
//! call no lookup a mistake.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::slots::Chain;
use super::{Filter, Group};

/// Plus the bits of a [`KeyScopes`], this stands in a record for the hash of a scope. Stored data
/// depends on it. "scopes" in ASCII.
const MARK: u64 = 0x7363_6f70_6573_0000;

/// Which kinds of key a filter has been given since it was created, cleared or rebuilt. Keys that
/// have expired or been removed since then still count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyScopes {
    // Files and records hold these numbers. Each kind is a bit, so that an OR adds keys.
    /// It has had no keys.
    Empty = 0,
    /// Every key has a scope, so a lookup without one finds nothing.
    Scoped = 1,
    /// No key has a scope, so a lookup with one finds nothing.
    Unscoped = 2,
    /// It has keys of both kinds.
    Mixed = 3,
    /// Some keys came from a file, a record or a server that does not say.
    Unknown = 4,
}

impl KeyScopes {
    /// The kind of the keys in one scope, which is empty for none.
    pub(crate) fn of(scope: &[u8]) -> Self {
        if scope.is_empty() { Self::Unscoped } else { Self::Scoped }
    }

    pub(super) fn from_bits(bits: u8) -> Self {
        match bits {
            0 => Self::Empty,
            1 => Self::Scoped,
            2 => Self::Unscoped,
            _ if bits & 3 == 3 => Self::Mixed,
            _ => Self::Unknown,
        }
    }

    /// The kinds of two sets of keys together.
    pub(crate) fn and(self, other: Self) -> Self {
        Self::from_bits(self as u8 | other as u8)
    }

    /// The kind of key that a filter with these keys is certain to lack, if it has any keys.
    pub(crate) fn lacking(self) -> Option<Self> {
        match self {
            Self::Scoped => Some(Self::Unscoped),
            Self::Unscoped => Some(Self::Scoped),
            _ => None,
        }
    }

    /// What a record has in the place of a scope's hash, if its keys have no one scope.
    pub(crate) fn mark(self) -> u64 {
        MARK + self as u64
    }

    pub(crate) fn of_mark(mark: u64) -> Option<Self> {
        (MARK..=Self::Unknown.mark()).contains(&mark).then(|| Self::from_bits(mark as u8))
    }
}

/// The kinds of the keys in some bits. Each version of a filter's list of segments shares it, until a
/// clear or a swap brings other bits. So it changes at the same moment as the answers.
///
/// `Relaxed`: it is only a hint. A snapshot may miss the kind of an insert that runs beside it, and
/// the log's replay then adds that.
#[derive(Default)]
pub(super) struct NotedScopes(AtomicU8);

impl NotedScopes {
    #[inline]
    pub(super) fn note(&self, scopes: KeyScopes) {
        // Nearly every call changes nothing, and reading first keeps the cache line shared.
        if scopes as u8 & !self.0.load(Relaxed) != 0 {
            self.0.fetch_or(scopes as u8, Relaxed);
        }
    }

    #[inline]
    pub(super) fn get(&self) -> KeyScopes {
        KeyScopes::from_bits(self.0.load(Relaxed))
    }
}

impl Filter {
    /// The kinds of its own keys and of its layers. It takes no lock.
    #[inline]
    pub(crate) fn key_scopes(&self) -> KeyScopes {
        self.live.read(|live| {
            let of_layers = live.layers().map(|layers| layers.key_scopes(self.scope_id(b"")));
            live.scopes.get().and(of_layers.unwrap_or(KeyScopes::Empty))
        })
    }

    /// Takes what its file says. A file that has keys and says `Empty` does not know.
    pub(super) fn note_loaded_scopes(&self, stored: KeyScopes) {
        let live = self.live.get();
        let is_unknown = stored == KeyScopes::Empty
            && (live.bits().any(|bits| !bits.blocks.is_clear())
                || live.chains.iter().any(Chain::has_keys));
        live.scopes.note(if is_unknown { KeyScopes::Unknown } else { stored });
    }

    /// The kinds of a group's keys, as far as its runs tell.
    #[inline]
    pub(crate) fn scopes_of(&self, group: &Group) -> KeyScopes {
        let kinds = group.runs.iter().map(|run| match run.scope.hash == self.hasher.seed {
            true => KeyScopes::Unscoped,
            false => KeyScopes::Scoped,
        });
        kinds.reduce(KeyScopes::and).unwrap_or(KeyScopes::Unknown)
    }

    /// The kinds of a logged insert's keys, by its scope's hash. Release 0.1 wrote the filter's
    /// seed there both for keys without a scope and for rows of any scopes.
    pub(crate) fn logged_scopes(&self, scope_hash: u64) -> KeyScopes {
        match scope_hash == self.hasher.seed {
            true => KeyScopes::Unknown,
            false => KeyScopes::of_mark(scope_hash).unwrap_or(KeyScopes::Scoped),
        }
    }
}
