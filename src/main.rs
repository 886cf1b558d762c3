//! The `bloomgate` command.

#![forbid(unsafe_code)]

/// The transport allocates some dozens of times for each call, which costs less here than in glibc.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    bloomgate::run_command_line()
}
