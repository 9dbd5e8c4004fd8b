//! See [`bp_safe_fuzz::exchange`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::exchange::run(data));
