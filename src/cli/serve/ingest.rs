//! The `[filters.NAME.ingest]` part of a config file.

use super::cluster::read_properties;
use super::table::Table;
use crate::limits::INGESTS_MAX;
use crate::server::Declared;
use crate::source::Topic;

/// `earlier` are the filters that the file declares before this one.
pub(super) fn read(mut table: Table<'_>, in_memory: bool, earlier: &[Declared]) -> Topic {
    let (mut topic, before) = (Topic::new(), table.mistakes.count());
    for key in Topic::keys() {
        table.value(key, |value| topic.set(key, value));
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
        && let Err(problem) = topic.check().and_then(|()| topic.kafka.check_login())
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
