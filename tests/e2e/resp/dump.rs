//! Dumps for `BF.LOADCHUNK`: the server's own, and one in RedisBloom's layout.

use super::client::{Reply, Resp};

/// Items, each with its two hashes in RedisBloom.
const HASHED: [(&str, u64, u64); 2] = [
    ("foo", 0x822b_4f99_b121_f10d, 0x9d63_d52a_557f_61c2),
    ("user:42:item:1001", 0xf8ce_d381_69a0_089c, 0x3cf5_f17c_dbec_5398),
];
const PROBES: u32 = 8;

pub(crate) struct Dump {
    /// Each chunk, and the cursor that came with it.
    pub(crate) parts: Vec<(i64, Vec<u8>)>,
    pub(crate) holds: Vec<String>,
}

impl Dump {
    /// Adds items to a key, and dumps it.
    pub(crate) fn ours(resp: &mut Resp, key: &str, holds: Vec<String>) -> Self {
        resp.run(&format!("BF.MADD {key} {}", holds.join(" "))).flags();
        let (mut parts, mut cursor) = (Vec::new(), 0);
        loop {
            let part = resp.run(&format!("BF.SCANDUMP {key} {cursor}"));
            cursor = part.items()[0].integer();
            if cursor == 0 {
                return Self { parts, holds };
            }
            parts.push((cursor, part.items()[1].bytes().into()));
        }
    }

    /// Of a key with two items and room for 98 more. With 144 bytes, it is Redis's default one.
    pub(crate) fn redis(bytes: u64, chunk_bytes: usize) -> Self {
        let mut bitmap = vec![0_u8; bytes as usize];
        for (_, first, step) in HASHED {
            for nth in 0..PROBES {
                let bit = first.wrapping_add(step.wrapping_mul(nth.into())) % (8 * bytes);
                bitmap[bit as usize / 8] |= 1 << (bit % 8);
            }
        }
        let (mut parts, mut cursor) = (vec![(1, Self::redis_header(bytes))], 1);
        for chunk in bitmap.chunks(chunk_bytes) {
            cursor += chunk.len() as i64;
            parts.push((cursor, chunk.into()));
        }
        Self { parts, holds: HASHED.map(|(item, ..)| item.into()).into() }
    }

    pub(crate) fn redis_header(bytes: u64) -> Vec<u8> {
        // Items, sub-filters, options and expansion. Then the one sub-filter: its bytes, bits,
        // items, rate, bits per item, probes, capacity and power of two.
        let fields = [
            &2_u64.to_le_bytes()[..],
            &[1, 5, 2].map(u32::to_le_bytes).concat(),
            &[bytes, 8 * bytes, 2].map(u64::to_le_bytes).concat(),
            &[0.005, 11.027_753_418_302_238].map(f64::to_le_bytes).concat(),
            &PROBES.to_le_bytes(),
            &100_u64.to_le_bytes(),
            &[0],
        ];
        fields.concat()
    }

    #[track_caller]
    pub(crate) fn load_part(&self, resp: &mut Resp, key: impl AsRef<[u8]>, part: usize) -> Reply {
        let (cursor, chunk) = &self.parts[part];
        resp.call(&[b"BF.LOADCHUNK", key.as_ref(), cursor.to_string().as_bytes(), chunk])
    }

    /// Loads it whole, and asserts that the key has its items.
    #[track_caller]
    pub(crate) fn load(&self, resp: &mut Resp, key: impl AsRef<[u8]>) {
        (0..self.parts.len()).for_each(|part| self.load_part(resp, &key, part).ok());
        assert_eq!(self.look_up(resp, key).flags(), vec![true; self.holds.len()]);
    }

    #[track_caller]
    pub(crate) fn look_up(&self, resp: &mut Resp, key: impl AsRef<[u8]>) -> Reply {
        let items = self.holds.iter().map(String::as_bytes);
        resp.call(&Vec::from_iter([b"BF.MEXISTS", key.as_ref()].into_iter().chain(items)))
    }
}
