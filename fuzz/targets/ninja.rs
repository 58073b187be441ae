//! Any bytes as Ninja's files, which a NUL separates and their positions name: no parser panics,
//! each place is in its text, and a manifest refers only to what it has.

#![no_main]

use belljar_evaluator::host::Description;
use belljar_evaluator::ninja::{Limits, parse_depfile, parse_dyndep, parse_manifest};
use belljar_json::SourceText;

const LIMITS: Limits = Limits { value_bytes: 1 << 16, total_bytes: 1 << 20, files: 50, depth: 8 };

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let files: Vec<_> = bytes.split(|byte| *byte == 0).collect();
    let read = |path: &str| {
        let id = path.parse::<usize>().ok().filter(|id| *id < files.len()).ok_or("none")?;
        Ok(Description { id: id as u32, content: files[id].into() })
    };
    let manifest = parse_manifest("0", &read, LIMITS).map(|manifest| {
        let mut is_made = vec![false; manifest.paths.len()];
        for step in &manifest.steps {
            assert!((step.rule as usize) < manifest.rules.len() && !step.outputs.is_empty());
            assert!(step.pool.is_none_or(|pool| (pool as usize) < manifest.pools.len()));
            for output in &step.outputs {
                assert!(!std::mem::replace(&mut is_made[*output as usize], true));
            }
        }
    });
    let (dyndep, depfile) = (parse_dyndep("0", &read, LIMITS), parse_depfile("0", &read));
    let errors = [manifest.err(), dyndep.err(), depfile.err()];
    for span in errors.iter().flatten().flat_map(|error| &error.labels).map(|label| label.span) {
        let text = SourceText::decode(files[span.file as usize]);
        assert!(text.as_str().get(span.start as usize..span.end as usize).is_some());
    }
});
