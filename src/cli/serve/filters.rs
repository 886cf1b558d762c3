//! The `[filters]` part of a config file.

use std::path::Path;
use std::time::{Duration, SystemTime};

use croner::Cron;
use jiff::tz::TimeZone;

use super::ingest;
use super::table::Table;
use crate::cli::args::parse;
use crate::cli::show;
use crate::filter::{self, Plan, Spec};
use crate::model::rebuild::RebuildOptions;
use crate::server::{Build, Config, Declared, Schedule, check_name};
use crate::source::Source;

const INTERVAL_MIN: Duration = Duration::from_secs(1);

/// Reads every filter that is without mistakes. Paths count from `folder`.
pub(super) fn read(mut filters: Table<'_>, folder: &Path, config: &Config) -> Vec<Declared> {
    let (mut declared, mut reserved, mut largest_copy) = (Vec::new(), 0_u64, 0);
    for name in filters.keys() {
        if let Err(filter::Error::Invalid { problem, .. }) = check_name(name) {
            filters.blame(name, format!("has a name that {problem}"));
        }
        let Some(mut table) = filters.table(name) else { continue };
        let (plan, build) = (read_plan(&mut table), read_build(&mut table, folder, config));
        let ingest = table
            .table("ingest")
            .map(|it| ingest::read(it, folder, config.keeps_nothing(), &declared));
        table.finish();
        let Some((spec, plan)) = plan else { continue };

        // A partition holds only its share.
        let share = config.cluster.as_ref().map(|cluster| cluster.partition.of_spec(&spec));
        let plan = share.and_then(|share| Plan::new(&share).ok()).unwrap_or(plan);
        let fitted = reserved + largest_copy;
        reserved += plan.reserved_bytes();
        largest_copy = largest_copy.max(if build.is_some() { plan.reserved_bytes() } else { 0 });
        let needed = reserved + largest_copy;
        if let Some(most) = config.max_memory.filter(|most| (fitted..needed).contains(most)) {
            let [needed, most] = [needed, most].map(show::bytes);
            filters.blame(
                name,
                format!(
                    "brings the declared filters to {needed}, with the second copy that a rebuild \
                     needs, but max_memory is {most}"
                ),
            );
        }
        declared.push(Declared { name: name.into(), spec, build, ingest });
    }
    declared
}

fn read_plan(table: &mut Table<'_>) -> Option<(Spec, Plan)> {
    let before = table.mistakes.count();
    let capacity = table.value("capacity", parse::count);
    // `fpr` is the flag's name, and the other the API's.
    let rate_key = if table.has("false_positive_rate") { "false_positive_rate" } else { "fpr" };
    let rate = table.value(rate_key, parse::rate);
    let spec = Spec {
        capacity: capacity.unwrap_or(1),
        false_positive_rate: rate.unwrap_or(Spec::DEFAULT_FALSE_POSITIVE_RATE),
        retention: table.value("retention", parse::duration),
        rotate_every: table.value("rotate_every", parse::duration),
        no_grow: table.switch("no_grow").unwrap_or(false),
        shards: table.value("shards", str::parse),
        seed: table.value("seed", str::parse),
    };
    if !table.has("capacity") {
        table.blame("capacity", "is required, such as \"100M\"");
    }

    // A spec names only its first mistake, so each is mended in turn to find the next.
    let mut mended = spec.clone();
    if table.has("retention") && spec.retention.is_none() {
        mended.rotate_every = None;
    }
    let plan = loop {
        let (field, problem) = match Plan::new(&mended) {
            Ok(plan) => break plan,
            Err(filter::Error::Invalid { field, problem }) => (field, problem),
            Err(error) => ("capacity", format!("is invalid: {error}")),
        };
        table.blame(if field == "false_positive_rate" { rate_key } else { field }, problem);
        let unmended = mended.clone();
        match field {
            "false_positive_rate" => mended.false_positive_rate = Spec::DEFAULT_FALSE_POSITIVE_RATE,
            "retention" => (mended.retention, mended.rotate_every) = (None, None),
            "rotate_every" => mended.rotate_every = None,
            "shards" => mended.shards = None,
            _ => mended.capacity = 1,
        }
        if mended == unmended {
            return None;
        }
    };
    (table.mistakes.count() == before).then_some((spec, plan))
}

fn read_build(filter: &mut Table<'_>, folder: &Path, config: &Config) -> Option<Build> {
    let source = filter.table("source").map(|table| read_source(table, folder));
    let rebuild = filter.table("rebuild").map(|mut table| {
        let max_source_age = table.value("max_source_age", parse::duration);
        if max_source_age.is_some() && source.as_ref().is_some_and(|source| !source.has_times()) {
            table.blame("max_source_age", "needs a time_column in the source");
        }
        (read_rebuild(table, config), max_source_age)
    });
    match (filter.has("source"), filter.has("rebuild")) {
        (true, false) => {
            filter.blame("source", "needs a `rebuild` table beside it, which gives its source_lag")
        }
        (false, true) => filter.blame("rebuild", "needs a `source` table beside it"),
        _ => {}
    }
    let (source, ((schedule, options), max_source_age)) = source.zip(rebuild)?;
    Some(Build { source, schedule, options, max_source_age })
}

fn read_source(mut table: Table<'_>, folder: &Path) -> Source {
    let (mut source, before) = (Source::default(), table.mistakes.count());
    source.inputs = table.strings("path").unwrap_or_default();
    if !table.has("path") {
        table.blame("path", "is required: a file, a folder, a glob or a URL, or a list of those");
    } else if source.inputs.iter().any(|input| input == "-") {
        table.blame("path", "cannot be standard input, which a server does not read");
    }
    for key in Source::KEYS {
        table.value(key, |value| source.set(key, value));
    }
    if let Some(mut store) = table.table("store") {
        for key in store.keys() {
            store.value(key, |value| source.set_store_option(key, value));
        }
    }
    // With a key missing for another reason, this could only mislead.
    if let (true, Err(problem)) = (table.mistakes.count() == before, source.check()) {
        table.blame("", format!("is invalid: {problem}"));
    }
    table.finish();
    source.resolve_against(folder);
    source
}

fn read_rebuild(mut table: Table<'_>, config: &Config) -> (Schedule, RebuildOptions) {
    let options = RebuildOptions {
        source_lag: table.value("source_lag", parse::duration).unwrap_or_default(),
        headroom: table.value("headroom", parse::rate),
        force: table.switch("force").unwrap_or(false),
        ..RebuildOptions::default()
    };
    if !table.has("source_lag") {
        let problem = "is required: how far the source trails live traffic, such as \"15m\". \
            Inserts of that last stretch are lost at a rebuild without it";
        table.blame("source_lag", problem);
    } else if config.keeps_nothing() && !options.source_lag.is_zero() {
        table.blame(
            "source_lag",
            "needs a log, which a server that is in memory only does not keep",
        );
    }
    let lag_alone = RebuildOptions { headroom: None, ..options.clone() };
    for alone in [lag_alone, RebuildOptions { source_lag: Duration::ZERO, ..options.clone() }] {
        if let Err(filter::Error::Invalid { field, problem }) = alone.check() {
            table.blame(field, problem);
        }
    }
    let schedule = read_schedule(&mut table);
    table.finish();
    (schedule, options)
}

fn read_schedule(table: &mut Table<'_>) -> Schedule {
    let every = table.value("every", |text| match parse::duration(text)? {
        interval if interval < INTERVAL_MIN => Err("it must be at least 1s".to_owned()),
        interval => Ok(interval),
    });
    let cron = table.value("cron", |text| {
        let form = "write minute, hour, day, month and weekday, like \"0 3 * * *\"";
        text.parse::<Cron>()
            .map_err(|error| format!("{}; {form}", error.to_string().trim_end_matches('.')))
    });
    let zone = table.value("time_zone", |name| {
        TimeZone::get(name).map_err(|_| "it is not a time zone; write it like Europe/Berlin or UTC")
    });
    if table.has("every") && table.has("cron") {
        table.blame("cron", "cannot be given together with `every`");
    } else if table.has("time_zone") && !table.has("cron") {
        table.blame("time_zone", "has no effect without `cron`");
    }
    let Some(cron) = cron else {
        return every.map_or(Schedule::Once, Schedule::Every);
    };
    let (schedule, now) =
        (Schedule::Cron(cron.into(), zone.unwrap_or(TimeZone::UTC)), SystemTime::now());
    if schedule.next(now, now).is_none() {
        table.blame("cron", "names no time to come");
    }
    schedule
}
