//! Descriptions at the evaluator's limits, run in the component and so on its real stack.

use belljar_analysis::ReportKind;
use belljar_driver::{Request, Settings};

use crate::project::Project;

/// Each is right at its limit, where the component needs the most stack.
#[test]
fn the_deepest_expressions_and_values_work() {
    let nest = |depth, inner: &str| {
        r#"{"type": "context", "$1": "#.repeat(depth) + inner + &"}".repeat(depth)
    };
    let deep_value = r#"{"type": "foldl", "range": {"type": "range", "$1": 4999}, "body":
        {"type": "RESULT", "provides": {"type": "env", "vars": ["$1"]}}}"#;
    let uses = format!(
        r#"{{"type": "length", "$1": {{"type": "nub_left", "$1": [{deep_value}, {deep_value}]}}}}"#
    );
    let call = r#"{"type": "CALL_EXPRESSION", "name": "inner"}"#;
    let project = Project::new(&[("TARGETS", r#"{"all": {"type": "rule"}}"#)]);
    project.write("EXPRESSIONS", format!(r#"{{"inner": {{"expression": {}}}}}"#, nest(985, &uses)));
    project.write(
        "RULES",
        format!(
            r#"{{"rule": {{"imports": {{"inner": "inner"}}, "expression": {{"type": "RESULT", "provides":
            {{"type": "singleton_map", "key": "n", "value": {}}}}}}}}}"#,
            nest(990, call)
        ),
    );
    let provides = project.with(&Settings::default(), |workspace| {
        workspace.select(&Request::new(["all"]))?.analyse()?.report(ReportKind::Provides)
    });
    assert_eq!(provides.unwrap()["n"], 1.0);
}

#[test]
fn a_chain_of_a_hundred_thousand_targets_works() {
    let link = |index| format!(r#""{index}": {{"type": "install", "deps": ["{}"]}},"#, index + 1);
    let chain: String = (0..100_000).map(link).collect();
    let targets = format!(r#"{{{chain} "100000": {{"type": "file_gen", "name": "end"}}}}"#);
    let project = Project::new(&[("TARGETS", &targets)]);
    let plan =
        project.with(&Settings::default(), |workspace| workspace.analyse(&Request::new(["0"])));
    assert_eq!(Vec::from_iter(plan.unwrap().artifacts.into_keys()), ["end"]);
}
