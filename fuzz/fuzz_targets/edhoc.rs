//! See [`bp_safe_fuzz::edhoc`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::edhoc::run(data));
