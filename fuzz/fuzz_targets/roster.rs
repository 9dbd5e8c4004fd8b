//! See [`bp_safe_fuzz::roster`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::roster::run(data));
