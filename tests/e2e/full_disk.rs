//! A disk without room, made by a limit on the size of the server's files.

use rustix::process::Signal;
use tonic::Code;

use crate::disk::{Folder, fill, held};
use crate::grpc::{Grpc, ids, refused, spec};

#[tokio::test(flavor = "multi_thread")]
async fn inserts_are_refused_and_reads_work_until_room_returns() {
    // With 4,096 the record is written in part.
    for (flags, limit) in [("", 0), ("", 4_096), ("--sync-interval 1h", 4_096)] {
        let folder = Folder::new();
        let mut server = folder.serve(flags);
        let grpc = Grpc::connect(&server).await;
        grpc.create("f", spec(10_000)).await.unwrap();
        grpc.insert(ids([1])).await.unwrap();

        server.process.limit_file_size(Some(limit));
        for _ in 0..3 {
            refused(grpc.insert(ids(1_000..2_000)).await, Code::ResourceExhausted, &["data/log/"]);
        }
        assert_eq!(grpc.contains(ids([1, 2])).await.unwrap(), [true, false]);
        assert_eq!(server.metric("bloomgate_log_failing"), Some(1.0));
        assert_eq!(server.get("/readyz").0, 200);
        server.process.wait_for_log("the log cannot be written; changes fail until it can");

        server.process.limit_file_size(None);
        folder.cli_after_reclaim(&server, "add f 2").ok();
        assert_eq!(server.metric("bloomgate_log_failing"), Some(0.0));
        server.stop(Signal::KILL);
        folder.run("verify data").ok();
        assert_eq!(held(&folder.serve(""), "f", "1 2 3"), "1 2");
    }
}

#[test]
fn changes_that_fail_for_want_of_room_have_no_effect() {
    let folder = Folder::new();
    let mut server = folder.serve("");
    fill(&server, "f", "a");
    fill(&server, "g", "b");
    folder.cli(&server, "export g backup").ok();

    server.process.limit_file_size(Some(0));
    for line in [
        "clear f",
        "drop f",
        "update f --no-grow",
        "merge f g --op union",
        "restore f backup --replace",
        "create h --like f",
        "snapshot",
    ] {
        folder.cli_after_reclaim(&server, line).says(1, &["cannot write", "File too large"]);
    }
    assert_eq!(held(&server, "f", "a b"), "a");
    folder.cli(&server, "export f rescued").ok();
    // Its last snapshot fails, but the log has everything.
    assert_eq!(server.stop(Signal::TERM).status.code(), Some(0));

    let server = folder.serve("");
    assert_eq!(held(&server, "f", "a b"), "a");
    assert_eq!(server.cli("info f --json").json()["spec"]["no_grow"], false);
    server.cli("info h").says(1, &["no filter"]);
}
