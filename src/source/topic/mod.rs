//! Events out of a Kafka topic, read as a member of a consumer group.
//!
//! One rule keeps every key: an offset is committed only when each readable event before it has
//! been acknowledged. That stays true if another member has taken over the partition. So after any
//! error it is safe to join the group again and go on from what is committed.
//!
//! ```text
//! Member (group) -> Events (decoding, key) -> Rows -> deliver -> Offsets -> commit
//! ```

mod decoding;
mod delivery;
mod events;
mod group;
mod key;
mod message;
mod offsets;
mod progress;
mod queries;
mod run;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::options::Source;
use super::role::Role;
use crate::io::kafka::{Kafka, is_topic_name};
use crate::io::option_value::{count, yes_or_no};
use crate::limits::{GROUP_BYTES_MAX, TOPIC_BYTES_MAX};
use crate::model::Partition;

use decoding::{Decoding, KeyFormat};
pub(crate) use delivery::Refusal;
pub(super) use events::Events;
#[cfg(test)]
pub(super) use message::Message;
pub(crate) use progress::Progress;

const MAX_UNREADABLE: u64 = 10;

/// A topic, and how to read it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Topic {
    pub(crate) kafka: Kafka,
    pub(crate) name: String,
    /// Unless the user has named one, it is empty until [`Topic::with_group_for`].
    pub(crate) group: String,
    /// The options for reading each event. Its list of inputs is empty.
    columns: Source,
    decoding: Decoding,
    /// How many unreadable events may follow one another in a partition.
    max_unreadable: u64,
    accept_gaps: bool,
}

/// The reading of a topic into a filter.
#[derive(Clone)]
pub(crate) struct Ingest {
    pub(crate) filter: String,
    pub(crate) topic: Topic,
    pub(crate) progress: Arc<Progress>,
    /// End once the events that were there at the start are in.
    pub(crate) until_end: bool,
    pub(crate) stop: CancellationToken,
}

/// Why an ingest has stopped. None of these quotes an event.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Failure {
    #[error(
        "partition {partition} has more than {allowed} unreadable events in a row, from offset \
         {start}; the last: {problem}. Mend the options, or raise --max-unreadable to skip them"
    )]
    Unreadable { partition: i32, start: i64, allowed: u64, problem: String },
    #[error(
        "there is a gap: the group is at offset {committed} of partition {partition}, which now \
         starts at {start} and ends at {end}. Retention has passed it, or the topic was made \
         anew. Pass --accept-gaps once to go on, and import the missing events"
    )]
    Gap { partition: i32, committed: i64, start: i64, end: i64 },
    #[error(
        "there may be a gap: the brokers have lost the end of a partition, and are reusing its \
         offsets. Pass --accept-gaps once, to read that partition again from its earliest event"
    )]
    Truncated,
    #[error("cannot read the topic {topic} as the group {group}: {problem}")]
    Kafka { topic: String, group: String, problem: String },
    /// A file that the options name cannot be used, or a schema cannot be had.
    #[error("{0}")]
    Decoding(String),
    /// The server's own words.
    #[error("{0}")]
    Refused(String),
    #[error("the ingest's thread failed: {0}")]
    Thread(String),
}

impl Failure {
    /// Whether going on would lose keys. Only a person may decide to do that.
    pub(crate) fn would_lose_keys(&self) -> bool {
        matches!(self, Self::Unreadable { .. } | Self::Gap { .. } | Self::Truncated)
    }
}

impl Topic {
    /// The keys that [`set`](Self::set) takes.
    pub(crate) fn keys() -> Vec<&'static str> {
        let mut keys = vec!["brokers", "topic", "group"];
        keys.extend(Source::ROW_KEYS);
        keys.extend(Decoding::keys());
        keys.extend(["max_unreadable", "accept_gaps"]);
        keys
    }

    /// Paths in its options will count from `folder`.
    pub(crate) fn new(folder: &Path) -> Self {
        let columns = Source { folder: folder.into(), ..Source::default() };
        Self { columns, max_unreadable: MAX_UNREADABLE, ..Self::default() }
    }

    /// Sets an option. The message of a refusal leaves naming the key to the caller.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let is_line = !value.trim().is_empty() && !value.contains(char::is_control);
        match key {
            "brokers" if is_line => self.kafka.brokers = value.into(),
            "brokers" => return Err("expected HOST:PORT, or several with commas between".into()),
            "topic" if is_topic_name(value) => self.name = value.into(),
            "topic" => {
                return Err(format!("expected 1 to {TOPIC_BYTES_MAX} letters, digits, ., _ or -"));
            }
            "group" if is_line && value.len() <= GROUP_BYTES_MAX => self.group = value.into(),
            "group" => return Err(format!("expected a name of 1 to {GROUP_BYTES_MAX} bytes")),
            "max_unreadable" => self.max_unreadable = count(value)?,
            "accept_gaps" => self.accept_gaps = yes_or_no(value)?,
            _ if Decoding::keys().any(|known| known == key) => {
                self.decoding.set(key, value, &self.columns.folder)?;
            }
            _ => self.columns.set(key, value)?,
        }
        Ok(())
    }

    /// Finds the mistakes among the options.
    pub(crate) fn check(&self) -> Result<(), String> {
        let mistake = match (self.decoding.scope_from_key, self.columns.has(Role::Scope)) {
            _ if !self.columns.has(Role::Item) => "name the field of the items with --item-column",
            (Some(_), _) if self.columns.scope.is_some() => {
                "give --scope or --scope-from-key, not both"
            }
            (Some(KeyFormat::Text | KeyFormat::Integer), true) => {
                "with --scope-from-key, --scope-column names a field of a json or schema key"
            }
            _ => {
                return self.columns.check_options().and(self.decoding.check().map_err(Into::into));
            }
        };
        Err(mistake.into())
    }

    /// Finds the mistakes in the files that the options name. Each run reads those again.
    pub(crate) fn check_files(&self) -> Result<(), String> {
        self.events().map(drop)
    }

    pub(super) fn events(&self) -> Result<Events, String> {
        Events::new(&self.columns, &self.decoding)
    }

    /// Decides the consumer group's name. A group's members divide the events among them, so the
    /// default name is unique to the deployment. Each partition of a cluster must see every event,
    /// so it gets a group of its own.
    pub(crate) fn with_group_for(
        mut self,
        filter: &str,
        deployment: u64,
        partition: Partition,
    ) -> Self {
        if self.group.is_empty() {
            self.group = format!("bloomgate-{filter}-{deployment:016x}");
        }
        if partition.count > 1 {
            self.group = format!("{}-partition-{}", self.group, partition.index);
        }
        self
    }

    fn kafka_failure(&self, problem: impl ToString) -> Failure {
        let (topic, group) = (self.name.clone(), self.group.clone());
        Failure::Kafka { topic, group, problem: problem.to_string() }
    }
}
