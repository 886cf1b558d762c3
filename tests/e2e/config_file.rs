//! What `serve` makes of a config file before it starts.

use std::net::TcpListener;
use std::path::Path;

use crate::support::{Output, Server, assert_has, bloomgate, run};

fn serve(path: &Path, contents: impl AsRef<[u8]>, flags: &[&str]) -> Output {
    std::fs::write(path, contents).unwrap();
    run(bloomgate(&["serve", "--config", path.to_str().unwrap()]).args(flags), b"")
}

fn check(contents: impl AsRef<[u8]>) -> Output {
    serve(&tempfile::tempdir().unwrap().path().join("c.toml"), contents, &["--check"])
}

/// Each line that has a mistake ends with a part of its message.
const MISTAKEN: &str = r#"
colour = "blue" # colour is an unknown key; the keys here are server, kafka, filters
[server]
max_memory = "8G" # power of 1000 or of 1024
lisen = "127.0.0.1:0" # did you mean listen?
drain_timeout = 5 # not a duration
log_level = "loud" # must be one of
log_retention = "400d" # the limit is
snapshot_every = ["1m"] # must be a single value
sync_interval = 10s # not valid TOML
[filters.a] # filters.a.capacity is required
fpr = 5 # filters.a.fpr is 5.0
shards = 0 # shards is 0
retention = "30d"
rotate_every = "1m" # generations
no_grow = "perhaps" # true or false
[filters."b c"] # has a name that
capacity = 1_000
[filters.d]
capacity = "1M"
capacity = "2M" # duplicate key
[filters.d.source] # filters.d.source.path is required
item_colum = "x" # did you mean item_column?
max_bad_rows = -1 # max_bad_rows is invalid
[filters.d.rebuild] # source_lag is required
every = "1h"
cron = "0 0 30 2 *" # together with `every` # no time to come
headroom = 20 # 0.2 is 20%
[filters.e]
capacity = 1e6
rebuild = { source_lag = "1m", cron = "every night", time_zone = "Mars/Olympus" } # minute, hour # not a time zone # needs a `source`
[filters.f]
capacity = 10
source.path = "-" # standard input # needs a `rebuild`
"#;

#[test]
fn all_mistakes_are_reported_together_with_their_lines_before_any_port_or_folder_is_touched() {
    let (folder, taken) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (data, address) = (folder.path().join("data"), taken.local_addr().unwrap().to_string());
    let flags = ["--listen", &address, "--data-dir", data.to_str().unwrap()];
    let output = serve(&folder.path().join("c.toml"), MISTAKEN, &flags);
    assert!(output.status.code() == Some(1) && !data.exists(), "{output:?}");

    let mut expected = 0;
    for (line, number) in MISTAKEN.lines().zip(1..) {
        let place = format!("c.toml:{number}: ");
        let reported: Vec<_> = output.stderr.lines().filter(|it| it.contains(&place)).collect();
        let parts: Vec<_> = line.split(" # ").skip(1).collect();
        assert_eq!(reported.len(), parts.len(), "line {number}:\n{}", output.stderr);
        assert_has(&reported.concat(), &parts);
        expected += parts.len();
    }
    assert!(output.stderr.ends_with(&format!("c.toml has {expected} mistakes\n")), "{output:?}");

    let json = serve(&folder.path().join("c.toml"), MISTAKEN, &["--check", "--json"]).stdout;
    let json: serde_json::Value = json.parse().unwrap();
    assert_eq!((&json["valid"], &json["mistakes"][0]["line"]), (&false.into(), &2.into()));
}

#[test]
fn the_example_is_valid_however_an_editor_saves_it() {
    let example = include_str!("../../examples/feed.toml").to_owned() + "# café\n";
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let saved = [
        example.clone().into_bytes(),
        format!("\u{feff}{}", example.replace('\n', "\r\n")).into_bytes(),
        example.trim_end().replace('\n', "\r").into_bytes(),
        utf16(&format!("\u{feff}{example}")),
        example.chars().map(|character| character as u8).collect(),
    ];
    for contents in saved {
        assert_has(&check(contents).ok(), &["is valid: 1 filter, 1 with a source"]);
    }
    assert_has(&check("").ok(), &["0 filters"]);
}

#[test]
fn a_pasted_character_is_named() {
    check(include_str!("../inputs/config-no-break-space/a.toml"))
        .says(1, &[":2: ", "a no-break space (U+00A0)"]);
    for (line, name) in [
        ("capacity\u{a0}= 5", "no-break space"),
        ("\u{a0}\u{a0}capacity = 5", "no-break space"),
        ("capacity = 5\u{a0}", "no-break space"),
        ("capacity = '5'\u{202f}# five", "no-break space"),
        ("capacity = \u{201c}1M\u{201d}", "curly quote"),
        ("capa\u{200b}city = 5", "invisible character (U+200B)"),
        ("capacity =\u{3000}5", "unusual space"),
    ] {
        assert_has(&check(format!("[filters.f]\n{line}\n")).stderr, &[":2: ", name]);
    }
    // In a comment or a string, it is not the mistake.
    let output = check("[filters.f]\ncapacity = 1M # one\u{a0}million\n");
    assert!(output.stderr.contains("TOML") && !output.stderr.contains("no-break"), "{output:?}");
}

#[test]
fn what_cannot_work_is_refused_and_no_secret_is_repeated() {
    let filter = "[filters.f]\ncapacity = '100M'\nsource.path = 'x'\nrebuild.source_lag = '1m'\n";
    check(format!("server.in_memory = true\n{filter}")).says(1, &[":5: ", "needs a log"]);
    check(format!("server.max_memory = '200MB'\n{filter}")).says(1, &[":2: ", "second copy"]);
    check(format!("server.max_memory = '300MB'\n{filter}")).ok();
    check(format!("{filter}retention = '1h'")).says(0, &["warning: ", "no time_column"]);
    let command = filter.replace("path = 'x'", "command = ['psql', '']");
    check(&command).ok();
    check(format!("{command}source.path = 'x'")).says(1, &["not both"]);
    check(format!("{filter}source.command_timeout = '1h'")).says(1, &["no effect"]);
    check(filter.replace("path = 'x'", "command = 'psql -c x'")).says(1, &["a list of words"]);
    check(format!("{filter}source.where = ['a=b', 'c']")).says(1, &[":5: ", "COLUMN=VALUE"]);
    let output = check(format!("{filter}source.store.secret_acess_key = 'hunter2'"));
    output.says(1, &[":5: ", "secret_acess_key"]);
    assert!(!output.stderr.contains("hunter2"));

    check("#".repeat(9 << 20)).says(1, &["longer than 8 MiB"]);
    check(format!("a = {}", "[".repeat(100_000))).says(1, &[":1: ", "not valid TOML"]);
    check([0_u8; 64]).says(1, &["not text"]);
    run(&mut bloomgate(&["serve", "--config", "no-such.toml"]), b"").says(1, &["cannot be read"]);
    run(&mut bloomgate(&["serve", "--check"]), b"").says(2, &["--config"]);
}

#[test]
fn flags_come_before_the_file_and_its_paths_count_from_its_folder() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("c.toml");
    std::fs::write(&path, "[server]\ndata_dir = 'state'\nmax_memory = '3MB'\n").unwrap();
    let budget = |flags: &[&str]| {
        let server = Server::start(&[&["--config", path.to_str().unwrap()], flags].concat());
        (server.metric("bloomgate_memory_budget_bytes"), folder.path().join("state").exists())
    };
    assert_eq!(budget(&["--in-memory", "--max-memory", "5MB"]), (Some(5e6), false));
    assert_eq!(budget(&[]), (Some(3e6), true));
}
