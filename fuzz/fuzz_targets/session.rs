//! See [`bp_safe_fuzz::session`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::session::run(data));
