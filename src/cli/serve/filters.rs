//! The `[filters]` part of a config file.

use std::time::{Duration, SystemTime};

use croner::Cron;
use jiff::tz::TimeZone;

use super::cluster::read_properties;
use super::table::Table;
use crate::cli::args::parse;
use crate::cli::show;
use crate::filter::{self, Plan, Spec};
use crate::limits::INGESTS_MAX;
use crate::model::RebuildOptions;
use crate::server::{Build, Config, Declared, Schedule, check_name};
use crate::source::{Command, Source, Topic};

const INTERVAL_MIN: Duration = Duration::from_secs(1);

/// Reads every filter that is without mistakes.
pub(super) fn read(mut filters: Table<'_>, config: &Config) -> Vec<Declared> {
    let (mut declared, mut reserved, mut largest_copy) = (Vec::new(), 0_u64, 0);
    for name in filters.keys() {
        if let Err(filter::Error::Invalid { problem, .. }) = check_name(name) {
            filters.reject(name, format!("has a name that {problem}"));
        }
        let Some(mut table) = filters.table(name) else { continue };
        let (plan, build) = (read_plan(&mut table), read_build(&mut table, config));
        let ingest =
            table.table("ingest").map(|it| read_ingest(it, config.keeps_nothing(), &declared));
        table.finish();
        let Some((spec, plan)) = plan else { continue };

        // A partition holds only its part.
        let part = config.cluster.as_ref().map(|cluster| cluster.partition.of_spec(&spec));
        let plan = part.and_then(|part| Plan::new(&part).ok()).unwrap_or(plan);
        // Only the filter that first passes the limit is reported.
        let needed_before = reserved + largest_copy;
        reserved += plan.reserved_bytes();
        largest_copy = largest_copy.max(if build.is_some() { plan.reserved_bytes() } else { 0 });
        let needed = reserved + largest_copy;
        if let Some(most) = config.max_memory.filter(|most| (needed_before..needed).contains(most))
        {
            let [needed, most] = [needed, most].map(show::bytes);
            filters.reject(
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
        no_grow: table.is_on("no_grow"),
        shards: table.value("shards", str::parse),
        seed: table.value("seed", str::parse),
        layout: table.value("layout", str::parse),
    };
    if !table.has("capacity") {
        table.reject("capacity", "is required, such as \"100M\"");
    }

    // `Plan::new` reports only the first mistake, so each is corrected in turn to find the next.
    let mut corrected = spec.clone();
    if table.has("retention") && spec.retention.is_none() {
        (corrected.rotate_every, corrected.layout) = (None, None);
    }
    let plan = loop {
        let (field, problem) = match Plan::new(&corrected) {
            Ok(plan) => break plan,
            Err(filter::Error::Invalid { field, problem }) => (field, problem),
            Err(error) => ("capacity", format!("is invalid: {error}")),
        };
        table.reject(if field == "false_positive_rate" { rate_key } else { field }, problem);
        let previous = corrected.clone();
        match field {
            "false_positive_rate" => {
                corrected.false_positive_rate = Spec::DEFAULT_FALSE_POSITIVE_RATE
            }
            "retention" => {
                (corrected.retention, corrected.rotate_every, corrected.layout) = (None, None, None)
            }
            "layout" => corrected.layout = None,
            "rotate_every" => corrected.rotate_every = None,
            "shards" => corrected.shards = None,
            _ => corrected.capacity = 1,
        }
        if corrected == previous {
            return None;
        }
    };
    (table.mistakes.count() == before).then_some((spec, plan))
}

fn read_build(filter: &mut Table<'_>, config: &Config) -> Option<Build> {
    let source = filter.table("source").map(read_source);
    let rebuild = filter.table("rebuild").map(|mut table| {
        let max_source_age = table.value("max_source_age", parse::duration);
        if max_source_age.is_some() && source.as_ref().is_some_and(|source| !source.has_times()) {
            table.reject("max_source_age", "needs a time_column in the source");
        }
        (read_rebuild(table, config), max_source_age)
    });
    match (filter.has("source"), filter.has("rebuild")) {
        (true, false) => {
            filter.reject("source", "needs a `rebuild` table beside it, which gives its source_lag")
        }
        (false, true) => filter.reject("rebuild", "needs a `source` table beside it"),
        _ => {}
    }
    let (source, ((schedule, options), max_source_age)) = source.zip(rebuild)?;
    Some(Build { source, schedule, options, max_source_age })
}

fn read_source(mut table: Table<'_>) -> Source {
    let (mut source, before) = (Source::default(), table.mistakes.count());
    source.inputs = table.strings("path");
    source.command = read_command(&mut table);
    if !table.has("path") && !table.has("command") {
        let problem = "is required: a file, a folder, a glob or a URL, or a list of those. Or give \
            a `command`";
        table.reject("path", problem);
    } else if source.inputs.iter().any(|input| input == "-") {
        table.reject("path", "cannot be standard input, which a server does not read");
    }
    for key in Source::keys() {
        read_option(&mut table, key, |value| source.set(key, value));
    }
    if let Some(mut store) = table.table("store") {
        for key in store.keys() {
            store.value(key, |value| source.store.set(key, value));
        }
    }
    // After an earlier mistake, this check would call a key missing that is only wrong.
    if table.mistakes.count() == before
        && let Err(problem) = source.check()
    {
        table.reject("", format!("is invalid: {problem}"));
    }
    table.finish();
    source.folder = table.folder.into();
    source
}

fn read_command(table: &mut Table<'_>) -> Option<Command> {
    let timeout = table.value("command_timeout", parse::duration);
    if timeout.is_some() && !table.has("command") {
        table.reject("command_timeout", "has no effect without `command`");
    }
    let command = Command::new(table.words("command")?, timeout);
    command.map_err(|problem| table.reject("command", format!("is invalid: {problem}"))).ok()
}

/// An option whose flag may be repeated takes a list too.
fn read_option(
    table: &mut Table<'_>,
    key: &'static str,
    mut set: impl FnMut(&str) -> Result<(), String>,
) {
    if !Source::LIST_KEYS.contains(&key) {
        table.value(key, set);
    } else if let Err(problem) = table.strings(key).iter().try_for_each(|value| set(value)) {
        table.reject(key, format!("is invalid: {problem}"));
    }
}

fn read_rebuild(mut table: Table<'_>, config: &Config) -> (Schedule, RebuildOptions) {
    let options = RebuildOptions {
        source_lag: table.value("source_lag", parse::duration).unwrap_or_default(),
        headroom: table.value("headroom", parse::rate),
        force: table.is_on("force"),
        ..RebuildOptions::default()
    };
    if !table.has("source_lag") {
        let problem = "is required: how far the source trails live traffic, such as \"15m\". \
            Inserts of that last stretch are lost at a rebuild without it";
        table.reject("source_lag", problem);
    } else if config.keeps_nothing() && !options.source_lag.is_zero() {
        table.reject(
            "source_lag",
            "needs a log, which a server that is in memory only does not keep",
        );
    }
    // `check` reports only the first mistake, so each of the two options is checked alone.
    let lag_alone = RebuildOptions { headroom: None, ..options.clone() };
    for alone in [lag_alone, RebuildOptions { source_lag: Duration::ZERO, ..options.clone() }] {
        if let Err(filter::Error::Invalid { field, problem }) = alone.check() {
            table.reject(field, problem);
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
        table.reject("cron", "cannot be given together with `every`");
    } else if table.has("time_zone") && !table.has("cron") {
        table.reject("time_zone", "has no effect without `cron`");
    }
    let Some(cron) = cron else {
        return every.map_or(Schedule::Once, Schedule::Every);
    };
    let (schedule, now) =
        (Schedule::Cron(cron.into(), zone.unwrap_or(TimeZone::UTC)), SystemTime::now());
    if schedule.next(now, now).is_none() {
        table.reject("cron", "names no time to come");
    }
    schedule
}

/// `earlier` are the filters that the file declares before this one.
fn read_ingest(mut table: Table<'_>, in_memory: bool, earlier: &[Declared]) -> Topic {
    let (mut topic, before) = (Topic::new(table.folder), table.mistakes.count());
    for key in Topic::keys() {
        read_option(&mut table, key, |value| topic.set(key, value));
    }
    for key in ["brokers", "topic", "item_column"].into_iter().filter(|key| !table.has(key)) {
        table.reject(key, "is required");
    }
    let folder = table.folder;
    table.value("properties_file", |path| topic.kafka.read_properties(&folder.join(path)));
    if let Some(properties) = table.table("kafka") {
        read_properties(properties, "", &mut topic.kafka);
    }
    // After an earlier mistake, these checks would call a key missing that is only wrong.
    if table.mistakes.count() == before
        && let Err(problem) = topic
            .check()
            .and_then(|()| topic.check_files())
            .and_then(|()| topic.kafka.check_login())
    {
        table.reject("", format!("is invalid: {problem}"));
    }
    if in_memory {
        let problem = "cannot be used with in_memory: a restart would forget keys whose events \
            the group has committed";
        table.reject("", problem);
    }

    let others = || earlier.iter().filter_map(|it| Some((&it.name, it.ingest.as_ref()?)));
    let shares_group = |other: &Topic| {
        !topic.group.is_empty() && (&other.name, &other.group) == (&topic.name, &topic.group)
    };
    if others().count() >= INGESTS_MAX {
        table.reject("", format!("is one more than the {INGESTS_MAX} that a server may have"));
    } else if let Some((name, _)) = others().find(|(_, other)| shares_group(other)) {
        table.reject("group", format!("is also that of {name}, so each would miss some events"));
    }
    table.finish();
    topic
}
