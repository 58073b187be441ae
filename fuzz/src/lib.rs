//! What the targets share.

#![cfg(feature = "libfuzzer")]

#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../evaluator/tests/native/fake.rs"]
mod fake;

use std::io::Write;
use std::ops::Range;

use belljar_evaluator::Evaluator;
use belljar_evaluator::host::{Format, Name, Options, Report, Subject};
use belljar_json::{JsonNode, SourceText};
pub use fake::FakeHost;
use fastrand::Rng;
use tempfile::NamedTempFile;

/// Returns a file with this content, for a parser that takes a path.
pub fn file_with(content: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new_in("/dev/shm").unwrap();
    file.write_all(content).unwrap();
    file
}

const REPORTS: [Report; 5] = [
    Report::Provides,
    Report::ProvidesSummary,
    Report::TargetsGraph,
    Report::Anonymous,
    Report::Nodes,
];

/// Analyses and describes a target of the top module. An error is as good as a result.
pub fn evaluate(files: &[(&str, &str)], target: &str) {
    let host = fake::FakeHost::new(files);
    *host.lookups.borrow_mut() = Some(Vec::new());
    let options = Options { target_limit: 200, full_trace: true, ..fake::OPTIONS };
    // The second time, export targets come from the cache.
    for _ in 0..2 {
        let Ok(analysed) = host.analyse(target, r#"{"NAME": "me"}"#, options) else { break };
        for report in REPORTS {
            analysed.report(report);
        }
        if analysed.summary().exports.uncached == 0 {
            break;
        }
    }
    let name = Name { repository: 0, module: String::new(), name: target.into() };
    _ = Evaluator::new(host).describe(&name, Subject::Target, Format::Text);
}

/// Values that are often the wrong thing.
const ODD: [&str; 16] = [
    "null",
    "true",
    "-1",
    "0.5",
    "1e300",
    "[]",
    "[[]]",
    "{}",
    r#""""#,
    r#"".""#,
    r#""..""#,
    r#""/""#,
    r#""a/b""#,
    r#""é\u0000""#,
    r#"["@", "self"]"#,
    r#"{"type": "var", "name": "_"}"#,
];

/// Changes one key or value in JSON texts that have a NUL between them. Changing bytes alone
/// would seldom get past the parser.
pub fn mutate(data: &mut [u8], size: usize, max_size: usize, seed: u32) -> usize {
    let mut random = Rng::with_seed(seed.into());
    match splice(&data[..size], &mut random).filter(|new| new.len() <= max_size) {
        Some(new) if random.u8(..8) > 0 => {
            data[..new.len()].copy_from_slice(&new);
            new.len()
        }
        _ => libfuzzer_sys::fuzzer_mutate(data, size, max_size),
    }
}

fn splice(old: &[u8], random: &mut Rng) -> Option<Vec<u8>> {
    let (mut places, mut start) = (Vec::new(), 0);
    for part in old.split(|byte| *byte == 0) {
        if let Ok(document) = belljar_json::parse(&SourceText::decode(part)) {
            let spans = spans(&document.root).into_iter();
            places.extend(spans.map(|span| start + span.start..start + span.end));
        }
        start += part.len() + 1;
    }
    let place = random.choice(&places)?.clone();
    let (this, other) = (old.get(place.clone())?, old.get(random.choice(&places)?.clone())?);
    let new = match random.u8(..8) {
        0 | 1 => random.choice(ODD)?.into(),
        2 => [b"[", this, b",", other, b"]"].concat(),
        3 => {
            let mut text = this.strip_prefix(b"\"")?.strip_suffix(b"\"")?.to_vec();
            let size = text.len();
            text.resize(size + 8, b' ');
            let size = libfuzzer_sys::fuzzer_mutate(&mut text, size, size + 8);
            [b"\"", &text[..size], b"\""].concat()
        }
        _ => other.to_vec(),
    };
    Some([&old[..place.start], &new, &old[place.end..]].concat())
}

/// Returns where each key and value is.
pub fn spans(node: &JsonNode) -> Vec<Range<usize>> {
    let (mut spans, mut pending) = (Vec::new(), vec![node]);
    while let Some(node) = pending.pop() {
        spans.push(node.span.range());
        pending.extend(node.as_array().unwrap_or_default());
        for member in node.as_object().unwrap_or_default() {
            spans.push(member.key_span.range());
            pending.push(&member.value);
        }
    }
    spans
}
