//! Large inputs. A test here that regresses overflows its stack or does not end.

use belljar_evaluator::host::Options;
use expect_test::expect;

use crate::expressions::evaluate;
use crate::fake::{FakeHost, OPTIONS};
use crate::targets::NODE_RULES;

/// Writes the targets `0` to `length`. Each names the one before it `times` times in `deps`.
fn chain(rule: &str, length: usize, times: usize) -> String {
    let target = |index: usize| {
        let deps = vec![format!(r#""{}""#, index - 1); times].join(",");
        format!(r#""{index}": {{"type": "{rule}", "deps": [{deps}]}},"#)
    };
    format!(r#""0": {{"type": "{rule}"}}, {}"#, (1..=length).map(target).collect::<String>())
}

/// Writes an expression that doubles `start` so many times.
fn doubled(start: &str, times: usize) -> String {
    let previous = r#"{"type": "var", "name": "$1"}"#;
    format!(
        r#"{{"type": "foldl", "range": {{"type": "range", "$1": {times}}}, "start": {start}, "body": [{previous}, {previous}]}}"#
    )
}

#[test]
fn a_long_chain_of_targets_needs_no_stack() {
    let host = FakeHost::new(&[("TARGETS", &format!("{{{}}}", chain("install", 30_000, 1)))]);
    assert_eq!(host.transcript("30000", "{}"), "artifacts {}\nprovides {}\n");
}

#[test]
fn a_long_and_doubling_chain_of_nodes_is_not_unfolded() {
    let targets = format!(
        r#"{{{} "e": {{"type": "export", "target": "5000"}}, "": {{"type": "use", "deps": ["e"]}}}}"#,
        chain("node", 5000, 2)
    );
    let host = FakeHost::new(&[("TARGETS", &targets), ("RULES", NODE_RULES)]);
    host.lookups.replace(Some(Vec::new()));
    for _miss_then_hit in 0..2 {
        assert_eq!(host.transcript("", "{}").matches("target anonymous").count(), 5001);
    }
}

#[test]
fn shared_values_are_compared_and_shown_without_unfolding() {
    let (a, b) = (doubled("1", 100), doubled("2", 100));
    let distinct =
        format!(r#"{{"type": "length", "$1": {{"type": "nub_left", "$1": [{a}, {b}, {a}]}}}}"#);
    assert_eq!(evaluate(&distinct).unwrap(), "2.0");
    let error = evaluate(&format!(r#"{{"type": "keys", "$1": {a}}}"#)).unwrap_err();
    assert!(error.contains("this is [[[[") && error.len() < 400, "{error}");
}

#[test]
fn values_nest_up_to_a_limit() {
    let error =
        |depth| evaluate(&format!(r#"{{"type": "not", "$1": {}}}"#, doubled("1", depth))).err();
    let thread = std::thread::Builder::new().stack_size(64 << 20);
    let (within, beyond) =
        thread.spawn(move || (error(10_000), error(10_001))).unwrap().join().unwrap();
    assert_eq!(within, None);
    expect![[r#"
        error: a value is nested more than 10000 levels deep
          RULES:2 [ <- this exceeds the limit
          TARGETS:1 "t" <- while analysing this target
          note: while analysing ["@","","","t"]
          help: keep long sequences in a flat list, or chain them as nodes"#]]
    .assert_eq(&beyond.unwrap());
}

#[test]
fn a_recursion_through_new_configurations_ends() {
    let targets = r#"{"": {"type": "configure", "arguments_config": ["N"], "target": "", "config":
        {"type": "singleton_map", "key": "N", "value": {"type": "+", "$1": [1, {"type": "var", "name": "N"}]}}}}"#;
    let host = FakeHost::new(&[("TARGETS", targets)]);
    let error =
        host.analyse("", r#"{"N": 0}"#, Options { target_limit: 100, ..OPTIONS }).err().unwrap();
    expect![[r#"
        error: the analysis needs more than 100 configured targets
          TARGETS:1 "" <- this one exceeds the limit
          note: its configuration is {"N":100.0}
          note: while analysing ["@","","",""], needed by ["@","","",""] through 99 more
          help: look for a target that depends on itself in ever new configurations"#]]
    .assert_eq(&error);
}

/// Analyses a hundred actions, each on the same 300 files and one `own` file.
fn actions_on_shared_inputs(own: &str) -> (Result<(), String>, usize) {
    let rules = format!(
        r#"{{"r": {{"expression": {{"type": "let*", "bindings": [
            ["shared", {{"type": "to_subdir", "subdir": "include", "$1": {{"type": "enumerate", "$1":
                {{"type": "foreach", "range": {{"type": "range", "$1": 300}}, "body": {{"type": "BLOB"}}}}}}}}],
            ["actions", {{"type": "foreach", "range": {{"type": "range", "$1": 100}}, "body":
                {{"type": "ACTION", "cmd": ["cc"], "outs": ["o"], "inputs": {{"type": "disjoint_map_union", "$1": [
                    {{"type": "singleton_map", "key": {own}, "value": {{"type": "BLOB", "data": "own"}}}},
                    {{"type": "var", "name": "shared"}}]}}}}}}]
        ], "body": {{"type": "RESULT"}}}}}}}}"#
    );
    let host = FakeHost::new(&[("TARGETS", r#"{"": {"type": "r"}}"#), ("RULES", &rules)]);
    (host.analyse("", "{}", OPTIONS).map(drop), host.staged_entries())
}

#[test]
fn inputs_that_actions_share_cross_once() {
    assert_eq!(actions_on_shared_inputs(r#"{"type": "var", "name": "_"}"#), (Ok(()), 300 + 100));
}

#[test]
fn conflicts_with_shared_inputs_are_found() {
    for own in
        ["include", "include/0000000007", "include/0000000007/x", "./include/0000000007", "."]
    {
        let error = actions_on_shared_inputs(&format!("{own:?}")).0.unwrap_err();
        let phrases = ["has a conflict", "has a staging conflict"];
        assert!(phrases.iter().any(|it| error.contains(it)), "{own}: {error}");
    }
}
