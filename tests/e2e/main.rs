//! The real binary, driven through its command line and through gRPC.

#![forbid(unsafe_code)]

mod grpc;
mod support;

mod admin;
mod cli_filters;
mod cli_items;
mod cli_usage;
mod client;
mod keys;
mod limits;
mod observability;
mod serve;
mod streams;
mod windows;

/// Generated code with a stock codec, as any other program would have it.
#[allow(dead_code, unreachable_pub, clippy::all)]
mod proto {
    pub use tonic_prost::ProstCodec as Codec;
    tonic::include_proto!("bloomgate.v1");
}
