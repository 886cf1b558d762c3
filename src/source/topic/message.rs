//! The parts of a Kafka message that give rows.

use rdkafka::Message as _;
use rdkafka::message::{BorrowedMessage, Headers};

use crate::source::panics;
use crate::source::registry::Framed;

#[derive(Clone, Copy, Default)]
pub(in crate::source) struct Message<'a> {
    pub(in crate::source) key: Framed<'a>,
    /// `None` for a tombstone. An empty value may be Protobuf whose fields all have their defaults.
    pub(in crate::source) value: Option<Framed<'a>>,
}

impl<'a> Message<'a> {
    pub(super) fn of(message: &'a BorrowedMessage<'_>) -> Self {
        let (mut key_header, mut value_header) = (None, None);
        if let Some(headers) = message.headers() {
            for index in 0..headers.count() {
                // rdkafka panics on a header whose name is not UTF-8.
                let header = panics::contain("Kafka", || Ok(headers.try_get(index)));
                match header.ok().flatten().map(|header| (header.key, header.value)) {
                    Some(("__key_schema_id", id)) => key_header = id,
                    Some(("__value_schema_id", id)) => value_header = id,
                    _ => {}
                }
            }
        }
        Self {
            key: Framed { bytes: message.key().unwrap_or_default(), header: key_header },
            value: message.payload().map(|bytes| Framed { bytes, header: value_header }),
        }
    }
}
