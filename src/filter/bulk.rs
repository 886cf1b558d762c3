//! Rows in bulk: hashed, and sorted into one batch per generation.

use std::collections::BTreeMap;
use std::ops::Range;

use super::window::{Millis, resolve_millis};
use super::{Error, Filter, Now};
use crate::bloom::{Key, KeyHash};

/// Keys of one generation.
pub(crate) struct Group {
    /// The latest of their resolved times, so that no key leaves early if the group is inserted
    /// under another window.
    pub(crate) time: Millis,
    pub(crate) hashes: Vec<KeyHash>,
}

pub(crate) struct Grouped {
    pub(crate) groups: Vec<Group>,
    /// Rows that are in no group, because their time is already outside the window.
    pub(crate) skipped_expired: u64,
}

impl Filter {
    /// Takes each row's scope, item and event time. Nothing is inserted yet.
    pub(crate) fn group_rows<'a>(
        &self,
        rows: impl Iterator<Item = (&'a [u8], &'a [u8], Option<Millis>)>,
        now: Now,
    ) -> Result<Grouped, Error> {
        let window = self.live.read(|live| live.plan.window());
        let mut groups = BTreeMap::new();
        let mut skipped_expired = 0;
        // Rows often come in runs of one scope or one hour, so the last hasher and group are
        // reused.
        let (mut last_scope, mut hasher) = (&b""[..], self.hasher);
        let mut open: Option<(Range<Millis>, &mut Group)> = None;
        for (scope, item, event_time) in rows {
            let time = resolve_millis(event_time, now)?;
            if window.is_some_and(|window| window.has_passed(time, now)) {
                skipped_expired += 1;
                continue;
            }
            // The last byte is compared first: most scopes differ in it, and it needs no `memcmp`.
            if scope.last() != last_scope.last() || scope != last_scope {
                (last_scope, hasher) = (scope, self.hasher.scoped(scope));
            }
            let (span, group) = match open.take() {
                Some((span, group)) if span.contains(&time) => (span, group),
                _ => {
                    let span = window.map_or(Millis::MIN..Millis::MAX, |window| window.span(time));
                    let group =
                        groups.entry(span.start).or_insert(Group { time, hashes: Vec::new() });
                    (span, group)
                }
            };
            group.time = group.time.max(time);
            group.hashes.push(item.hash_with(hasher));
            open = Some((span, group));
        }
        Ok(Grouped { groups: groups.into_values().collect(), skipped_expired })
    }
}
