//! The settings that make a server a replica.

use std::path::PathBuf;
use std::time::Duration;

use crate::io::kafka::Kafka;
use crate::model::Partition;

#[derive(Clone)]
pub(crate) struct ClusterConfig {
    pub(crate) kafka: Kafka,
    pub(crate) topic: String,
    pub(crate) partition: Partition,
    pub(crate) max_staleness: Duration,
    pub(crate) advertise: Option<String>,
    pub(crate) snapshot_store: Option<String>,
    pub(crate) snapshot_store_options: Vec<(String, String)>,
    pub(crate) peer_ca_cert: Option<PathBuf>,
    pub(crate) peer_server_name: Option<String>,
}

/// It leaves out what may hold secrets.
impl std::fmt::Debug for ClusterConfig {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut shown = formatter.debug_struct("ClusterConfig");
        shown
            .field("topic", &self.topic)
            .field("partition", &self.partition)
            .finish_non_exhaustive()
    }
}
