//! The real binary, driven through its command line and through gRPC.

#![forbid(unsafe_code)]

mod disk;
mod grpc;
mod support;

mod admin;
mod cli_export;
mod cli_filters;
mod cli_items;
mod cli_restore;
mod cli_usage;
mod client;
mod damage;
mod data_folder;
mod full_disk;
mod keys;
mod kills;
mod limits;
mod merge;
mod observability;
mod serve;
mod streams;
mod transfers;
mod windows;

/// Generated code with a stock codec, as any other program would have it.
#[allow(dead_code, unreachable_pub, clippy::all)]
mod proto {
    pub use tonic_prost::ProstCodec as Codec;
    tonic::include_proto!("bloomgate.v1");
}
