//! Merging filters on a server.

use rustix::process::Signal;
use tonic::Code;

use crate::disk::{Folder, fill, held};
use crate::grpc::{Grpc, refused};
use crate::proto::{MergeFiltersRequest, MergeOp};
use crate::support::{Server, assert_has};

#[test]
fn filters_created_alike_merge_and_the_result_is_durable() {
    let folder = Folder::new();
    let mut server = folder.serve("");
    server.cli("create f --capacity 1k --fpr 1e-9").ok();
    for name in ["g", "either", "both"] {
        server.cli(&format!("create {name} --like f")).ok();
    }
    server.cli("add f a b").ok();
    server.cli("add g b c").ok();
    let summary = server.cli("merge either f g --op union").ok();
    assert_has(&summary, &["merged into either by union (estimated keys 3,"]);
    assert_eq!(server.cli("merge both f g --op intersection --json").json()["name"], "both");

    server.stop(Signal::KILL);
    let server = folder.serve("");
    let keys = ["f", "g", "either", "both"].map(|name| held(&server, name, "a b c d"));
    assert_eq!(keys, ["a b", "b c", "a b c", "b"]);
}

#[test]
fn a_union_above_the_target_rate_warns_and_keeps_its_keys() {
    let server = Server::in_memory();
    for name in ["f", "g", "h"] {
        server.cli(&format!("create {name} --capacity 1k --seed 7")).ok();
        let items: String = (0..1_000).map(|id| format!("{name}{id}\n")).collect();
        server.pipe(&format!("add {name}"), items).ok();
    }
    server.cli("merge f g h --op union").says(0, &["warning:", "above its target of 1%"]);
    assert_eq!(held(&server, "f", "f0 g500 h999"), "f0 g500 h999");
    server.cli("merge f g --op intersection").says(1, &["\"f\"", "segment"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_names_the_filter_and_the_parameter() {
    let server = Server::in_memory();
    let grpc = Grpc::connect(&server).await;
    let merge = async |sources: &[&str], op: MergeOp| {
        let sources = sources.iter().map(|&source| source.into()).collect();
        let request = MergeFiltersRequest { destination: "f".into(), sources, op: op.into() };
        grpc.admin().merge_filters(request).await
    };
    server.cli("create f --capacity 1k --fpr 1e-9 --retention 4h").ok();
    for (flags, parameter) in [
        ("--seed 1", "seed"),
        ("--retention 8h", "retention"),
        ("--rotate-every 2h", "rotate_every"),
    ] {
        server.cli(&format!("create other --like f {flags}")).ok();
        server.cli("add other a").ok();
        server.cli("merge f other --op union").says(1, &["\"other\"", parameter]);
        refused(merge(&["other"], MergeOp::Union).await, Code::InvalidArgument, &[parameter]);
        server.cli("drop other").ok();
    }
    refused(merge(&["missing"], MergeOp::Union).await, Code::NotFound, &["missing"]);
    refused(merge(&[], MergeOp::Union).await, Code::InvalidArgument, &["sources"]);
    refused(merge(&["f"], MergeOp::Unspecified).await, Code::InvalidArgument, &["op"]);
    assert_eq!(held(&server, "f", "a"), "");

    fill(&server, "small", "a");
    server.cli("create large --like small --capacity 1M").ok();
    server.cli("merge small large --op intersection").says(1, &["\"large\"", "capacity"]);
    assert_eq!(held(&server, "small", "a"), "a");
    server.cli("merge small large").says(2, &["--op"]);
    server.cli("merge small --op union").says(2, &["SOURCE"]);
}
