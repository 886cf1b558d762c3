//! A topic's messages, read with no broker.

use super::avro::{bytes, long};
use super::mock_registry::{MockRegistry, framed};
use super::*;
use crate::source::Topic;
use crate::source::registry::Framed;
use crate::source::topic::{Events, Message};

/// An ingest's reader, with the options of [`source`].
pub(super) struct Reading(pub(super) Events);

pub(super) fn topic(folder: &Path, options: &str) -> Result<Topic, String> {
    let mut topic = Topic::new(folder);
    for (key, value) in options.split_whitespace().map(|option| option.split_once('=').unwrap()) {
        topic.set(key, value)?;
    }
    topic.check().and_then(|()| topic.check_files()).map(|()| topic)
}

impl Reading {
    pub(super) fn new(folder: &Path, options: &str) -> Self {
        Self(topic(folder, options).unwrap().events().unwrap())
    }

    pub(super) fn with(registry: &MockRegistry, options: &str) -> Self {
        let url = format!("http://127.0.0.1:{}", registry.port);
        Self::new(Path::new(""), &format!("schema_registry={url} {options}"))
    }

    /// An outage is an error that starts with `Down` or `Lasting`.
    pub(super) fn rows(&mut self, message: Message<'_>) -> Result<Rows, String> {
        if self.0.lacks_schema(message) {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(self.0.fetch_schemas(message)).map_err(|it| format!("{it:?}"))?;
        }
        let added = self.0.add(message).map_err(|error| error.without_values());
        added.map(|_| self.0.collector.rows.take())
    }

    pub(super) fn keyed(&mut self, key: &[u8], value: &[u8]) -> Result<Vec<String>, String> {
        let [key, value] = [key, value].map(|bytes| Framed { bytes, header: None });
        self.rows(Message { key, value: Some(value) }).map(|rows| shown(&rows))
    }

    pub(super) fn read(&mut self, value: &[u8]) -> Result<Vec<String>, String> {
        self.keyed(b"", value)
    }

    #[track_caller]
    pub(super) fn assert_refuses(&mut self, value: &[u8], part: &str) {
        let message = self.read(value).unwrap_err();
        assert!(message.contains(part), "{message} lacks {part}");
    }
}

#[test]
fn a_message_may_hold_many_events_and_one_bad_row_loses_no_other() {
    let mut reading = Reading::new(Path::new(""), "item_column=ids[] where=kind!=ad");
    assert_eq!(
        reading.read(br#"[{"ids":[1,2]},{"ids":[3],"kind":"ad"}]{"ids":"{4}"}"#).unwrap(),
        ["/1", "/2", "/4"]
    );
    reading.assert_refuses(br#"{"ids":[5,null,6]}"#, "empty or null");
    assert_eq!(reading.read(br#"{"ids":[7]}"#).unwrap(), ["/5", "/6", "/7"]);
}

#[test]
fn binary_messages_are_told_which_option_they_need() {
    let mut reading = Reading::new(Path::new(""), "item_column=item");
    reading.assert_refuses(&framed(1, br#"{"item":1}"#), "--schema-registry");
    reading.assert_refuses(&framed(1, &bytes("a")), "--schema-registry");
    reading.assert_refuses(b"\x0a\x24abc\x10\x01", "--proto-descriptor");
    let utf16: Vec<_> = r#"{"item":1}"#.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(reading.read(&utf16).unwrap(), ["/1"]);
}

#[test]
fn a_scope_can_come_from_the_key() {
    let registry = MockRegistry::start(None);
    registry.add(1, "AVRO", r#""string""#, &[]);
    registry.add(
        2,
        "AVRO",
        r#"{"type":"record","name":"K","fields":[{"name":"id","type":"long"}]}"#,
        &[],
    );
    registry.add(3, "PROTOBUF", "syntax = 'proto3'; message K { int64 id = 1; }", &[]);
    let read = |options: &str, key: &[u8]| {
        let options = format!("item_column=item scope_from_key={options}");
        Reading::with(&registry, &options).keyed(key, br#"{"item":1,"id":9}"#)
    };
    for (options, key) in [
        ("text", b"42".to_vec()),
        ("text scope_as=integer", b"042".to_vec()),
        ("integer", 42_i64.to_be_bytes().to_vec()),
        ("integer", 42_i32.to_be_bytes().to_vec()),
        ("json", b" \"42\"".to_vec()),
        ("json scope_column=user.id", br#"{"user":{"id":42}}"#.to_vec()),
        ("schema", framed(1, &bytes("42"))),
        ("schema scope_column=id", framed(2, &long(42))),
        ("schema scope_column=id", framed(3, &[0, 0x08, 42])),
    ] {
        assert_eq!(read(options, &key).unwrap(), ["42/1"], "{options}");
    }
    assert_eq!(read("text scope_as=uuid", &[0; 16]).unwrap(), [format!("{}/1", uuid::Uuid::nil())]);
    assert_eq!(read("text skip_empty=yes", b"").unwrap(), [""; 0]);
    for (options, key, part) in [
        ("text", &b""[..], "the scope is empty"),
        ("text trim_ids=yes", &42_i64.to_be_bytes(), "key is binary"),
        ("text", br#"{"id":42}"#, "key is a record"),
        ("text", b"Struct{id=42}", "key is a record"),
        ("integer", b"4242", "key is text"),
        ("integer", b"\0\0a", "4 or 8 bytes"),
        ("json", b"ann", "not JSON"),
        ("json", br#"{"id":42}"#, "--scope-column"),
        ("json scope_column=id", b"{}", "no field \"id\""),
        ("schema", b"42", "not framed"),
    ] {
        assert!(read(options, key).is_err_and(|error| error.contains(part)), "{options}: {part}");
    }
}

#[test]
fn contradictions_show_without_a_broker() {
    for (options, mistake) in [
        ("scope_from_key=text scope=a", "not both"),
        ("scope_from_key=text scope_column=a", "json or schema key"),
        ("scope_from_key=schema", "needs --schema-registry"),
        ("proto_message=A", "together"),
        ("schema_registry=registry:8081", "expected one URL"),
        ("schema_registry=http://127.0.0.1,http://127.0.0.2", "expected one URL"),
        ("schema_registry_auth_file=a", "need --schema-registry"),
        ("schema_registry=http://127.0.0.1 schema_registry_ca=a", "https://"),
        ("schema_registry=https://127.0.0.1 schema_registry_cert=a", "together"),
        (
            "schema_registry=https://127.0.0.1 schema_registry_ca=none.pem",
            "none.pem cannot be read",
        ),
    ] {
        let problem = topic(Path::new(""), &format!("item_column=a {options}")).unwrap_err();
        assert!(problem.contains(mistake), "{options}: {problem}");
    }
}
