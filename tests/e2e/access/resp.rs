//! The same tokens on the Redis port.

use std::collections::BTreeSet;

use rustix::process::Signal;

use super::{Guarded, ROLES, token};
use crate::resp::client::{Reply, Resp};
use crate::support::words;

/// A scope's filter decides who may use it, whatever its key looks like.
pub(super) const SCOPES: [&str; 2] =
    ["--resp-scopes=team-user:=seen", "--resp-scopes=user:=team-seen"];

/// Commands by their least role. `KEY` exists, `NEW` does not, and `SCOPE` is a scope with an item.
#[rustfmt::skip]
const COMMANDS: [(&str, &[&str]); 4] = [
    ("read", &[
        "PING", "ECHO a", "SELECT 0", "HELLO 2", "INFO", "COMMAND COUNT", "CONFIG GET save",
        "CLIENT ID", "MODULE LIST", "SCAN 0 MATCH f*", "KEYS f*",
        "BF.EXISTS KEY a", "BF.EXISTS NEW a", "BF.EXISTS SCOPE a", "BF.MEXISTS KEY a b",
        "BF.MEXISTS SCOPE a b", "BF.CARD KEY", "BF.CARD NEW", "BF.INFO KEY",
        "BG.EXISTSANY 2 KEY NEW a", "BG.EXISTSANY 1 SCOPE a", "EXISTS KEY", "EXISTS NEW",
        "TYPE KEY", "TTL KEY", "PTTL KEY", "EXPIRETIME KEY", "PEXPIRETIME KEY", "MEMORY USAGE KEY",
    ]),
    ("write", &[
        "BF.ADD KEY b", "BF.MADD KEY b", "BF.INSERT KEY ITEMS b", "BF.ADD SCOPE b",
        "BF.MADD SCOPE b", "BF.INSERT SCOPE ITEMS b", "BF.RESERVE SCOPE 0.01 100",
        "EXPIRE SCOPE 60", "PEXPIRE SCOPE 60000", "PERSIST SCOPE",
    ]),
    ("remove", &[
        "BG.REMOVE KEY a", "BG.REMOVE SCOPE a", "DEL SCOPE", "UNLINK SCOPE",
        // A time in the past deletes.
        "EXPIRE SCOPE 0", "PEXPIREAT SCOPE 1",
    ]),
    ("admin", &[
        "BF.RESERVE NEW 0.01 100", "BF.ADD NEW a", "BF.MADD NEW a", "BF.INSERT NEW ITEMS a",
        "BG.CREATE NEW CAPACITY 100", "DEL KEY", "UNLINK KEY", "DEL SCOPE KEY", "EXPIRE KEY 0",
        "EXPIRE KEY 600", "PEXPIRE KEY 600000", "EXPIREAT KEY 4000000000",
        "PEXPIREAT KEY 4000000000000", "PERSIST KEY", "RENAME KEY NEW", "BF.SCANDUMP KEY 0",
        "BF.LOADCHUNK NEW 1 HEADER", "FLUSHDB", "FLUSHALL",
    ]),
];

fn commands() -> impl Iterator<Item = (usize, &'static str)> {
    COMMANDS.into_iter().flat_map(|(role, lines)| {
        let rank = ROLES.iter().position(|&it| it == role).unwrap();
        lines.iter().map(move |&line| (rank, line))
    })
}

impl Guarded {
    pub(super) fn resp(&self, name: &str) -> Resp {
        let mut resp = self.server.resp();
        resp.run(&format!("AUTH {}", token(name))).ok();
        resp
    }
}

/// What `KEY`, `NEW` and `SCOPE` stand for, and an administrator who watches them.
struct Keys {
    names: [&'static str; 3],
    admin: Resp,
}

impl Keys {
    fn foreign(site: &Guarded) -> Self {
        Self { names: ["f", "x-team-f", "team-user:ann"], admin: site.resp("admin") }
    }

    fn of_team(site: &Guarded) -> Self {
        Self { names: ["team-f", "shared", "user:ann"], admin: site.resp("admin") }
    }

    fn state(&mut self) -> Vec<Reply> {
        let [key, new, scope] = self.names;
        self.admin.pipeline(&[
            format!("BF.MEXISTS {key} a b"),
            format!("BF.MEXISTS {scope} a b"),
            format!("PEXPIRETIME {key}"),
            format!("EXISTS {new}"),
        ])
    }

    /// Runs a command on fresh keys, and returns the code of its error. An error must change nothing.
    fn attempt(&mut self, resp: &mut Resp, line: &str, in_transaction: bool) -> Option<String> {
        let [key, new, scope] = self.names;
        // These two fail unless a flush has dropped the filters.
        self.admin.pipeline(&["BG.CREATE seen CAPACITY 1000", "BG.CREATE team-seen CAPACITY 1000"]);
        let replies = self.admin.pipeline(&[
            format!("DEL {key} {new} {scope}"),
            format!("BF.ADD {key} a"),
            format!("BF.ADD {scope} a"),
            format!("EXPIRE {key} 86400"),
            format!("BF.SCANDUMP {key} 0"),
        ]);
        assert!(replies.iter().all(|reply| reply.code().is_none()), "{replies:?}");
        let args = words(line).into_iter().map(|word| match word {
            "KEY" => key.as_bytes(),
            "NEW" => new.as_bytes(),
            "SCOPE" => scope.as_bytes(),
            "HEADER" => replies[4].items()[1].bytes(),
            word => word.as_bytes(),
        });
        let (args, before) = (args.collect::<Vec<_>>(), self.state());
        let reply = if in_transaction {
            match [resp.run("MULTI"), resp.call(&args), resp.run("EXEC")] {
                [_, refusal @ Reply::Error(_), _] => refusal,
                [_, _, results] => results.items()[0].clone(),
            }
        } else {
            resp.call(&args)
        };
        let code = reply.code()?;
        assert_eq!(self.state(), before, "{line}: {reply:?}");
        Some(code.into())
    }
}

#[test]
fn every_command_is_allowed_to_its_roles_and_to_no_one_else() {
    let mut site = Guarded::start();
    let (mut keys, mut stranger) = (Keys::foreign(&site), site.server.resp());
    stranger.run(&format!("AUTH {}", token("wrong"))).fails(&["WRONGPASS"]);
    let mut holders = ROLES.map(|role| site.resp(role));
    for ((needed, line), in_transaction) in commands().flat_map(|it| [(it, false), (it, true)]) {
        let code = keys.attempt(&mut stranger, line, in_transaction);
        assert_eq!(code.as_deref(), Some("NOAUTH"), "{line}");
        for (rank, holder) in holders.iter_mut().enumerate() {
            let code = keys.attempt(holder, line, in_transaction);
            let expected = (rank < needed).then_some("NOPERM");
            assert_eq!(code.as_deref(), expected, "{line} as {}, {in_transaction}", ROLES[rank]);
        }
    }

    let tried: BTreeSet<_> = commands().map(|(_, line)| words(line)[0].to_lowercase()).collect();
    for command in keys.admin.run("COMMAND").items() {
        let name = command.items()[0].text().split('|').next().unwrap();
        // With scopes `DBSIZE` is an error for everyone, so the test of listing has it.
        let is_apart = ["auth", "quit", "multi", "exec", "discard", "dbsize"].contains(&name);
        assert!(is_apart || tried.contains(name), "decide which role {name} needs");
    }
    let shown = site.server.get("/metrics").1 + &site.server.stop(Signal::TERM).stderr;
    assert!(!shown.contains("secret-"), "{shown}");
}

#[test]
fn every_command_about_a_key_heeds_the_prefixes() {
    let site = Guarded::start();
    let (mut foreign, mut own, mut team) =
        (Keys::foreign(&site), Keys::of_team(&site), site.resp("team"));
    let names_key = |line: &&str| words(line).iter().any(|it| ["KEY", "NEW", "SCOPE"].contains(it));
    for line in commands().map(|(_, line)| line).filter(names_key) {
        for in_transaction in [false, true] {
            let code = foreign.attempt(&mut team, line, in_transaction);
            assert_eq!(code.as_deref(), Some("NOPERM"), "{line}");
            assert_eq!(own.attempt(&mut team, line, in_transaction), None, "{line}");
        }
    }
    for line in [
        "RENAME KEY f",
        "RENAME KEY missing",
        "RENAME f NEW",
        "DEL KEY f",
        "DEL SCOPE team-user:ann",
        "EXISTS KEY missing",
        "BG.EXISTSANY 2 KEY f a",
        "BG.EXISTSANY 2 KEY missing a",
    ] {
        assert_eq!(own.attempt(&mut team, line, false).as_deref(), Some("NOPERM"), "{line}");
    }
}

#[test]
fn a_token_for_some_keys_cannot_list_or_flush_the_others() {
    let site = Guarded::start();
    let (mut admin, mut team) = (site.resp("admin"), site.resp("other-team"));
    let own: BTreeSet<&[u8]> = [&b"0"[..], b"other.1", b"other.\xff:1"].into();
    // The names that are made for the last two start with the token's prefixes.
    let others: [&[u8]; 4] = [b"a", b"other", b"other\xff", b"\xff"];
    for key in &own {
        assert!(team.call(&[b"BF.ADD", *key, b"a"]).flag());
    }
    for key in others {
        team.call(&[b"BF.ADD", key, b"a"]).fails(&["NOPERM"]);
        assert!(admin.call(&[b"BF.ADD", key, b"a"]).flag());
    }
    for keys in [&team.run("KEYS *"), &team.run("SCAN 0 COUNT 100").items()[1]] {
        assert_eq!(keys.items().iter().map(Reply::bytes).collect::<BTreeSet<_>>(), own);
    }
    assert_eq!(team.run("DBSIZE").integer(), 3);
    team.pipeline(&["FLUSHDB", "FLUSHALL"]);
    for key in others {
        assert!(admin.call(&[b"BF.EXISTS", key, b"a"]).flag());
    }
}

#[test]
fn before_its_token_a_client_can_send_only_short_commands() {
    let site = Guarded::start();
    let long = "x".repeat(100_000);
    site.server.resp().call(&["ECHO", &long]).fails(&["Protocol error", "65536 bytes"]);
    assert!(site.resp("read").call(&["ECHO", &long]).text() == long);
}

#[test]
fn before_its_token_a_client_cannot_pile_up_replies() {
    let site = Guarded::start();
    let mut stranger = site.server.resp();
    stranger.write("PING\r\n".repeat(5_000).as_bytes()).unwrap();
    let replies = stranger.closed();
    assert!((1..5_000).contains(&replies.len()), "{}", replies.len());
    replies.iter().for_each(|reply| reply.fails(&["NOAUTH"]));
}

#[test]
fn the_last_login_that_succeeded_decides_and_no_reply_repeats_a_token() {
    let site = Guarded::start();
    let [read, admin, wrong] = ["read", "admin", "wrong"].map(token);
    let steps = [
        (format!("HELLO 3 AUTH default {wrong}"), Some("WRONGPASS")),
        ("BF.EXISTS f a".into(), Some("NOAUTH")),
        (format!("HELLO 3 AUTH default {admin}"), None),
        ("BF.ADD f a".into(), None),
        (format!("AUTH {wrong}"), Some("WRONGPASS")),
        ("BF.ADD g a".into(), None),
        (format!("AUTH default {read}"), None),
        ("BF.ADD f b".into(), Some("NOPERM")),
        ("BF.EXISTS f a".into(), None),
    ];
    // In one write, so that a login cannot reach back to a command that is still waiting.
    let replies = site.server.resp().pipeline(&steps.each_ref().map(|(line, _)| line));
    assert_eq!(replies.iter().map(Reply::code).collect::<Vec<_>>(), steps.map(|(_, code)| code));
    assert!(!format!("{replies:?}").contains("secret-"), "{replies:?}");
}
