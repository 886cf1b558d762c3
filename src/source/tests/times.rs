use jiff::SignedDuration;
use jiff::tz::Offset;

use super::*;

fn time(text: &str, options: &str) -> Result<String, String> {
    let options = format!("item_column=item time_column=at {options}");
    let keys = try_read(format!("item\tat\na\t{text}\n"), &options);
    keys.map(|keys| keys[0].replace("/a@", "")).map_err(|error| error.to_string())
}

#[test]
fn every_spelling_gives_the_same_moment() {
    for (text, options) in [
        ("1769860800", ""),
        (" 1769860800.0 ", ""),
        ("1.7698608e9", ""),
        ("1769860800000", ""),
        ("1769860800000000", ""),
        ("1769860800000000000", ""),
        ("2026-01-31T12:00:00Z", "time_zone=Asia/Tokyo"),
        ("2026-01-31T13:00:00+01:00", ""),
        ("2026-01-31T13:00:00[Europe/Paris]", ""),
        ("2026-01-31 12:00:00", ""),
        ("2026-01-31 12:00", ""),
        ("2026-01-31 12:00:00.000000 UTC", "time_zone=Asia/Tokyo"),
        ("2026-01-31 07:00:00-05", ""),
        ("2026-01-31 17:30:00 +0530", ""),
        ("2026/01/31 12:00:00", ""),
        ("2026-01-31 13:00:00", "time_zone=Europe/Paris"),
        ("2026-01-31 07:00:00", "time_zone=-05:00"),
        ("31.01.2026 13:00", "time_format=%d.%m.%Y~%H:%M time_zone=Europe/Paris"),
        ("1/31/26 12:00 PM", "time_format=%m/%d/%y~%I:%M~%p"),
        ("31/Jan/2026:13:00:00 +0100", "time_format=%d/%b/%Y:%H:%M:%S~%z"),
        ("1769860800", "time_format=%s"),
    ] {
        assert_eq!(time(text, options).as_deref(), Ok("2026-01-31T12:00:00Z"), "{text}");
    }
}

#[test]
fn a_vague_time_is_the_latest_that_it_can_mean() {
    for (text, options, latest) in [
        ("2026-01-31", "", "2026-01-31T23:59:59.999Z"),
        ("2026-01-31", "time_zone=America/New_York", "2026-02-01T04:59:59.999Z"),
        ("20260131", "time_format=%Y%m%d", "2026-01-31T23:59:59.999Z"),
        ("2026-01-31-05", "time_format=%Y-%m-%d-%H", "2026-01-31T05:59:59.999Z"),
        ("2026-01-31T05", "", "2026-01-31T05:59:59.999Z"),
        ("2025-10-26 02:30:00", "time_zone=Europe/Paris", "2025-10-26T01:30:00Z"),
    ] {
        assert_eq!(time(text, options).as_deref(), Ok(latest), "{text}");
    }
    let before = Timestamp::now();
    let today = Offset::UTC.to_datetime(before).date().to_string();
    let read: Timestamp = time(&today, "").unwrap().parse().unwrap();
    assert!(read.as_second() >= before.as_second() && read <= Timestamp::now());
}

#[test]
fn a_doubtful_time_is_a_bad_row() {
    let later = (Timestamp::now() + SignedDuration::from_hours(1)).to_string();
    for (text, options, reason) in [
        ("01/02/2026", "", "never guessed"),
        ("31/01/2026 12:00", "", "--time-format"),
        ("2026-01-31 12:00:00 EST", "", "--time-format"),
        ("2026-01-31 01:00:00 PM", "", "--time-format"),
        ("2026-02-30", "", "--time-format"),
        ("1.77E+09", "", "--time-format"),
        ("1.76986E+12", "", "--time-format"),
        ("NaN", "", "--time-format"),
        ("2026-01-31", "time_format=%d/%m/%Y", "does not match"),
        ("", "", "empty"),
        ("0", "", "before 2000"),
        ("-1", "", "before 2000"),
        ("46053.5", "", "before 2000"),
        ("20260131", "", "pass --time-format %Y%m%d "),
        ("20261331", "", "before 2000"),
        ("1999-12-31T23:59:59Z", "", "before 2000"),
        ("20260131120000", "", "pass --time-format %Y%m%d%H%M%S"),
        ("99999999999999999999999", "", "future"),
        ("9999-12-30", "", "--time-"),
        (&later, "", "future"),
    ] {
        assert!(time(text, options).is_err_and(|error| error.contains(reason)), "{text}");
    }
}
