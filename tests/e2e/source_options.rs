//! The options that choose and respell rows, on the command line and in the config file.

use serde_json::json;

use crate::rebuild::found;
use crate::scheduled::{Site, wait_for_rows};
use crate::support::{Server, assert_has, run, words};

const OPTIONS: &str = "--item-column ids[] --item-as integer --where kind=view --where kind=click \
    --where bot!=true --skip-empty --exclude manifest";

/// Its chosen ids are 1 to 4.
fn site(filters: &str) -> Site {
    let site = Site::new(filters);
    std::fs::create_dir_all(site.path("log/kind=ad")).unwrap();
    site.write("log/kind=ad/part", "unreadable");
    site.write("log/manifest", "unreadable");
    let events = r#"[{"kind":"view","ids":[1.0,"02",null],"bot":false},{"kind":"share","ids":[5]}]
        {"kind":"click","ids":"{3,4}"}{"kind":"view","ids":[6],"bot":true}{"kind":"view"}"#;
    site.write("log/part", events);
    site
}

#[test]
fn every_command_reads_the_same_rows() {
    let (site, server) = (site(""), Server::in_memory());
    let cli = |line: &str| {
        let line = format!("{line} {OPTIONS}");
        run(server.command(&words(&line)).current_dir(site.path("")), b"")
    };
    server.cli("create f --capacity 1000 --fpr 1e-9").ok();
    let summary = "read 8 rows from 1 file (2 paths left out): 4 inserted, 0 expired, 4 passed over, 0 rejected";
    assert_has(&cli("import f log").ok(), &[summary]);
    assert_eq!((found(&server, "f", 1..5), found(&server, "f", 5..7)), (4, 0));
    assert_eq!(cli("rebuild f log --source-lag 0s --json").json()["passed_over"], json!(4));
    assert_eq!(cli("check f --from log --only maybe").ok(), "1\n2\n3\n4\n");
    assert_has(&cli("import f log --dry-run").ok(), &["all 8 rows, 4 passed over"]);

    let output = cli("rebuild f log --source-lag 0s --force --where bot=maybe");
    assert_has(&output.stderr, &["no row was chosen", "f is unchanged"]);
    assert_eq!((output.status.code(), found(&server, "f", 1..5)), (Some(1), 4));
    cli("remove f --from log").ok();
    assert_eq!(found(&server, "f", 1..5), 0);
}

#[test]
fn the_config_file_reads_them_too() {
    let site = site(
        "[filters.f]\ncapacity = 1000\nfpr = 1e-9\nrebuild.source_lag = '0s'\n[filters.f.source]\n\
         path = 'log'\nitem_column = 'ids[]'\nitem_as = 'integer'\nskip_empty = true\n\
         where = ['kind=view', 'kind=click', 'bot!=true']\nexclude = 'manifest'",
    );
    let server = site.serve();
    assert_eq!(wait_for_rows(&server, 4)["warnings"], json!([]));
    assert_eq!((found(&server, "f", 1..5), found(&server, "f", 5..7)), (4, 0));
}
