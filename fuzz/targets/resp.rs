//! The input is a byte that says how to cut it, and then a Redis client's commands.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bloomgate::server::parse_commands(input));
