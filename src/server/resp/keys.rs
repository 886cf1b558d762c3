//! Redis's commands about keys of any type.

use super::arguments::{Words, integer, is, shown};
use super::commands::{KeysAction, TimeForm};
use super::failure::{Failure, Outcome, SYNTAX_ERROR};
use super::output::Output;
use super::reply::Reply;
use crate::filter::{Millis, millis};
use crate::limits::{EXPIRY_MAX, SCAN_KEYS_MAX};
use crate::model::Conditions;
use crate::service::Caller;
use crate::service::keyspace::Keyspace;

/// What `TYPE` calls a Bloom filter.
const BLOOM_TYPE: &str = "MBbloom--";
/// Each page of a scan reads all the names, so small pages would make a scan slow.
const SCAN_KEYS_MIN: usize = 1_000;

pub(super) async fn run(
    keyspace: &Keyspace,
    caller: &Caller,
    action: KeysAction,
    name: &str,
    words: Words<'_>,
    output: &mut Output<'_>,
) -> Outcome {
    let arguments = &words[1..];
    let key = arguments.first().copied().unwrap_or_default();
    Ok(match action {
        KeysAction::Delete => {
            let (count, token) = keyspace.delete(caller, arguments).await?;
            output.note_write(&token);
            Reply::count(count)
        }
        KeysAction::Count => Reply::count(keyspace.count_existing(caller, arguments).await?),
        KeysAction::Type => {
            let exists = keyspace.count_existing(caller, arguments).await? > 0;
            Reply::Status(if exists { BLOOM_TYPE } else { "none" })
        }
        KeysAction::Expire(form) => {
            let (only_if, now) = (conditions(&arguments[2..])?, keyspace.now()?);
            let at = form.to_moment(integer(arguments[1])?, now);
            let at = at.ok_or_else(|| format!("ERR invalid expire time in '{name}' command"))?;
            if at > now {
                return Ok(bit(keyspace.expire(caller, key, (now, at), only_if).await?));
            }
            output.finish_adds().await;
            let (is_deleted, token) = keyspace.expire_now(caller, key, only_if).await?;
            output.note_write(&token);
            bit(is_deleted)
        }
        KeysAction::Ttl(form) => Reply::Integer(match keyspace.expiry(caller, key).await? {
            Some(Some(at)) => form.of_moment(at, keyspace.now()?),
            Some(None) => -1,
            None => -2,
        }),
        KeysAction::Persist => bit(keyspace.persist(caller, key).await?),
        KeysAction::Rename => {
            let exists = keyspace.rename(caller, key, arguments[1]).await?;
            if exists { Reply::OK } else { Reply::error("ERR no such key") }
        }
        KeysAction::MemoryUsage => {
            // Samples are for the elements of a collection, which a filter does not have.
            match &arguments[2..] {
                [] => {}
                [option, count] if is(option, "SAMPLES") && integer(count)? >= 0 => {}
                _ => return Err(SYNTAX_ERROR.into()),
            }
            let description = keyspace.describe(caller, arguments[1]).await?;
            description.map_or(Reply::Null, |it| Reply::count(it.bytes))
        }
        KeysAction::Scan => scan(keyspace, caller, arguments).await?,
        KeysAction::List => list(keyspace.scan(caller, key, 0, usize::MAX).await?.1),
        KeysAction::DbSize => {
            Reply::count(keyspace.scan(caller, b"*", 0, usize::MAX).await?.1.len() as u64)
        }
        KeysAction::Flush => {
            if !(arguments.is_empty()
                || arguments.len() == 1 && (is(key, "SYNC") || is(key, "ASYNC")))
            {
                return Err(SYNTAX_ERROR.into());
            }
            keyspace.flush(caller).await?;
            Reply::OK
        }
    })
}

/// An integer in both protocols.
fn bit(is_set: bool) -> Reply {
    Reply::Integer(is_set.into())
}

fn list(keys: Vec<Vec<u8>>) -> Reply {
    Reply::Array(keys.into_iter().map(Reply::Bulk).collect())
}

impl TimeForm {
    fn base(self, now: Millis) -> Millis {
        if self.is_relative { now } else { 0 }
    }

    fn to_moment(self, time: i64, now: Millis) -> Option<Millis> {
        let moment = time.checked_mul(self.unit_millis)?.checked_add(self.base(now))?;
        (moment <= millis(EXPIRY_MAX)).then_some(moment)
    }

    /// Rounded to the nearest unit.
    fn of_moment(self, moment: Millis, now: Millis) -> i64 {
        ((moment - self.base(now)).max(0) + self.unit_millis / 2) / self.unit_millis
    }
}

fn conditions(options: Words<'_>) -> Result<Conditions, Failure> {
    let known = ["NX", "XX", "GT", "LT"];
    if let Some(other) = options.iter().find(|option| !known.iter().any(|name| is(option, name))) {
        return Err(format!("ERR Unsupported option {}", shown(other)).into());
    }
    let [has_none, has_one, is_later, is_earlier] =
        known.map(|name| options.iter().any(|option| is(option, name)));
    if has_none && (has_one || is_later || is_earlier) {
        Err("ERR NX and XX, GT or LT options at the same time are not compatible".into())
    } else if is_later && is_earlier {
        Err("ERR GT and LT options at the same time are not compatible".into())
    } else {
        Ok(Conditions { has_none, has_one, is_later, is_earlier })
    }
}

/// `cursor [MATCH pattern] [COUNT n] [TYPE type]`
async fn scan(keyspace: &Keyspace, caller: &Caller, arguments: Words<'_>) -> Outcome {
    let cursor = str::from_utf8(arguments[0]).ok().and_then(|text| text.parse().ok());
    let cursor: u64 = cursor.ok_or("ERR invalid cursor")?;
    let (mut pattern, mut most, mut wants_filters) = (&b"*"[..], SCAN_KEYS_MIN, true);
    for option in arguments[1..].chunks(2) {
        match *option {
            [name, value] if is(name, "MATCH") => pattern = value,
            [name, value] if is(name, "TYPE") => wants_filters = is(value, BLOOM_TYPE),
            [name, value] if is(name, "COUNT") && integer(value)? > 0 => {
                most = integer(value)?.clamp(SCAN_KEYS_MIN as i64, SCAN_KEYS_MAX as i64) as usize;
            }
            _ => return Err(SYNTAX_ERROR.into()),
        }
    }
    let (next, keys) = match wants_filters {
        true => keyspace.scan(caller, pattern, cursor, most).await?,
        false => (0, Vec::new()),
    };
    Ok(Reply::Array(vec![Reply::bulk(next.to_string()), list(keys)]))
}
