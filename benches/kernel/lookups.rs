//! Lookups beside the other crates and the limit.

use bloomgate::bloom::{BloomFilter, Kernel, MergeOp};
use fastbloom::AtomicBloomFilter;

use crate::contest::{Lookup, in_batches, race_lookups};
use crate::filters::{Broom, Contender, Sbbf, answer, hash, hashed};
use crate::fingerprints::{Cuckoo, Quotient};
use crate::{BATCH_KEYS, Scale, limit, table};

enum Side {
    Limit,
    Ours {
        bytes: u64,
    },
    Peer {
        bytes: u64,
    },
    /// Not a rival of the cases on text: it hashes the id's 8 bytes, and not its spelling.
    PeerOnIds {
        bytes: u64,
    },
}

type Case<'a> = ((String, Side), Lookup<'a>);

pub(crate) fn run(scale: Scale) {
    for size in scale.keys {
        let filled = BloomFilter::full(size);
        let copy = |kernel: Kernel| {
            let mut copy = BloomFilter::empty(size).with_kernel(kernel);
            copy.merge(MergeOp::Union, &filled).unwrap();
            (kernel.name(), copy)
        };
        let ours: Vec<_> = Kernel::available().into_iter().map(copy).collect();
        let peers = (Sbbf::full(size), AtomicBloomFilter::full(size), Broom::full(size));
        let (cuckoo, quotient) = (Cuckoo::full(size), Quotient::full(size));
        let memory = limit::memory(filled.bytes());

        let mut cases: Vec<Case> = vec![(
            ("Random cache-line reads: the limit".into(), Side::Limit),
            Box::new(|keys| limit::read_lines(&memory, keys.random)),
        )];
        cases.extend(ours.iter().flat_map(|(kernel, filter)| our_cases(kernel, filter)));
        cases.extend(peer_cases(&peers.0, &peers.1, &peers.2));
        let peer = |name: &str, bytes| (name.into(), Side::Peer { bytes });
        cases.push((peer("atomic-cuckoo-filter, batched", cuckoo.bytes()), batched(&cuckoo)));
        cases.push((peer("qfilter, batched", quotient.bytes()), batched(&quotient)));
        report(size, scale.rounds, cases);
    }
}

pub(crate) fn batched(filter: &impl Contender) -> Lookup<'_> {
    Box::new(|keys| in_batches(keys.text, BATCH_KEYS, |batch, out| filter.look_up(batch, out)))
}

fn one_at_a_time<'a>(contains: impl Fn(&[u8]) -> bool + 'a) -> Lookup<'a> {
    Box::new(move |keys| keys.text.iter().filter(|key| contains(key)).count())
}

fn our_cases<'a>(kernel: &str, filter: &'a BloomFilter) -> [Case<'a>; 3] {
    let label = |how| (format!("bloomgate, {kernel}, {how}"), Side::Ours { bytes: filter.bytes() });
    let on_ids: Lookup = Box::new(|keys| {
        in_batches(keys.ids, BATCH_KEYS, |batch, out| filter.contains_batch("", batch, out))
    });
    [
        (label("batched"), batched(filter)),
        (label("batched ids"), on_ids),
        (label("one key at a time"), one_at_a_time(|key| filter.contains(key))),
    ]
}

fn peer_cases<'a>(sbbf: &'a Sbbf, fast: &'a AtomicBloomFilter, broom: &'a Broom) -> [Case<'a>; 6] {
    let label = |name: &str, bytes| (name.into(), Side::Peer { bytes });
    let on_ids: Lookup = Box::new(|keys| {
        in_batches(keys.ids, BATCH_KEYS, |batch, out| {
            let probe = |hashes: &[u64]| answer(hashes, out, |&hash| sbbf.contains_hash(hash));
            hashed(batch, |id| hash(&id.to_le_bytes()), probe);
        })
    });
    [
        (label("sbbf-rs, batched", sbbf.bytes()), batched(sbbf)),
        (("sbbf-rs, batched ids".into(), Side::PeerOnIds { bytes: sbbf.bytes() }), on_ids),
        (
            label("sbbf-rs, one key at a time", sbbf.bytes()),
            one_at_a_time(|key| sbbf.contains_hash(hash(key))),
        ),
        (label("fastbloom, atomic, batched", fast.bytes()), batched(fast)),
        (
            label("fastbloom, atomic, one key at a time", fast.bytes()),
            one_at_a_time(|key| fast.contains_hash(hash(key))),
        ),
        (label("broomfilter, blocked", broom.bytes()), batched(broom)),
    ]
}

fn report(size: u64, rounds: u64, cases: Vec<Case>) {
    let (labels, mut lookups): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    let outcomes = race_lookups(rounds, &mut lookups);
    let fastest = |is_wanted: fn(&Side) -> bool| {
        let wanted = labels.iter().zip(&outcomes).filter(|((_, side), _)| is_wanted(side));
        wanted.map(|(_, outcome)| outcome.nanos_per_key).fold(f64::INFINITY, f64::min)
    };
    let limit = fastest(|side| matches!(side, Side::Limit));
    let peer = fastest(|side| matches!(side, Side::Peer { .. }));

    table::start(
        &format!("Lookups in {}:", table::keys(size)),
        &[
            "Case",
            "ns per key",
            "Speed against the fastest crate",
            "Time against the limit",
            "False positives",
            "Bits per key",
        ],
    );
    for ((name, side), outcome) in labels.iter().zip(&outcomes) {
        let (rate, bits) = match *side {
            Side::Limit => Default::default(),
            Side::Ours { bytes } | Side::Peer { bytes } | Side::PeerOnIds { bytes } => {
                (table::percent(outcome.false_positive_rate), table::bits_per_key(bytes, size))
            }
        };
        let nanos = outcome.nanos_per_key;
        let [speed, time] = [peer / nanos, nanos / limit].map(table::ratio);
        table::row(&[name, &table::figure(nanos), &speed, &time, &rate, &bits]);
    }
}
