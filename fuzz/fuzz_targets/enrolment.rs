//! See [`bp_safe_fuzz::enrolment`].

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| bp_safe_fuzz::enrolment::run(data));
