//! Any bytes as a JSON file: each place is in the text, and strict JSON reads as it does elsewhere.

#![no_main]

use belljar_json::{SourceText, parse};

fn canonical(bytes: &[u8]) -> String {
    parse(&SourceText::decode(bytes)).expect("it is strict JSON").root.to_canonical()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = SourceText::decode(bytes);
    let places = match parse(&text) {
        Ok(document) => {
            let written = document.root.to_canonical();
            assert_eq!(canonical(written.as_bytes()), written);
            belljar_fuzz::spans(&document.root)
        }
        Err(error) => {
            text.position(error.span.start);
            vec![error.span.range()]
        }
    };
    assert!(places.into_iter().all(|place| text.as_str().get(place).is_some()));
    // As in justbuild, and unlike in serde_json, the integer `-0` is plain zero.
    let is_comparable = !text.as_str().contains("-0");
    if is_comparable && let Ok(strict) = serde_json::from_slice::<serde_json::Value>(bytes) {
        assert_eq!(canonical(bytes), canonical(strict.to_string().as_bytes()));
    }
});
