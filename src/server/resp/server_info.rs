//! The commands that describe the server, with as much as clients and tools need of them.

use super::arguments::{Words, is};
use super::commands::{COMMANDS, Command, ServerAction};
use super::reply::Reply;
use crate::server::port::Port;
use crate::service::Role;
use crate::service::keyspace::{Keyspace, Sizing};

/// The release whose commands and replies the port has.
pub(super) const REDIS_VERSION: &str = "8.0.0";
const MODULE_VERSION: i64 = 80_000;

pub(super) fn run(
    action: ServerAction,
    words: Words<'_>,
    port: &Port,
    keyspace: &Keyspace,
) -> Reply {
    let names = words.get(2..).unwrap_or_default();
    match action {
        ServerAction::Report => Reply::Text(report(&words[1..], port, keyspace)),
        ServerAction::ConfigGet => settings(names, port),
        ServerAction::ModuleList => modules(),
        ServerAction::CommandCount => Reply::count(COMMANDS.len() as u64),
        ServerAction::CommandDocs => Reply::Map(Vec::new()),
        ServerAction::CommandInfo if names.is_empty() => {
            Reply::Array(COMMANDS.iter().map(describe).collect())
        }
        ServerAction::CommandInfo => {
            let find = |name: &&[u8]| COMMANDS.iter().find(|command| is(name, command.name));
            // A description is far longer than a name, so the reply is bounded by the commands.
            let found = names.iter().take(COMMANDS.len()).map(find);
            Reply::Array(found.map(|command| command.map_or(Reply::Null, describe)).collect())
        }
    }
}

pub(super) fn modules() -> Reply {
    let fields = [("name", Reply::bulk("bf")), ("ver", Reply::Integer(MODULE_VERSION))];
    Reply::Array(vec![Reply::fields(fields)])
}

/// `INFO`, with the sections that are asked for.
fn report(asked: Words<'_>, port: &Port, keyspace: &Keyspace) -> String {
    let (own_version, bits) = (env!("CARGO_PKG_VERSION"), usize::BITS);
    let budget = port.service.store().map(|store| store.budget().clone());
    let memory = budget.map_or(String::new(), |budget| {
        format!("used_memory:{}\nmaxmemory:{}\n", budget.used_bytes(), budget.limit_bytes())
    });
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{REDIS_VERSION}\nbloomgate_version:{own_version}\n\
                 redis_mode:standalone\narch_bits:{bits}\n"
            ),
        ),
        ("Clients", format!("connected_clients:{}\n", port.network.connections.taken())),
        ("Memory", memory + "maxmemory_policy:noeviction\n"),
        ("Persistence", format!("loading:{}\n", u8::from(keyspace.check_current().is_err()))),
        ("Replication", "role:master\n".into()),
        ("Modules", format!("module:name=bf,ver={MODULE_VERSION}\n")),
        ("Cluster", "cluster_enabled:0\n".into()),
    ];
    let is_asked = |title: &str| {
        let names =
            |word: &&[u8]| [title, "all", "default", "everything"].iter().any(|it| is(word, it));
        asked.is_empty() || asked.iter().any(names)
    };
    let shown = sections.iter().filter(|(title, _)| is_asked(title));
    let shown: Vec<_> = shown.map(|(title, lines)| format!("# {title}\n{lines}")).collect();
    shown.join("\n").replace('\n', "\r\n")
}

/// `CONFIG GET`, by whole names or with `*` for all. redis-benchmark asks for the first two.
fn settings(asked: Words<'_>, port: &Port) -> Reply {
    let Sizing { capacity, rate, expansion } = Sizing::DEFAULT;
    let is_durable = port.service.store().is_ok_and(|store| store.keeps_log());
    let all = [
        ("save", String::new()),
        ("appendonly", if is_durable { "yes" } else { "no" }.into()),
        ("databases", "1".into()),
        ("bf-initial-size", capacity.to_string()),
        ("bf-error-rate", rate.to_string()),
        ("bf-expansion-factor", expansion.to_string()),
    ];
    let is_asked = |name: &str| asked.iter().any(|word| is(word, name) || is(word, "*"));
    let shown = all.into_iter().filter(|(name, _)| is_asked(name));
    Reply::fields(shown.map(|(name, value)| (name, Reply::bulk(value))))
}

/// An entry of `COMMAND`: the name, arity, flags and places of keys, and four lists that are empty.
fn describe(&Command { name, arity, role, keys: (first, last), .. }: &Command) -> Reply {
    let flags = match role {
        Some(Role::Read) if first > 0 => vec![Reply::Status("readonly")],
        Some(Role::Read) => Vec::new(),
        Some(_) => vec![Reply::Status("write")],
        None => vec![Reply::Status("no_auth")],
    };
    let mut entry = vec![Reply::bulk(name), Reply::Integer(arity.into()), Reply::Array(flags)];
    entry.extend([first, last, first.min(1)].map(|place| Reply::Integer(place.into())));
    entry.extend([(); 4].map(|()| Reply::Array(Vec::new())));
    Reply::Array(entry)
}
