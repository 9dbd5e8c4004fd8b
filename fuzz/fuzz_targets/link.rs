//! See [`bp_safe_fuzz::link`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::link::run(data));
