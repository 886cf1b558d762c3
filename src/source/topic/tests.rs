//! What needs no broker. The rest is in `tests/e2e/ingest.rs`.

use std::cell::RefCell;

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::delivery::deliver;
use super::offsets::{Commit, Extent, Offsets};
use super::{Failure, Message, Refusal, Topic};
use crate::limits::RECORD_BYTES_MAX;
use crate::model::{Partition, Rows};
use crate::source::registry::Framed;

fn topic() -> Topic {
    let mut topic = Topic::new("".as_ref());
    for (key, value) in [("item_column", "a.id"), ("scope_column", "u"), ("time_column", "t")] {
        topic.set(key, value).unwrap();
    }
    topic
}

fn ingested(message: &[u8]) -> Option<Rows> {
    let mut events = topic().events().unwrap();
    let value = Some(Framed { bytes: message, header: None });
    events.add(Message { value, ..Message::default() }).ok().map(|_| events.collector.rows.take())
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
        (r#"[{"u":1,"a":{"id":1},"t":1700000000}]"#, true),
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

/// A partition without an open transaction.
fn kept(start: i64, end: i64) -> Extent {
    Extent { start, stable: end, end }
}

#[test]
fn only_what_is_acknowledged_and_before_a_run_may_be_committed() {
    let mut offsets = Offsets::resume(0, None, kept(5, 20)).unwrap();
    offsets.note_readable(5);
    assert_eq!((offsets.committable, offsets.lag()), (Commit::at(5), 15));
    assert_eq!(offsets.note_unreadable(6, 10).length, 1);
    offsets.note_blank(7);
    let run = offsets.note_unreadable(9, 10);
    assert_eq!((run.start, run.length), (6, 2));
    offsets.note_acknowledged(true);
    assert_eq!((offsets.committable.offset, offsets.lag()), (6, 10));
    offsets.note_readable(18);
    // The last offset is a transaction's marker.
    offsets.note_end(Some(20));
    offsets.note_acknowledged(true);
    assert_eq!((offsets.committable, offsets.lag()), (Commit::at(20), 0));
    assert!(!offsets.has_caught_up());
}

#[test]
fn events_that_are_left_out_are_committed_only_once_another_has_been_chosen() {
    let mut offsets = Offsets::resume(0, None, kept(5, 20)).unwrap();
    (5..8).for_each(|offset| offsets.note_passed_over(offset));
    offsets.note_acknowledged(false);
    assert_eq!((offsets.committable.offset, offsets.committable.skipped_to), (5, 8));
    offsets.note_acknowledged(true);
    assert_eq!(offsets.committable, Commit::at(8));

    // They do not cut a run of unreadable events into short ones.
    offsets.note_unreadable(8, 1);
    offsets.note_passed_over(9);
    offsets.note_acknowledged(true);
    assert!(offsets.committable.offset == 8 && offsets.note_unreadable(10, 1).is_too_long);
}

#[test]
fn an_offset_on_either_side_of_what_is_kept_is_a_gap() {
    let resumes = |at| Offsets::resume(0, Some(Commit::at(at)), kept(5, 20)).is_ok();
    assert_eq!([4, 5, 20, 21].map(resumes), [false, true, true, false]);
}

#[test]
fn events_behind_an_open_transaction_are_lag_and_are_waited_for() {
    let extent = Extent { start: 0, stable: 5, end: 20 };
    let mut offsets = Offsets::resume(0, Some(Commit::at(5)), extent).unwrap();
    let mut read_to = |position| {
        offsets.note_end(Some(position));
        offsets.note_acknowledged(true);
        offsets.committed = offsets.committable;
        (offsets.lag(), offsets.has_caught_up())
    };
    assert_eq!(read_to(5), (15, false));
    // The transaction has ended, and another one had begun at 12.
    assert_eq!(read_to(12), (8, false));
    assert_eq!(read_to(22), (0, true));

    let measurements = [(22, 22), (22, 30), (22, 40), (35, 40), (40, 40), (40, 40)];
    let still_open = measurements.map(|(stable, end)| offsets.note_measured(stable, end));
    assert_eq!(still_open, [false, false, true, false, false, false]);
}

/// What the group stores after the unreadable events 5, 6 and 7.
fn commit_after_a_run(allowed: u64, has_read_any: bool) -> Commit {
    let mut offsets = Offsets::earliest(kept(5, 8));
    for offset in 5..8 {
        offsets.note_unreadable(offset, allowed);
    }
    offsets.note_acknowledged(has_read_any);
    let commit = offsets.committable;
    Commit::parse(commit.offset, &commit.metadata().unwrap_or_default())
}

#[test]
fn the_removal_of_skipped_events_is_no_gap_but_that_of_one_more_is() {
    let resumed_at = |commit, start| {
        Offsets::resume(0, Some(commit), kept(start, 20)).ok().map(|it| it.committed.offset)
    };
    let starts = [0, 6, 8, 9];
    let skipped = commit_after_a_run(3, false);
    assert_eq!(starts.map(|start| resumed_at(skipped, start)), [Some(5), Some(6), Some(8), None]);
    let stopped = commit_after_a_run(2, false);
    assert_eq!(starts.map(|start| resumed_at(stopped, start)), [Some(5), None, None, None]);
}

#[test]
fn skipped_events_are_remembered_until_one_turns_out_readable() {
    let commit = commit_after_a_run(3, true);
    let mut offsets = Offsets::resume(0, Some(commit), kept(0, 8)).unwrap();
    offsets.note_acknowledged(false);
    assert_eq!(offsets.committable, commit);
    assert_eq!([7, 8].map(|offset| offsets.is_excused(offset)), [true, false]);
    offsets.note_readable(5);
    offsets.note_acknowledged(true);
    assert_eq!(offsets.committable, Commit::at(6));
}

#[test]
fn metadata_of_another_offset_or_program_is_ignored() {
    let ours = commit_after_a_run(3, true).metadata().unwrap();
    for metadata in [&*ours, "", "8", "bloomgate offset=2 skipped_to=-1 excused_to=-1"] {
        assert_eq!(Commit::parse(2, metadata), Commit::at(2), "{metadata}");
    }
}

#[test]
fn each_partition_of_a_cluster_has_its_own_group() {
    let (mut named, half) = (topic(), Partition { index: 0, count: 2 });
    named.set("group", "g").unwrap();
    for (topic, deployment, partition, group) in [
        (topic(), 0xab, Partition::WHOLE, "bloomgate-f-00000000000000ab"),
        (topic(), 1, half, "bloomgate-f-0000000000000001-partition-0"),
        (named, 1, half, "g-partition-0"),
    ] {
        assert_eq!(topic.with_group_for("f", deployment, partition).group, group);
    }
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
            Ok(Default::default())
        };
        assert_eq!(deliver("f", rows.clone(), &server).await, Ok(Default::default()));
        assert_eq!(taken.into_inner(), expected);
    }
    let never = async |_| Err(Refusal::Invalid("no".into()));
    assert_eq!(deliver("f", rows, &never).await, Err(Failure::Refused("no".into())));
}
