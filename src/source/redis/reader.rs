//! Finding the keys, and turning them into batches of dumps.

use std::collections::VecDeque;

use super::connection::{Connection, Settings};
use super::copy::{self, Attempt, KeyCopy, Missed};
use super::error::Error;
use super::reply::{self, Reply};
use super::server::{self, Server};
use crate::io::show::excerpt;
use crate::limits::{
    KEY_BYTES_MAX, REDIS_ATTEMPTS_MAX, REDIS_BATCH_BYTES_MAX, REDIS_PIPELINE_KEYS_MAX,
    SOURCE_WARNINGS_MAX,
};
use crate::model::Dump;

pub(crate) enum Keys {
    /// A layer for the items that have no scope.
    One(Vec<u8>),
    /// A layer for each key, whose scope is the rest of its name. An empty rest is no scope.
    Prefix(Vec<u8>),
}

/// Hears how a reading goes.
pub(crate) trait Watcher {
    /// The share of the work that is done, from 0 to 1. It is an estimate, and may never come.
    fn progress(&self, share: f64);
    fn warn(&self, message: &str);
}

/// What became of the keys. `SCAN` may give a key twice, and then it counts twice.
#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    /// The keys that were copied. The next four figures are of those.
    pub(crate) keys: u64,
    pub(crate) items: u64,
    pub(crate) bytes: u64,
    pub(crate) with_ttl: u64,
    /// Those that took writes, grew or were replaced while they were read.
    pub(crate) changed: u64,
    pub(crate) other_types: u64,
    /// Deleted or expired since `SCAN` gave them.
    pub(crate) vanished: u64,
    /// Those whose scopes would be longer than any lookup's.
    pub(crate) too_long: u64,
    pub(crate) unreadable: u64,
}

pub(crate) struct Reader<'a> {
    connection: Connection,
    server: Server,
    /// On a node of a Redis Cluster, the slots that it had when the scan began.
    slots: Option<String>,
    database: u32,
    keys: &'a Keys,
    watcher: &'a dyn Watcher,
    /// `None` once all the names are known.
    cursor: Option<u64>,
    /// Keys that nothing has been read of.
    names: Vec<Vec<u8>>,
    /// Keys whose headers have been read.
    begun: VecDeque<Attempt>,
    /// The shares of the work whose names are known, and whose bits have been read.
    share_named: f64,
    share_read: f64,
    summary: Summary,
}

impl<'a> Reader<'a> {
    pub(crate) async fn open(
        settings: &Settings,
        keys: &'a Keys,
        watcher: &'a dyn Watcher,
    ) -> Result<Self, Error> {
        let mut connection = Connection::open(settings).await?;
        let server = Server::check(&mut connection).await?;
        let (cursor, names, slots) = match keys {
            // A node of a cluster that lacks the key says where it is.
            Keys::One(key) => (None, vec![key.clone()], None),
            Keys::Prefix(_) if !server.is_cluster => (Some(0), Vec::new(), None),
            Keys::Prefix(_) if !settings.is_cluster_node => return Err(Error::Cluster),
            Keys::Prefix(_) => {
                (Some(0), Vec::new(), Some(server::own_slots(&mut connection).await?))
            }
        };
        Ok(Self {
            connection,
            server,
            slots,
            database: settings.address.database,
            keys,
            watcher,
            cursor,
            names,
            begun: VecDeque::new(),
            share_named: if cursor.is_some() { 0.0 } else { 1.0 },
            share_read: 0.0,
            summary: Summary::default(),
        })
    }

    /// The next few megabytes of keys, or one large key. It is empty once all have been read.
    pub(crate) async fn next_dumps(&mut self) -> Result<Vec<Dump>, Error> {
        let (mut dumps, mut bytes) = (Vec::new(), 0);
        while bytes < REDIS_BATCH_BYTES_MAX / 2 && self.begin_more().await? {
            let earlier = dumps.len();
            self.copy_group(&mut dumps).await?;
            let size = |dump: &Dump| dump.scope.len() + dump.header.len() + dump.bits.len();
            bytes += dumps[earlier..].iter().map(size).sum::<usize>();
        }
        Ok(dumps)
    }

    /// Checks that no failover or resharding has hidden keys from the scan, and that it found some.
    pub(crate) async fn finish(mut self) -> Result<Summary, Error> {
        Server::check(&mut self.connection).await?;
        if let Some(slots) = &self.slots
            && *slots != server::own_slots(&mut self.connection).await?
        {
            return Err(Error::Resharding);
        }
        if let Keys::Prefix(prefix) = self.keys
            && self.summary.keys + self.summary.unreadable == 0
        {
            let is_pattern = prefix.ends_with(b"*");
            let hint =
                if is_pattern { "; a prefix is not a pattern, so leave out the *" } else { "" };
            let error = Error::NoMatch { prefix: excerpt(prefix), database: self.database, hint };
            // The other nodes may have all the keys.
            if !self.server.is_cluster || is_pattern {
                return Err(error);
            }
            self.watcher.warn(&format!("on this node, {error}"));
        }
        Ok(self.summary)
    }

    /// Reads more names and headers if need be. Returns whether any key is left.
    async fn begin_more(&mut self) -> Result<bool, Error> {
        if self.begun.is_empty() {
            while let (Some(cursor), Keys::Prefix(prefix)) = (self.cursor, self.keys)
                && self.names.len() < REDIS_PIPELINE_KEYS_MAX / 2
            {
                self.scan(cursor, prefix).await?;
            }
            let names =
                self.names.split_off(self.names.len().saturating_sub(REDIS_PIPELINE_KEYS_MAX));
            self.begun = self.begin(names, 1).await?.into();
        }
        Ok(!self.begun.is_empty())
    }

    async fn scan(&mut self, cursor: u64, prefix: &[u8]) -> Result<(), Error> {
        let (cursor, count) = (cursor.to_string(), (REDIS_PIPELINE_KEYS_MAX / 2).to_string());
        let pattern = pattern(prefix);
        let words = [b"SCAN", cursor.as_bytes(), b"MATCH", &pattern, b"COUNT", count.as_bytes()];
        let page = self.connection.call(&words).await?.into_pair("SCAN")?;
        let [Reply::Bytes(cursor), Reply::Array(names)] = page else { return Err(Error::NotRedis) };
        for name in names {
            let Reply::Bytes(name) = name else { return Err(Error::NotRedis) };
            if name.strip_prefix(prefix).ok_or(Error::NotRedis)?.len() <= KEY_BYTES_MAX {
                self.names.push(name);
            } else {
                self.summary.too_long += 1;
                let problem = format!("has a scope of over {KEY_BYTES_MAX} bytes");
                self.warn(self.summary.too_long, &name, &problem);
            }
        }
        self.cursor = Some(reply::number(&cursor)?).filter(|&cursor| cursor != 0);
        self.share_named = match self.cursor {
            None => 1.0,
            Some(_) if self.server.is_cluster => 0.0,
            // Outside a cluster, the cursor counts through Redis's table with its bits reversed.
            Some(cursor) => cursor.reverse_bits() as f64 / u64::MAX as f64,
        };
        Ok(())
    }

    async fn begin(&mut self, names: Vec<Vec<u8>>, number: u32) -> Result<Vec<Attempt>, Error> {
        copy::begin(&mut self.connection, names, number).await.map_err(|error| match error {
            Error::NoBloom if self.server.is_valkey => Error::OtherFormat("Valkey"),
            other => other,
        })
    }

    /// The next keys whose bits fit in half a batch, or else one key, and their share of the work.
    fn next_group(&mut self) -> (Vec<Attempt>, f64) {
        let mut room = REDIS_BATCH_BYTES_MAX as u64 / 2;
        let fits =
            |attempt: &&Attempt| room.checked_sub(attempt.bytes()).map(|it| room = it).is_some();
        let count = self.begun.iter().take_while(fits).count().max(1);
        let bytes = |count| self.begun.iter().take(count).map(Attempt::bytes).sum::<u64>() as f64;
        let part = bytes(count) / bytes(usize::MAX).max(1.0);
        (self.begun.drain(..count).collect(), part * (self.share_named - self.share_read))
    }

    async fn copy_group(&mut self, dumps: &mut Vec<Dump>) -> Result<(), Error> {
        let (mut group, share) = self.next_group();
        let progress = |part: f64| {
            if share > 0.0 {
                self.watcher.progress(self.share_read + part * share);
            }
        };
        copy::complete(&mut self.connection, &mut group, progress).await?;
        self.share_read += share;
        for Attempt { key, number, outcome } in group {
            match outcome {
                Ok(copy) => dumps.push(self.dump(&key, copy, number > 1)),
                Err(Missed::Changed) if number < REDIS_ATTEMPTS_MAX => {
                    // It goes first, which leaves it the least time to change again.
                    let again = self.begin(vec![key], number + 1).await?;
                    again.into_iter().for_each(|attempt| self.begun.push_front(attempt));
                }
                Err(missed) => self.leave_out(&key, missed).await?,
            }
        }
        Ok(())
    }

    fn dump(&mut self, key: &[u8], copy: KeyCopy, was_retried: bool) -> Dump {
        let KeyCopy { chain, bits, expires_at, took_writes, .. } = copy;
        let summary = &mut self.summary;
        summary.keys += 1;
        summary.items = summary.items.saturating_add(chain.items());
        summary.bytes += chain.bytes();
        summary.with_ttl += u64::from(expires_at.is_some());
        summary.changed += u64::from(took_writes || was_retried);
        let scope = match self.keys {
            Keys::One(_) => &[],
            Keys::Prefix(prefix) => &key[prefix.len()..],
        };
        if scope.is_empty() && matches!(self.keys, Keys::Prefix(_)) {
            self.watcher.warn(&format!(
                "the key \"{}\" is the prefix itself, so its layer has no scope; the Redis port \
                 looks for that key in a filter of its own, which --key can fill",
                excerpt(key)
            ));
        }
        Dump { scope: scope.into(), header: chain.header().into(), bits, expires_at }
    }

    /// Counts a key that has no copy. If it is the only key, that is an error.
    async fn leave_out(&mut self, key: &[u8], missed: Missed) -> Result<(), Error> {
        let is_only = matches!(self.keys, Keys::One(_));
        let problem = match missed {
            Missed::Gone if is_only => {
                return Err(Error::NoKey { key: excerpt(key), database: self.database });
            }
            Missed::OtherType if is_only => {
                let kind = self.connection.call(&[b"TYPE", key]).await?.into_text("TYPE")?;
                return Err(Error::WrongType { key: excerpt(key), kind: excerpt(kind.as_bytes()) });
            }
            Missed::Gone => {
                self.summary.vanished += 1;
                return Ok(());
            }
            Missed::OtherType => {
                self.summary.other_types += 1;
                return Ok(());
            }
            Missed::Changed => {
                format!("grew or was replaced during each of {REDIS_ATTEMPTS_MAX} readings")
            }
            Missed::Unreadable(problem) => problem,
        };
        if is_only {
            return Err(Error::Unreadable { key: excerpt(key), problem });
        }
        self.summary.unreadable += 1;
        self.warn(self.summary.unreadable, key, &problem);
        Ok(())
    }

    /// Warns of a skipped key, unless `count` says that many like it have come before.
    fn warn(&self, count: u64, key: &[u8], problem: &str) {
        if count <= SOURCE_WARNINGS_MAX as u64 {
            self.watcher.warn(&format!("skipped the key \"{}\", which {problem}", excerpt(key)));
        }
    }
}

/// The glob of the names that start with `prefix`.
fn pattern(prefix: &[u8]) -> Vec<u8> {
    let escaped = |&byte: &u8| b"\\*?[]".contains(&byte).then_some(b'\\').into_iter().chain([byte]);
    prefix.iter().flat_map(escaped).chain([b'*']).collect()
}
