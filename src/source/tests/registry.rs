use super::avro::{bytes, long};
use super::messages::Reading;
use super::mock_registry::{MockRegistry, framed};
use super::protobuf::{nested, number};
use super::*;
use crate::limits::{SCHEMA_BYTES_MAX, SCHEMA_REFERENCES_MAX};
use crate::source::registry::Framed;
use crate::source::topic::Message;

fn record(name: &str, fields: &[(&str, &str)]) -> String {
    let fields =
        fields.iter().map(|(name, kind)| format!(r#"{{"name":"{name}","type":"{kind}"}}"#));
    let fields = fields.collect::<Vec<_>>().join(",");
    format!(r#"{{"type":"record","name":"{name}","fields":[{fields}]}}"#)
}

#[test]
fn each_message_is_read_by_the_schema_that_wrote_it() {
    let registry = MockRegistry::start(None);
    registry.add(1, "AVRO", &record("View", &[("user", "string"), ("item", "int")]), &[]);
    registry.add(
        2,
        "AVRO",
        &record("View", &[("item", "string"), ("x", "long"), ("user", "long")]),
        &[],
    );
    registry.add(
        3,
        "PROTOBUF",
        "syntax = 'proto3'; message V { string user = 2; int32 item = 1; }",
        &[],
    );
    registry.add(4, "JSON", "{}", &[("absent.json", 99)]);
    let mut reading = Reading::with(&registry, NAMED);
    for message in [
        framed(1, &[bytes("5"), long(7)].concat()),
        framed(2, &[bytes("7"), long(1), long(5)].concat()),
        framed(3, &[vec![0], number(1, 7), nested(2, "5")].concat()),
        framed(4, br#"{"user":5,"item":"7"}"#),
        br#"{"user":5,"item":"7"}"#.to_vec(),
    ] {
        for _ in 0..2 {
            assert_eq!(reading.read(&message).unwrap(), ["5/7"]);
        }
    }
    assert_eq!(registry.state.lock().unwrap().requests, 4);

    reading.assert_refuses(&framed(1, &[bytes("5"), long(7), long(1)].concat()), "does not match");
    reading.assert_refuses(&framed(1, &bytes("5")), "damaged or cut short");
    reading.assert_refuses(&framed(3, &[2, 2]), "does not match");
    reading.assert_refuses(&[0, 0, 1], "cut short or invalid");
    reading.assert_refuses(&[0, 0xff, 0, 0, 1], "cut short or invalid");
}

#[test]
fn a_schemas_id_may_be_in_a_header() {
    let registry = MockRegistry::start(None);
    registry.add(
        1,
        "PROTOBUF",
        "syntax = 'proto3'; message A {} message B { int32 item = 1; }",
        &[],
    );
    let guid = uuid::Uuid::from_bytes([7; 16]);
    let mut state = registry.state.lock().unwrap();
    let reply = state.replies["/schemas/ids/1"].clone();
    state.replies.insert(format!("/schemas/guids/{guid}"), reply);
    drop(state);
    for header in [framed(1, &[2, 2]), [&[1][..], guid.as_bytes(), &[2, 2]].concat()] {
        let value = Some(Framed { bytes: &number(1, 7), header: Some(&header) });
        let message = Message { value, ..Message::default() };
        let rows = Reading::with(&registry, "item_column=item").rows(message).unwrap();
        assert_eq!(shown(&rows), ["/7"]);
    }
}

#[test]
fn avro_schemas_may_refer_to_others() {
    let registry = MockRegistry::start(None);
    registry.add(1, "AVRO", &record("c.Post", &[("id", "long")]), &[]);
    registry.add(2, "AVRO", &record("a.View", &[("post", "c.Post")]), &[("c.Post", 1)]);
    registry.add(3, "AVRO", &record("a.Advert", &[("post", "c.Post")]), &[("c.Post", 1)]);
    registry.add(4, "AVRO", r#"["a.View","a.Advert"]"#, &[("a.View", 2), ("a.Advert", 3)]);
    let mut reading = Reading::with(&registry, "item_column=post.id where=@type=View");
    assert_eq!(reading.read(&framed(4, &[long(0), long(7)].concat())).unwrap(), ["/7"]);
    assert_eq!(reading.read(&framed(4, &[long(1), long(8)].concat())).unwrap(), [""; 0]);
}

#[test]
fn avro_references_are_read_in_order_and_once_for_each_name() {
    let registry = MockRegistry::start(None);
    let kind = r#"{"type":"enum","name":"Kind","symbols":["a"]}"#;
    registry.add(1, "AVRO", &record("T1", &[("kind", "K")]).replace("\"K\"", kind), &[]);
    // Each uses the enum inside the first, and names the first again at another version.
    registry.add(255, "AVRO", &record("T1", &[]), &[]);
    for id in 2..=200 {
        let schema = record(&format!("T{id}"), &[("kind", "Kind"), ("last", "L")]);
        let last = format!("T{}", id - 1);
        let schema = schema.replace("\"L\"", &format!(r#"["null","{last}"]"#));
        registry.add(id, "AVRO", &schema, &[(&last, id - 1), ("T1", 255)]);
    }
    assert_eq!(
        Reading::with(&registry, "item_column=kind").read(&framed(200, &[0, 0])).unwrap(),
        ["/a"]
    );
}

#[test]
fn events_that_lack_a_field_since_a_change_of_schema_get_one_warning() {
    let registry = MockRegistry::start(None);
    registry.add(1, "AVRO", &record("V", &[("item", "int"), ("kind", "string")]), &[]);
    registry.add(2, "AVRO", &record("V", &[("item", "int"), ("type", "string")]), &[]);
    let mut reading = Reading::with(&registry, "item_column=item where=kind=view");
    for (id, kind) in [(1, "view"), (1, "ad"), (2, "view"), (2, "view")] {
        reading.read(&framed(id, &[long(1), bytes(kind)].concat())).unwrap();
    }
    let [warning] = &reading.0.collector.warnings.new[..] else { panic!("not one warning") };
    assert!(warning.contains("of the schema 2 lack the field \"kind\""), "{warning}");
}

#[test]
fn protobuf_schemas_may_import_others_and_what_the_registry_has_built_in() {
    let registry = MockRegistry::start(None);
    registry.add(
        1,
        "PROTOBUF",
        "syntax = 'proto3'; package c; message Post { int64 id = 1; }",
        &[],
    );
    let schema = r#"syntax = "proto3"; package a;
        import "confluent/meta.proto"; import "confluent/type/decimal.proto";
        import "google/type/dayofweek.proto"; import "google/protobuf/timestamp.proto";
        import "c/post.proto"; import "google/type/money.proto";
        option (confluent.file_meta).doc = "Events";
        message Other {}
        message Events {
            option (confluent.message_meta) = { doc: "a" params: [{ key: "b" value: "c" }] };
            map<string, string> tags = 1;
            message Advert {}
            message View {
                .c.Post post = 1 [(confluent.field_meta).tags = "PII", deprecated = true];
                oneof extra { confluent.type.Decimal price = 2; google.type.DayOfWeek day = 3; }
                google.protobuf.Timestamp at = 4;
                google.type.Money cost = 5;
                optional google.type.DayOfWeek other_day = 6;
            }
        }"#;
    registry.add(2, "PROTOBUF", schema, &[("c/post.proto", 1)]);
    let mut reading = Reading::with(&registry, "item_column=post.id");
    let price =
        [vec![4, 2, 2], nested(2, [nested(1, [0x30, 0x34]), number(3, 1)].concat())].concat();
    assert_eq!(
        Reading::with(&registry, "item_column=price").read(&framed(2, &price)).unwrap(),
        ["/1234"]
    );
    let cost = [vec![4, 2, 2], nested(5, nested(1, "EUR"))].concat();
    Reading::with(&registry, "item_column=cost").assert_refuses(&framed(2, &cost), "is a message");
    for extra in [nested(2, nested(1, [5])), number(3, 2)] {
        let message = [vec![4, 2, 2], nested(1, number(1, 7)), extra].concat();
        assert_eq!(reading.read(&framed(2, &message)).unwrap(), ["/7"]);
    }
}

#[test]
fn a_registry_that_does_not_answer_makes_no_event_unreadable() {
    let registry = MockRegistry::start(None);
    registry.add(1, "JSON", "{}", &[]);
    let (mut reading, event) =
        (Reading::with(&registry, "item_column=item"), framed(1, br#"{"item":1}"#));
    for (fault, outage) in [
        ((500, r#"{"error_code":50001}"#), "Down"),
        ((429, ""), "Down"),
        ((302, ""), "Down"),
        ((404, "no such backend"), "Down"),
        ((404, r#"{"error_code":404}"#), "Down"),
        ((200, "<html>"), "Down"),
        ((404, r#"{"error_code":40403}"#), "Down"),
        ((401, ""), "Lasting"),
        ((403, r#"{"error_code":40301}"#), "Lasting"),
    ] {
        registry.state.lock().unwrap().fault = Some(fault);
        let problem = reading.read(&event).unwrap_err();
        assert!(problem.starts_with(outage) && problem.contains("--skip-schema 1 "), "{problem}");
    }
    registry.state.lock().unwrap().fault = None;
    assert_eq!(reading.read(&event).unwrap(), ["/1"]);
    drop(registry);
    assert_eq!(reading.read(&event).unwrap(), ["/1"]);
}

#[test]
fn a_schema_that_cannot_be_used_stops_the_ingest_unless_it_is_skipped() {
    let registry = MockRegistry::start(None);
    let mut reading = Reading::with(&registry, "item_column=item skip_schema=9");
    assert_eq!(reading.read(&framed(9, b"any")).unwrap(), [""; 0]);
    assert_eq!(registry.state.lock().unwrap().requests, 0);

    let deep = format!("syntax = 'proto3'; {}", "message A { ".repeat(100_000));
    for (id, kind, schema, part) in [
        (2, "AVRO", "{", "Avro schema cannot be used"),
        (3, "PROTOBUF", "import 'a.proto';", "Protobuf schema cannot be used"),
        (4, "PROTOBUF", &deep, "recursion limit"),
        (5, "XSD", "<a/>", "of the type XSD"),
        (6, "AVRO", &" ".repeat(SCHEMA_BYTES_MAX), "is longer than"),
    ] {
        registry.add(id, kind, schema, &[]);
        let problem = reading.read(&framed(id, &[0])).unwrap_err();
        assert!(problem.starts_with("Lasting") && problem.contains(part), "{problem}");
    }
}

#[test]
fn references_end_even_if_they_are_circular_or_many() {
    let registry = MockRegistry::start(None);
    registry.add(1, "AVRO", &record("A", &[("b", "B")]), &[("B", 2)]);
    registry.add(2, "AVRO", &record("B", &[("a", "A")]), &[("A", 1)]);
    let names: Vec<_> = (0..=SCHEMA_REFERENCES_MAX).map(|number| format!("N{number}")).collect();
    registry.add(3, "AVRO", r#""long""#, &[]);
    registry.add(
        4,
        "AVRO",
        r#""long""#,
        &names.iter().map(|name| (&**name, 3)).collect::<Vec<_>>(),
    );
    let mut reading = Reading::with(&registry, "item_column=item");
    reading.assert_refuses(&framed(1, &[0]), "cannot be used");
    reading.assert_refuses(&framed(4, &[0]), "refers to over");
}

#[test]
fn a_password_is_sent_and_never_shown() {
    let registry = MockRegistry::start(None);
    registry.add(1, "JSON", "{}", &[]);
    // "me:hunter2@:" in base64.
    registry.state.lock().unwrap().login = Some("Basic bWU6aHVudGVyMkA6");
    let folder = folder(&[("login", b"\xef\xbb\xbfme:hunter2@:\r\n"), ("odd", b"hunter2")]);
    let options = |user: &str, more: &str| {
        format!("item_column=item schema_registry=http://{user}127.0.0.1:{}/ {more}", registry.port)
    };
    let read =
        |options: &str| Reading::new(folder.path(), options).read(&framed(1, br#"{"item":1}"#));
    assert_eq!(read(&options("me:hunter2%40%3A@", "")).unwrap(), ["/1"]);
    assert_eq!(read(&options("", "schema_registry_auth_file=login")).unwrap(), ["/1"]);

    let (wrong, odd) = (options("me:hunter2@", ""), options("", "schema_registry_auth_file=odd"));
    let topics = [&wrong, &odd].map(|options| messages::topic(folder.path(), options));
    let said = format!("{:?} {topics:?}", read(&wrong));
    assert!(
        said.contains("401") && said.contains("USER:PASSWORD") && !said.contains("hunter2"),
        "{said}"
    );
}
