//! Running the binary: as a server, and as a command.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Resource, Rlimit, Signal, WaitOptions};
use rustix::process::{getrlimit, kill_process, prlimit, waitpid};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use serde_json::Value;
use tokio::net::TcpSocket;

use crate::resp::client::Resp;

/// Turns a hang into a failure. Nothing should come near it, even on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A number from the environment.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// Polls until `probe` has a value.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        // Probes cost the server CPU, so a long wait makes fewer of them.
        thread::sleep(POLL_INTERVAL.max(started.elapsed() / 50));
    }
}

/// Runs a test again in a process of its own, and returns whether this is that process. Other tests'
/// children hold copies of our sockets until they have started, so a port cannot be closed and
/// bound again at once, as a mock broker that goes down does.
pub(crate) fn is_alone(test: &str) -> bool {
    if std::env::var_os("E2E_ALONE").is_some() {
        return true;
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command.args(["--exact", test]).env("E2E_ALONE", "1").output().unwrap();
    let text = [output.stdout, output.stderr].concat();
    assert_has(&String::from_utf8_lossy(&text), &["ok. 1 passed"]);
    false
}

/// The binary, with its three streams piped and none of the developer's own settings. Its
/// environment keeps it off the default ports, where a real server may be; flags override that.
pub(crate) fn bloomgate(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bloomgate"));
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("BLOOMGATE_") {
            command.env_remove(name);
        }
    }
    command.envs([
        ("BLOOMGATE_LISTEN", "127.0.0.1:0"),
        ("BLOOMGATE_ADMIN_LISTEN", "127.0.0.1:0"),
        ("BLOOMGATE_LOG_FORMAT", "json"),
        ("BLOOMGATE_SERVER", "unset"),
    ]);
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// A command line without quoting, as arguments.
pub(crate) fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// Runs a command to its end.
pub(crate) fn run(command: &mut Command, input: &[u8]) -> Output {
    let mut process = Process::spawn(command);
    let (stdin, input) = (process.child.stdin.take(), input.to_vec());
    // A command may exit without reading it all.
    thread::spawn(move || stdin.map(|mut stdin| stdin.write_all(&input)));
    process.wait()
}

/// A new terminal: the side where a person sits, and the side that a command gets.
pub(crate) fn terminal() -> (File, File) {
    let person = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&person).and_then(|()| unlockpt(&person)).unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let command = rustix::fs::open(ptsname(&person, []).unwrap(), flags, Mode::empty()).unwrap();
    (person.into(), command.into())
}

/// What has come out of a pipe so far.
struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn new(pipe: Option<impl Read + Send + 'static>) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&bytes);
        let reader = pipe.map(|mut pipe| {
            thread::spawn(move || {
                let mut buffer = [0; 8192];
                while let Ok(count @ 1..) = pipe.read(&mut buffer) {
                    sink.lock().unwrap().extend(&buffer[..count]);
                }
            })
        });
        Self { bytes, reader }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into()
    }

    fn finish(&mut self) -> String {
        if let Some(reader) = self.reader.take() {
            reader.join().unwrap();
        }
        self.text()
    }
}

/// A child process, which is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let (stdout, stderr) =
            (Capture::new(child.stdout.take()), Capture::new(child.stderr.take()));
        Self { child, stdout, stderr }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub(crate) fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    pub(crate) fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub(crate) fn stderr(&self) -> String {
        self.stderr.text()
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        // Until a child is reaped, its id cannot pass to another process.
        assert_eq!(self.child.try_wait().unwrap(), None, "it has already exited");
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Stops the process until it gets SIGCONT.
    pub(crate) fn freeze(&mut self) {
        self.signal(Signal::STOP);
        waitpid(Some(Pid::from_child(&self.child)), WaitOptions::UNTRACED).unwrap();
    }

    /// Fails the process's writes beyond this offset in any file. `None` lifts the limit.
    pub(crate) fn limit_file_size(&self, bytes: Option<u64>) {
        let inherited = getrlimit(Resource::Fsize);
        let limit = Rlimit { current: bytes.or(inherited.current), ..inherited };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).unwrap();
    }

    pub(crate) fn wait(&mut self) -> Output {
        let status = wait_for("the process to exit", || self.child.try_wait().unwrap());
        Output { status, stdout: self.stdout.finish(), stderr: self.stderr.finish() }
    }

    /// Waits for the first JSON log line with this message.
    pub(crate) fn wait_for_log(&mut self, message: &str) -> Value {
        wait_for(message, || {
            let exit = self.child.try_wait().unwrap();
            let log = if exit.is_some() { self.stderr.finish() } else { self.stderr.text() };
            let mut events = log.lines().filter_map(|line| line.parse::<Value>().ok());
            let event = events.find(|event| event["message"] == message);
            assert!(event.is_some() || exit.is_none(), "{exit:?} before it logged {message:?}");
            event
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("standard error of process {}:\n{}", self.child.id(), self.stderr());
        }
    }
}

/// A finished command.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Output {
    /// Asserts a success without warnings, and returns standard output.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert!(self.status.success() && self.stderr.is_empty(), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        self.ok().parse().unwrap()
    }

    /// Asserts the exit code, and one line on standard error that has all of `parts`.
    #[track_caller]
    pub(crate) fn says(&self, code: i32, parts: &[&str]) {
        assert_eq!((self.status.code(), self.stderr.lines().count()), (Some(code), 1), "{self:?}");
        assert_has(&self.stderr, parts);
    }
}

#[track_caller]
pub(crate) fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// `bloomgate serve` on free ports.
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) address: String,
    pub(crate) admin_address: String,
    resp_address: Option<String>,
    /// Once it has stopped, this keeps its port from all but a server that asks for it by number.
    kept_port: Option<TcpSocket>,
}

impl Server {
    pub(crate) fn in_memory() -> Self {
        Self::start(&["--in-memory"])
    }

    /// Starts a server with exactly these flags, and waits until it is ready.
    pub(crate) fn start(flags: &[&str]) -> Self {
        Self::listening(bloomgate(&["serve"]).args(flags)).ready()
    }

    /// Returns once the ports are open, which may be long before the server is ready.
    pub(crate) fn listening(command: &mut Command) -> Self {
        let mut process = Process::spawn(command);
        let event = process.wait_for_log("listening");
        let field = |name: &str| event[name].as_str().unwrap().to_owned();
        Self {
            process,
            address: field("address"),
            admin_address: field("admin_address"),
            resp_address: event["resp_address"].as_str().map(Into::into),
            kept_port: None,
        }
    }

    pub(crate) fn ready(mut self) -> Self {
        self.process.wait_for_log("ready");
        self
    }

    /// Sends a signal, and waits for the exit.
    pub(crate) fn stop(&mut self, signal: Signal) -> Output {
        self.process.signal(signal);
        let output = self.process.wait();
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        self.kept_port = socket.bind(self.address.parse().unwrap()).is_ok().then_some(socket);
        output
    }

    /// A client command for this server, not yet started.
    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = bloomgate(args);
        command.env("BLOOMGATE_SERVER", &self.address).env("BLOOMGATE_NO_ROUTING", "1");
        command
    }

    /// Runs a client command, given as [`words`].
    pub(crate) fn cli(&self, line: &str) -> Output {
        self.pipe(line, "")
    }

    pub(crate) fn pipe(&self, line: &str, input: impl AsRef<[u8]>) -> Output {
        run(&mut self.command(&words(line)), input.as_ref())
    }

    /// Like [`Self::pipe`], but standard input is a file, of which `rebuild` does not warn.
    pub(crate) fn redirect(&self, line: &str, input: impl AsRef<[u8]>) -> Output {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, input).unwrap();
        run(self.command(&words(line)).stdin(File::open(&file).unwrap()), b"")
    }

    #[track_caller]
    pub(crate) fn resp_address(&self) -> &str {
        self.resp_address.as_ref().expect("the Redis port is not open")
    }

    /// A new connection to the Redis port.
    #[track_caller]
    pub(crate) fn resp(&self) -> Resp {
        Resp::connect(self.resp_address())
    }

    pub(crate) fn get(&self, path: &str) -> (u16, String) {
        http_get(&self.admin_address, path)
    }

    /// The value of a series, named as in the scrape: `name{label="value"}`.
    pub(crate) fn metric(&self, series: &str) -> Option<f64> {
        let (_, text) = self.get("/metrics");
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }
}

/// The status and the body.
pub(crate) fn http_get(address: &str, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    let response = std::io::read_to_string(stream).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
}
