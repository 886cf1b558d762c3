//! The flags that say how a topic's messages are written.

use super::source_flags::{Setting, repeated};

// A doc comment here would replace the command's help.
#[derive(Debug, clap::Args)]
pub(crate) struct DecodingFlags {
    /// Take the scope from the message's key, which is written so. --scope-column then names a field of the key
    #[arg(long, value_name = "text|integer|json|schema")]
    scope_from_key: Option<String>,
    /// A Confluent schema registry, for Avro, Protobuf and JSON that is framed with a schema's id
    #[arg(long, env = "BLOOMGATE_SCHEMA_REGISTRY", hide_env_values = true, value_name = "URL")]
    schema_registry: Option<String>,
    /// A file with USER:PASSWORD for the registry
    #[arg(long, value_name = "FILE")]
    schema_registry_auth_file: Option<String>,
    /// The authorities that may sign the registry's certificate, as PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    schema_registry_ca: Option<String>,
    /// A client certificate for the registry, as PEM
    #[arg(long, value_name = "FILE")]
    schema_registry_cert: Option<String>,
    /// The private key of that certificate, as PEM
    #[arg(long, value_name = "FILE")]
    schema_registry_key: Option<String>,
    /// Pass over the events of this schema, and do not ask the registry for it; may be repeated
    #[arg(long, value_name = "ID")]
    skip_schema: Vec<String>,
    /// For Protobuf without a frame: a file from protoc --include_imports --descriptor_set_out
    #[arg(long, value_name = "FILE")]
    proto_descriptor: Option<String>,
    /// The type of those messages, with its package, such as feed.v1.View
    #[arg(long, value_name = "NAME")]
    proto_message: Option<String>,
}

impl DecodingFlags {
    pub(crate) fn options(&self) -> impl Iterator<Item = Setting<'_>> {
        let flags = [
            ("scope_from_key", self.scope_from_key.as_deref()),
            ("schema_registry", self.schema_registry.as_deref()),
            ("schema_registry_auth_file", self.schema_registry_auth_file.as_deref()),
            ("schema_registry_ca", self.schema_registry_ca.as_deref()),
            ("schema_registry_cert", self.schema_registry_cert.as_deref()),
            ("schema_registry_key", self.schema_registry_key.as_deref()),
            ("proto_descriptor", self.proto_descriptor.as_deref()),
            ("proto_message", self.proto_message.as_deref()),
        ];
        flags.into_iter().chain(repeated("skip_schema", &self.skip_schema))
    }
}
