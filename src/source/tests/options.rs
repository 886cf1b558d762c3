use super::*;

#[test]
fn every_key_refuses_nonsense() {
    for key in Source::keys() {
        let nonsense = if key == "scope" { "x".repeat(10_000) } else { String::new() };
        let refusal = Source::default().set(key, &nonsense).unwrap_err();
        assert!(!refusal.contains("unknown option"), "{key}");
    }
    for (key, value) in [
        ("colour", "red"),
        ("delimiter", "\""),
        ("time_zone", "UTC+2"),
        ("time_format", "%m/%d %H:%M"),
        ("time_format", "%Y-%m-%d %I:%M"),
        ("time_format", "%Y-%m-%d %H:%m"),
        ("time_format", "yyyy-MM-dd"),
    ] {
        assert!(Source::default().set(key, value).is_err(), "{key}={value}");
    }
}

#[test]
fn contradictions_show_without_reading() {
    for (input, options, mistake) in [
        ("a", "item_column=1 scope_column=2 scope=s", "not both"),
        ("a", "item_column=1 format=lines", "no columns"),
        ("a", "item_column=1 format=parquet delimiter=;", "CSV and TSV only"),
        ("a", "delimiter=;", "--item-column"),
        ("a", "item_column=1 time_zone=UTC", "need --time-column"),
        ("", "", "empty"),
        ("s3:///a", "", "bucket"),
        ("s3://logs/a//b", "", "no //"),
        ("gs://logs/[a", "", "glob"),
    ] {
        let result = source(Path::new(""), input, options).check();
        assert!(result.is_err_and(|error| error.contains(mistake)), "{input} {options}");
    }
    let mut google = source(Path::new(""), "gs://logs/dt=2026-01-0?/hour=1", "");
    assert_eq!(google.check(), Ok(()));
    google.store.set("region", "eu-west-1").unwrap();
    assert!(google.check().unwrap_err().contains("region"));
}

#[test]
fn secrets_are_not_repeated() {
    for url in ["s3://me:hunter2@logs", "az://logs/a?sig=hunter2", "https://logs/a?x=hunter2"] {
        let mut source = source(Path::new(""), url, "store.secret_access_key=hunter2");
        let refusals = [
            source.check(),
            source.store.set("endpoint", "https://me:hunter2@127.0.0.1"),
            source.store.set("access_key_id", "hunter2\n"),
        ];
        assert!(refusals.iter().all(Result::is_err));
        assert!(!format!("{source:?} {refusals:?}").contains("hunter2"));
    }
}

/// Snapshots hold it, and a change would have every declared filter rebuilt at an upgrade.
#[test]
fn a_fingerprint_follows_the_inputs_and_options_but_not_their_order_or_a_secret() {
    let fingerprint = |input, options: &str, store| {
        source(Path::new(options), input, &format!("{options} store.{store}")).fingerprint()
    };
    let (secret, usual) = ("secret_access_key=a", 6_845_640_527_381_264_999);
    assert_eq!(fingerprint("s3://a", NAMED, secret), usual);
    let reordered = "item_column=item scope_column=user max_bad_rows=1";
    assert_eq!(fingerprint("s3://a", reordered, "secret_access_key=b"), usual);
    assert_ne!(fingerprint("s3://b", NAMED, secret), usual);
    assert_ne!(fingerprint("s3://a", "item_column=user scope_column=item", secret), usual);
    assert_ne!(fingerprint("s3://a", NAMED, "endpoint=https://127.0.0.1"), usual);
}

#[test]
fn plain_http_is_refused_before_anything_is_read() {
    let options = "store.endpoint=http://127.0.0.1:1 store.allow_http=false";
    let source = source(Path::new(""), "s3://a", options);
    assert!(source.check().unwrap_err().contains("allow_http=true"));
}
