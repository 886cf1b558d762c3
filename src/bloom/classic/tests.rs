//! The layout against dumps of a real server, and headers that no server writes.

use std::ops::Range;

use bytes::BufMut;

use super::*;

/// The header of a chain with the 64-bit hash. Each sub-filter is its bytes and its probes.
pub(crate) fn header(sub_filters: &[(u64, u32)]) -> Vec<u8> {
    let mut header = Vec::new();
    header.put_u64_le(sub_filters.len() as u64);
    [sub_filters.len() as u32, 5, 2].into_iter().for_each(|field| header.put_u32_le(field));
    for &(bytes, probes) in sub_filters {
        [bytes, bytes.wrapping_mul(8), 1].into_iter().for_each(|field| header.put_u64_le(field));
        [0.01, 9.6].into_iter().for_each(|field| header.put_f64_le(field));
        header.put_u32_le(probes);
        header.put_u64_le(100);
        header.put_u8(0);
    }
    header
}

/// The header and the bitmap of a key with these ids. A hundred in a KiB give no false positive.
pub(crate) fn dump(ids: Range<u64>, bytes: u64) -> (Vec<u8>, Vec<u8>) {
    let mut bitmap = vec![0; bytes as usize];
    for item in ids.map(|id| id.to_string()) {
        let first = murmur64a(item.as_bytes(), SEED_64);
        let step = murmur64a(item.as_bytes(), first);
        for bit in (0..12).map(|nth| first.wrapping_add(step.wrapping_mul(nth)) % (8 * bytes)) {
            bitmap[bit as usize / 8] |= 1 << (bit % 8);
        }
    }
    (header(&[(bytes, 12)]), bitmap)
}

pub(crate) fn unhex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

fn atomic(bytes: &[u8]) -> Vec<AtomicU8> {
    bytes.iter().copied().map(AtomicU8::new).collect()
}

/// What `BF.SCANDUMP` gave for a key with the first of the items `user:42:item:0` to `999`.
pub(crate) struct Real {
    pub(crate) header: &'static str,
    pub(crate) bitmaps: &'static str,
    added: u64,
    /// The others for which `BF.MEXISTS` said 1.
    false_positives: &'static [u64],
}

impl Real {
    pub(crate) fn assert_answers_alike(&self, contains: impl Fn(&str) -> bool) {
        let present = (0..1000).filter(|id| contains(&format!("user:42:item:{id}")));
        let expected = (0..self.added).chain(self.false_positives.iter().copied());
        assert_eq!(Vec::from_iter(present), Vec::from_iter(expected));
    }
}

/// Reserved at 1% for 10 items, and grown once.
pub(crate) const GROWN: Real = Real {
    header: "1900000000000000020000000500000002000000\
        100000000000000080000000000000000a000000000000007b14ae47e17a743fe9862fb2350e2640\
        080000000a0000000000000000\
        200000000000000000010000000000000f000000000000007b14ae47e17a643f4af7d49edef02840\
        09000000140000000000000000",
    bitmaps: "720193ae95acd4d11c627646b0ef5a1d\
        2b3334983a38bea80c33875a727cfccdfe6bb22500229372b18904e2b1201023",
    added: 25,
    false_positives: &[70, 101, 195, 218, 224, 299, 378, 560, 615, 672, 674, 685, 751, 784, 944],
};

/// The server filled these two after loading a header with the options of its old releases.
const HASH_OF_32_BITS: Real = Real {
    header: "0a00000000000000010000000100000002000000\
        100000000000000080000000000000000a000000000000007b14ae47e17a743fe9862fb2350e2640\
        080000000a0000000000000000",
    bitmaps: "546235c2351a7e2c7311f2a337b732ca",
    added: 10,
    false_positives: &[
        92, 105, 121, 129, 140, 233, 244, 293, 398, 494, 520, 594, 739, 791, 894, 924, 964,
    ],
};

const POWER_OF_TWO: Real = Real {
    header: "0500000000000000010000000000000002000000\
        1000000000000000800000000000000005000000000000007b14ae47e17a743fe9862fb2350e2640\
        080000000a0000000000000006",
    bitmaps: "5322478317175ece0000000000000000",
    added: 5,
    false_positives: &[
        63, 77, 129, 140, 220, 226, 239, 271, 354, 398, 437, 449, 515, 520, 573, 583, 594, 739,
        791, 810, 824, 894, 990, 999,
    ],
};

#[test]
fn a_real_dump_answers_as_its_server_did() {
    for real in [GROWN, HASH_OF_32_BITS, POWER_OF_TWO] {
        let chain = Chain::parse(&unhex(real.header)).unwrap();
        let bitmaps = atomic(&unhex(real.bitmaps));
        assert_eq!((chain.items(), chain.bytes()), (real.added, bitmaps.len() as u64));
        assert!(chain.is_scaling() && chain.expansion == 2);
        real.assert_answers_alike(|item| chain.contains(&bitmaps, item.as_bytes()));
    }
}

#[test]
fn an_item_needs_exactly_the_bits_of_its_vector() {
    let chain = Chain::parse(&header(&[(144, 8)])).unwrap();
    for (item, bits) in [
        ("", [366, 1077, 764, 451, 138, 849, 536, 223]),
        ("foo", [269, 847, 145, 723, 21, 599, 25, 475]),
        ("user:42:item:1001", [284, 692, 972, 100, 380, 788, 1068, 196]),
    ] {
        for left_out in 0..=bits.len() {
            let mut bitmap = [0; 144];
            let others = bits.iter().enumerate().filter(|&(nth, _)| nth != left_out);
            others.for_each(|(_, bit)| bitmap[bit / 8] |= 1 << (bit % 8));
            let is_present = chain.contains(&atomic(&bitmap), item.as_bytes());
            assert_eq!(is_present, left_out == bits.len(), "{item:?} without {left_out}");
        }
    }
}

#[test]
fn the_rate_is_what_absent_items_meet() {
    let (header, bitmap) = dump(0..1_000, 1_024);
    let (chain, bitmap) = (Chain::parse(&header).unwrap(), atomic(&bitmap));
    let matches = (1_000..51_000).filter(|id| chain.contains(&bitmap, id.to_string().as_bytes()));
    let ratio = matches.count() as f64 / 50_000.0 / chain.false_positive_rate(&bitmap);
    assert!((0.9..1.1).contains(&ratio), "{ratio}");
    let rates = [0, 0xff].map(|byte| chain.false_positive_rate(&atomic(&[byte; 1_024])));
    assert_eq!(rates, [0.0, 1.0]);
}

#[test]
fn a_chain_starts_with_what_it_has_grown_from() {
    let parse = |shapes: &[_]| Chain::parse(&header(shapes)).unwrap();
    let (small, grown) = (parse(&[(16, 8)]), parse(&[(16, 8), (32, 9)]));
    assert!(grown.starts_with(&small) && !small.starts_with(&grown) && !grown.is_like(&small));
    assert!(grown.is_like(&Chain::parse(&unhex(GROWN.header)).unwrap()));
    for other in [parse(&[(16, 9)]), Chain::parse(&unhex(HASH_OF_32_BITS.header)).unwrap()] {
        assert!(!grown.starts_with(&other));
    }
}

#[test]
fn a_header_is_refused_for_each_field_that_is_out_of_range() {
    let (sound, most) = (header(&[(16, 8)]), SUB_FILTERS_MAX);
    let changes: [(usize, &[u8]); 10] = [
        (0, &[2]),
        (8, &[0]),
        (8, &[0xff; 4]),
        (12, &[16]),
        (20, &[0; 16]),
        (28, &[129]),
        (44, &f64::NAN.to_le_bytes()),
        (60, &[0]),
        (72, &[8]),
        (72, &[64]),
    ];
    for (offset, bytes) in changes {
        let mut changed = sound.clone();
        changed[offset..][..bytes.len()].copy_from_slice(bytes);
        assert!(matches!(Chain::parse(&changed), Err(BadHeader::Malformed(_))), "{offset}");
    }
    assert!((0..sound.len()).all(|length| Chain::parse(&sound[..length]).is_err()));

    let refusal = |shapes: &[_]| Chain::parse(&header(shapes)).err();
    assert_eq!(refusal(&[(LAYER_BYTES_MAX, most)]), None);
    assert_eq!(refusal(&[(LAYER_BYTES_MAX, 8), (1, 8)]), Some(BadHeader::TooLarge));
    assert!(refusal(&[(1 << 61, 8)]).is_some() && refusal(&[(u64::MAX / 8, 8)]).is_some());
    assert_eq!(refusal(&[(16, most + 1)]), Some(BadHeader::TooMany(most + 1)));
    assert_eq!(refusal(&vec![(1, 1); most as usize + 1]), Some(BadHeader::TooMany(most + 1)));
}

#[test]
fn no_changed_header_that_is_accepted_leads_a_probe_out_of_its_bitmaps() {
    let (real, mut random) = (unhex(GROWN.header), fastrand::Rng::with_seed(1));
    for _ in 0..20_000 {
        let mut changed = real.clone();
        (0..random.u8(1..4)).for_each(|_| changed[random.usize(..real.len())] = random.u8(..));
        if let Ok(chain) = Chain::parse(&changed) {
            let bitmaps = atomic(&vec![0xff; chain.bytes() as usize]);
            assert!(chain.contains(&bitmaps, &changed));
        }
    }
}
