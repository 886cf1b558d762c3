//! Reads the settings of a Kafka topic.

use std::collections::HashMap;

use rdkafka::admin::{AdminClient, AdminOptions, ConfigEntry, ResourceSpecifier};

use super::{Kafka, Logged};
use crate::limits::KAFKA_REQUEST_TIME_MAX;

/// Returns the topic's settings by name, or why they cannot be read. It blocks for up to
/// [`KAFKA_REQUEST_TIME_MAX`], and must not be called from a Tokio task.
pub(crate) fn read_settings(kafka: &Kafka, topic: &str) -> Result<HashMap<String, String>, String> {
    // The library's own error could quote a password.
    let admin: AdminClient<Logged> = kafka
        .config(&[])
        .create_with_context(Logged)
        .map_err(|_| "the Kafka properties do not suit an admin client")?;
    let options = AdminOptions::new().request_timeout(Some(KAFKA_REQUEST_TIME_MAX));
    let resource = ResourceSpecifier::Topic(topic);
    let described = admin.describe_configs([&resource], &options);
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let described = runtime.map_err(|error| error.to_string())?.block_on(described);
    let resource = described.map_err(|error| error.to_string())?.pop().ok_or("no answer")?;
    by_name(resource.map_err(|code| code.to_string())?.entries)
}

/// Every topic has settings. rdkafka drops the broker's refusal, and reports success with none.
fn by_name(entries: Vec<ConfigEntry>) -> Result<HashMap<String, String>, String> {
    if entries.is_empty() {
        return Err("the broker gave none: the Kafka user needs the DescribeConfigs right".into());
    }
    Ok(entries.into_iter().filter_map(|entry| Some((entry.name, entry.value?))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_without_settings_is_a_refusal() {
        assert!(by_name(Vec::new()).unwrap_err().contains("DescribeConfigs"));
    }
}
