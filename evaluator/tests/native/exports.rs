//! Export targets and the target-level cache.

use std::rc::Rc;

use belljar_evaluator::host::Report;
use expect_test::expect;

use crate::fake::{FakeHost, OPTIONS};
use crate::targets::NODE_RULES;

const TARGETS: &str = r#"{
    "leaf": {"type": "file_gen", "arguments_config": ["A", "B", "C"]},
    "inner": {"type": "export", "target": "leaf", "flexible_config": ["A"], "fixed_config": {"B": 2}},
    "between": {"type": "install", "dirs": [["inner", "d"]]},
    "outer": {"type": "export", "target": "between", "flexible_config": ["A"]},
    "a": {"type": "node"}, "b": {"type": "node", "deps": ["a", "a"]},
    "nodes": {"type": "export", "target": "b"},
    "unusual": {"type": "file_gen", "name": "./x"},
    "spelling": {"type": "export", "target": "unusual"}
}"#;

fn caching_host() -> Rc<FakeHost> {
    let host = FakeHost::new(&[("TARGETS", TARGETS), ("RULES", NODE_RULES)]);
    host.lookups.replace(Some(Vec::new()));
    host
}

/// Counts the export targets that are cached, uncached and not eligible.
fn counts(host: &Rc<FakeHost>, target: &str) -> [u32; 3] {
    let counts = host.analyse(target, "{}", OPTIONS).unwrap().summary().exports;
    [counts.cached, counts.uncached, counts.not_eligible]
}

#[test]
fn a_miss_is_offered_and_then_hits() {
    let host = caching_host();
    expect![[r#"
        target ["@","","","leaf"] {"A":1.0,"B":2.0,"C":null}
        offer inner {"A":1.0} in 2 values, above []
        offer outer {"A":1.0} in 2 values, above [inner {"A":1.0}]
        artifacts {d/out.txt: blob()}
        provides {}
    "#]]
    .assert_eq(&host.transcript("outer", r#"{"A": 1, "C": 3}"#));
    expect![[r#"
        artifacts {d/out.txt: blob()}
        provides {}
    "#]]
    .assert_eq(&host.transcript("outer", r#"{"A": 1, "C": 4}"#));
}

#[test]
fn export_targets_are_counted() {
    let host = caching_host();
    assert_eq!(counts(&host, "outer"), [0, 2, 0]);
    assert_eq!(counts(&host, "outer"), [1, 0, 0]);
    host.lookups.replace(None);
    assert_eq!(counts(&host, "outer"), [0, 0, 2]);
}

#[test]
fn nodes_come_back_from_the_cache_as_they_were() {
    let host = caching_host();
    let nodes = || host.analyse("nodes", "{}", OPTIONS).unwrap().report(Report::Nodes);
    let analysed = nodes();
    assert_eq!(analysed.matches("ABSTRACT_NODE").count(), 2);
    assert_eq!(counts(&host, "nodes"), [1, 0, 0]);
    assert_eq!(nodes(), analysed);
}

#[test]
fn a_result_that_the_cache_would_change_is_not_offered() {
    let host = caching_host();
    assert_eq!([counts(&host, "spelling"), counts(&host, "spelling")], [[0, 1, 0]; 2]);
}
