//! A target's name and then description files, with a NUL between each two.

#![no_main]

use belljar_json::SourceText;
use libfuzzer_sys::{fuzz_mutator, fuzz_target};

const DESCRIPTIONS: [&str; 6] =
    ["TARGETS", "lib/TARGETS", "lib/RULES", "lib/EXPRESSIONS", "sub/TARGETS", "sub/deep/TARGETS"];
const SOURCES: [&str; 5] = ["a.txt", "b.txt", "sub/b.txt", "data/c.txt", "source-link"];

fuzz_target!(|bytes: &[u8]| {
    let texts: Vec<_> = bytes.split(|byte| *byte == 0).map(SourceText::decode).collect();
    let descriptions = DESCRIPTIONS.into_iter().zip(texts[1..].iter().map(SourceText::as_str));
    let files: Vec<_> = descriptions.chain(SOURCES.map(|path| (path, ""))).collect();
    belljar_fuzz::evaluate(&files, texts[0].as_str());
});

fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    belljar_fuzz::mutate(data, size, max_size, seed)
});
