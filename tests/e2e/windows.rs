//! Event times, retention and rotation.

use std::time::{Duration, SystemTime};

use prost_types::Timestamp;
use tonic::Code;

use crate::grpc::{ids, refused, seconds, serve, spec};
use crate::proto::{
    FilterSpec, InsertRequest, InsertRowsRequest, Layout, Rows, UpdateFilterRequest,
};
use crate::support::wait_for;

const HOUR: u64 = 3_600;
const LAYOUTS: [Layout; 2] = [Layout::Bloom, Layout::Slots];

fn a_day(layout: Layout) -> FilterSpec {
    let (retention, rotate_every) = (seconds(24 * HOUR), seconds(HOUR));
    FilterSpec { retention, rotate_every, layout: layout.into(), ..spec(1_000) }
}

fn hours_ago(hours: u64, batch: InsertRequest) -> InsertRequest {
    let time = SystemTime::now() - Duration::from_secs(hours * HOUR);
    InsertRequest { event_time: Some(time.into()), ..batch }
}

#[tokio::test]
async fn events_outside_the_window_are_skipped_and_counted() {
    for layout in LAYOUTS {
        let (_server, grpc) = serve(a_day(layout)).await;
        assert_eq!(grpc.insert(hours_ago(23, ids([1]))).await.unwrap().skipped_expired, 0);
        let reply = grpc.insert(hours_ago(26, ids([1, 2]))).await.unwrap();
        assert_eq!((reply.skipped_expired, reply.maybe_present_before), (2, vec![true, false]));
        assert_eq!(grpc.contains(ids([1, 2])).await.unwrap(), [true, false]);
    }
}

#[tokio::test]
async fn times_in_the_wrong_unit_are_refused() {
    let (_server, grpc) = serve(a_day(Layout::Unspecified)).await;
    let now = Timestamp::from(SystemTime::now()).seconds;
    let at = |seconds, nanos| InsertRequest {
        event_time: Some(Timestamp { seconds, nanos }),
        ..ids([1])
    };
    for seconds in [0, -1, 946_684_799, now + 600, now * 1_000, i64::MIN, i64::MAX] {
        refused(grpc.insert(at(seconds, 0)).await, Code::InvalidArgument, &["event_time"]);
    }
    refused(grpc.insert(at(now, -1)).await, Code::InvalidArgument, &["event_time"]);
    assert_eq!(grpc.insert(at(946_684_800, 0)).await.unwrap().skipped_expired, 1);
    assert_eq!(grpc.insert(at(now + 50, 0)).await.unwrap().maybe_present_before, [false]);
    assert_eq!(grpc.contains(ids([1])).await.unwrap(), [true]);
}

#[tokio::test]
async fn a_time_in_the_wrong_unit_is_quoted_under_its_own_field_with_the_likely_unit() {
    let (_server, grpc) = serve(a_day(Layout::Unspecified)).await;
    let units = ["seconds", "milliseconds", "microseconds", "nanoseconds"];
    for (power, unit) in (0..).zip(units) {
        let (time, likely) = (1_700_000_000 * 1_000_i64.pow(power), format!("looks like {unit}"));
        if unit != "milliseconds" {
            let (keys, item_lengths) = ("12".into(), vec![1, 1]);
            let rows =
                Rows { keys, item_lengths, event_unix_millis: vec![0, time], ..<_>::default() };
            let request = InsertRowsRequest { filter: "f".into(), rows: Some(rows) };
            let parts = [&format!("event_unix_millis has {time},"), &likely[..]];
            refused(grpc.filters().insert_rows(request).await, Code::InvalidArgument, &parts);
        }
        if unit != "seconds" {
            let event_time = Some(Timestamp { seconds: time, nanos: 0 });
            let parts = [&format!("event_time is {time} "), &likely[..]];
            let request = InsertRequest { event_time, ..ids([1]) };
            refused(grpc.insert(request).await, Code::InvalidArgument, &parts);
        }
    }
    assert_eq!(grpc.contains(ids([1, 2])).await.unwrap(), [false, false]);
}

#[tokio::test]
async fn a_shorter_retention_drops_old_keys_at_once_but_not_renewed_ones() {
    for layout in LAYOUTS {
        let (_server, grpc) = serve(a_day(layout)).await;
        grpc.insert(hours_ago(20, ids([1, 2]))).await.unwrap();
        grpc.insert(hours_ago(1, ids([2, 3]))).await.unwrap();
        let request = UpdateFilterRequest {
            name: "f".into(),
            retention: seconds(6 * HOUR),
            ..Default::default()
        };
        grpc.admin().update_filter(request).await.unwrap();
        assert_eq!(grpc.contains(ids([1, 2, 3])).await.unwrap(), [false, true, true]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_filter_rotates_and_forgets() {
    let (server, grpc) = serve(FilterSpec { retention: seconds(2), ..spec(1_000) }).await;
    let before = SystemTime::now();
    grpc.insert(ids(0..100)).await.unwrap();

    // Scrapes only read, so it is the scheduler that empties the filter.
    let metric = |name| server.metric(&format!("bloomgate_filter_{name}{{filter=\"f\"}}")).unwrap();
    wait_for("the keys to expire", || (metric("estimated_keys") == 0.0).then_some(()));
    assert!(SystemTime::now() >= before + Duration::from_secs(2), "keys left within the retention");
    assert!(metric("rotations_total") >= 1.0);
    assert_eq!(grpc.contains(ids(0..100)).await.unwrap(), [false; 100]);
}
