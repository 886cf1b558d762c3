//! The input is the request of a Contains, a ContainsAny or an Insert, which two decoders must agree on.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bloomgate::assert_decodes_as_prost(input));
