//! Numbered keys. Filters hold the numbers from 0, and lookups ask for those from `ABSENT`.

use std::ops::Range;

pub(crate) const ABSENT: u64 = 1_000_000_000;

/// Keys made at a time: few enough to stay in the L2 cache, as a request's would.
pub(crate) const PIECE_KEYS: u64 = 10_080;

/// Random ids of the lengths that feeds have.
pub(crate) const ID_LENGTHS: [(&str, Range<u64>); 4] = [
    ("7 or 8 digits", 1_000_000..100_000_000),
    ("8 or 9 digits", 10_000_000..200_000_000),
    ("10 to 16 digits", 1_000_000_000..1 << 53),
    ("19 digits", 1_000_000_000_000_000_000..1 << 63),
];

/// The same numbers in each form that a case may want.
pub(crate) struct Keys<'a> {
    /// 16 bytes each, as slices, so that a hash learns their length at run time like the server's.
    pub(crate) text: &'a [&'a [u8]],
    /// Ten digits each, for absent keys.
    pub(crate) ids: &'a [u64],
    pub(crate) ids_by_length: [Vec<u64>; ID_LENGTHS.len()],
    pub(crate) random: &'a [u64],
}

pub(crate) fn with_text<R>(numbers: Range<u64>, visit: impl FnOnce(&[&[u8]]) -> R) -> R {
    let key = |number| (u128::from(number) << 64 | 0x2d65_6c63_6974_7261).to_le_bytes();
    let bytes: Vec<_> = numbers.map(key).collect();
    visit(&bytes.iter().map(|key| &key[..]).collect::<Vec<_>>())
}

pub(crate) fn with_keys<R>(numbers: Range<u64>, visit: impl FnOnce(&Keys) -> R) -> R {
    let mut generator = fastrand::Rng::with_seed(numbers.start);
    let random: Vec<_> = numbers.clone().map(|_| generator.u64(..)).collect();
    let ids: Vec<_> = numbers.clone().collect();
    let ids_by_length = ID_LENGTHS.map(|(_, range)| {
        random
            .iter()
            .map(|&random| {
                range.start
                    + ((u128::from(random) * u128::from(range.end - range.start)) >> 64) as u64
            })
            .collect()
    });
    with_text(numbers, |text| visit(&Keys { text, ids: &ids, ids_by_length, random: &random }))
}

/// Splits a range into consecutive ones of at most `length`.
pub(crate) fn pieces(numbers: Range<u64>, length: u64) -> impl Iterator<Item = Range<u64>> {
    let end = numbers.end;
    numbers.step_by(length as usize).map(move |start| start..end.min(start + length))
}

/// Hands `insert` the first `count` keys, a piece at a time.
pub(crate) fn fill(count: u64, mut insert: impl FnMut(&[&[u8]])) {
    pieces(0..count, PIECE_KEYS).for_each(|numbers| with_text(numbers, &mut insert));
}
