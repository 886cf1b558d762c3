//! The wire format that the server and the client share.

#![forbid(unsafe_code)]

mod codec;
mod convert;

#[allow(unreachable_pub, clippy::all, rustdoc::all)]
mod generated {
    tonic::include_proto!("bloomgate.v1");
}

pub(crate) use codec::Codec;
pub(crate) use convert::{duration_from_wire, duration_to_wire, time_from_wire};
pub(crate) use generated::*;

/// The encoded `FileDescriptorSet` of the protos.
pub(crate) const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
