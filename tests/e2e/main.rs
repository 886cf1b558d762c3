//! The real binary, driven through its command line and through gRPC.

#![forbid(unsafe_code)]

mod disk;
mod grpc;
mod mock_registry;
mod mock_s3;
mod raw;
mod support;

mod access;
mod admin;
mod bench;
mod cli_backup;
mod cli_check;
mod cli_dedup;
mod cli_export;
mod cli_export_file;
mod cli_filters;
mod cli_items;
mod cli_local;
mod cli_plan;
mod cli_remove;
mod cli_removed_rows;
mod cli_restore;
mod cli_restore_partition;
mod cli_retention;
mod cli_usage;
mod client;
mod cluster;
mod config_file;
mod damage;
mod data_folder;
mod fairness;
mod flood;
mod full_disk;
mod import;
mod import_redis;
mod import_s3;
mod ingest;
mod ingest_declared;
mod ingest_schemas;
mod insert_new;
mod keys;
mod kills;
mod layouts;
mod limits;
mod lookups;
mod merge;
mod observability;
mod overload;
mod rebuild;
mod removals;
mod resilience;
mod resp;
mod scheduled;
mod seaweedfs;
mod serve;
mod source_commands;
mod source_options;
mod streams;
mod tls;
mod topic;
mod transfers;
mod weed;
mod windows;
mod wrong_scope;

/// Generated code with a stock codec, as any other program would have it.
#[allow(dead_code, unreachable_pub, clippy::all)]
mod proto {
    pub use tonic_prost::ProstCodec as Codec;
    tonic::include_proto!("bloomgate.v1");
}
