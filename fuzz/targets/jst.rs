//! A targets file in jst's language and its imports, with a NUL between each two: nothing panics,
//! each place is in its text, and what a file is lowered to is JSON that reads back the same.

#![no_main]

use belljar_evaluator::Evaluator;
use belljar_evaluator::host::{Description, DescriptionKind, Goal};
use belljar_fuzz::FakeHost;
use belljar_json::SourceText;

const FILES: [&str; 3] = ["TARGETS", "a", "d/b"];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let texts: Vec<_> = bytes.split(|byte| *byte == 0).map(SourceText::decode).collect();
    let files: Vec<_> = FILES.into_iter().zip(texts.iter().map(SourceText::as_str)).collect();
    belljar_fuzz::evaluate(&files, "t");

    let (host, file) = (FakeHost::new(&files), Description { id: 0, content: files[0].1.into() });
    let value = Goal::Value(r#"{"S": "s", "L": ["p", "q"], "M": {"k": 1}}"#.into());
    for goal in [Goal::Definitions(DescriptionKind::Targets), Goal::Expression, value] {
        match Evaluator::new(host.clone()).translate(&file, &goal) {
            Ok(json) => {
                let read = belljar_json::parse(&SourceText::decode(json.as_bytes())).unwrap();
                assert_eq!(read.root.to_canonical(), json);
            }
            // This cuts each place out of its text.
            Err(error) => _ = host.render("error", &error),
        }
    }
});
