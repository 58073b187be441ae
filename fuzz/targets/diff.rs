//! Two files with a mark between them, as text, archives or ELF files: there is an explanation
//! exactly if they differ.

#![no_main]

use belljar_diff::{DiffInput, DiffLimits, explain_within};

const MARK: &[u8] = b"\xFF||\xFF";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(at) = bytes.windows(MARK.len()).position(|window| window == MARK) else { return };
    let contents = [&bytes[..at], &bytes[at + MARK.len()..]];
    let files = contents.map(belljar_fuzz::file_with);
    let limits =
        DiffLimits { file_bytes: 1 << 20, unpacked_bytes: 1 << 20, ..DiffLimits::default() };
    let artifacts = files.each_ref().map(|file| DiffInput::Path(file.path()));
    let explanation = explain_within(limits, artifacts, &[]).unwrap();
    assert_eq!(explanation.is_empty(), contents[0] == contents[1], "{explanation}");
    explanation.to_string();
});
