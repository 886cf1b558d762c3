//! The wire format that the server and the client share.

#![forbid(unsafe_code)]

mod batch;
mod codec;
mod convert;
mod rebuild;
mod redis;
mod removal;
mod replies;
mod rows;
pub(crate) mod spread;

// The generated server of `FilterService` is for the benchmarks, as what a stock one costs.
#[allow(dead_code, unreachable_pub, clippy::all, rustdoc::all)]
mod generated {
    tonic::include_proto!("bloomgate.v1");
}

#[cfg(all(fuzzing, feature = "server"))]
pub use batch::assert_decodes_as_prost;
pub(crate) use batch::{BatchRequest, Call, EncodedBatch, put_answers};
pub(crate) use codec::{Codec, PREFIX_BYTES, Received, Undecodable, frame, put_framed};
pub(crate) use convert::{duration_from_wire, duration_to_wire, time_from_wire};
pub(crate) use generated::*;

/// The encoded `FileDescriptorSet` of the protos.
pub(crate) const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
