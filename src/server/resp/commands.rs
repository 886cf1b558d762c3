//! The commands that the port serves: their names, their lengths and their least roles.
//!
//! The keyspace checks roles too, and for some keys asks for more. Checking here as well refuses a
//! command before a transaction queues it.

use super::arguments::{SHOWN_BYTES, Words, is, shown};
use super::failure::Failure;
use crate::service::Role::{self, Admin, Read, Remove, Write};

/// The code that runs a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Exists,
    MultiExists,
    Add(AddForm),
    Filter(FilterAction),
    Keys(KeysAction),
    Handshake(HandshakeAction),
    Server(ServerAction),
    Multi,
    Exec,
    Discard,
    Quit,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AddForm {
    One,
    Many,
    WithOptions,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FilterAction {
    Reserve,
    Card,
    Info,
    ScanDump,
    LoadChunk,
    Create,
    RemoveItems,
    ExistsAny,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KeysAction {
    Delete,
    Count,
    Type,
    Expire(TimeForm),
    Ttl(TimeForm),
    Persist,
    Rename,
    MemoryUsage,
    Scan,
    List,
    DbSize,
    Flush,
}

/// How a command writes a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TimeForm {
    pub(super) unit_millis: i64,
    /// It counts from now, and not from the Unix epoch.
    pub(super) is_relative: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HandshakeAction {
    Hello,
    Auth,
    Ping,
    Echo,
    Select,
    ClientId,
    GetName,
    SetName,
    SetInfo,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ServerAction {
    Report,
    ConfigGet,
    ModuleList,
    CommandInfo,
    CommandCount,
    CommandDocs,
}

pub(super) struct Command {
    /// A subcommand follows its command after a bar, as in Redis's errors.
    pub(super) name: &'static str,
    /// Its words, with its name. A negative number is the least.
    pub(super) arity: i8,
    /// `None` needs no token.
    pub(super) role: Option<Role>,
    /// The places of its first and its last key. Zero is none, and -1 the last word.
    pub(super) keys: (i8, i8),
    pub(super) action: Action,
}

const fn with_keys(
    name: &'static str,
    arity: i8,
    role: Role,
    keys: (i8, i8),
    action: Action,
) -> Command {
    Command { name, arity, role: Some(role), keys, action }
}

const fn with_key(name: &'static str, arity: i8, role: Role, action: Action) -> Command {
    with_keys(name, arity, role, (1, 1), action)
}

const fn keyless(name: &'static str, arity: i8, role: Option<Role>, action: Action) -> Command {
    Command { name, arity, role, keys: (0, 0), action }
}

const SECONDS: TimeForm = TimeForm { unit_millis: 1_000, is_relative: true };
const MILLIS: TimeForm = TimeForm { unit_millis: 1, is_relative: true };
const UNIX_SECONDS: TimeForm = TimeForm { is_relative: false, ..SECONDS };
const UNIX_MILLIS: TimeForm = TimeForm { is_relative: false, ..MILLIS };

/// It is searched from the top, so the commonest come first. Those that are counted in the metrics
/// come before all others, since a command's place here is its place there.
#[rustfmt::skip]
pub(super) const COMMANDS: &[Command] = {
    use {Action::*, FilterAction::*, HandshakeAction::*, KeysAction::*, ServerAction::*};
    &[
        with_key("bf.mexists", -3, Read, MultiExists),
        with_key("bf.exists", 3, Read, Exists),
        with_key("bf.add", 3, Write, Add(AddForm::One)),
        with_key("bf.madd", -3, Write, Add(AddForm::Many)),
        with_key("bf.insert", -4, Write, Add(AddForm::WithOptions)),
        with_key("bf.reserve", -4, Write, Filter(Reserve)),
        with_key("bf.card", 2, Read, Filter(Card)),
        with_key("bf.info", -2, Read, Filter(Info)),
        with_key("bf.scandump", 3, Admin, Filter(ScanDump)),
        with_key("bf.loadchunk", 4, Admin, Filter(LoadChunk)),
        with_key("bg.create", -4, Admin, Filter(Create)),
        with_key("bg.remove", -3, Remove, Filter(RemoveItems)),
        keyless("bg.existsany", -4, Some(Read), Filter(ExistsAny)),
        with_key("expire", -3, Write, Keys(Expire(SECONDS))),
        with_key("pexpire", -3, Write, Keys(Expire(MILLIS))),
        with_key("expireat", -3, Write, Keys(Expire(UNIX_SECONDS))),
        with_key("pexpireat", -3, Write, Keys(Expire(UNIX_MILLIS))),
        with_key("persist", 2, Write, Keys(Persist)),
        with_key("ttl", 2, Read, Keys(Ttl(SECONDS))),
        with_key("pttl", 2, Read, Keys(Ttl(MILLIS))),
        with_key("expiretime", 2, Read, Keys(Ttl(UNIX_SECONDS))),
        with_key("pexpiretime", 2, Read, Keys(Ttl(UNIX_MILLIS))),
        with_keys("del", -2, Remove, (1, -1), Keys(Delete)),
        with_keys("unlink", -2, Remove, (1, -1), Keys(Delete)),
        with_keys("exists", -2, Read, (1, -1), Keys(Count)),
        with_key("type", 2, Read, Keys(Type)),
        with_keys("rename", 3, Admin, (1, 2), Keys(Rename)),
        with_keys("memory|usage", -3, Read, (2, 2), Keys(MemoryUsage)),
        keyless("scan", -2, Some(Read), Keys(Scan)),
        keyless("keys", 2, Some(Read), Keys(List)),
        keyless("dbsize", 1, Some(Read), Keys(DbSize)),
        keyless("flushdb", -1, Some(Admin), Keys(Flush)),
        keyless("flushall", -1, Some(Admin), Keys(Flush)),

        keyless("multi", 1, Some(Read), Multi),
        keyless("exec", 1, Some(Read), Exec),
        keyless("discard", 1, Some(Read), Discard),
        keyless("quit", -1, None, Quit),
        keyless("hello", -1, None, Handshake(Hello)),
        keyless("auth", -2, None, Handshake(Auth)),
        keyless("ping", -1, Some(Read), Handshake(Ping)),
        keyless("echo", 2, Some(Read), Handshake(Echo)),
        keyless("select", 2, Some(Read), Handshake(Select)),
        keyless("client|id", 2, Some(Read), Handshake(ClientId)),
        keyless("client|getname", 2, Some(Read), Handshake(GetName)),
        keyless("client|setname", 3, Some(Read), Handshake(SetName)),
        keyless("client|setinfo", 4, Some(Read), Handshake(SetInfo)),
        keyless("info", -1, Some(Read), Server(Report)),
        keyless("config|get", -3, Some(Read), Server(ConfigGet)),
        keyless("module|list", 2, Some(Read), Server(ModuleList)),
        keyless("command|info", -2, Some(Read), Server(CommandInfo)),
        keyless("command|count", 2, Some(Read), Server(CommandCount)),
        keyless("command|docs", -2, Some(Read), Server(CommandDocs)),
        keyless("command", 1, Some(Read), Server(CommandInfo)),
    ]
};

/// The labels of the commands that are about keys, in the order of [`COMMANDS`].
pub(crate) fn counted_commands() -> impl Iterator<Item = String> {
    let counted = COMMANDS.iter().take_while(|command| command.action != Action::Multi);
    counted.map(|command| command.name.replace('|', " ").to_uppercase())
}

impl Command {
    /// The command that `words` name, and its place in [`COMMANDS`]. There is at least one word.
    #[inline]
    pub(super) fn find(words: Words<'_>) -> Result<(usize, &'static Self), Failure> {
        let found = COMMANDS.iter().enumerate().find(|(_, command)| match words {
            [name, ..] if is(name, command.name) => !name.contains(&b'|'),
            [name, sub, ..] => command.sub_of(name).is_some_and(|own| is(sub, own)),
            _ => false,
        });
        found.ok_or_else(|| unknown(words))
    }

    #[inline]
    pub(super) fn check_arity(&self, words: Words<'_>) -> Result<(), Failure> {
        let least = usize::from(self.arity.unsigned_abs());
        let fits = words.len() == least || (self.arity < 0 && words.len() > least);
        if fits { Ok(()) } else { Err(Failure::arity(self.name)) }
    }

    /// Its name as a subcommand, if it is one of `parent`.
    fn sub_of(&self, parent: &[u8]) -> Option<&'static str> {
        let (own, rest) = self.name.split_at_checked(parent.len())?;
        rest.strip_prefix('|').filter(|_| is(parent, own))
    }
}

#[cold]
fn unknown(words: Words<'_>) -> Failure {
    let (name, rest) = (words[0], &words[1..]);
    let (shown_name, upper) = (shown(name), shown(name).to_uppercase());
    if COMMANDS.iter().any(|command| command.sub_of(name).is_some()) {
        let Some(sub) = rest.first() else { return Failure::arity(&upper.to_lowercase()) };
        if is(sub, "HELP") {
            let known = COMMANDS.iter().filter_map(|command| command.sub_of(name));
            let known = Vec::from_iter(known).join(", ").to_uppercase();
            return format!("ERR of the subcommands of {upper}, bloomgate has {known}").into();
        }
        return format!("ERR unknown subcommand '{}'. Try {upper} HELP.", shown(sub)).into();
    }
    let advice = match &*upper {
        "CLUSTER" | "READONLY" => return "ERR This instance has cluster support disabled".into(),
        "WATCH" => ": a transaction here is not isolated, so there is nothing to watch",
        _ if upper.starts_with("CF.") => {
            ": a cuckoo filter counts duplicates, which bloomgate does not; use BF.ADD, and \
             BG.REMOVE to take items out"
        }
        _ if rest.is_empty() => "",
        _ => {
            let mut quoted = String::new();
            for word in rest {
                let Some(room @ 1..) = SHOWN_BYTES.checked_sub(quoted.len()) else { break };
                quoted += &format!("'{}' ", shown(&word[..word.len().min(room)]));
            }
            &format!(", with args beginning with: {quoted}")
        }
    };
    format!("ERR unknown command '{shown_name}'{advice}").into()
}
