//! Who has seen what: the exact set that the filter stands in front of.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Users and items are known by their place in the order of their names.
pub(crate) struct Views {
    users: Vec<String>,
    items: Vec<String>,
    /// Each user's items, sorted.
    seen: Vec<Vec<usize>>,
}

impl Views {
    /// Takes (user, item) pairs in any order, with or without repeats. Ids stay text, since
    /// `0104257` and `104257` are two keys.
    pub(crate) fn new(pairs: impl IntoIterator<Item = (String, String)>) -> Self {
        let mut by_user = BTreeMap::<String, BTreeSet<String>>::new();
        for (user, item) in pairs {
            by_user.entry(user).or_default().insert(item);
        }
        let items: BTreeSet<_> = by_user.values().flatten().collect();
        let items: Vec<_> = items.into_iter().cloned().collect();
        let place = |item: &String| items.partition_point(|other| other < item);
        let seen = by_user.values().map(|seen| seen.iter().map(place).collect()).collect();
        Self { users: by_user.into_keys().collect(), items, seen }
    }

    /// About 200,000 views, in which a few users and a few articles account for many.
    pub(crate) fn generate(random: &mut fastrand::Rng) -> Self {
        let mut skewed = |count: f64| (random.f64() * random.f64() * count) as u32;
        let mut view = || (format!("user-{}", skewed(2e4)), format!("article-{}", skewed(1e4)));
        Self::new((0..200_000).map(|_| view()))
    }

    /// The number of distinct views.
    pub(crate) fn len(&self) -> usize {
        self.seen.iter().map(Vec::len).sum()
    }

    pub(crate) fn users(&self) -> Range<usize> {
        0..self.users.len()
    }

    pub(crate) fn item_count(&self) -> usize {
        self.items.len()
    }

    pub(crate) fn user(&self, user: usize) -> &str {
        &self.users[user]
    }

    pub(crate) fn items(&self, items: &[usize]) -> Vec<&str> {
        items.iter().map(|&item| self.items[item].as_str()).collect()
    }

    pub(crate) fn seen_by(&self, user: usize) -> &[usize] {
        &self.seen[user]
    }

    pub(crate) fn has_seen(&self, user: usize, item: usize) -> bool {
        self.seen[user].binary_search(&item).is_ok()
    }
}
