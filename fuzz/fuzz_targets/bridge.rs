//! See [`bp_safe_fuzz::bridge`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::bridge::run(data));
