//! See [`bp_safe_fuzz::response`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::response::run(data));
