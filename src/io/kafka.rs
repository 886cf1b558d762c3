//! What every Kafka client here shares: the user's settings, a topic's, and the library's log.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, ConfigEntry, ResourceSpecifier};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::BaseConsumer;
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, ClientContext};
use tracing::{debug, warn};

use super::text_file;
use crate::limits::{KAFKA_REQUEST_TIME_MAX, TOPIC_BYTES_MAX};

/// librdkafka reports a broker that it has never reached 20 times a second.
const REPEAT_AFTER: Duration = Duration::from_secs(30);
/// The most distinct problems that are warned of within [`REPEAT_AFTER`].
const PROBLEMS_MAX: usize = 100;

/// Properties that users may not set, because never losing a key depends on them. Each is listed
/// under all of its names in librdkafka.
const RESERVED: [&str; 15] = [
    "acks",
    "allow.auto.create.topics",
    "auto.commit.enable",
    "auto.offset.reset",
    "bootstrap.servers",
    "delivery.timeout.ms",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.idempotence",
    "enable.partition.eof",
    "group.id",
    "message.timeout.ms",
    "metadata.broker.list",
    "request.required.acks",
    "transactional.id",
];

const NO_KERBEROS: &str = "Kerberos (GSSAPI), which bloomgate does not support; use SCRAM, PLAIN, \
    OIDC or a client certificate";
const NO_MSK_IAM: &str = "MSK IAM, which bloomgate does not support; turn on SASL/SCRAM or mutual \
    TLS for the MSK cluster, and use that";
const NEEDS_TLS: &str = "needs a bloomgate that was built with `--features kafka-tls`, which adds \
    TLS, SCRAM and OIDC, but not Kerberos or MSK IAM";
const NEEDS_CURL: &str = "needs a bloomgate that was built with `--features kafka-tls` on a system \
    with libcurl's headers, such as Debian's libcurl4-openssl-dev";

/// How to reach a Kafka cluster.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Kafka {
    pub(crate) brokers: String,
    /// librdkafka's own properties, each checked. Of two with one name, the later counts.
    properties: Vec<(String, String)>,
}

/// Every Kafka client starts here.
fn empty_config() -> ClientConfig {
    // Started by librdkafka, OpenSSL would free its locks at the process's exit, and so crash any
    // thread that is still closing a client. Started like this, it leaves them.
    #[cfg(feature = "kafka-tls")]
    openssl_sys::init();
    ClientConfig::new()
}

impl Kafka {
    /// Sets a property. An error never quotes the value, which may be a secret.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        if RESERVED.contains(&name.trim_start_matches("topic.")) {
            return Err("is set by bloomgate, and cannot be changed".into());
        }
        if is_for_msk_iam(name, value) {
            return Err(format!("is for {NO_MSK_IAM}"));
        }
        let Err(error) = empty_config().set(name, value).create_native_config() else {
            self.properties.push((name.into(), value.into()));
            return Ok(());
        };
        let why = if let KafkaError::ClientConfig(_, why, ..) = &error { why } else { "" };
        Err(match why {
            _ if why.starts_with("Java") => {
                "is for Java clients; use librdkafka's, such as sasl.username".into()
            }
            _ if why.contains("libsasl2") => format!("is for {NO_KERBEROS}"),
            _ if why.contains("libcurl") => NEEDS_CURL.into(),
            _ if why.contains("SSL") => NEEDS_TLS.into(),
            _ if why.starts_with("No such") => "is not a property of librdkafka".into(),
            _ if value.starts_with(['"', '\'']) => {
                "has quotes around its value, which would be part of it".into()
            }
            _ => "has a value that librdkafka does not take".into(),
        })
    }

    /// Takes a file of librdkafka's properties. An error names the file, and quotes none of it.
    pub(crate) fn read_properties(&mut self, path: &Path) -> Result<(), String> {
        let text = text_file::read_or_explain(path)?;
        self.set_all(&text).map_err(|problem| format!("{}:{problem}", path.display()))
    }

    /// Takes the lines `NAME=VALUE` of a properties file. An error starts with its line's number.
    fn set_all(&mut self, text: &str) -> Result<(), String> {
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if !line.is_empty() && !line.starts_with(['#', '!']) {
                let (name, value) = line
                    .split_once('=')
                    .ok_or_else(|| format!("{number}: a line is NAME=VALUE"))?;
                let result = self.set(name.trim(), value.trim());
                result.map_err(|problem| format!("{number}: this property {problem}"))?;
            }
        }
        Ok(())
    }

    /// Refuses a way of logging in that cannot work. Call it once all properties are set.
    pub(crate) fn check_login(&self) -> Result<(), String> {
        let protocol = self.get(&["security.protocol"]).unwrap_or_default();
        if !protocol.to_ascii_lowercase().starts_with("sasl") {
            return Ok(());
        }
        let is_oidc = self
            .get(&["sasl.oauthbearer.method"])
            .is_some_and(|it| it.eq_ignore_ascii_case("oidc"));
        let problem = match self.get(&["sasl.mechanism", "sasl.mechanisms"]) {
            None => format!("is not set, so it is {NO_KERBEROS}"),
            Some("GSSAPI") => format!("is {NO_KERBEROS}"),
            Some("OAUTHBEARER") if !is_oidc => format!(
                "is OAUTHBEARER, which works only with sasl.oauthbearer.method=oidc and a token \
                 endpoint. Other sources of tokens cannot work, and that includes {NO_MSK_IAM}"
            ),
            Some("SCRAM-SHA-256" | "SCRAM-SHA-512") if !cfg!(feature = "kafka-tls") => {
                NEEDS_TLS.into()
            }
            Some("PLAIN" | "SCRAM-SHA-256" | "SCRAM-SHA-512" | "OAUTHBEARER") => return Ok(()),
            Some(_) => "must be PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER".into(),
        };
        Err(format!("the Kafka property sasl.mechanism {problem}"))
    }

    /// Has librdkafka load the certificates and keys that the properties name. The client that does
    /// so has neither brokers nor a login, so it calls no one.
    pub(crate) fn check_tls_files(&self) -> Result<(), String> {
        let protocol = self.get(&["security.protocol"]).unwrap_or_default();
        if !protocol.to_ascii_lowercase().ends_with("ssl") {
            return Ok(());
        }
        let mut config = empty_config();
        config.set("security.protocol", "ssl").set_log_level(RDKafkaLogLevel::Emerg);
        config.extend(self.properties.iter().filter(|(name, _)| name.starts_with("ssl.")).cloned());
        match config.create_with_context::<_, BaseConsumer<Logged>>(Logged) {
            Ok(_) => Ok(()),
            Err(KafkaError::ClientCreation(why)) => {
                Err(format!("Kafka's TLS files cannot be used: {why}"))
            }
            // The other errors quote a value.
            Err(_) => Err("Kafka's TLS properties cannot be used".into()),
        }
    }

    /// The value that was set last under any of a property's names.
    fn get(&self, names: &[&str]) -> Option<&str> {
        let last = self.properties.iter().rfind(|(name, _)| names.contains(&name.as_str()));
        last.map(|(_, value)| value.as_str())
    }

    /// A client's config: the `defaults`, and over them the user's properties.
    pub(crate) fn config(&self, defaults: &[(&str, &str)]) -> ClientConfig {
        let common = [
            ("bootstrap.servers", &*self.brokers),
            ("client.id", "bloomgate"),
            ("allow.auto.create.topics", "false"),
            ("enable.metrics.push", "false"),
            ("reconnect.backoff.max.ms", "1000"),
            ("socket.connection.setup.timeout.ms", "5000"),
            ("socket.keepalive.enable", "true"),
            ("socket.nagle.disable", "true"),
        ];
        let users = self.properties.iter().map(|(name, value)| (&**name, &**value));
        let mut config = empty_config();
        for (name, value) in common.into_iter().chain(defaults.iter().copied()).chain(users) {
            config.set(name, value);
        }
        config.set_log_level(RDKafkaLogLevel::Info);
        config
    }
}

/// Recognises MSK IAM as Java's client and as librdkafka spell it. librdkafka only reserves
/// its spelling, and does not implement it.
fn is_for_msk_iam(name: &str, value: &str) -> bool {
    match name {
        "sasl.mechanism" | "sasl.mechanisms" => value == "AWS_MSK_IAM",
        "sasl.jaas.config"
        | "sasl.client.callback.handler.class"
        | "sasl.login.callback.handler.class" => value.contains("software.amazon.msk"),
        "sasl.oauthbearer.metadata.authentication.type" => value.eq_ignore_ascii_case("aws_iam"),
        _ => false,
    }
}

/// It leaves out the properties, which hold passwords.
impl fmt::Debug for Kafka {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Kafka").field("brokers", &self.brokers).finish_non_exhaustive()
    }
}

/// Whether Kafka allows this name. librdkafka would take one that starts with ^ for a pattern.
pub(crate) fn is_topic_name(name: &str) -> bool {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    is_plain && (1..=TOPIC_BYTES_MAX).contains(&name.len())
}

/// Returns the topic's settings by name, or why they cannot be read. It blocks for up to
/// [`KAFKA_REQUEST_TIME_MAX`], and must not be called from a Tokio task.
pub(crate) fn read_settings(kafka: &Kafka, topic: &str) -> Result<HashMap<String, String>, String> {
    // The library's own error could quote a password.
    let admin: AdminClient<Logged> = kafka
        .config(&[])
        .create_with_context(Logged)
        .map_err(|_| "the Kafka properties do not suit an admin client")?;
    let options = AdminOptions::new().request_timeout(Some(KAFKA_REQUEST_TIME_MAX));
    let resource = ResourceSpecifier::Topic(topic);
    let described = admin.describe_configs([&resource], &options);
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let described = runtime.map_err(|error| error.to_string())?.block_on(described);
    let resource = described.map_err(|error| error.to_string())?.pop().ok_or("no answer")?;
    by_name(resource.map_err(|code| code.to_string())?.entries)
}

/// Every topic has settings. rdkafka drops the broker's refusal, and reports success with none.
fn by_name(entries: Vec<ConfigEntry>) -> Result<HashMap<String, String>, String> {
    if entries.is_empty() {
        return Err("the broker gave none: the Kafka user needs the DescribeConfigs right".into());
    }
    Ok(entries.into_iter().filter_map(|entry| Some((entry.name, entry.value?))).collect())
}

/// Sends librdkafka's messages to our log.
#[derive(Clone, Copy, Default)]
pub(crate) struct Logged;

impl ClientContext for Logged {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, detail: &str) {
        // One set of properties serves producers and consumers, and each warns of the other's.
        let is_problem = level as i32 <= RDKafkaLogLevel::Warning as i32 && facility != "CONFWARN";
        if is_problem && is_news(detail, Instant::now()) {
            warn!(facility, detail, "Kafka reports a problem");
        } else {
            debug!(facility, detail, "Kafka");
        }
    }

    /// These repeat the log, and the library recovers from them by itself.
    fn error(&self, error: KafkaError, detail: &str) {
        debug!(%error, detail, "Kafka");
    }
}

impl rdkafka::consumer::ConsumerContext for Logged {}

/// Records a problem, and returns whether no client in this process has reported it recently.
fn is_news(detail: &str, now: Instant) -> bool {
    static RECENT: Mutex<BTreeMap<String, Instant>> = Mutex::new(BTreeMap::new());
    let problem = detail.split(" (after ").next().unwrap_or(detail);
    let mut recent = RECENT.lock();
    recent.retain(|_, time| now.saturating_duration_since(*time) < REPEAT_AFTER);
    recent.len() < PROBLEMS_MAX
        && !recent.contains_key(problem)
        && recent.insert(problem.into(), now).is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_without_settings_is_a_refusal() {
        assert!(by_name(Vec::new()).unwrap_err().contains("DescribeConfigs"));
    }

    #[test]
    fn a_problem_is_repeated_only_now_and_then() {
        let start = Instant::now();
        let reports =
            [("a (after 1ms)", 0), ("a (after 2ms)", 20), ("b", 20), ("a (after 3ms)", 30)];
        let news = reports.map(|(detail, at)| is_news(detail, start + Duration::from_secs(at)));
        assert_eq!(news, [true, false, true, true]);
    }

    #[test]
    fn a_mistake_in_a_properties_file_is_named_but_not_quoted() {
        for (line, problem) in [
            ("hunter2", "NAME=VALUE"),
            ("sasl.pasword=hunter2", "not a property"),
            ("sasl.jaas.config=hunter2", "for Java"),
            ("security.protocol='hunter2'", "quotes"),
            ("topic.auto.offset.reset=hunter2", "set by bloomgate"),
        ] {
            let mistake = Kafka::default().set_all(&format!("# Kafka\n{line}")).unwrap_err();
            assert!(mistake.starts_with("2: ") && mistake.contains(problem), "{mistake}");
            assert!(!mistake.contains("hunter2"), "{mistake}");
        }
    }
}
