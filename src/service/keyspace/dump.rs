//! `BF.SCANDUMP` and `BF.LOADCHUNK`.
//!
//! Our own dump is a short header and then an export, cut into chunks. It is one stream, which
//! lives here between commands, since a client's pool may send each on another connection.
//! RedisBloom's dumps are loaded as layers, a chunk at a time, and need no such state.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::stream::Peekable;
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_stream::wrappers::ReceiverStream;

use super::key::Key;
use super::{Keyspace, Sizing, no_filter_of_scopes, unavailable};
use crate::bloom::classic::{BadHeader, Chain};
use crate::filter::{Attributes, random_u64};
use crate::limits::{DUMP_CHUNK_BYTES, TRANSFER_STALL_MAX, TRANSFERS_MAX};
use crate::model::{ExportPart, FilterInfo, LayerPart, RestorePart};
use crate::service::{Caller, Error, ErrorKind, Messages, Role};

/// No header of RedisBloom's has this length, so neither server takes the other's for its own.
const HEADER: &[u8] = b"bloomgate dump 1";
const HEADER_CURSOR: i64 = 1;
/// Of dumps, and of loads. Together they leave places for new ones, and for exports and restores.
const PAUSED_MAX: usize = TRANSFERS_MAX * 3 / 8;
/// The lowest rate that every capacity of Redis's can have.
const LOADED_RATE_MIN: f64 = 1e-9;

/// What became of a chunk.
pub(crate) enum Loaded {
    Done,
    NoSuchKey,
    /// It is no header, has an impossible cursor, or is a header for a key that exists.
    BadData,
}

/// The cursor that comes with a chunk of our own dump. It has 53 bits, as JavaScript's numbers do.
/// The top one is set, which puts it far above any offset in RedisBloom's bitmaps.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Cursor(i64);

impl Cursor {
    const OWN: i64 = 1 << 52;
    const IS_LAST: i64 = 1;
    /// 20 bits that number the chunks. The dump's random id is above them.
    const NUMBER: i64 = 0xf_ffff << 1;

    fn parse(cursor: i64) -> Option<Self> {
        (Self::OWN..2 * Self::OWN).contains(&cursor).then_some(Self(cursor))
    }

    fn first() -> Self {
        Self(Self::OWN | (random_u64() >> 33 << 21).cast_signed())
    }

    fn next(self) -> Self {
        Self(self.0 + 2)
    }

    fn is_first(self) -> bool {
        self.0 & Self::NUMBER == 0
    }

    fn is_last(self) -> bool {
        self.0 & Self::IS_LAST != 0
    }

    fn with_last(self, is_last: bool) -> Self {
        Self(self.0 & !Self::IS_LAST | i64::from(is_last))
    }
}

type Export = Pin<Box<Peekable<Messages<ExportPart>>>>;

struct Restore {
    parts: mpsc::Sender<Result<RestorePart, Error>>,
    task: JoinHandle<Result<FilterInfo, Error>>,
}

/// The dumps and loads that are between two chunks.
#[derive(Default)]
pub(super) struct Transfers {
    exports: Paused<Export>,
    restores: Paused<Restore>,
}

/// By the filter's name and the next chunk's cursor.
struct Paused<T>(Mutex<HashMap<(String, Cursor), (Instant, T)>>);

impl<T> Default for Paused<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Paused<T> {
    /// A transfer holds one of the few places for those until it ends or stalls. A client that gives
    /// one up does not say so, so the one that has waited longest makes way for a newer one.
    fn put(&self, key: &Key<'_>, next: Cursor, transfer: T) {
        let mut all = self.0.lock();
        all.retain(|_, (paused, _)| paused.elapsed() < TRANSFER_STALL_MAX);
        if all.len() >= PAUSED_MAX {
            let oldest = all.iter().min_by_key(|(_, (paused, _))| paused);
            oldest.map(|(id, _)| id.clone()).and_then(|id| all.remove(&id));
        }
        all.insert((key.name(), next), (Instant::now(), transfer));
    }

    fn take(&self, key: &Key<'_>, next: Cursor) -> Result<T, Error> {
        let found = self.0.lock().remove(&(key.name(), next.with_last(false)));
        found.map(|(_, transfer)| transfer).ok_or_else(|| {
            ErrorKind::Aborted.with(format!(
                "this server does not expect that cursor: a dump's chunks must go to one server, \
                 once each, in order and within {TRANSFER_STALL_MAX:?}, and at most {PAUSED_MAX} dumps \
                 and as many loads run at once; start again, a load after DEL"
            ))
        })
    }
}

impl Keyspace {
    /// The chunk after `cursor`, and its own cursor, which is zero at the end. `None` if the key is
    /// missing.
    pub(crate) async fn dump(
        &self,
        caller: &Caller,
        key: &[u8],
        cursor: i64,
    ) -> Result<Option<(i64, Vec<u8>)>, Error> {
        let key = self.resolve(caller, Role::Admin, key)?;
        let key = key.plain("its bits cannot be told from the other scopes'")?;
        let (cursor, mut export) = match (cursor, Cursor::parse(cursor)) {
            (_, Some(last)) if last.is_last() => return Ok(Some((0, Vec::new()))),
            (_, Some(last)) => (last.next(), self.transfers.exports.take(&key, last.next())?),
            (_, None) => {
                let Some(info) = self.find(caller, &key).await? else { return Ok(None) };
                match cursor {
                    _ if info.unavailable.is_some() => return Err(unavailable(&info)),
                    0 => return Ok(Some((HEADER_CURSOR, HEADER.into()))),
                    HEADER_CURSOR => {}
                    // Redis ends the dump here, and a caller would take its part for the whole.
                    _ => return Err(ErrorKind::Invalid.with("no dump has given that cursor")),
                }
                let export = self.service.export(caller.clone(), key.name()).await?;
                (Cursor::first(), Box::pin(export.peekable()))
            }
        };
        let mut chunk = Vec::new();
        while chunk.len() < DUMP_CHUNK_BYTES
            && let Some(part) = export.try_next().await?
        {
            chunk.extend_from_slice(&part.chunk);
        }
        let is_last = export.as_mut().peek().await.is_none();
        if !is_last {
            self.transfers.exports.put(&key, cursor.next(), export);
        }
        Ok(Some((cursor.with_last(is_last).0, chunk)))
    }

    /// Loads a chunk of our own dump or of RedisBloom's. From the header to the last chunk, the key
    /// answers only errors.
    pub(crate) async fn load(
        &self,
        caller: &Caller,
        key: &[u8],
        cursor: i64,
        chunk: &[u8],
    ) -> Result<Loaded, Error> {
        let key = self.resolve(caller, Role::Admin, key)?;
        if cursor == HEADER_CURSOR {
            return self.load_header(caller, key, chunk).await;
        }
        let mut is_loading = false;
        if !key.is_scope() {
            let Some(info) = self.find_whole(caller, &key).await? else {
                return Ok(Loaded::NoSuchKey);
            };
            is_loading = info.key.attributes.is_loading;
        }
        if let Some(cursor) = Cursor::parse(cursor) {
            if !is_loading {
                return Ok(Loaded::BadData);
            }
            return self.restore_chunk(caller, &key, cursor, chunk).await.map(|()| Loaded::Done);
        }
        // RedisBloom's cursor is the offset of the chunk's end, plus one.
        let Ok(offset) = u64::try_from(cursor.saturating_sub(chunk.len() as i64 + 1)) else {
            return Ok(Loaded::BadData);
        };
        let chunk = Bytes::copy_from_slice(chunk);
        self.load_layer(caller, &key, LayerPart { offset, chunk, ..LayerPart::default() }).await
    }

    async fn load_header(
        &self,
        caller: &Caller,
        key: Key<'_>,
        header: &[u8],
    ) -> Result<Loaded, Error> {
        if header == HEADER {
            let key = key.plain("a dump of a whole filter cannot be loaded into it")?;
            let is_new = self.create_loading(caller, &key, Sizing::DEFAULT, 0).await?;
            return Ok(if is_new { Loaded::Done } else { Loaded::BadData });
        }
        let chain = match Chain::parse(header) {
            Ok(chain) => chain,
            Err(BadHeader::Malformed(_)) => return Ok(Loaded::BadData),
            Err(limit) => {
                return Err(ErrorKind::Invalid.with(format!("the header is refused: {limit}")));
            }
        };
        let part = LayerPart { header: header.into(), ..LayerPart::default() };
        if key.is_scope() {
            return self.load_layer(caller, &key, part).await;
        }
        if !self.create_loading(caller, &key, sizing_beside(&chain), chain.items()).await? {
            return Ok(Loaded::BadData);
        }
        let loaded = self.load_layer(caller, &key, part).await;
        if loaded.is_err() {
            // If this fails too, the key answers errors until it is deleted.
            let _ = self.service.drop_filter(caller, key.name()).await;
        }
        loaded
    }

    /// Returns whether the key is new. A layer is to bring it `items`.
    async fn create_loading(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        sizing: Sizing,
        items: u64,
    ) -> Result<bool, Error> {
        let (mut spec, attributes) = sizing.settings(key);
        spec.capacity = spec.capacity.max(Sizing::DEFAULT.capacity);
        let item_limit = attributes.item_limit.map(|room| room.saturating_add(items).max(1));
        let attributes = Attributes { is_loading: true, item_limit, ..attributes };
        if self.create_if_missing(caller, key, spec, attributes).await? {
            return Ok(true);
        }
        match self.find(caller, key).await? {
            Some(info) if info.key.attributes.is_loading => Err(ErrorKind::FailedPrecondition
                .with("another load of this key has begun; to start again, DEL the key first")),
            _ => Ok(false),
        }
    }

    async fn load_layer(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        part: LayerPart,
    ) -> Result<Loaded, Error> {
        for parts in LayerPart::into_calls([LayerPart { scope: key.scope.into(), ..part }]) {
            let loaded = self.service.load_layers(caller, key.name(), parts).await;
            loaded
                .map_err(|error| if key.is_scope() { no_filter_of_scopes(error) } else { error })?;
        }
        Ok(Loaded::Done)
    }

    async fn restore_chunk(
        &self,
        caller: &Caller,
        key: &Key<'_>,
        cursor: Cursor,
        chunk: &[u8],
    ) -> Result<(), Error> {
        let Restore { parts, task } = if cursor.is_first() {
            let (parts, queued) = mpsc::channel(1);
            let (service, caller) = (Arc::clone(&self.service), caller.clone());
            let queued = ReceiverStream::new(queued).boxed();
            Restore {
                parts,
                task: tokio::spawn(async move { service.restore(caller, queued).await }),
            }
        } else {
            self.transfers.restores.take(key, cursor)?
        };
        // A forwarded restore sends each part as one message, and a chunk may be too large for that.
        for piece in chunk.chunks(DUMP_CHUNK_BYTES) {
            let (name, chunk) = (key.name(), Bytes::copy_from_slice(piece));
            // If it has ended, its task says why.
            let _ = parts.send(Ok(RestorePart { name, replace: true, chunk })).await;
        }
        if cursor.is_last() || parts.is_closed() {
            drop(parts);
            return task.await?.map(drop);
        }
        self.transfers.restores.put(key, cursor.next(), Restore { parts, task });
        Ok(())
    }
}

/// For the items that a key of RedisBloom's still has room for.
fn sizing_beside(chain: &Chain) -> Sizing {
    let capacity = chain.sub_filters.iter().map(|it| it.capacity).fold(0, u64::saturating_add);
    let rate = chain.sub_filters.first().map_or(Sizing::DEFAULT.rate, |first| first.target_rate);
    let expansion = chain.expansion.clamp(1, crate::limits::EXPANSION_MAX);
    Sizing {
        // No bitmap has room for more items than it has bits, whatever a header says.
        capacity: capacity.min(8 * chain.bytes()).saturating_sub(chain.items()),
        rate: rate.max(LOADED_RATE_MIN),
        expansion: if chain.is_scaling() { expansion } else { 0 },
    }
}
