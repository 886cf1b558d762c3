//! The options that say how a topic's messages are written, and decoding by them.

use std::path::{Path, PathBuf};

use prost_reflect::MessageDescriptor;

use crate::source::error::{Error, Reason};
use crate::source::protobuf::{self, Protobuf};
use crate::source::registry::{self, Frame, Framed, Registry, Schema};
use crate::source::tree::node::Node;

/// How a message's key is written, where it gives the scope.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum KeyFormat {
    Text,
    /// Four or eight bytes, big-endian, as Java's serializers write them.
    Integer,
    Json,
    /// Framed for the registry.
    Schema,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Decoding {
    registry: registry::Settings,
    proto_descriptor: Option<PathBuf>,
    proto_message: Option<String>,
    pub(super) scope_from_key: Option<KeyFormat>,
}

impl Decoding {
    /// The keys that [`set`](Self::set) takes.
    pub(super) fn keys() -> impl Iterator<Item = &'static str> {
        let own = ["proto_descriptor", "proto_message", "scope_from_key"];
        registry::Settings::KEYS.into_iter().chain(own)
    }

    /// Paths count from `folder`.
    pub(super) fn set(&mut self, key: &str, value: &str, folder: &Path) -> Result<(), String> {
        match (key, value) {
            (_, "") => return Err("it is empty".into()),
            ("proto_descriptor", _) => self.proto_descriptor = Some(folder.join(value)),
            ("proto_message", _) => self.proto_message = Some(value.into()),
            ("scope_from_key", "text") => self.scope_from_key = Some(KeyFormat::Text),
            ("scope_from_key", "integer") => self.scope_from_key = Some(KeyFormat::Integer),
            ("scope_from_key", "json") => self.scope_from_key = Some(KeyFormat::Json),
            ("scope_from_key", "schema") => self.scope_from_key = Some(KeyFormat::Schema),
            ("scope_from_key", _) => return Err("expected text, integer, json or schema".into()),
            _ => self.registry.set(key, value, folder)?,
        }
        Ok(())
    }

    pub(super) fn check(&self) -> Result<(), &'static str> {
        if self.proto_descriptor.is_some() != self.proto_message.is_some() {
            return Err("give --proto-descriptor and --proto-message together");
        }
        if self.scope_from_key == Some(KeyFormat::Schema) && self.registry.url.is_none() {
            return Err("--scope-from-key schema needs --schema-registry");
        }
        self.registry.check()
    }

    /// Reads the files that the options name.
    pub(super) fn decoder(&self) -> Result<Decoder, String> {
        let named = self.proto_descriptor.as_ref().zip(self.proto_message.as_ref());
        let unframed = named.map(|(path, name)| protobuf::read_descriptor_set(path, name));
        Ok(Decoder { registry: Registry::new(&self.registry)?, unframed: unframed.transpose()? })
    }
}

/// What to do with a decoded key or value.
pub(super) trait Visitor {
    type Output;

    fn json(self, text: &[u8]) -> Result<Self::Output, Error>;

    fn node(self, node: &impl Node) -> Result<Self::Output, Error>;
}

pub(super) struct Decoder {
    pub(super) registry: Option<Registry>,
    /// The type of the messages that have no frame. Without one they are JSON.
    unframed: Option<MessageDescriptor>,
}

impl Decoder {
    /// The schema of a framed value must have been fetched.
    pub(super) fn value<V: Visitor>(
        &self,
        value: Framed<'_>,
        visitor: V,
    ) -> Result<V::Output, Error> {
        match (value.frame(), &self.unframed) {
            (Some(frame), _) => self.framed(frame, visitor),
            (None, Some(message)) => {
                visitor.node(&Protobuf::new(&protobuf::decode(message.clone(), value.bytes)?))
            }
            (None, None) => visitor.json(value.bytes).map_err(|error| {
                let is_control = |byte: &u8| *byte < b' ' && !byte.is_ascii_whitespace();
                let is_syntax = matches!(error.reason(), Reason::NotJson | Reason::JsonNotText);
                let is_binary =
                    !value.bytes.starts_with(b"{") && value.bytes.iter().any(is_control);
                if is_syntax && is_binary { Reason::BinaryMessage.into() } else { error }
            }),
        }
    }

    pub(super) fn framed<V: Visitor>(
        &self,
        frame: Result<Frame<'_>, Error>,
        visitor: V,
    ) -> Result<V::Output, Error> {
        let registry = self.registry.as_ref().ok_or(Reason::Framed)?;
        let Frame { id, mut rest, data } = frame?;
        let mismatch = || Reason::OtherSchema(id.to_string());
        match registry.get(id).ok_or_else(mismatch)? {
            Schema::Json => visitor.json(data.unwrap_or(rest)),
            Schema::Avro(schema) => {
                let (decoder, mut input) = (schema.decoder()?, data.unwrap_or(rest));
                let record = decoder.decode(&mut input)?;
                // Avro has no tags, so this is often the only sign that the schema is another's.
                if !input.is_empty() {
                    return Err(mismatch().into());
                }
                visitor.node(&decoder.node(&record))
            }
            Schema::Protobuf(file) => {
                let message = protobuf::indexed_message(file, &mut rest).ok_or_else(mismatch)?;
                visitor.node(&Protobuf::new(&protobuf::decode(message, data.unwrap_or(rest))?))
            }
        }
    }
}
