//! Confluent's schema registry, and those that speak its protocol: the ids in messages, and the
//! schemas that they stand for.

mod cache;
mod frame;
mod http;
mod settings;

pub(super) use cache::{Registry, Schema};
pub(super) use frame::{Frame, Framed, SchemaId};
pub(super) use http::Outage;
pub(super) use settings::Settings;
