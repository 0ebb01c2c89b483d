#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    stratusfs_fuzz::parsers::frame_table(input);
});
