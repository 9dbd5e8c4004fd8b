//! See [`bp_safe_fuzz::message`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::message::run(data));
