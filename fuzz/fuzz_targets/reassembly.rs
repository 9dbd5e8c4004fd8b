//! See [`bp_safe_fuzz::reassembly`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::reassembly::run(data));
