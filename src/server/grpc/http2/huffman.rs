//! Decoding the Huffman code of header strings (RFC 7541, appendix B).

/// The bits in the code of each byte, and last in that of the end of a string. The code is
/// canonical: codes count up in the order of their lengths, and then of their bytes.
const LENGTHS: [u8; 257] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28,
    28, 28, 28, 28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5,
    5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7,
    7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6,
    6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23, 22,
    23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22,
    21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20,
    22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19,
    21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22,
    22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30,
];
const LENGTH_MAX: usize = 30;

/// The codes of one length.
#[derive(Clone, Copy)]
struct Group {
    first_code: u32,
    count: u32,
    /// Where its symbols begin in [`Tables::symbols`].
    start: u32,
}

struct Tables {
    /// By the next 8 bits: a byte and the length of its code, or 0 if the code is longer.
    short: [(u8, u8); 256],
    groups: [Group; LENGTH_MAX + 1],
    /// In the order of their codes.
    symbols: [u16; LENGTHS.len()],
}

static TABLES: Tables = {
    let groups = [Group { first_code: 0, count: 0, start: 0 }; LENGTH_MAX + 1];
    let mut tables = Tables { short: [(0, 0); 256], groups, symbols: [0; LENGTHS.len()] };
    let (mut length, mut code, mut start) = (1, 0, 0);
    while length <= LENGTH_MAX {
        let (mut symbol, mut count) = (0, 0);
        while symbol < LENGTHS.len() {
            if LENGTHS[symbol] as usize == length {
                tables.symbols[(start + count) as usize] = symbol as u16;
                let mut rest = 0;
                while length <= 8 && rest < 1 << (8 - length) {
                    let bits = (code + count) << (8 - length) | rest;
                    tables.short[bits as usize] = (symbol as u8, length as u8);
                    rest += 1;
                }
                count += 1;
            }
            symbol += 1;
        }
        tables.groups[length] = Group { first_code: code, count, start };
        (length, code, start) = (length + 1, (code + count) << 1, start + count);
    }
    tables
};

/// Appends the bytes that `coded` stands for; `None` if it is no valid string.
pub(super) fn decode(mut coded: &[u8], text: &mut Vec<u8>) -> Option<()> {
    text.reserve(coded.len() * 8 / 5);
    // The next `count` bits, from the top of `bits` on.
    let (mut bits, mut count) = (0_u64, 0);
    loop {
        if count <= 32 {
            let taken = coded.split_off(..coded.len().min(4))?;
            for &byte in taken {
                bits |= u64::from(byte) << (56 - count);
                count += 8;
            }
        }
        let (symbol, length) = match TABLES.short[(bits >> 56) as usize] {
            (_, 0) => long_code(bits)?,
            (byte, length) => (byte.into(), length.into()),
        };
        if length > count {
            // What is left must be padding: less than a byte, and all ones.
            return (count < 8 && bits.leading_ones() == count).then_some(());
        }
        text.push(u8::try_from(symbol).ok()?);
        (bits, count) = (bits << length, count - length);
    }
}

fn long_code(bits: u64) -> Option<(u16, u32)> {
    (9..).zip(&TABLES.groups[9..]).find_map(|(length, group)| {
        let nth = ((bits >> (64 - length)) as u32).wrapping_sub(group.first_code);
        (nth < group.count).then(|| (TABLES.symbols[(group.start + nth) as usize], length))
    })
}
