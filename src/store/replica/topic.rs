//! What a topic must be like: that it exists, whose it is, and whether its settings are safe.

use std::collections::HashMap;
use std::time::Duration;

use rdkafka::consumer::Consumer;
use rdkafka::types::RDKafkaRespErr::{
    RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED, RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART,
};
use tracing::warn;

use super::Replica;
use super::broker::{Broker, Failure, Reader};
use super::message::{Message, Stamp};
use crate::filter::show_duration;
use crate::io::kafka::read_settings;
use crate::limits::KAFKA_REQUEST_TIME_MAX;

/// The producer's batches reach 1,000,000 bytes.
const MESSAGE_BYTES: i64 = 1_000_000;

/// Checks that the topic has room for `partitions`, and returns the fewest copies of any.
pub(super) fn check_shape(reader: &Reader, topic: &str, partitions: u32) -> Result<usize, Failure> {
    let metadata = reader.consumer.fetch_metadata(Some(topic), KAFKA_REQUEST_TIME_MAX);
    let metadata = metadata.map_err(|error| reader.unreachable(error))?;
    let found = metadata.topics().iter().find(|found| found.name() == topic);
    let problem = match found.map(|found| (found.error(), found.partitions())) {
        None | Some((Some(RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART), _)) => {
            format!("does not exist; create it with at least {partitions} partitions")
        }
        Some((Some(RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED), _)) => {
            "is not open to this Kafka user".into()
        }
        Some((Some(error), _)) => return Err(reader.unreachable(format_args!("{error:?}"))),
        Some((None, found)) if found.len() < partitions as usize => {
            format!("has {} partitions, and this cluster needs {partitions}", found.len())
        }
        Some((None, found)) => {
            return Ok(found.iter().map(|it| it.replicas().len()).min().unwrap_or(0));
        }
    };
    Err(Failure::Refused(format!("the topic {topic} {problem}")))
}

/// What partition 0 says of the cluster, or `None` if it has never had a record.
pub(super) fn identify(first: &mut Reader) -> Result<Option<Stamp>, Failure> {
    let extent = first.extent()?;
    if extent.start > 0 {
        // The last records, since retention may take the first at any moment.
        let recent = extent.end.saturating_sub(1_000).max(extent.start)..extent.end;
        let found =
            first.scan(recent, |it, _| (it.message != Message::Genesis).then_some(it.stamp))?;
        let problem = "and those before it tell of no cluster: retention has removed them all, or \
            the topic is another program's";
        return found.map(Some).ok_or_else(|| first.refuse(problem));
    }
    if extent.is_empty() {
        return Ok(None);
    }
    first.seek(0)?;
    let problem = match first.next()? {
        Some(record) if record.message == Message::Genesis => return Ok(Some(record.stamp)),
        Some(_) => "is from the middle of a log: the topic was recreated under running servers",
        None => "is not bloomgate's: give bloomgate a topic of its own",
    };
    first.position = 0;
    Err(first.refuse(problem))
}

impl Replica {
    /// Logs what is unsafe in the topic's settings. Blocks, for long if the broker will not tell.
    pub(super) fn review_topic(&self, copies: usize) {
        let Broker { kafka, topic } = &self.broker;
        let settings = read_settings(kafka, topic).unwrap_or_else(|cause| {
            warn!(topic, cause, "the topic's settings cannot be read, so they are not checked");
            HashMap::new()
        });
        let snapshot_every = self.options.snapshot_store.as_ref().and(self.options.snapshot_every);
        for problem in dangers(&settings, copies, snapshot_every) {
            warn!(topic, problem, "the topic's settings are unsafe");
        }
    }
}

fn dangers(
    settings: &HashMap<String, String>,
    copies: usize,
    snapshot_every: Option<Duration>,
) -> Vec<String> {
    let text = |name: &str| settings.get(name).map_or("", String::as_str);
    let number = |name: &str| text(name).parse::<i64>().ok().filter(|&number| number >= 0);
    let retention = number("retention.ms").map(|millis| Duration::from_millis(millis as u64));
    let expiry = match (retention, snapshot_every) {
        (Some(retention), None) => Some(format!(
            "records are kept for {}, and no snapshots are taken: after that no replica can start",
            show_duration(retention)
        )),
        (Some(retention), Some(every)) if retention < every.saturating_mul(6) => Some(format!(
            "records are kept for {}: a few missed snapshots would leave no replica able to start",
            show_duration(retention)
        )),
        _ => None,
    };
    let others = [
        (copies < 2, "it has one copy: losing a broker loses acknowledged inserts"),
        (
            copies >= 2 && number("min.insync.replicas") == Some(1),
            "min.insync.replicas is 1: an insert can be acknowledged with one copy",
        ),
        (
            text("unclean.leader.election.enable") == "true",
            "unclean.leader.election.enable is on: a change of leader can lose acknowledged inserts",
        ),
        (
            text("cleanup.policy").contains("compact"),
            "cleanup.policy has compact: it must be delete",
        ),
        (
            number("retention.bytes").is_some(),
            "retention.bytes is set: a burst can remove records that no snapshot has",
        ),
        (
            number("max.message.bytes").is_some_and(|bytes| bytes < MESSAGE_BYTES),
            "max.message.bytes is under 1,000,000: large inserts and rebuilds will fail",
        ),
    ];
    let others = others.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.into());
    others.chain(expiry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_unsafe_setting_is_warned_of_and_a_safe_topic_is_not() {
        let safe = [
            ("cleanup.policy", "delete"),
            ("max.message.bytes", "1048588"),
            ("min.insync.replicas", "2"),
            ("retention.bytes", "-1"),
            ("retention.ms", "86400000"),
            ("unclean.leader.election.enable", "false"),
        ];
        let every = Some(Duration::from_secs(600));
        let warnings = |change: (&str, &str), copies, every| {
            let settings =
                safe.into_iter().chain([change]).map(|(name, value)| (name.into(), value.into()));
            dangers(&settings.collect(), copies, every).join("\n")
        };
        assert_eq!(warnings(safe[0], 3, every), "");
        assert_eq!(warnings(("retention.ms", "-1"), 3, None), "");
        assert!(warnings(safe[0], 1, every).contains("one copy"));
        assert!(warnings(safe[0], 3, None).contains("kept for 1d, and no snapshots"));
        assert!(warnings(("retention.ms", "900000"), 3, every).contains("missed snapshots"));
        for change in [
            ("cleanup.policy", "compact,delete"),
            ("max.message.bytes", "65536"),
            ("min.insync.replicas", "1"),
            ("retention.bytes", "1000"),
            ("unclean.leader.election.enable", "true"),
        ] {
            assert!(warnings(change, 3, every).starts_with(change.0), "{change:?}");
        }
    }
}
