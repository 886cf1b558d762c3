//! What needs no broker. The rest is in `tests/e2e/ingest.rs`.

use std::cell::RefCell;

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::delivery::deliver;
use super::offsets::Offsets;
use super::{Failure, Refusal, Topic};
use crate::limits::RECORD_BYTES_MAX;
use crate::partition::Share;
use crate::rows::Rows;
use crate::source::text::Events;

fn topic() -> Topic {
    let mut topic = Topic::new();
    for (key, value) in [("item_column", "a.id"), ("scope_column", "u"), ("time_column", "t")] {
        topic.set(key, value).unwrap();
    }
    topic
}

fn ingested(message: &[u8]) -> Option<Rows> {
    let mut events = Events::new(&topic().columns);
    events.add(message).ok().map(|_| events.take())
}

fn imported(line: &str) -> Option<Rows> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, line).unwrap();
    let mut source = topic().columns;
    source.inputs = vec![file.path().to_str().unwrap().into()];
    source.open(CancellationToken::new()).unwrap().next_rows().ok().flatten()
}

#[test]
fn an_event_gives_the_row_that_import_gives_however_it_is_written() {
    for (line, is_good) in [
        (r#"{"u":"caf\u00e9","a":{"id":18446744073709551616},"t":1700000000}"#, true),
        (r#"{"u":"é","a.id":"007","t":"2024-03-01T10:00:00+02:00","x":[1,{}]}"#, true),
        (r#"{"u":1,"a":{"id":-1},"t":1700000000123.5}"#, true),
        (r#"{"u":1,"a":{"id":1.0},"t":1700000000}"#, false),
        (r#"{"u":null,"a":{"id":1},"t":1700000000}"#, false),
        (r#"{"u":" 1","a":{"id":1},"t":1700000000}"#, false),
        (r#"{"u":1,"u":2,"a":{"id":1},"t":1700000000}"#, false),
        (r#"{"u":1,"a":{"id":1},"t":17}"#, false),
        (r#"{"u":1,"a":{"id":1},"t":"2999-01-01"}"#, false),
        (r#"{"u":1,"a":{"id":1}}"#, false),
        (r#"{"u":1,"a":{"id":1},"t":1700000000}{}"#, false),
        (r#"[{"u":1,"a":{"id":1},"t":1700000000}]"#, false),
    ] {
        let expected = imported(line);
        assert_eq!(expected.is_some(), is_good, "{line}");
        let pretty = line.replace('{', "{\r\n\t").replace(',', " ,\n  ") + "\n";
        let marked = format!("\u{feff}{pretty}");
        let utf16: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for message in [line.as_bytes(), pretty.as_bytes(), marked.as_bytes(), &utf16] {
            assert_eq!(ingested(message), expected, "{}", message.escape_ascii());
        }
    }
}

#[test]
fn a_blank_message_has_no_row_and_an_outsize_one_is_unreadable() {
    for blank in ["", " \r\n", "\u{feff}"] {
        assert_eq!(ingested(blank.as_bytes()), Some(Rows::default()));
    }
    let event = r#"{"u":1,"a":{"id":1},"t":1700000000}"#;
    assert_eq!(ingested((" ".repeat(RECORD_BYTES_MAX) + event).as_bytes()), None);
}

#[test]
fn only_what_is_acknowledged_and_before_a_run_may_be_committed() {
    let mut offsets = Offsets::resume(0, None, 5..20).unwrap();
    offsets.note_readable(5);
    assert_eq!((offsets.committable, offsets.lag()), (5, 15));
    assert_eq!(offsets.note_unreadable(6), (6, 1));
    offsets.note_blank(7);
    assert_eq!(offsets.note_unreadable(9), (6, 2));
    offsets.note_acknowledged();
    assert_eq!((offsets.committable, offsets.lag()), (6, 10));
    offsets.note_readable(18);
    // The last offset is a transaction's marker.
    offsets.note_end(Some(20));
    offsets.note_acknowledged();
    assert_eq!((offsets.committable, offsets.lag(), offsets.has_caught_up()), (20, 0, false));
}

#[test]
fn an_offset_on_either_side_of_what_is_kept_is_a_gap() {
    let resumes = [4, 5, 20, 21].map(|at| Offsets::resume(0, Some(at), 5..20).is_ok());
    assert_eq!(resumes, [false, true, true, false]);
}

#[test]
fn each_partition_of_a_cluster_has_its_own_group() {
    let (mut named, half) = (topic(), Share { index: 0, count: 2 });
    named.set("group", "g").unwrap();
    assert_eq!(topic().feeding("f", 0xab, Share::WHOLE).group, "bloomgate-f-00000000000000ab");
    assert_eq!(topic().feeding("f", 1, half).group, "bloomgate-f-0000000000000001-partition-0");
    assert_eq!(named.feeding("f", 1, half).group, "g-partition-0");
}

#[tokio::test]
async fn a_time_that_the_server_refuses_costs_no_row_and_no_older_time() {
    let now = Timestamp::now().as_millisecond();
    let times = [now - 86_400_000, now - 1_000];
    let mut rows = Rows::default();
    times.iter().for_each(|&time| rows.push_millis(b"u", b"a", Some(time)));
    for (behind, expected) in [(600_000, [Some(times[0]), None]), (864_000_000, [None, None])] {
        let taken = RefCell::new(Vec::new());
        let server = async |rows: Rows| {
            if rows.iter().any(|(.., time)| time > Some(now - behind)) {
                return Err(Refusal::Invalid("event_time".into()));
            }
            taken.borrow_mut().extend(rows.iter().map(|(.., time)| time));
            Ok(0)
        };
        assert_eq!(deliver("f", rows.clone(), &server).await, Ok(0));
        assert_eq!(taken.into_inner(), expected);
    }
    let never = async |_| Err(Refusal::Invalid("no".into()));
    assert_eq!(deliver("f", rows, &never).await, Err(Failure::Refused("no".into())));
}
