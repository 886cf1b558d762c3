//! A feed's lookups in a filter with a million removals, against the same filter without any.

use std::hint::black_box;

use bloomgate::filter::{Filter, MemoryBudget, Spec};

use crate::contest::{quantile, timed, turns};
use crate::filters::{hour, server_filter};
use crate::keys::{ABSENT, pieces, with_text};
use crate::{BATCH_KEYS, Scale, table};

const KEYS_PER_USER: u64 = 1_000;
/// Of each request's candidates, those that its user has seen: 2.5%.
const SEEN: u64 = 3;
/// Requests in a turn, and those that are made at a time.
const REQUESTS: u64 = 2_016;
const REQUESTS_PER_PIECE: u64 = 84;

fn user(number: u64) -> String {
    format!("user-{number:07}")
}

pub(crate) fn run(scale: Scale) {
    let size = scale.keys[1];
    let (users, removals, now) = (size / KEYS_PER_USER, size / 100, hour(0));
    let (plain, mut file) = (server_filter(Spec::new(size)), Vec::new());
    for (number, keys) in (0..).zip(pieces(0..size, KEYS_PER_USER)) {
        with_text(keys, |keys| plain.insert_batch(user(number), keys, None, now).unwrap());
    }
    plain.write_to(&mut file, now).unwrap();
    drop(plain);
    let filters =
        [(); 3].map(|()| Filter::read_from(&file[..], &MemoryBudget::unlimited(), now).unwrap());
    for (number, keys) in (0..).zip(pieces(0..size, KEYS_PER_USER)) {
        with_text(keys.start..keys.start + removals / users, |keys| {
            filters[1].remove(user(number), keys, None, now).unwrap();
        });
    }
    // All but one in a hundred of these users have left for good.
    let forgotten = (0..users).step_by(100).chain(users..).take(removals as usize);
    filters[2].forget(&Vec::from_iter(forgotten.map(user)), None, now).unwrap();

    let (mut samples, mut random) = ([(); 3].map(|()| Vec::new()), fastrand::Rng::with_seed(1));
    for (_, case) in turns(5 * scale.rounds, filters.len()) {
        let pieces = (0..REQUESTS / REQUESTS_PER_PIECE)
            .map(|_| time_piece(&filters[case], users, &mut random));
        samples[case].push(pieces.sum::<f64>() * 1e9 / (REQUESTS * BATCH_KEYS as u64) as f64);
    }
    let nanos = samples.map(|mut samples| quantile(&mut samples, 0.5));
    let title = format!(
        "Lookups among {}, with {} of them seen:",
        table::keys(size),
        table::percent(SEEN as f64 / BATCH_KEYS as f64)
    );
    table::start(&title, &["Removals", "ns per key", "Against none"]);
    let names = ["None".into(), format!("{removals} keys"), format!("{removals} scopes")];
    for (name, own) in names.iter().zip(nanos) {
        table::row(&[name, &table::figure(own), &table::ratio(own / nanos[0])]);
    }
}

/// The seconds that some requests take.
fn time_piece(filter: &Filter, users: u64, random: &mut fastrand::Rng) -> f64 {
    let request = |_| {
        let (number, first) = (random.u64(..users), ABSENT + random.u64(..1 << 40));
        let mut keys = with_text(first..first + BATCH_KEYS as u64, copied);
        for _ in 0..SEEN {
            let seen = number * KEYS_PER_USER + random.u64(..KEYS_PER_USER);
            keys[random.usize(..BATCH_KEYS)] = with_text(seen..seen + 1, copied)[0];
        }
        (user(number), keys)
    };
    let requests: Vec<_> = (0..REQUESTS_PER_PIECE).map(request).collect();
    let requests: Vec<_> = requests
        .iter()
        .map(|(user, keys)| (user, Vec::from_iter(keys.iter().map(|key| &key[..]))))
        .collect();
    let mut answers = Vec::with_capacity(BATCH_KEYS);
    let look_up = |(user, keys): &(&String, Vec<&[u8]>)| {
        filter.contains_batch(user, black_box(keys), &mut answers);
        black_box(&answers);
    };
    timed(|| requests.iter().for_each(look_up)).0.as_secs_f64()
}

fn copied(keys: &[&[u8]]) -> Vec<[u8; 16]> {
    keys.iter().map(|&key| key.try_into().unwrap()).collect()
}
