//! A scaling Bloom filter that gives the dumps that RedisBloom does. `real.rs` checks that.

use std::f64::consts::LN_2;

use murmur2::murmur64a;

const CHUNK_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub(super) struct Model(Vec<SubFilter>);

#[derive(Clone)]
struct SubFilter {
    bitmap: Vec<u8>,
    items: u64,
    capacity: u64,
    rate: f64,
}

impl SubFilter {
    fn new(rate: f64, capacity: u64) -> Self {
        let mut new = Self { bitmap: Vec::new(), items: 0, capacity, rate };
        let bits = (capacity as f64 * new.bits_per_item()) as usize;
        new.bitmap = vec![0; bits.div_ceil(64) * 8];
        new
    }

    fn bits_per_item(&self) -> f64 {
        -self.rate.ln() / 0.480_453_013_918_201
    }

    fn probes(&self) -> u32 {
        (LN_2 * self.bits_per_item()).ceil() as u32
    }

    /// Each of the item's bits, as a byte's index and a mask.
    fn places(&self, item: &str) -> impl Iterator<Item = (usize, u8)> + use<> {
        let first = murmur64a(item.as_bytes(), 0xc6a4_a793_5bd1_e995);
        let (step, bits) = (murmur64a(item.as_bytes(), first), self.bitmap.len() as u64 * 8);
        let bit = move |nth: u32| first.wrapping_add(step.wrapping_mul(nth.into())) % bits;
        (0..self.probes()).map(bit).map(|bit| (bit as usize / 8, 1 << (bit % 8)))
    }
}

impl Model {
    /// As `BF.RESERVE key 0.001 capacity` and `BF.MADD key items...`.
    pub(super) fn new(capacity: u64, items: &[String]) -> Self {
        let mut model = Self(vec![SubFilter::new(0.0005, capacity)]);
        model.add(items);
        model
    }

    pub(super) fn add(&mut self, items: &[String]) {
        for item in items {
            if self.contains(item) {
                continue;
            }
            if let Some(full) = self.0.last().filter(|last| last.items == last.capacity) {
                self.0.push(SubFilter::new(full.rate / 2.0, full.capacity * 2));
            }
            let last = self.0.last_mut().unwrap();
            last.places(item).for_each(|(index, mask)| last.bitmap[index] |= mask);
            last.items += 1;
        }
    }

    pub(super) fn contains(&self, item: &str) -> bool {
        self.0.iter().any(|it| it.places(item).all(|(index, mask)| it.bitmap[index] & mask != 0))
    }

    pub(super) fn items(&self) -> u64 {
        self.0.iter().map(|it| it.items).sum()
    }

    pub(super) fn header(&self) -> Vec<u8> {
        let mut header = self.items().to_le_bytes().to_vec();
        header.extend([self.0.len() as u32, 5, 2].map(u32::to_le_bytes).as_flattened());
        for it in &self.0 {
            let bytes = it.bitmap.len() as u64;
            header.extend([bytes, 8 * bytes, it.items].map(u64::to_le_bytes).as_flattened());
            header.extend([it.rate, it.bits_per_item()].map(f64::to_le_bytes).as_flattened());
            header.extend(it.probes().to_le_bytes());
            header.extend(it.capacity.to_le_bytes());
            header.push(0);
        }
        header
    }

    /// The next cursor, and the bytes.
    pub(super) fn scandump(&self, cursor: usize) -> (usize, Vec<u8>) {
        let Some(mut offset) = cursor.checked_sub(1) else { return (1, self.header()) };
        for SubFilter { bitmap, .. } in &self.0 {
            if offset < bitmap.len() {
                let chunk = &bitmap[offset..bitmap.len().min(offset + CHUNK_BYTES)];
                return (cursor + chunk.len(), chunk.into());
            }
            offset -= bitmap.len();
        }
        (0, Vec::new())
    }
}
