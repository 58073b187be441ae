//! The order in which the serve endpoint is asked, and its answers are awaited.

use std::rc::Rc;

use belljar_evaluator::host::{ExportResult, Exported, ExportedResult};
use expect_test::expect;

use crate::fake::{FakeHost, OPTIONS};

const TARGETS: &str = r#"{
    "x": {"type": "install", "deps": [["@", "far", "", "x"]]},
    "y": {"type": "install", "deps": [["@", "far", "", "y"]]},
    "set": {"type": "configure", "target": "x", "config": {"type": "'", "$1": {"B": 1}}},
    "wide": {"type": "install", "deps": ["x", "set", "y"]},
    "ex": {"type": "export", "target": "x"},
    "ey": {"type": "export", "target": "y"},
    "unknown": {"type": "install", "deps": ["ex", "ey"]},
    "loop": {"type": "install", "deps": ["x", "back"]},
    "back": {"type": "export", "target": "loop"},
    "lacking": {"type": "install", "deps": ["x", ["@", "far", "", "z"]]}
}"#;

/// Makes a host whose serve endpoint has `x` and `y`.
fn delegating_host() -> Rc<FakeHost> {
    let host = FakeHost::new(&[("TARGETS", TARGETS)]);
    host.lookups.replace(Some(Vec::new()));
    host.delegates.set(true);
    let result = ExportedResult { artifacts: vec![], runfiles: vec![], provides: 0 };
    let values = vec![Exported::Entries(vec![]), Exported::TargetResult(result)];
    let empty = ExportResult { values };
    host.cache
        .replace(["x", "y"].map(|it| (format!(r#"{it} {{"A":null}}"#), empty.clone())).into());
    host
}

fn endpoint_calls(target: &str) -> String {
    let transcript = delegating_host().transcript(target, "{}");
    let is_question = |line: &&str| {
        !["target", "offer", "artifacts", "provides"].iter().any(|it| line.starts_with(it))
    };
    transcript.split_inclusive('\n').filter(is_question).collect()
}

#[test]
fn every_question_is_put_before_an_answer_is_awaited() {
    expect![[r#"
        start variables x
        start variables x
        start variables y
        await variables x
        start x {"A":null}
        await variables x
        start x {"A":null}
        await variables y
        start y {"A":null}
        await x {"A":null}
        await y {"A":null}
    "#]]
    .assert_eq(&endpoint_calls("wide"));
}

#[test]
fn what_lies_below_misses_is_asked_for_at_once_too() {
    expect![[r#"
        start ex {}
        start ey {}
        await ex {}
        start variables x
        await ey {}
        start variables y
        await variables x
        start x {"A":null}
        await variables y
        start y {"A":null}
        await x {"A":null}
        await y {"A":null}
    "#]]
    .assert_eq(&endpoint_calls("unknown"));
}

#[test]
fn a_target_is_served_once_for_each_effective_configuration() {
    let counts = delegating_host().analyse("wide", "{}", OPTIONS).unwrap().summary().exports;
    assert_eq!([counts.served, counts.cached, counts.uncached], [2, 0, 0]);
}

#[test]
fn a_cycle_through_a_parked_target_is_found() {
    expect![[r#"
        start variables x
        start back {}
        await variables x
        start x {"A":null}
        await back {}
        error: the dependencies form a cycle
          TARGETS:9 "back" <- ["@","","","loop"] needs ["@","","","back"]
          TARGETS:10 "loop" <- ["@","","","back"] needs ["@","","","loop"]
          note: while analysing ["@","","","back"], needed by ["@","","","loop"]
    "#]]
    .assert_eq(&endpoint_calls("loop"));
}

#[test]
fn an_error_points_at_the_name_of_the_absent_target() {
    expect![[r#"
        start variables x
        start variables z
        await variables x
        start x {"A":null}
        await variables z
        start z {"A":null}
        await x {"A":null}
        await z {"A":null}
        error: the serve endpoint does not have this absent target
          TARGETS:11 ["@", "far", "", "z"] <- needed here
          note: while analysing ["@","far","","z"], needed by ["@","","","lacking"]
    "#]]
    .assert_eq(&endpoint_calls("lacking"));
}
