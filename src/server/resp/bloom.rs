//! The commands about one filter: Redis's `BF.*`, and our own `BG.*`.
//!
//! The errors are Redis's, some of which have no `ERR`. Unlike Redis, no unknown word is passed over.

use std::time::Duration;

use super::arguments::{Words, float, is, shown};
use super::commands::{AddForm, FilterAction};
use super::failure::{Failure, Outcome};
use super::output::Output;
use super::parser::integer;
use super::reply::{Reply, Version};
use crate::filter::Spec;
use crate::limits::{EXPANSION_MAX, RESERVED_CAPACITY_MAX};
use crate::service::Caller;
use crate::service::keyspace::{Added, Adding, Description, IfMissing, Keyspace, Loaded, Sizing};

pub(super) const NOT_FOUND: Reply = Reply::error("ERR not found");
const FULL: Reply = Reply::error("ERR non scaling filter is full");

/// `None` if the key is missing and the command has `NOCREATE`.
pub(super) async fn start_add(
    keyspace: &Keyspace,
    caller: &Caller,
    form: AddForm,
    words: Words<'_>,
) -> Result<Option<Adding>, Failure> {
    let (if_missing, items) = match form {
        AddForm::WithOptions => insert_options(&words[2..])?,
        AddForm::One | AddForm::Many => (IfMissing::Create(Sizing::DEFAULT), &words[2..]),
    };
    Ok(keyspace.add(caller, words[1], items, if_missing).await?)
}

pub(super) fn added(form: AddForm, Added { is_new, is_full, .. }: Added) -> Reply {
    match (form, is_full) {
        (AddForm::One, true) => FULL,
        (AddForm::One, false) => Reply::Flag(is_new == [true]),
        (_, true) => Reply::Array(is_new.into_iter().map(Reply::Flag).chain([FULL]).collect()),
        (_, false) => Reply::Flags(is_new),
    }
}

pub(super) async fn run(
    keyspace: &Keyspace,
    caller: &Caller,
    action: FilterAction,
    words: Words<'_>,
    output: &mut Output<'_>,
    version: Version,
) -> Outcome {
    let (key, arguments) = (words[1], &words[2..]);
    Ok(match action {
        FilterAction::Reserve => {
            let is_new = keyspace.reserve(caller, key, reserve_options(arguments)?).await?;
            if is_new { Reply::OK } else { Reply::error("ERR item exists") }
        }
        FilterAction::Card => Reply::count(keyspace.cardinality(caller, key).await?),
        FilterAction::Info if arguments.len() > 1 => return Err(Failure::arity("bf.info")),
        FilterAction::Info => match keyspace.describe(caller, key).await? {
            Some(description) => info(&description, arguments.first().copied(), version)?,
            None => NOT_FOUND,
        },
        FilterAction::ScanDump => {
            // A missing key is reported before a cursor that is no number.
            let cursor = integer(arguments[0]);
            match keyspace.dump(caller, key, cursor.unwrap_or(0)).await? {
                None => NOT_FOUND,
                Some(_) if cursor.is_none() => return Err("Second argument must be numeric".into()),
                Some((next, chunk)) => Reply::Array(vec![Reply::Integer(next), Reply::Bulk(chunk)]),
            }
        }
        FilterAction::LoadChunk => {
            let cursor = integer(arguments[0]).ok_or("ERR Second argument must be numeric")?;
            match keyspace.load(caller, key, cursor, arguments[1]).await? {
                Loaded::Done => Reply::OK,
                Loaded::NoSuchKey => NOT_FOUND,
                Loaded::BadData => return Err("ERR received bad data".into()),
            }
        }
        FilterAction::Create => {
            keyspace.create(caller, key, create_options(arguments)?).await?;
            Reply::OK
        }
        FilterAction::RemoveItems => {
            output.note_write(&keyspace.remove(caller, key, arguments).await?);
            Reply::OK
        }
        FilterAction::ExistsAny => {
            let count = integer(words[1]).and_then(|count| usize::try_from(count).ok());
            let count = count.filter(|count| (1..arguments.len()).contains(count));
            let count =
                count.ok_or("ERR numkeys must be 1 or more, and leave at least one item")?;
            let (keys, items) = arguments.split_at(count);
            Reply::Flags(keyspace.contains_any(caller, keys, items, &output.token).await?)
        }
    })
}

fn as_rate(rate: f64) -> Option<f64> {
    (rate > 0.0 && rate < 1.0).then_some(rate)
}

fn as_capacity(capacity: i64) -> Option<u64> {
    u64::try_from(capacity).ok().filter(|it| (1..=RESERVED_CAPACITY_MAX).contains(it))
}

fn as_expansion(expansion: i64) -> Option<u32> {
    u32::try_from(expansion).ok().filter(|&it| it <= EXPANSION_MAX)
}

/// `rate capacity [EXPANSION n] [NONSCALING]`
fn reserve_options(arguments: Words<'_>) -> Result<Sizing, Failure> {
    if arguments.len() > 5 {
        return Err(Failure::arity("bf.reserve"));
    }
    let rate = as_rate(float(arguments[0]).ok_or("ERR bad error rate")?)
        .ok_or("ERR error rate must be in the range (0.000000, 1.000000)")?;
    let capacity = as_capacity(integer(arguments[1]).ok_or("ERR bad capacity")?)
        .ok_or_else(|| format!("ERR capacity must be in the range [1, {RESERVED_CAPACITY_MAX}]"))?;
    let (mut options, mut expansion, mut is_scaling) = (arguments[2..].iter(), None, true);
    while let Some(option) = options.next() {
        if is(option, "NONSCALING") {
            is_scaling = false;
        } else if is(option, "EXPANSION") {
            let factor = options.next().ok_or("ERR no expansion")?;
            expansion = Some(integer(factor).ok_or("ERR bad expansion")?);
        } else {
            return Err(format!("ERR unknown option '{}'", shown(option)).into());
        }
    }
    let expansion = match expansion {
        None if is_scaling => Sizing::DEFAULT.expansion,
        None | Some(0) => 0,
        Some(_) if !is_scaling => return Err("Nonscaling filters cannot expand".into()),
        Some(factor) => as_expansion(factor)
            .ok_or_else(|| format!("ERR expansion must be in the range [0, {EXPANSION_MAX}]"))?,
    };
    Ok(Sizing { capacity, rate, expansion })
}

/// `[CAPACITY n] [ERROR rate] [EXPANSION n] [NOCREATE] [NONSCALING] ITEMS item...`
fn insert_options(mut arguments: Words<'_>) -> Result<(IfMissing, Words<'_>), Failure> {
    let (mut sizing, mut may_create, mut is_scaling) = (Sizing::DEFAULT, true, true);
    let mut next =
        || arguments.split_off_first().copied().ok_or_else(|| Failure::arity("bf.insert"));
    loop {
        let option = next()?;
        if is(option, "ITEMS") {
            break;
        } else if is(option, "CAPACITY") {
            sizing.capacity = integer(next()?).and_then(as_capacity).ok_or("Bad capacity")?;
        } else if is(option, "ERROR") {
            sizing.rate = float(next()?).and_then(as_rate).ok_or("Bad error rate")?;
        } else if is(option, "EXPANSION") {
            sizing.expansion = integer(next()?).and_then(as_expansion).ok_or("Bad expansion")?;
        } else if is(option, "NOCREATE") {
            may_create = false;
        } else if is(option, "NONSCALING") {
            is_scaling = false;
        } else {
            return Err("Unknown argument received".into());
        }
    }
    if arguments.is_empty() {
        return Err(Failure::arity("bf.insert"));
    }
    sizing.expansion *= u32::from(is_scaling);
    Ok((if may_create { IfMissing::Create(sizing) } else { IfMissing::Leave }, arguments))
}

/// `CAPACITY n [ERROR rate] [RETENTION seconds] [ROTATE seconds]`. The service checks the ranges.
fn create_options(arguments: Words<'_>) -> Result<Spec, Failure> {
    const FORM: &str =
        "ERR the options are CAPACITY n [ERROR rate] [RETENTION seconds] [ROTATE seconds]";
    let ((options, []), mut spec, mut capacity) = (arguments.as_chunks(), Spec::new(0), None)
    else {
        return Err(FORM.into());
    };
    for &[option, value] in options {
        let bad = |kind| format!("ERR {} must be {kind}", shown(option).to_uppercase());
        let number = || integer(value).and_then(|it| u64::try_from(it).ok());
        let seconds = || number().map(Duration::from_secs).ok_or_else(|| bad("whole seconds"));
        if is(option, "CAPACITY") {
            capacity = Some(number().ok_or_else(|| bad("a whole number"))?);
        } else if is(option, "ERROR") {
            spec.false_positive_rate =
                float(value).ok_or_else(|| bad("a fraction, such as 0.01"))?;
        } else if is(option, "RETENTION") {
            spec.retention = Some(seconds()?);
        } else if is(option, "ROTATE") {
            spec.rotate_every = Some(seconds()?);
        } else {
            return Err(FORM.into());
        }
    }
    spec.capacity = capacity.ok_or(FORM)?;
    Ok(spec)
}

fn info(key: &Description, field: Option<&[u8]>, version: Version) -> Outcome {
    let expansion = key.expansion.map_or(Reply::Null, |factor| Reply::count(factor.into()));
    let all = [
        ("CAPACITY", "Capacity", Reply::count(key.capacity)),
        ("SIZE", "Size", Reply::count(key.bytes)),
        ("FILTERS", "Number of filters", Reply::count(key.sub_filters)),
        ("ITEMS", "Number of items inserted", Reply::count(key.items)),
        ("EXPANSION", "Expansion rate", expansion),
    ];
    let asked = all.into_iter().filter(|(name, ..)| field.is_none_or(|field| is(field, name)));
    let pairs: Vec<_> = asked.map(|(_, label, value)| (Reply::Status(label), value)).collect();
    match (pairs.len(), version) {
        (0, _) => Err("Invalid information value".into()),
        (1, Version::Resp2) => Ok(Reply::Array(pairs.into_iter().map(|(_, it)| it).collect())),
        _ => Ok(Reply::Map(pairs)),
    }
}
