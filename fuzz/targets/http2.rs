//! The input is a byte that says how to cut it, and then a client's HTTP/2 frames.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bloomgate::server::serve_frames(input));
