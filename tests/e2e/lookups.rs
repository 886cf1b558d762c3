//! ContainsAny, ContainsRows and Explain. The tests of clusters run the same checks.

use std::time::SystemTime;

use bloomgate::client::{Client, ErrorKind, Rows};
use bloomgate::filter::Layout;
use bloomgate::limits::{BATCH_KEYS_MAX, KEY_BYTES_MAX, LOOKUP_FILTERS_MAX};
use futures_util::stream;
use tonic::Code;

use crate::disk::Folder;
use crate::grpc::{Grpc, next, refused};
use crate::proto::explain_request::Key;
use crate::proto::{
    self, ContainsAnyRequest, ContainsAnyStreamRequest, ContainsRowsRequest, ExplainRequest,
};
use crate::removals::calls::SCOPES;
use crate::removals::{HOUR, LAYOUTS, ago, connect, fails, ids, rows, serve, strict, windowed};
use crate::support::{Server, assert_has};

const INVALID: Code = Code::InvalidArgument;
const FILTERS: [&str; 3] = ["twos", "threes", "fives"];
const DIVISORS: [u64; 3] = [2, 3, 5];
/// More than a server answers in one piece.
const KEYS: u64 = 1_500;

/// Makes [`FILTERS`], each with the multiples of its number but 0. Returns the last token.
pub(crate) async fn fill(client: &Client) -> String {
    let [bloom, slots] = LAYOUTS.map(|layout| windowed(10_000, layout));
    let mut token = String::new();
    for ((name, divisor), spec) in FILTERS.iter().zip(DIVISORS).zip([strict(10_000), bloom, slots])
    {
        client.create(name, &spec.with_seed(divisor)).await.unwrap();
        client.forget(name, &SCOPES[2..], None).await.unwrap();
        for scope in SCOPES {
            let multiples = Vec::from_iter((0..KEYS).step_by(divisor as usize));
            client.insert(name, scope, &multiples).await.unwrap();
        }
        token = client.remove_rows(name, rows(&SCOPES, 0..1, None), None).await.unwrap().token;
    }
    token
}

/// For each id, whether any of the filters with these numbers has it.
fn expected(divisors: &[u64]) -> Vec<bool> {
    (0..KEYS).map(|id| id > 0 && divisors.iter().any(|&it| id.is_multiple_of(it))).collect()
}

pub(crate) async fn check_contains_any(client: &Client, token: &str) {
    let items = ids(0..KEYS);
    let spelled: Vec<_> = items.iter().map(u64::to_string).collect();
    for scope in SCOPES {
        let any = client.contains_any_after(&FILTERS, scope, &items, token).await.unwrap();
        assert!(any == expected(&DIVISORS));
        let repeated = client.contains_any(&["fives", "fives"], scope, &spelled).await.unwrap();
        assert!(repeated == expected(&[5]));
        let each = client.contains_each(&FILTERS, scope, &spelled, token).await.unwrap();
        assert!(each == DIVISORS.map(|divisor| expected(&[divisor])));
        // Also if the filters before it have every key, or there is none.
        for items in [&[2_u64, 4][..], &[]] {
            let missing = client.contains_any(&["twos", "missing"], scope, items).await;
            fails(missing, ErrorKind::NotFound, &["missing"]);
        }
    }
    let names = ["twos"; LOOKUP_FILTERS_MAX + 1];
    assert_eq!(client.contains_any(&names[1..], "", &["2", "3"]).await.unwrap(), [true, false]);
    for names in [&names[..], &[]] {
        let answers = client.contains_any(names, "", &["2", "3"]).await;
        fails(answers, ErrorKind::InvalidArgument, &["filters", "32"]);
    }
}

pub(crate) async fn check_stream(server: &Server, token: &str) {
    let request = |filters: &[&str], scope: &str, per_filter| ContainsAnyStreamRequest {
        filters: filters.iter().map(|&name| name.into()).collect(),
        scope: scope.into(),
        ids: ids(0..KEYS),
        after_token: Some(token.into()),
        per_filter,
        ..Default::default()
    };
    let batches = SCOPES.map(|scope| {
        [
            request(&FILTERS, scope, true),
            request(&["twos", "missing"], scope, true),
            request(&[], scope, false),
            request(&FILTERS[1..], scope, false),
        ]
    });
    let mut filters = Grpc::connect(server).await.filters();
    let mut replies = filters.contains_any_stream(stream::iter(batches.concat())).await.unwrap();
    for _ in SCOPES {
        let reply = next(&mut replies).await.unwrap().unwrap();
        assert!(reply.error.is_none() && reply.maybe_present == expected(&DIVISORS));
        let each: Vec<_> = reply.per_filter.into_iter().map(|it| it.maybe_present).collect();
        assert!(each == DIVISORS.map(|divisor| expected(&[divisor])));
        for (code, part) in [(Code::NotFound, "missing"), (INVALID, "filters")] {
            let reply = next(&mut replies).await.unwrap().unwrap();
            assert!(reply.maybe_present.is_empty() && reply.per_filter.is_empty());
            let error = reply.error.unwrap();
            assert_eq!(Code::from(error.code), code);
            assert_has(&error.message, &[part]);
        }
        let reply = next(&mut replies).await.unwrap().unwrap();
        assert!(reply.maybe_present == expected(&[3, 5]) && reply.per_filter.is_empty());
    }
    assert_eq!(next(&mut replies).await.unwrap(), None);
}

pub(crate) async fn check_contains_rows(client: &Client, token: &str) {
    let (mut random, mut rows, mut wanted) = (fastrand::Rng::with_seed(1), Rows::default(), vec![]);
    let threes = expected(&[3]);
    // More than one request holds. Their times, which an insert would refuse, are ignored.
    for _ in 0..10_000 {
        let (scope, id) = (random.usize(..=SCOPES.len()), random.usize(..KEYS as usize));
        let time = random.bool().then_some(SystemTime::UNIX_EPOCH);
        rows.push(SCOPES.get(scope).unwrap_or(&"stranger"), id.to_string(), time);
        wanted.push(scope < SCOPES.len() && threes[id]);
    }
    assert!(client.contains_rows_after("threes", rows.clone(), token).await.unwrap() == wanted);
    assert_eq!(client.contains_rows("threes", Rows::default()).await.unwrap(), [false; 0]);
    for rows in [rows, Rows::default()] {
        fails(client.contains_rows("missing", rows).await, ErrorKind::NotFound, &["missing"]);
    }
}

pub(crate) async fn check_explain(client: &Client, name: &str, layout: Layout) {
    client.create(name, &windowed(1_000, layout).with_rotate_every(HOUR)).await.unwrap();
    let (early, late, cut_off) = (ago(5 * HOUR), ago(2 * HOUR), ago(HOUR));
    for scope in SCOPES {
        let explain = async |item| client.explain(name, scope, item).await.unwrap();
        client.insert_at(name, scope, &["a", "b"], early).await.unwrap();
        client.insert_at(name, scope, &["b"], late).await.unwrap();
        // Slots keep only the later generation of a renewed key.
        let renewed = if layout == Layout::Slots { vec![late] } else { vec![early, late] };
        for (item, times) in [("a", vec![early]), ("b", renewed), ("c", vec![])] {
            let why = explain(item).await;
            assert_eq!((why.maybe_present, why.matches.len()), (!times.is_empty(), times.len()));
            assert_eq!((why.is_removed, why.is_forgotten, why.cut_off), (false, false, None));
            assert!(why.false_positive_rate > 0.0 && why.false_positive_rate <= 1e-9, "{why:?}");
            for (found, time) in why.matches.iter().zip(times) {
                let end = found.generation_end.unwrap();
                assert!(time < end && end <= time + HOUR, "{why:?}");
                assert_eq!(found.expires_at, Some(end + 24 * HOUR));
            }
        }

        client.remove(name, scope, &["a"], Some(cut_off)).await.unwrap();
        let why = explain("a").await;
        assert_eq!((why.maybe_present, why.is_removed, why.cut_off), (false, true, Some(cut_off)));
        client.insert(name, scope, &["a"]).await.unwrap();
        let why = explain("a").await;
        assert_eq!((why.maybe_present, why.is_removed, why.cut_off), (true, false, Some(cut_off)));
        if !scope.is_empty() {
            client.forget(name, &[scope], Some(late)).await.unwrap();
            client.insert(name, scope, &["c"]).await.unwrap();
            for (item, matches, cut_off) in [("a", 0, cut_off), ("b", 0, late), ("c", 1, late)] {
                let why = explain(item).await;
                assert_eq!((why.maybe_present, why.matches.len()), (matches > 0, matches));
                assert_eq!((why.is_forgotten, why.cut_off), (true, Some(cut_off)));
            }
        }
    }
    fails(client.explain("missing", "", "a").await, ErrorKind::NotFound, &["missing"]);
}

/// What the Rust client would not send.
pub(crate) async fn check_arguments(server: &Server) {
    let (grpc, long) = (Grpc::connect(server).await, "x".repeat(KEY_BYTES_MAX + 1));
    let other = Server::in_memory();
    let other = connect(&other).await;
    other.create("f", &strict(10)).await.unwrap();
    let foreign = other.insert("f", "", &["a"]).await.unwrap().token;

    let any = async |change: &dyn Fn(&mut ContainsAnyRequest)| {
        let filters = FILTERS.map(Into::into).into();
        let mut request = ContainsAnyRequest { filters, ids: ids(0..20), ..Default::default() };
        change(&mut request);
        grpc.filters().contains_any(request).await
    };
    assert_eq!(any(&|_| ()).await.unwrap().into_inner().per_filter, []);
    refused(any(&|it| it.items = vec!["a".into()]).await, INVALID, &["items", "ids"]);
    refused(any(&|it| it.scope = long.clone()).await, INVALID, &["scope", "8192"]);
    refused(any(&|it| it.ids.resize(BATCH_KEYS_MAX + 1, 1)).await, INVALID, &["ids", "100000"]);
    refused(any(&|it| it.filters.push(String::new())).await, INVALID, &["name"]);

    let contains_rows = async |keys: &str, item_lengths, after_token| {
        let keys = keys.as_bytes().to_vec();
        let rows = Some(proto::Rows { keys, item_lengths, ..Default::default() });
        let request = ContainsRowsRequest { filter: "twos".into(), rows, after_token };
        grpc.filters().contains_rows(request).await.map(|it| it.into_inner().maybe_present)
    };
    assert_eq!(contains_rows("234", vec![1; 3], None).await.unwrap(), [true, false, true]);
    refused(contains_rows("234", vec![1; 4], None).await, INVALID, &["keys"]);
    refused(contains_rows(&long, vec![long.len() as u32], None).await, INVALID, &["item", "8192"]);
    refused(contains_rows("", vec![0; BATCH_KEYS_MAX + 1], None).await, INVALID, &["100000"]);

    let explain = async |scope: &str, key, after_token| {
        let request =
            ExplainRequest { filter: "twos".into(), scope: scope.into(), key, after_token };
        grpc.filters().explain(request).await.map(tonic::Response::into_inner)
    };
    for scope in SCOPES {
        for key in [Key::Id(2), Key::Item("2".into()), Key::RawItem(b"2".to_vec())] {
            let why = explain(scope, Some(key), None).await.unwrap();
            // Without a window, a match has no times.
            assert_eq!((why.maybe_present, why.matches), (true, vec![Default::default()]));
        }
    }
    refused(explain("", None, None).await, INVALID, &["item"]);
    refused(explain(&long, Some(Key::Id(2)), None).await, INVALID, &["scope", "8192"]);

    for (token, code) in [(&*foreign, Code::Unavailable), ("nonsense", INVALID)] {
        let token = || Some(token.to_owned());
        refused(any(&|it| it.after_token = token()).await, code, &["token"]);
        refused(contains_rows("234", vec![1; 3], token()).await, code, &["token"]);
        for scope in SCOPES {
            refused(explain(scope, Some(Key::Id(2)), token()).await, code, &["token"]);
        }
    }
}

async fn filled() -> (Server, Client, String) {
    let server = Server::in_memory();
    let client = connect(&server).await;
    let token = fill(&client).await;
    (server, client, token)
}

#[tokio::test]
async fn contains_any_answers_for_all_filters_or_for_each() {
    let (_server, client, token) = filled().await;
    check_contains_any(&client, &token).await;
}

#[tokio::test]
async fn a_stream_of_contains_any_goes_on_after_a_bad_batch() {
    let (server, _, token) = filled().await;
    check_stream(&server, &token).await;
}

#[tokio::test]
async fn contains_rows_answers_in_the_order_of_the_rows() {
    let (_server, client, token) = filled().await;
    check_contains_rows(&client, &token).await;
}

#[tokio::test]
async fn bad_arguments_and_the_tokens_of_other_servers_are_refused() {
    check_arguments(&filled().await.0).await;
}

#[tokio::test]
async fn explain_tells_of_generations_removals_and_cut_offs() {
    for layout in LAYOUTS {
        let server = Server::in_memory();
        check_explain(&connect(&server).await, "f", layout).await;
    }
}

#[tokio::test]
async fn a_filter_that_is_not_built_fails_every_kind_of_lookup() {
    let folder = Folder::new();
    let config = "[filters.f]\ncapacity = 100\n[filters.unbuilt]\ncapacity = 100\n\
        source.path = 'none'\nrebuild.source_lag = '0s'";
    folder.write("c.toml", config);
    let server = serve(&folder, "--config c.toml");
    let (client, kind) = (connect(&server).await, ErrorKind::Unavailable);
    client.insert("f", "", &["0"]).await.unwrap();
    fails(client.contains_any(&["f", "unbuilt"], "", &["0"]).await, kind, &["first build"]);
    fails(client.contains_rows("unbuilt", rows(&[""], 0..1, None)).await, kind, &["first build"]);
    fails(client.explain("unbuilt", "", "0").await, kind, &["first build"]);
}
