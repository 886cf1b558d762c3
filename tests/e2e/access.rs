//! Tokens: their roles, their prefixes, and changes to their file.

mod resp;

use std::path::PathBuf;

use bloomgate::client::Client;
use bloomgate::client::ErrorKind::PermissionDenied;
use futures_util::stream;
use prost::Message;
use prost_types::FileDescriptorSet;
use rustix::process::Signal;
use tempfile::TempDir;
use tonic::{Code, Request, Status};

use crate::grpc::{Grpc, ids, next, open, refused};
use crate::proto::{
    BatchError, Codec, ContainsStreamRequest, InsertStreamRequest, ListFiltersRequest,
};
use crate::removals::{fails, strict};
use crate::resp::LISTEN;
use crate::support::{Output, Server, assert_has, bloomgate, run, wait_for, words};

const ROLES: [&str; 4] = ["read", "write", "remove", "admin"];

/// The least role of every call. `None` needs no token.
fn role_of(method: &str) -> Option<&'static str> {
    match method {
        "Check" | "Watch" => None,
        "Contains"
        | "ContainsStream"
        | "ContainsAny"
        | "ContainsAnyStream"
        | "ContainsRows"
        | "Explain"
        | "ReportOutcomes"
        | "GetFilter"
        | "ListFilters"
        | "GetTopology"
        | "ServerReflectionInfo" => Some("read"),
        "Insert" | "InsertMany" | "InsertRows" | "InsertStream" | "InsertNew" | "SetExpiry" => {
            Some("write")
        }
        "Remove" | "Forget" => Some("remove"),
        "CreateFilter" | "UpdateFilter" | "ClearFilter" | "DropFilter" | "RebuildFilter"
        | "CancelRebuild" | "ExportFilter" | "RestoreFilter" | "MergeFilters" | "TakeSnapshot"
        | "ReserveFilter" | "RenameFilter" | "LoadLayers" => Some("admin"),
        _ => panic!("decide which role {method} needs"),
    }
}

/// The path and the name of every call in the descriptors that the server serves.
fn methods() -> Vec<(String, String)> {
    let sets: [&[u8]; 4] = [
        tonic::include_file_descriptor_set!("descriptors"),
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let mut methods = Vec::new();
    for file in sets.iter().flat_map(|set| FileDescriptorSet::decode(*set).unwrap().file) {
        for service in &file.service {
            for name in service.method.iter().map(|method| method.name()) {
                methods
                    .push((format!("/{}.{}/{name}", file.package(), service.name()), name.into()));
            }
        }
    }
    assert!(methods.len() >= 30, "{methods:?}");
    methods
}

fn token(name: &str) -> String {
    format!("secret-{name}-0123456789")
}

struct Guarded {
    server: Server,
    auth_file: PathBuf,
    _folder: TempDir,
}

impl Guarded {
    /// It has a token for each role, and `team` for administering `team-*` and `shared*`.
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let auth_file = folder.path().join("auth");
        let lines = ROLES.map(|role| format!("{role} {}\r\n", token(role))).concat();
        let other = format!("admin {} other. 0\n", token("other-team"));
        let team = format!("admin {} team- shared # the other team", token("team"));
        std::fs::write(&auth_file, format!("\u{feff}{lines}{other}{team}")).unwrap();
        let file = ["--auth-file", auth_file.to_str().unwrap()];
        let flags =
            [&["--in-memory", "--log-level=trace", LISTEN][..], &resp::SCOPES, &file].concat();
        Self { server: Server::start(&flags), auth_file, _folder: folder }
    }

    async fn client(&self, name: &str) -> Client {
        Client::builder(&self.server.address).token(&token(name)).connect().await.unwrap()
    }

    fn cli(&self, name: &str, line: &str) -> Output {
        run(self.server.command(&words(line)).env("BLOOMGATE_TOKEN", token(name)), b"")
    }
}

fn with_token<T>(name: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {}", token(name)).parse().unwrap());
    request
}

/// Of any reply, only a batch's error.
#[derive(Message)]
struct AnyReply {
    #[prost(message, tag = "15")]
    error: Option<BatchError>,
}

/// Of any request, its first two fields.
#[derive(Message)]
struct AnyRequest {
    #[prost(bytes, tag = "1")]
    first: Vec<u8>,
    #[prost(string, tag = "2")]
    second: String,
}

/// Makes any call about one filter, and returns the code of its first reply.
async fn attempt(grpc: &Grpc, path: &str, holder: Option<&str>, filter: &str) -> Code {
    // The first field is the name, or a message that starts with it.
    let is_nested = path.ends_with("/InsertMany") || path.ends_with("/RebuildFilter");
    let name = filter.as_bytes().to_vec();
    let first = if is_nested { name.encode_to_vec() } else { name };
    // These two need a new name, and a scope.
    let has_second = path.ends_with("/RenameFilter") || path.ends_with("/SetExpiry");
    let messages = stream::iter([AnyRequest { first, second: filter.repeat(has_second.into()) }]);
    let request = match holder {
        Some(holder) => with_token(holder, messages),
        None => Request::new(messages),
    };
    let mut client = tonic::client::Grpc::new(grpc.0.clone());
    client.ready().await.unwrap();
    let codec = Codec::<AnyRequest, AnyReply>::default();
    let reply =
        async { next(&mut client.streaming(request, path.parse().unwrap(), codec).await?).await };
    match reply.await {
        Ok(reply) => reply.and_then(|it| it.error).map_or(Code::Ok, |error| error.code.into()),
        Err(status) => status.code(),
    }
}

fn is_let_in(code: Code) -> bool {
    ![Code::Unauthenticated, Code::PermissionDenied, Code::Unimplemented].contains(&code)
}

#[tokio::test]
async fn every_call_in_the_descriptors_is_allowed_to_its_roles_and_to_no_one_else() {
    let mut site = Guarded::start();
    let grpc = Grpc::connect(&site.server).await;
    for (path, name) in methods() {
        let needed = role_of(&name).and_then(|role| ROLES.iter().position(|&it| it == role));
        for stranger in [None, Some("wrong")] {
            let code = attempt(&grpc, &path, stranger, "f").await;
            let is_right = needed.map_or(is_let_in(code), |_| code == Code::Unauthenticated);
            assert!(is_right, "{path} with {stranger:?}: {code:?}");
        }
        for (rank, role) in ROLES.into_iter().enumerate() {
            let code = attempt(&grpc, &path, Some(role), "f").await;
            let may = Some(rank) >= needed;
            let is_right = if may { is_let_in(code) } else { code == Code::PermissionDenied };
            assert!(is_right, "{path} as {role}: {code:?}");
        }
    }
    let unlisted = attempt(&grpc, "/bloomgate.v1.AdminService/Other", Some("admin"), "f").await;
    assert_eq!(unlisted, Code::Unimplemented);

    let series = r#"bloomgate_requests_total{method="Insert",code="UNAUTHENTICATED"}"#;
    assert_eq!(site.server.metric(series), Some(2.0));
    let shown = site.server.get("/metrics").1 + &site.server.stop(Signal::TERM).stderr;
    assert!(!shown.contains("secret-"), "{shown}");
}

#[tokio::test]
async fn every_call_about_a_filter_heeds_the_prefixes() {
    let site = Guarded::start();
    let grpc = Grpc::connect(&site.server).await;
    for (path, name) in methods() {
        if !path.starts_with("/bloomgate.") || ["ListFilters", "GetTopology"].contains(&&*name) {
            continue;
        }
        for other in ["f", "team", "x-team-f", ""] {
            let code = attempt(&grpc, &path, Some("team"), other).await;
            // An empty nested message is no message, and an empty list names no filter.
            let nameless = ["InsertMany", "RebuildFilter", "ContainsAny", "ContainsAnyStream"];
            let is_empty = other.is_empty() && nameless.contains(&&*name);
            assert!(code == Code::PermissionDenied || is_empty, "{path} on {other:?}: {code:?}");
        }
        for own in ["team-f", "shared"] {
            let code = attempt(&grpc, &path, Some("team"), own).await;
            assert_eq!(is_let_in(code), name != "TakeSnapshot", "{path} on {own}: {code:?}");
        }
    }
}

#[tokio::test]
async fn a_token_for_some_filters_cannot_see_or_copy_the_others() {
    let site = Guarded::start();
    for name in ["a", "b", "c", "shared", "t", "team-1", "team-2", "u"] {
        site.cli("admin", &format!("create {name} --capacity 100 --seed 1")).ok();
    }
    site.cli("team", "merge team-1 team-2 --op union").ok();
    site.cli("team", "merge team-1 team-2 a --op union").says(1, &["not for the filter \"a\""]);

    let (grpc, mut page_token, mut pages) =
        (Grpc::connect(&site.server).await, String::new(), vec![]);
    while pages.is_empty() || !page_token.is_empty() {
        let request = with_token("team", ListFiltersRequest { page_size: 2, page_token });
        let page = grpc.admin().list_filters(request).await.unwrap().into_inner();
        pages.push(page.filters.into_iter().map(|filter| filter.name).collect::<Vec<_>>());
        page_token = page.next_page_token;
    }
    assert_eq!(pages, [vec!["shared", "team-1"], vec!["team-2"]]);
}

#[tokio::test]
async fn only_the_remove_and_admin_roles_make_keys_absent() {
    let site = Guarded::start();
    let admin = site.client("admin").await;
    admin.create("f", &strict(100)).await.unwrap();
    for (holder, refusal) in [
        ("read", Some("needs the remove role")),
        ("write", Some("needs the remove role")),
        ("team", Some("not for the filter")),
        ("remove", None),
        ("admin", None),
    ] {
        let client = site.client(holder).await;
        for scope in ["ann", "bob"] {
            admin.insert("f", scope, &["a"]).await.unwrap();
        }
        let removed = client.remove("f", "ann", &["a"], None).await;
        for (scope, result) in [("ann", removed), ("bob", client.forget("f", &["bob"], None).await)]
        {
            assert_eq!(admin.contains("f", scope, &["a"]).await.unwrap(), [refusal.is_some()]);
            match refusal {
                Some(refusal) => fails(result, PermissionDenied, &[refusal]),
                None => assert!(result.is_ok(), "{result:?}"),
            }
        }
    }
}

#[tokio::test]
async fn one_foreign_filter_among_several_fails_a_lookup_whether_or_not_it_exists() {
    let site = Guarded::start();
    let (admin, team) = (site.client("admin").await, site.client("team").await);
    for name in ["team-f", "shared", "f"] {
        admin.create(name, &strict(100)).await.unwrap();
        admin.insert(name, "", &["a"]).await.unwrap();
    }
    assert_eq!(team.contains_any(&["team-f", "shared"], "", &["a"]).await.unwrap(), [true]);
    for names in [["team-f", "f"], ["f", "team-f"], ["team-f", "missing"], ["team-missing", "f"]] {
        fails(
            team.contains_any(&names, "", &["a"]).await,
            PermissionDenied,
            &["not for the filter"],
        );
    }
}

#[test]
fn the_command_takes_a_token_from_a_variable_or_a_file_and_says_why_it_was_refused() {
    let site = Guarded::start();
    site.cli("admin", "create f --capacity 100").ok();
    site.cli("write", "add f a").ok();
    site.cli("read", "add f a").says(1, &["needs the write role", "only read"]);
    site.cli("wrong", "check f a").says(1, &["not one that the server knows"]);
    site.server.cli("check f a").says(1, &["needs a token"]);

    let file = site.auth_file.with_file_name("token");
    let line = format!("check f a --token-file {}", file.display());
    site.cli("read", &line).says(1, &["token cannot be read"]);
    std::fs::write(&file, format!("\u{feff}{}\r\n", token("read"))).unwrap();
    assert_eq!(site.cli("wrong", &line).ok(), "a\tmaybe\n");

    let mixed_up = site.cli("read", &format!("list --token-file {}", site.auth_file.display()));
    mixed_up.says(2, &["one word"]);
    assert!(!mixed_up.stderr.contains("secret-"));
    assert!(!site.cli("admin", "list --help").ok().contains("secret-"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_file_takes_effect_and_stops_only_the_streams_of_tokens_that_it_drops() {
    let mut site = Guarded::start();
    site.cli("admin", "create f --capacity 100").ok();
    let grpc = Grpc::connect(&site.server).await;
    let (lookups, requests) = open::<ContainsStreamRequest>();
    let mut answers = grpc.filters().contains_stream(with_token("read", requests)).await.unwrap();
    let (inserts, requests) = open::<InsertStreamRequest>();
    let mut acks = grpc.filters().insert_stream(with_token("write", requests)).await.unwrap();
    let [mut reader, mut writer, mut queuer] = ["read", "write", "write"].map(|it| site.resp(it));
    queuer.pipeline(&["MULTI", "BF.ADD f late"])[0].ok();

    std::fs::write(&site.auth_file, format!("{} read", token("new"))).unwrap();
    let refusal = site.server.process.wait_for_log("the tokens were not reloaded");
    assert_has(refusal["problem"].as_str().unwrap(), &["auth:1: a line is ROLE TOKEN"]);
    assert_eq!(site.server.metric("bloomgate_credentials_reload_failed"), Some(1.0));
    site.cli("write", "add f a").ok();

    std::fs::write(&site.auth_file, format!("read {}\nread {}", token("read"), token("new")))
        .unwrap();
    wait_for("the new token", || site.cli("new", "list").status.success().then_some(()));
    assert_eq!(site.server.metric("bloomgate_credentials_reload_failed"), Some(0.0));
    site.cli("admin", "list").says(1, &["not one that the server knows"]);
    inserts.send(ids([1]).into()).unwrap();
    refused(next(&mut acks).await, Code::Unauthenticated, &["removed"]);
    lookups.send(ids([1]).into()).unwrap();
    let answer: Result<_, Status> = next(&mut answers).await;
    assert_eq!(answer.unwrap().unwrap().maybe_present, [false]);
    writer.run("BF.ADD f late").fails(&["NOAUTH"]);
    queuer.run("EXEC").fails(&["NOAUTH"]);
    assert_eq!(reader.run("BF.MEXISTS f a late").flags(), [true, false]);
    // Clients send a token only when they connect.
    assert_eq!(writer.closed(), []);
    site.server.resp().run(&format!("AUTH {}", token("write"))).fails(&["WRONGPASS"]);
    assert!(!site.server.process.stderr().contains("secret-"));
}

#[test]
fn a_server_does_not_start_open_by_mistake() {
    let serve = |line: &str| run(bloomgate(&["serve", "--in-memory"]).args(words(line)), b"");
    serve("--auth-file missing").says(1, &["missing cannot be read"]);
    serve("--auth-file /dev/null").says(1, &["has no tokens"]);
    serve("--token-file auth").says(2, &["for client commands", "--auth-file"]);
    serve("--tls").says(2, &["for client commands", "--tls-cert"]);
    serve("--tls-client-ca ca.pem").says(2, &["without tls_cert"]);
    serve("--tls-cert cert.pem").says(2, &["without tls_key"]);
}
