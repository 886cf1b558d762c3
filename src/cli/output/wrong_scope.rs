//! Warnings about keys that have a scope where the filter's have none, or the reverse.

use std::time::Duration;

use super::warn;
use crate::client::FilterInfo;
use crate::filter::KeyScopes;
use crate::source::Source;

/// A description needs every partition, and so may stall while the command's own calls do not.
const PATIENCE: Duration = Duration::from_secs(2);

/// Where a command's keys get their scopes.
#[derive(Clone, Copy)]
pub(crate) enum Given {
    /// `--scope`, which may have been left out.
    Items,
    /// The same, for the rows of a source.
    Rows,
    Column,
}

impl Given {
    /// `scope` is the value of `--scope`.
    pub(crate) fn of_rows(source: &Source, scope: &str) -> Self {
        if source.has_scopes() && scope.is_empty() { Self::Column } else { Self::Rows }
    }
}

/// Watches the keys of a command, so that its filters are asked once about each kind.
pub(crate) struct ScopeWatch {
    given: Given,
    /// What comes of a mistake, such as "this finds nothing".
    outcome: &'static str,
    seen: KeyScopes,
}

impl ScopeWatch {
    pub(crate) fn new(given: Given, outcome: &'static str) -> Self {
        Self { given, outcome, seen: KeyScopes::Empty }
    }

    /// Takes the scopes of some keys, and warns of each filter that has no key of their kind. `info`
    /// describes the filter with that place in `names`.
    pub(crate) async fn see<E, Info: Future<Output = Result<FilterInfo, E>>>(
        &mut self,
        scopes: impl Iterator<Item = &[u8]>,
        names: &[&str],
        info: impl Fn(usize) -> Info,
    ) {
        let before = self.seen;
        self.seen = scopes.map(KeyScopes::of).fold(before, KeyScopes::and);
        if self.seen == before {
            return;
        }
        let is_among = |kind, all: KeyScopes| all.and(kind) == all;
        let is_new = |&kind: &KeyScopes| is_among(kind, self.seen) && !is_among(kind, before);
        let all = futures_util::future::join_all((0..names.len()).map(|nth| held(info(nth))));
        for (name, held) in names.iter().zip(all.await) {
            if held.lacking().filter(is_new).is_some() {
                warn(&self.message(name, held, names.len() > 1));
            }
        }
    }

    fn message(&self, name: &str, held: KeyScopes, is_one_of_several: bool) -> String {
        let (keys, given, way_on) = match (held, self.given) {
            (KeyScopes::Scoped, Given::Items) => ("every", "without one", "add --scope"),
            (KeyScopes::Scoped, Given::Rows) => {
                ("every", "without one", "add --scope-column or --scope")
            }
            (KeyScopes::Scoped, Given::Column) => {
                ("every", "for rows whose scope is empty", "check --scope-column")
            }
            (_, Given::Items | Given::Rows) => ("no", "with one", "drop --scope"),
            (_, Given::Column) => ("no", "with one", "drop --scope-column"),
        };
        let apart = if is_one_of_several { "give it a command of its own, and " } else { "" };
        format!("{keys} key in {name} has a scope, so {given} {}: {apart}{way_on}", self.outcome)
    }
}

/// Warns if a filter that is to forget scopes has none.
pub(crate) async fn before_forget<E>(
    name: &str,
    info: impl Future<Output = Result<FilterInfo, E>>,
) {
    if held(info).await == KeyScopes::Unscoped {
        warn(&format!(
            "no key in {name} has a scope, so forgetting one removes nothing: use `bloomgate \
             remove` for keys without a scope"
        ));
    }
}

/// A warning must not fail its command, so any failure only leaves the kind unknown.
async fn held<E>(info: impl Future<Output = Result<FilterInfo, E>>) -> KeyScopes {
    match tokio::time::timeout(PATIENCE, info).await {
        Ok(Ok(info)) => info.key_scopes,
        _ => KeyScopes::Unknown,
    }
}
