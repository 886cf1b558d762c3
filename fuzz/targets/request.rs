//! The input is a lookup's or an insert's request, which two decoders must agree on.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bloomgate::assert_decodes_as_prost(input));
