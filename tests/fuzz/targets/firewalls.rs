#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rlockout::fuzzing::firewalls(data));
