//! The input is the log files and the head of a data folder.

#![no_main]

use bloomgate_fuzz::{bundle, recover_with};

libfuzzer_sys::fuzz_target!(|input: &[u8]| recover_with(input, bundle::is_log));
