//! One key gives one hash, whatever format carried it.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use super::messages::Reading;
use super::mock_registry::{MockRegistry, framed};
use super::parquet_writer::Cell;
use super::*;
use crate::bloom::{Key, KeyHasher};
use crate::source::registry::Framed;
use crate::source::topic::Message;

const PROTO: &str = "syntax = 'proto3'; package feed; message View {
    string user = 1; string item = 2; repeated string items = 3; sint64 number = 4; bytes raw = 5; }";
const AVRO: &str = r#"{"type": "record", "name": "View", "fields": [
    {"name": "user", "type": "string"}, {"name": "item", "type": ["null", "string"]},
    {"name": "items", "type": {"type": "array", "items": "string"}},
    {"name": "number", "type": "long"}, {"name": "raw", "type": "bytes"}]}"#;

/// One event, which has its item both by itself and in a list.
struct Event<'a> {
    user: &'a str,
    item: &'a str,
    number: i64,
    raw: &'a [u8],
}

impl Event<'_> {
    fn avro(&self) -> Vec<u8> {
        use avro::{bytes, long};
        let item = [long(1), bytes(self.item)].concat();
        [bytes(self.user), item.clone(), item, long(0), long(self.number), bytes(self.raw)].concat()
    }

    fn protobuf(&self) -> Vec<u8> {
        use protobuf::{nested, number};
        let zigzag = number(4, ((self.number << 1) ^ (self.number >> 63)) as u64);
        let texts = [nested(1, self.user), nested(2, self.item), nested(3, self.item)];
        [texts.concat(), zigzag, nested(5, self.raw)].concat()
    }

    fn json(&self) -> Vec<u8> {
        let Self { user, item, number, .. } = self;
        json!({ "user": user, "item": item, "items": [item], "number": number }).to_string().into()
    }

    fn parquet(&self) -> Vec<u8> {
        let fields = "required binary user (STRING); optional binary item (STRING);
            required group items (LIST) { repeated group list { required binary element; } }
            required int64 number; required binary raw; required binary decimal (DECIMAL(38,9));";
        let [user, item] = [self.user, self.item].map(|text| [Cell::Bytes(text.as_bytes())]);
        let decimal = (i128::from(self.number) * 1_000_000_000).to_be_bytes();
        let others = [Cell::Number(self.number), Cell::Bytes(self.raw), Cell::Bytes(&decimal)];
        parquet_writer::file(
            fields,
            &[&user, &item, &item, &others[..1], &others[1..2], &others[2..]],
        )
    }

    /// Its fields, with the list as each database writes one into a cell.
    fn cells(&self) -> [[String; 7]; 2] {
        let quoted = |quote: &str| {
            let inside = self.item.replace('\\', "\\\\").replace(quote, &format!("\\{quote}"));
            format!("{quote}{inside}{quote}")
        };
        let lists = [
            format!("{{{}}}", quoted("\"")),
            format!("[{}]", quoted("'")),
            json!([self.item]).to_string(),
        ];
        let [postgres, duckdb, json] = lists;
        let (number, hex) =
            (self.number.to_string(), self.raw.iter().map(|it| format!("{it:02X}")));
        [
            ["user", "item", "items", "number", "raw", "duckdb", "json"].map(String::from),
            [self.user.into(), self.item.into(), postgres, number, hex.collect(), duckdb, json],
        ]
    }

    fn csv(&self) -> Vec<u8> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        self.cells().iter().for_each(|row| writer.write_record(row).unwrap());
        writer.into_inner().unwrap()
    }

    fn escaped(&self) -> Vec<u8> {
        let escape = |cell: String| cell.replace('\\', "\\\\").replace('|', "\\|");
        self.cells().map(|row| row.map(escape).join("|")).join("\n").into()
    }

    /// The rows that each format gives for `column`.
    fn read(&self, column: &str, more: &str, registry: &MockRegistry) -> Vec<(&'static str, Rows)> {
        let options = format!("scope_column=user item_column={column} keep_odd_ids=yes {more}");
        let utf16 = |text: Vec<u8>| {
            let text = format!("\u{feff}{}", String::from_utf8(text).unwrap());
            text.encode_utf16().flat_map(u16::to_le_bytes).collect()
        };
        let files = [
            ("CSV", self.csv(), "delimiter=,"),
            ("CSV in UTF-16", utf16(self.csv()), "delimiter=,"),
            ("escaped", self.escaped(), "delimiter=| escapes=backslash quotes=none"),
            ("JSON", self.json(), ""),
            ("JSON array", [b"[", &*self.json(), b"]"].concat(), ""),
            ("Parquet", self.parquet(), ""),
            ("Avro", avro::container(AVRO, &[(1, &self.avro())]), ""),
        ];
        let files = files.into_iter().filter_map(|(format, file, own)| {
            let folder = folder(&[("log", &file)]);
            let source = source(folder.path(), "log", &format!("{options} {own}"));
            Some((format, source.open(CancellationToken::new()).unwrap().next_rows().ok()??))
        });
        let messages = [
            ("JSON message", self.json()),
            ("framed Avro", framed(1, &self.avro())),
            ("framed Protobuf", framed(2, &[&[0], &*self.protobuf()].concat())),
            ("framed JSON", framed(3, &self.json())),
            ("Protobuf", self.protobuf()),
        ];
        let mut readings = [Reading::with(registry, &options), protobuf::reading(PROTO, &options)];
        let messages = messages.into_iter().filter_map(|(format, bytes)| {
            let value = Some(Framed { bytes: &bytes, header: None });
            let reading = &mut readings[usize::from(format == "Protobuf")];
            Some((format, reading.rows(Message { value, ..Message::default() }).ok()?))
        });
        files.chain(messages).collect()
    }
}

/// Any text that one line can hold, with many of the characters that formats give a meaning.
fn id() -> impl Strategy<Value = String> {
    let special = prop::sample::select(
        &['\\', '"', '\'', ',', '|', '{', '}', '[', ']', ' ', 'N', '0', '.'][..],
    );
    let plain = any::<char>()
        .prop_filter("in a line", |it| !it.is_control() && !"\u{feff}\u{fffd}".contains(*it));
    let text =
        prop::collection::vec(prop_oneof![special, plain], 1..12).prop_map(String::from_iter);
    text.prop_filter("not blank", |text| !text.trim().is_empty())
}

proptest! {
    #![proptest_config(Config {
        cases: 40,
        rng_seed: RngSeed::Fixed(16),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn one_key_gives_one_hash_in_every_format(
        user in id(),
        item in id(),
        number in prop_oneof![any::<i64>(), -9..9_i64],
        raw in any::<[u8; 16]>(),
    ) {
        let registry = MockRegistry::start(None);
        registry.add(1, "AVRO", AVRO, &[]);
        registry.add(2, "PROTOBUF", PROTO, &[]);
        registry.add(3, "JSON", "{}", &[]);
        let event = Event { user: &user, item: &item, number, raw: &raw };
        let (digits, uuid) = (number.to_string(), uuid::Uuid::from_bytes(raw).to_string());
        let hasher = KeyHasher::new(7);
        // With the number of formats that have the column. JSON has no bytes, and DuckDB's lists are
        // refused where escapes may have changed them.
        for (column, more, id, formats) in [
            ("item", "", &item, 12),
            ("items[]", "", &item, 12),
            ("number", "", &digits, 12),
            ("raw", "item_as=uuid", &uuid, 8),
            ("decimal", "", &digits, 1),
            ("duckdb[]", "", &item, 2 + usize::from(!item.contains(['\\', '\'']))),
            ("json[]", "", &item, 3),
        ] {
            let read = event.read(column, more, &registry);
            prop_assert_eq!(read.len(), formats, "{}: {:?}", column, read);
            for (format, rows) in read {
                let hashes: Vec<_> = rows.iter().map(|(scope, item, _)| (scope, item).hash_with(hasher)).collect();
                prop_assert_eq!(hashes, [(&*user, &**id).hash_with(hasher)], "{} in {}", column, format);
            }
        }
    }
}
