//! No description makes the evaluator panic, and every error points at some text.

use belljar_evaluator::host::Report;
use belljar_json::{JsonNode, SourceText, TextRange};

use crate::fake::{FakeHost, OPTIONS};

macro_rules! files {
    ($project:literal: $($path:literal),*) => {
        [$(($path, include_str!(concat!("../../../tests/differential/projects/", $project, "/", $path)))),*]
    };
}

#[test]
fn damaged_rules_fail_in_an_orderly_way() {
    let files =
        files!("rules": "TARGETS", "lib/TARGETS", "lib/RULES", "lib/EXPRESSIONS", "a.txt", "b.txt");
    damage(&files, 4, "matrix");
}

#[test]
fn damaged_built_in_targets_fail_in_an_orderly_way() {
    let files = files!("built-in": "TARGETS", "sub/TARGETS", "sub/deep/TARGETS", "a.txt", "sub/b.txt", "data/c.txt");
    damage(&[&files[..], &[("source-link", "")]].concat(), 1, "install");
}

/// Replaces a key or a value in one of the first `descriptions` files by another, many times.
fn damage(files: &[(&str, &str)], descriptions: usize, target: &str) {
    FakeHost::new(files).analyse(target, "{}", OPTIONS).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut failures = 0;
    for _ in 0..1000 {
        let index = random.usize(..descriptions);
        let original = files[index].1;
        let spans =
            spans(&belljar_json::parse(&SourceText::decode(original.as_bytes())).unwrap().root);
        let [place, other] = [(); 2].map(|()| random.choice(&spans).unwrap().range());
        let odd = ["null", "1", "[]", "{}", r#""""#, r#"".""#, r#""../é\u0000""#, r#"["/"]"#];
        let mut text = original.to_owned();
        text.replace_range(
            place,
            if random.bool() { &original[other] } else { random.choice(odd).unwrap() },
        );
        let mut damaged = files.to_vec();
        damaged[index].1 = &text;
        match FakeHost::new(&damaged).analyse(target, "{}", OPTIONS) {
            Ok(analysed) => assert!(analysed.report(Report::Anonymous).contains("rule_maps")),
            // Without its definition, the target is looked for as a source that no file names.
            Err(error) if !error.contains(" <- ") => {
                assert!(error.contains("no target or source"), "{error}")
            }
            Err(_) => failures += 1,
        }
    }
    assert!(failures > 300, "only {failures} changes did any harm");
}

fn spans(node: &JsonNode) -> Vec<TextRange> {
    let items = node.as_array().unwrap_or_default().iter().flat_map(spans);
    let members = node.as_object().unwrap_or_default().iter();
    let members =
        members.flat_map(|member| spans(&member.value).into_iter().chain([member.key_span]));
    items.chain(members).chain([node.span]).collect()
}
