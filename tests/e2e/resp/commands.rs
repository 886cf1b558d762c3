//! The commands about one filter, in both protocols.

use std::thread;

use super::client::Reply;
use super::serve;
use crate::disk::Folder;

#[test]
fn filters_answer_as_in_redis_and_grpc_sees_the_same_items() {
    let server = serve("");
    server.resp().expect(
        "
        BF.EXISTS f a => 0
        BF.MEXISTS f a b => [0 0]
        BF.CARD f => 0
        BF.INFO f => -ERR not found
        BF.INSERT f NOCREATE ITEMS a => -ERR not found
        BF.RESERVE f 1e-6 1000 EXPANSION 4 => OK
        BF.RESERVE f 0.1 10 => -ERR item exists
        bf.add f a => 1
        BF.ADD f a => 0
        BF.MADD f a b b 7 => [0 1 0 1]
        BF.INSERT f CAPACITY 5 NOCREATE ITEMS c ITEMS => [1 1]
        BF.MEXISTS f c d => [1 0]
        BF.CARD f => 5
        BF.INFO f => [Capacity 1000 Size ...
        BF.INFO f expansion => [4]
        BF.INFO f FILTERS => [1]
        BF.ADD made a => 1
        BF.INFO made CAPACITY => [100]
        ",
    );
    server.resp().speaking(3).expect(
        "
        BF.ADD f e => true
        BF.MEXISTS f e z => [true false]
        BF.INFO f ITEMS => {Number of items inserted: 6}
        EXPIRE f 100 => 1
        MEMORY USAGE missing => null
        ",
    );
    assert_eq!(server.cli("check f 7 z").ok(), "7\tmaybe\nz\tabsent\n");
    server.cli("add f z").ok();
    server.resp().expect("BF.ADD f z => 0");
    let spec = &server.cli("info made --json").json()["spec"];
    assert_eq!((&spec["capacity"], &spec["false_positive_rate"]), (&100.into(), &0.01.into()));
}

#[test]
fn a_wrong_command_gets_its_error_and_creates_nothing() {
    let server = serve("");
    let mut resp = server.resp();
    resp.expect(
        "
        BF.ADD f => -ERR wrong number of arguments for 'bf.add' command
        BF.RESERVE f x 1 => -ERR bad error rate
        BF.RESERVE f 1 1 => -ERR error rate must be in the range (0.000000, 1.000000)
        BF.RESERVE f 0.1 +1 => -ERR bad capacity
        BF.RESERVE f 0.1 1073741825 => -ERR capacity must be in the range [1, 1073741824]
        BF.RESERVE f 0.1 1 EXPANSION => -ERR no expansion
        BF.RESERVE f 0.1 1 EXPANSION 32769 => -ERR expansion must be in the range [0, 32768]
        BF.RESERVE f 0.1 1 NONSCALING EXPANSION 2 => -Nonscaling filters cannot expand
        BF.RESERVE f 0.1 1 NONSCALE => -ERR unknown option 'NONSCALE'
        BF.INSERT f CAPACITY 0 ITEMS a => -Bad capacity
        BF.INSERT f SEED 1 ITEMS a => -Unknown argument received
        BF.INSERT f NONSCALING ITEMS => -ERR wrong number of arguments for 'bf.insert' command
        BG.CREATE f ERROR 0.1 => -ERR the options are CAPACITY n...
        BG.CREATE f CAPACITY 9 RETENTION 1h => -ERR RETENTION must be whole seconds
        BG.CREATE f CAPACITY 9 ROTATE 5 => -ERR rotate_every is 5s, but there is no retention...
        BG.EXISTSANY 2 f g => -ERR numkeys must be...
        SET f a => -ERR unknown command 'SET', with args beginning with: 'f' 'a'...
        CLIENT KILL x => -ERR unknown subcommand 'KILL'. Try CLIENT HELP.
        MODULE HELP => -ERR of the subcommands of MODULE, bloomgate has LIST
        ",
    );
    resp.run("CF.ADD f a").fails(&["ERR unknown command 'CF.ADD'", "BG.REMOVE"]);
    resp.run("WATCH f").fails(&["not isolated"]);
    resp.call(&["BF.ADD", "f", &"x".repeat(8_193)]).fails(&["items[0] is 8193 bytes long"]);
    resp.call(&["BF.ADD", &"k".repeat(1_025), "a"]).fails(&["1025 bytes long", "1024"]);
    resp.call(&[&["BF.MADD", "f"][..], &["a"; 100_001]].concat()).fails(&["the limit is 100000"]);
    // A client's words cannot pass for a second reply.
    resp.call(&["a\r\n+OK", "\r\n:1"]).fails(&["'a  +OK'"]);
    resp.expect("DBSIZE => 0");
}

#[test]
fn a_key_grows_by_its_expansion_or_refuses_new_items_when_full() {
    let server = serve("");
    let mut resp = server.resp();
    resp.expect(
        "
        BF.RESERVE full 1e-6 3 NONSCALING => OK
        BF.MADD full a b a c b d e => [1 1 0 1 0 -ERR non scaling filter is full]
        BF.ADD full d => -ERR non scaling filter is full
        BF.ADD full a => 0
        BF.MEXISTS full c d e => [1 0 0]
        BF.INFO full => [Capacity 3 ...
        BF.INFO full EXPANSION => [nil]
        BF.RESERVE grows 1e-9 2000 EXPANSION 3 => OK
        ",
    );
    let items: Vec<_> = (0..9_000).map(|item| item.to_string()).collect();
    assert_eq!(resp.run(&format!("BF.MADD grows {}", items.join(" "))).flags(), [true; 9_000]);
    resp.expect("BF.INFO grows CAPACITY => [26000]\nBF.INFO grows FILTERS => [3]");
}

#[test]
fn our_own_commands_make_a_window_remove_items_and_check_several_keys() {
    let server = serve("");
    server.resp().expect(
        r#"
        BG.CREATE w CAPACITY 1000 ERROR 1e-6 RETENTION 86400 ROTATE 3600 => OK
        BG.CREATE w ROTATE 3600 RETENTION 86400 ERROR 1e-6 CAPACITY 1000 => OK
        BG.CREATE w CAPACITY 5 => -ERR filter "w" already exists, and its capacity is 1000, not 5
        BF.MADD w a b => [1 1]
        BF.ADD other c => 1
        BG.REMOVE w a z => OK
        BG.REMOVE missing a => OK
        BG.EXISTSANY 3 w other missing a b c => [0 1 1]
        BF.ADD w a => 1
        "#,
    );
    let info = &server.cli("info w --json").json()["spec"];
    assert_eq!((&info["retention_seconds"], &info["layout"]), (&86_400.0.into(), &"slots".into()));
}

#[test]
fn strict_mode_neither_answers_for_a_missing_key_nor_creates_it() {
    let server = serve("--resp-strict");
    let mut resp = server.resp();
    resp.expect("BF.RESERVE f 0.01 100 => OK\nBF.ADD f a => 1\nEXISTS g => 0");
    for line in [
        "BF.EXISTS g a",
        "BF.MEXISTS g a",
        "BF.CARD g",
        "BG.EXISTSANY 2 f g a",
        "BF.ADD g a",
        "BF.MADD g a",
        "BF.INSERT g CAPACITY 10 ITEMS a",
    ] {
        resp.run(line).fails(&["ERR not found", "--resp-strict"]);
    }
    resp.expect("BG.REMOVE g a => -ERR not found...\nDBSIZE => 1");
}

#[test]
fn of_all_who_race_to_create_a_key_and_add_an_item_one_is_told_1() {
    let folder = Folder::new();
    let server = folder.serve(super::LISTEN);
    let line = |nth| format!("BF.INSERT k{} ERROR 1e-9 ITEMS {nth}", nth / 20);
    let lines: Vec<_> = (0..400).map(line).collect();
    let replies = thread::scope(|scope| {
        let racers = [(); 6].map(|()| server.resp());
        let lines = &lines;
        racers
            .map(|mut resp| scope.spawn(move || resp.pipeline(lines)))
            .map(|it| it.join().unwrap())
    });
    for nth in 0..lines.len() {
        let told = replies.iter().filter(|replies: &&Vec<Reply>| replies[nth].flags()[0]);
        assert_eq!(told.count(), 1, "{}", lines[nth]);
    }
}

#[test]
fn a_filter_that_is_damaged_or_not_yet_built_is_an_error_and_never_0() {
    let folder = Folder::new();
    let mut server = folder.serve(super::LISTEN);
    server.resp().expect("BF.ADD damaged a => 1");
    server.stop(rustix::process::Signal::TERM);
    folder.write(&folder.find("data/snapshots", "damaged@"), "damage");
    let unbuilt = "[filters.unbuilt]\ncapacity = 100\nsource.path = \"none.csv\"\nrebuild.source_lag = \"0s\"";
    folder.write("c.toml", unbuilt);
    let server = folder.serve(&format!("{} --config c.toml", super::LISTEN));
    let mut resp = server.resp();
    for key in ["damaged", "unbuilt"] {
        for line in ["BF.EXISTS KEY a", "BF.ADD KEY a", "BF.CARD KEY", "BG.EXISTSANY 1 KEY a"] {
            resp.run(&line.replace("KEY", key)).fails(&["ERR", "is unavailable"]);
        }
    }
    resp.expect("EXISTS damaged => 1\nDEL damaged => 1\nBF.ADD damaged b => 1");
}

#[test]
fn commands_are_counted_beside_grpcs_calls_and_expected_errors_are_no_failures() {
    let server = serve("");
    let lines =
        ["BF.ADD f a", "BF.MEXISTS f a b", "BF.RESERVE f 0.1 1", "BF.RESERVE f x 1", "PING"];
    server.resp().pipeline(&lines);
    let count = |method, code| {
        server.metric(&format!(r#"bloomgate_requests_total{{method="{method}",code="{code}"}}"#))
    };
    for method in ["BF.ADD", "BF.MEXISTS", "BF.RESERVE"] {
        assert_eq!(count(method, "OK"), Some(1.0), "{method}");
    }
    assert_eq!((count("BF.RESERVE", "INVALID_ARGUMENT"), count("PING", "OK")), (Some(1.0), None));
    assert_eq!(server.metric("bloomgate_keys_checked_total"), Some(2.0));
    assert!(!crate::support::Server::in_memory().get("/metrics").1.contains("BF."));
}
