//! The requests that a recommender would make: a user, and candidates that are mostly new to them.

use crate::views::Views;

const CANDIDATES: usize = 120;
/// This leaves 97.5% unseen.
const SEEN: usize = 3;
const UNSEEN: usize = CANDIDATES - SEEN;

pub(crate) struct Request {
    pub(crate) user: usize,
    pub(crate) candidates: Vec<usize>,
}

/// Draws requests of distinct candidates from the items of `views`, which must not be empty.
/// They are short of 120 only where no user has enough seen and unseen items to fill one.
pub(crate) fn draw(views: &Views, count: usize, random: &mut fastrand::Rng) -> Vec<Request> {
    let can_fill = |&user: &usize| {
        let seen = views.seen_by(user).len();
        seen >= SEEN && views.item_count() - seen >= UNSEEN
    };
    let mut users: Vec<_> = views.users().filter(can_fill).collect();
    if users.is_empty() {
        users.extend(views.users());
    }

    let mut deck: Vec<_> = (0..views.item_count()).collect();
    let mut request = || {
        let user = users[random.usize(..users.len())];
        let mut candidates: Vec<_> =
            deal(&mut views.seen_by(user).to_vec(), random).take(SEEN).collect();
        let unseen = deal(&mut deck, random).filter(|&item| !views.has_seen(user, item));
        candidates.extend(unseen.take(UNSEEN));
        random.shuffle(&mut candidates);
        Request { user, candidates }
    };
    (0..count).map(|_| request()).collect()
}

/// One request per user, for all that they have seen.
pub(crate) fn every_view(views: &Views) -> Vec<Request> {
    views.users().map(|user| Request { user, candidates: views.seen_by(user).to_vec() }).collect()
}

/// Each card once, in random order, shuffling only as far as the caller reads.
fn deal(deck: &mut [usize], random: &mut fastrand::Rng) -> impl Iterator<Item = usize> {
    (0..deck.len()).map(|next| {
        deck.swap(next, random.usize(next..deck.len()));
        deck[next]
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    /// The distinct candidates and the seen ones, in each request drawn from these pairs.
    fn shapes(pairs: impl Iterator<Item = (u32, u32)>) -> HashSet<(usize, usize)> {
        let views = Views::new(pairs.map(|(user, item)| (user.to_string(), item.to_string())));
        let shape = |Request { user, candidates }| {
            let seen = candidates.iter().filter(|&&item| views.has_seen(user, item)).count();
            (HashSet::<usize>::from_iter(candidates).len(), seen)
        };
        draw(&views, 50, &mut fastrand::Rng::with_seed(1)).into_iter().map(shape).collect()
    }

    #[test]
    fn a_request_has_120_distinct_candidates_of_which_3_are_seen() {
        let one_view = (100..200).map(|user| (user, 0));
        assert_eq!(
            shapes((0..130).map(|item| (item % 10, item)).chain(one_view)),
            [(120, 3)].into()
        );
    }

    #[test]
    fn too_few_items_make_shorter_requests() {
        assert_eq!(shapes([(1, 1)].into_iter()), [(1, 1)].into());
        assert_eq!(shapes([(1, 1), (2, 2)].into_iter()), [(2, 1)].into());
    }
}
