//! The input is two bytes that choose a source's options, and then a text file.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bloomgate::read_text(input));
