//! Copying keys that may change meanwhile.
//!
//! `BF.SCANDUMP` is no snapshot, and a key has no version. So a copy reads the header, the bits, the
//! bits again, and the header again. An add only sets bits and raises counts. If a bit was cleared,
//! a count fell or a shape changed, the key grew or was replaced, as by `RENAME`. The copy may then
//! mix two filters and have the items of neither, so the key must be read again.

use std::time::{Duration, SystemTime};

use super::connection::{Connection, Pipeline};
use super::error::Error;
use super::reply::Reply;
use crate::bloom::classic::Chain;
use crate::io::show;

const SCANDUMP: &str = "BF.SCANDUMP";

/// Why a key has no copy.
pub(super) enum Missed {
    /// It was deleted or has expired.
    Gone,
    OtherType,
    /// It grew or was replaced.
    Changed,
    /// The reason follows "the key K".
    Unreadable(String),
}

/// One attempt at copying a key.
pub(super) struct Attempt {
    pub(super) key: Vec<u8>,
    /// From 1.
    pub(super) number: u32,
    pub(super) outcome: Result<KeyCopy, Missed>,
}

pub(super) struct KeyCopy {
    pub(super) chain: Chain,
    pub(super) bits: Vec<u8>,
    pub(super) expires_at: Option<SystemTime>,
    /// Whether items were added during the copy. It may have any of those, or none.
    pub(super) took_writes: bool,
    /// The bytes read so far, in both passes.
    bytes_read: u64,
}

/// Reads and checks the keys' headers. Nothing is allocated for their bits yet.
pub(super) async fn begin(
    connection: &mut Connection,
    keys: Vec<Vec<u8>>,
    number: u32,
) -> Result<Vec<Attempt>, Error> {
    let (mut pipeline, mut outcomes) = (Pipeline::default(), Vec::new());
    keys.iter().for_each(|key| ask(&mut pipeline, key, 0));
    let take = |_, reply| {
        outcomes.push(chunk(reply)?.and_then(KeyCopy::new));
        Ok(())
    };
    connection.run(&pipeline, take).await?;
    let attempt = |(key, outcome)| Attempt { key, number, outcome };
    Ok(keys.into_iter().zip(outcomes).map(attempt).collect())
}

/// Reads the rest, and tells `progress` the share that is done.
pub(super) async fn complete(
    connection: &mut Connection,
    attempts: &mut [Attempt],
    progress: impl Fn(f64),
) -> Result<(), Error> {
    let bytes_to_read: f64 = attempts.iter().map(|attempt| 2.0 * attempt.bytes() as f64).sum();
    attempts.iter_mut().for_each(|attempt| attempt.advance(KeyCopy::allocate));
    while read_next_chunks(connection, attempts).await? {
        let copies = attempts.iter().filter_map(|attempt| attempt.outcome.as_ref().ok());
        progress(copies.map(|copy| copy.bytes_read as f64).sum::<f64>() / bytes_to_read);
    }
    read_ends(connection, attempts).await
}

/// Reads one more chunk of each key that needs one. Returns whether any did.
async fn read_next_chunks(
    connection: &mut Connection,
    attempts: &mut [Attempt],
) -> Result<bool, Error> {
    let (mut pipeline, mut asked) = (Pipeline::default(), Vec::new());
    for attempt in attempts {
        if let Some(offset) = attempt.outcome.as_ref().ok().and_then(KeyCopy::next_offset) {
            ask(&mut pipeline, &attempt.key, offset + 1);
            asked.push(attempt);
        }
    }
    let take = |index: usize, reply| {
        let chunk = chunk(reply)?;
        asked[index].advance(|copy| copy.take_bits(&chunk?));
        Ok(())
    };
    connection.run(&pipeline, take).await?;
    Ok(!asked.is_empty())
}

/// Reads each key's TTL, and then its header again, which shows that the TTL was that key's.
async fn read_ends(connection: &mut Connection, attempts: &mut [Attempt]) -> Result<(), Error> {
    let mut asked: Vec<_> = attempts.iter_mut().filter(|attempt| attempt.outcome.is_ok()).collect();
    let mut pipeline = Pipeline::default();
    for attempt in &asked {
        pipeline.push(&[b"PTTL", &attempt.key]);
        ask(&mut pipeline, &attempt.key, 0);
    }
    let take = |index: usize, reply| {
        let attempt = &mut asked[index / 2];
        match (index % 2, reply) {
            (0, Reply::Integer(millis)) => attempt.advance(|copy| copy.take_ttl(millis)),
            (0, other) => return Err(other.unexpected("PTTL")),
            (_, reply) => {
                let header = chunk(reply)?;
                attempt.advance(|copy| copy.take_last_header(header?));
            }
        }
        Ok(())
    };
    connection.run(&pipeline, take).await
}

fn ask(pipeline: &mut Pipeline, key: &[u8], cursor: u64) {
    pipeline.push(&[SCANDUMP.as_bytes(), key, itoa::Buffer::new().format(cursor).as_bytes()]);
}

struct Chunk {
    next_cursor: i64,
    bytes: Vec<u8>,
}

/// The inner error concerns this key alone.
fn chunk(reply: Reply) -> Result<Result<Chunk, Missed>, Error> {
    match reply {
        Reply::Error(text) if text == "ERR not found" => Ok(Err(Missed::Gone)),
        Reply::Error(text) if text.starts_with("WRONGTYPE") => Ok(Err(Missed::OtherType)),
        reply => match reply.into_pair(SCANDUMP)? {
            [Reply::Integer(next_cursor), Reply::Bytes(bytes)] => {
                Ok(Ok(Chunk { next_cursor, bytes }))
            }
            _ => Err(Error::NotRedis),
        },
    }
}

impl Attempt {
    /// The size of the key's bits, by its header.
    pub(super) fn bytes(&self) -> u64 {
        self.outcome.as_ref().map_or(0, |copy| copy.chain.bytes())
    }

    fn advance(&mut self, step: impl FnOnce(&mut KeyCopy) -> Result<(), Missed>) {
        if let Ok(copy) = &mut self.outcome
            && let Err(missed) = step(copy)
        {
            self.outcome = Err(missed);
        }
    }
}

impl KeyCopy {
    fn new(Chunk { bytes: header, .. }: Chunk) -> Result<Self, Missed> {
        let chain = Chain::parse(&header).map_err(|cause| {
            Missed::Unreadable(format!("has a header that is refused: {cause}"))
        })?;
        Ok(Self { chain, bits: Vec::new(), expires_at: None, took_writes: false, bytes_read: 0 })
    }

    fn allocate(&mut self) -> Result<(), Missed> {
        let bytes = self.chain.bytes();
        let reserved = self.bits.try_reserve_exact(usize::try_from(bytes).unwrap_or(usize::MAX));
        let problem = |_| format!("needs {} of memory here, which is too much", show::bytes(bytes));
        reserved.map_err(problem).map_err(Missed::Unreadable)
    }

    /// Where the next chunk starts, unless both passes are over.
    fn next_offset(&self) -> Option<u64> {
        let bytes = self.chain.bytes();
        (self.bytes_read / 2 < bytes).then(|| self.bytes_read % bytes)
    }

    fn take_bits(&mut self, Chunk { next_cursor, bytes }: &Chunk) -> Result<(), Missed> {
        let start = self.bytes_read % self.chain.bytes();
        let end = start + bytes.len() as u64;
        if bytes.is_empty()
            || end > self.chain.bytes()
            || u64::try_from(*next_cursor) != Ok(end + 1)
        {
            return Err(Missed::Changed);
        }
        if self.bytes_read < self.chain.bytes() {
            self.bits.extend_from_slice(bytes);
        } else {
            let earlier = &mut self.bits[start as usize..end as usize];
            if earlier.iter().zip(bytes).fold(0, |cleared, (old, new)| cleared | old & !new) != 0 {
                return Err(Missed::Changed);
            }
            earlier.copy_from_slice(bytes);
        }
        self.bytes_read += bytes.len() as u64;
        Ok(())
    }

    /// Counts from the reply's arrival, so Redis's clock plays no part and the end is never early.
    fn take_ttl(&mut self, millis: i64) -> Result<(), Missed> {
        self.expires_at = match u64::try_from(millis) {
            // A key lives through the whole of its last millisecond.
            Ok(millis) => SystemTime::now().checked_add(Duration::from_millis(millis + 1)),
            Err(_) if millis == -1 => None,
            // The next attempt tells whether it is gone, or is back as a new key.
            Err(_) => return Err(Missed::Changed),
        };
        Ok(())
    }

    fn take_last_header(&mut self, header: Chunk) -> Result<(), Missed> {
        let chain = Self::new(header)?.chain;
        if !chain.is_like(&self.chain) || chain.items() < self.chain.items() {
            return Err(Missed::Changed);
        }
        self.took_writes = chain.items() > self.chain.items();
        self.chain = chain;
        Ok(())
    }
}
