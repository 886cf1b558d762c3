//! Why reading from Redis failed.

use std::io;
use std::time::Duration;

use crate::io::show;

/// The messages follow "cannot import from HOST:PORT:". None has a password or a user's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("{0}")]
    TlsFiles(String),
    #[error("TLS failed: {0}; --help lists the flags for Redis's certificates")]
    Tls(io::Error),
    #[error("it did not start TLS within {}; if it has none, use redis://", show::duration(*.0))]
    NoHandshake(Duration),
    #[error("the connection broke: {0}")]
    Broken(#[from] io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("it does not answer as Redis does; if it takes only TLS, use rediss://")]
    NoGreeting,
    #[error("it did not answer within {}, which --redis-timeout sets", show::duration(*.0))]
    TimedOut(Duration),
    #[error("it does not answer as Redis does")]
    NotRedis,
    #[error("it sent a reply that is larger than any of Redis's should be")]
    ReplyTooLarge,

    #[error("it needs a password; set BLOOMGATE_REDIS_PASSWORD or give --redis-password-file")]
    NeedsPassword,
    #[error("it takes no password, and one was given")]
    TakesNoPassword,
    #[error("it refused the login; check the user and the password")]
    Login,
    #[error(
        "the user may not run {0}; it needs INFO, SCAN, TYPE, PTTL and BF.SCANDUMP, and to read \
         the keys"
    )]
    NotAllowed(&'static str),
    #[error("it refused {command}: {reply}")]
    Refused { command: &'static str, reply: String },

    #[error(
        "it is a node of a Redis Cluster, and has only some of the keys; import from each primary \
         in turn, with --cluster-node"
    )]
    Cluster,
    #[error("it is a node of a Redis Cluster, and a key is on {0}; import that key from there")]
    Moved(String),
    #[error("its Redis Cluster is moving slots, so keys could be missed; wait for the end of that")]
    Resharding,
    #[error("it is a replica, which may lack keys or items; import from its primary{0}")]
    Replica(String),
    #[error("it is a Sentinel; import from the primary that it watches")]
    Sentinel,
    #[error("it is still loading its data")]
    Loading,
    #[error("it is a bloomgate server; move its filters with `bloomgate export` and `restore`")]
    Bloomgate,
    #[error(
        "it is {0}, whose filters are not in RedisBloom's format; add their items with `bloomgate \
         import` instead"
    )]
    OtherFormat(&'static str),
    #[error("it has no BF.SCANDUMP, which needs Redis 8 or the RedisBloom module")]
    NoBloom,

    #[error("database {database} has no key \"{key}\"")]
    NoKey { key: String, database: u32 },
    #[error("the key \"{key}\" is of type {kind}, and not a Bloom filter")]
    WrongType { key: String, kind: String },
    #[error(
        "no Bloom filter in database {database} has a name that starts with \"{prefix}\"{hint}"
    )]
    NoMatch { prefix: String, database: u32, hint: &'static str },
    #[error("the key \"{key}\" {problem}")]
    Unreadable { key: String, problem: String },
}

impl Error {
    /// What an error reply to `command` means.
    pub(super) fn refusal(command: &'static str, reply: &str) -> Self {
        let text = show::long_excerpt(reply);
        match reply.split(' ').next() {
            Some("NOAUTH") => Self::NeedsPassword,
            Some("NOPERM") => Self::NotAllowed(command),
            Some("LOADING") => Self::Loading,
            Some("MOVED") => Self::Moved(text.rsplit(' ').next().unwrap_or_default().into()),
            Some("ASK" | "TRYAGAIN") => Self::Resharding,
            _ if command == "BF.SCANDUMP" && reply.contains("unknown command") => Self::NoBloom,
            _ => Self::Refused { command, reply: text },
        }
    }
}
