//! Warns of a topic whose settings can lose events before an ingest has read them.

use tracing::warn;

use super::Topic;
use crate::io::kafka::read_settings;

/// Compaction keeps only the last event of each message key, and leaves no sign of the others.
/// It blocks for some seconds if the brokers do not answer.
pub(super) fn warn_of_compaction(filter: &str, topic: &Topic) {
    let settings = read_settings(&topic.kafka, &topic.name);
    let topic = &topic.name;
    match settings {
        Ok(settings) if settings.get("cleanup.policy").is_some_and(|it| it.contains("compact")) => {
            warn!(
                filter,
                topic, "the topic is compacted, so events can vanish before they are read"
            );
        }
        Ok(_) => {}
        Err(cause) => warn!(
            filter,
            topic, cause, "the topic's settings cannot be read, so compaction is not checked"
        ),
    }
}
