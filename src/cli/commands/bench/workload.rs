//! The benchmark's filter and its keys: users who have each seen some items, and fresh candidates.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use super::Args;
use crate::cli::Error;
use crate::cli::commands::import::InsertCalls;
use crate::cli::output::progress;
use crate::client::{Client, Rows};
use crate::filter::{Millis, Spec, millis, unix_millis};
use crate::proto::EncodedBatch;

const ITEMS_PER_USER: u64 = 200;
/// One candidate in so many has been seen.
pub(super) const SEEN_ONE_IN: usize = 40;
/// Longer than any run, so only the oldest generation can expire during one. Short enough that the
/// longest window does not reach back before the earliest event time.
const PERIOD: Duration = Duration::from_secs(2 * 86_400);

pub(super) struct Workload {
    pub(super) filter: String,
    pub(super) args: Args,
}

impl Workload {
    pub(super) fn spec(&self) -> Spec {
        let spec = match self.args.generations as u32 {
            1 => Spec::new(self.args.capacity),
            count => Spec::new(self.args.capacity)
                .with_retention((count - 1) * PERIOD)
                .with_rotate_every(PERIOD),
        };
        Spec { layout: self.args.layout, ..spec }
    }

    /// The keys, by number, of the generation that is `age` rotations old.
    fn generation(&self, age: u64) -> Range<u64> {
        self.args.capacity * age / self.args.generations
            ..self.args.capacity * (age + 1) / self.args.generations
    }

    pub(super) async fn fill(&self, client: &Client) -> Result<(), Error> {
        let (now, period) = (unix_millis(SystemTime::now()), millis(PERIOD));
        let (bar, mut calls) = (progress::keys(self.args.capacity), InsertCalls::default());
        for age in 0..self.args.generations {
            // An earlier generation gets its own last moment, which stays longest in the window.
            let time = (age > 0).then(|| now - now % period - (age as Millis - 1) * period - 1);
            let mut numbers = self.generation(age).peekable();
            while numbers.peek().is_some() {
                let mut rows = Rows::default();
                while !rows.is_full()
                    && let Some(number) = numbers.next()
                {
                    let mut digits = itoa::Buffer::new();
                    let (id, text) = (item(number), text(item(number)));
                    let key = if self.args.ids { digits.format(id).as_bytes() } else { &text };
                    rows.push_millis(
                        itoa::Buffer::new().format(number / ITEMS_PER_USER).as_bytes(),
                        key,
                        time,
                    );
                }
                bar.inc(rows.len() as u64);
                calls.send(client, &self.filter, rows).await?;
            }
        }
        calls.finish().await
    }

    /// The batch of the `nth` request. With `with_seen`, every [`SEEN_ONE_IN`]th key is one that
    /// the filter was filled with. All others are in no other request.
    pub(super) fn batch(&self, nth: u64, with_seen: bool) -> EncodedBatch {
        // Seen keys are not taken from the oldest generation, which may have expired.
        let lasting = match self.args.generations {
            1 => self.args.capacity,
            count => self.generation(count - 1).start,
        };
        let seen = item(nth) % lasting;
        let first_of_user = seen - seen % ITEMS_PER_USER;
        let items = (0..self.args.batch).map(|place| match place as usize % SEEN_ONE_IN {
            0 if with_seen => item(first_of_user + (seen + place) % (seen + 1 - first_of_user)),
            _ => item(self.args.capacity + nth * self.args.batch + place),
        });
        let mut digits = itoa::Buffer::new();
        let scope = digits.format(seen / ITEMS_PER_USER);
        if self.args.ids {
            EncodedBatch::ids(&self.filter, scope, items)
        } else {
            EncodedBatch::texts(&self.filter, scope, items.map(text))
        }
    }
}

/// Scatters numbers over 53 bits, one to one: ids as large as a JSON reader keeps whole.
fn item(number: u64) -> u64 {
    let scattered = number.wrapping_mul(0x9e37_79b9_7f4a_7c15) & ((1 << 53) - 1);
    scattered ^ (scattered >> 27)
}

fn text(item: u64) -> [u8; 16] {
    std::array::from_fn(|place| b"0123456789abcdef"[(item >> (4 * place)) as usize & 15])
}
