//! SeaweedFS on loopback. The unit tests of `open_snapshot_store` include this file too.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};

const PORT_FLAGS: [&str; 8] = [
    "s3.port",
    "filer.port",
    "master.port",
    "volume.port",
    "s3.port.grpc",
    "filer.port.grpc",
    "master.port.grpc",
    "volume.port.grpc",
];

/// The S3 gateway's is the first, and the filer's the second.
pub(crate) fn free_ports() -> [u16; 8] {
    let listeners = PORT_FLAGS.map(|_| TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port())
}

/// Its one user, `test-key` with `test-secret`, may do `actions`.
pub(crate) fn command(folder: &Path, ports: [u16; 8], actions: &[&str]) -> Command {
    let credentials = r#"[{"accessKey": "test-key", "secretKey": "test-secret"}]"#;
    let user =
        format!(r#"{{"name": "user", "actions": {actions:?}, "credentials": {credentials}}}"#);
    std::fs::write(folder.join("s3.json"), format!(r#"{{"identities": [{user}]}}"#)).unwrap();
    let mut command = Command::new("weed");
    command
        .current_dir(folder)
        .env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.args(["-logtostderr", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
    command.args([
        "-master.telemetry=false",
        "-master.volumeSizeLimitMB=64",
        "-s3",
        "-s3.config=s3.json",
    ]);
    command.args([
        "-s3.port.iceberg=0",
        "-s3.localSocket=s3.sock",
        "-filer.localSocket=filer.sock",
    ]);
    command.args(PORT_FLAGS.iter().zip(ports).map(|(flag, port)| format!("-{flag}={port}")));
    command.stdin(Stdio::null()).stdout(Stdio::null());
    command
}
