//! The real binary as a child process, on free loopback ports.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use bloomgate::client::Client;

pub(crate) const THIS_BUILD: &str = env!("CARGO_BIN_EXE_bloomgate");

/// Killed when dropped.
pub(crate) struct Process {
    child: Child,
    pub(crate) address: String,
    admin_address: String,
    pub(crate) resp_address: Option<SocketAddr>,
    pub(crate) client: Client,
    /// From the start of the process until it was ready.
    pub(crate) start_up: Duration,
}

impl Process {
    pub(crate) async fn start(data_dir: Option<&Path>, flags: &[&str]) -> Self {
        Self::start_program(THIS_BUILD, data_dir, flags).await
    }

    pub(crate) async fn start_program(
        program: &str,
        data_dir: Option<&Path>,
        flags: &[&str],
    ) -> Self {
        let mut command = Command::new(program);
        command.env_clear().args([
            "serve",
            "--json",
            "--listen=127.0.0.1:0",
            "--admin-listen=127.0.0.1:0",
        ]);
        match data_dir {
            Some(folder) => command.arg("--data-dir").arg(folder),
            None => command.arg("--in-memory"),
        };
        let started = Instant::now();
        let mut child = command.args(flags).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut event = |message: &str| loop {
            let line = lines.next().expect("the server stopped").unwrap();
            let event: serde_json::Value = serde_json::from_str(&line).expect(&line);
            if event["message"] == message {
                break event;
            }
        };
        let (listening, _) = (event("listening"), event("ready"));
        let start_up = started.elapsed();
        std::thread::spawn(move || lines.count());
        let address = listening["address"].as_str().unwrap().to_owned();
        let client = Client::connect(&address).await.unwrap();
        Self {
            child,
            address,
            admin_address: listening["admin_address"].as_str().unwrap().into(),
            resp_address: listening["resp_address"].as_str().and_then(|it| it.parse().ok()),
            client,
            start_up,
        }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn memory(&self, field: &str) -> f64 {
        memory_of(self.id(), field).expect(field)
    }

    pub(crate) fn metric(&self, name: &str) -> f64 {
        let mut socket = TcpStream::connect(&self.admin_address).unwrap();
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut text = String::new();
        socket.read_to_string(&mut text).unwrap();
        number_after(&text, &format!("{name} ")).expect(name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Seconds on a core so far, in the kernel too.
pub(crate) fn cpu_seconds(process: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    let ticks: u64 = fields.skip(11).take(2).map(|field| field.parse::<u64>().unwrap()).sum();
    ticks as f64 / rustix::param::clock_ticks_per_second() as f64
}

/// A field of `/proc/PID/status`, in bytes: `VmRSS` is the resident memory and `VmHWM` its peak.
pub(crate) fn memory_of(process: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    Some(number_after(&status, &format!("{field}:"))? * 1024.0)
}

fn number_after(text: &str, prefix: &str) -> Option<f64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(prefix))?;
    rest.split_whitespace().next()?.parse().ok()
}
