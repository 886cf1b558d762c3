//! Refusing a server that could give too few keys, or dumps in another format.

use super::connection::Connection;
use super::error::Error;
use crate::io::show;

/// What a primary says of itself.
pub(super) struct Server {
    /// Valkey can load RedisBloom, so it is refused only once it lacks `BF.SCANDUMP`.
    pub(super) is_valkey: bool,
    pub(super) is_cluster: bool,
}

impl Server {
    pub(super) async fn check(connection: &mut Connection) -> Result<Self, Error> {
        let info = connection.call(&[b"INFO"]).await?.into_text("INFO")?;
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        let mode = field("redis_mode").or(field("server_mode"));
        if field("bloomgate_version").is_some() {
            Err(Error::Bloomgate)
        } else if field("dragonfly_version").is_some() {
            Err(Error::OtherFormat("Dragonfly"))
        } else if field("kvrocks_version").is_some() {
            Err(Error::OtherFormat("Kvrocks"))
        } else if mode == Some("sentinel") {
            Err(Error::Sentinel)
        } else if field("role") == Some("slave") {
            // Even with its link up, a replica cannot tell how far behind it is.
            let primary = field("master_host").zip(field("master_port"));
            let primary = primary.map(|(host, port)| format!(", {host}:{port}"));
            Err(Error::Replica(show::long_excerpt(&primary.unwrap_or_default())))
        } else if field("loading") == Some("1") {
            Err(Error::Loading)
        } else {
            Ok(Self {
                is_valkey: field("valkey_version").is_some(),
                is_cluster: mode == Some("cluster") || field("cluster_enabled") == Some("1"),
            })
        }
    }
}

/// The slots that a node of a Redis Cluster owns, as text. It fails while any is being moved.
pub(super) async fn own_slots(connection: &mut Connection) -> Result<String, Error> {
    const FIELDS_BEFORE_SLOTS: usize = 8;
    let nodes = connection.call(&[b"CLUSTER", b"NODES"]).await?.into_text("CLUSTER NODES")?;
    let is_own = |line: &&str| line.split(' ').nth(2).is_some_and(|flags| flags.contains("myself"));
    let line = nodes.lines().find(is_own).ok_or(Error::NotRedis)?;
    let slots = line.splitn(FIELDS_BEFORE_SLOTS + 1, ' ').nth(FIELDS_BEFORE_SLOTS);
    let slots = slots.unwrap_or_default();
    // A slot on its way in or out is in brackets.
    if slots.contains('[') { Err(Error::Resharding) } else { Ok(slots.into()) }
}
