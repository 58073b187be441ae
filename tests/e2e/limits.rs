//! Each stated limit of an analysis ends in a clear refusal.

use serde_json::{Value, json};

use crate::project::Project;

fn with_data(expression: Value) -> Project {
    Project::with_targets(&format!(
        "{:#}",
        json!({"greedy": {"type": "file_gen", "name": "out", "data": expression}})
    ))
}

fn repeat(count: u32, start: Value, body: Value) -> Value {
    json!({"type": "foldl", "range": {"type": "range", "$1": count}, "start": start, "body": body})
}

fn so_far() -> Value {
    json!({"type": "var", "name": "$1"})
}

#[test]
fn steps() {
    let endless = (0..4).fold(so_far(), |body, _| repeat(1000, json!(""), body));
    let ran = with_data(endless).belljar(&["build", "--evaluator-step-limit", "50000000"]);
    ran.exits(8)
        .logs("more than the limit of 50000000 steps")
        .logs("--> TARGETS:2:3")
        .logs("greedy");
}

#[test]
fn steps_are_counted_for_each_target_anew() {
    let target =
        json!({"type": "file_gen", "name": "out", "data": repeat(1000, json!(""), so_far())});
    let mut targets: Value = (0..100).map(|index| (index.to_string(), target.clone())).collect();
    targets[""] = json!({"type": "install", "deps": (0..100).map(|index| index.to_string()).collect::<Value>()});
    let project = Project::with_targets(&targets.to_string());
    project.belljar(&["analyse", "--evaluator-step-limit", "200000", "7"]).exits(8).logs("steps");
    project.belljar(&["analyse", "--evaluator-step-limit", "15000000"]).succeeds();
}

#[test]
fn memory() {
    let doubling = repeat(40, json!("x"), json!({"type": "join", "$1": [so_far(), so_far()]}));
    let ran = with_data(doubling).belljar(&["build", "--evaluator-memory-limit", "200"]);
    ran.exits(8).logs("more than the limit of 200 MiB").logs("greedy");
}

#[test]
fn memory_that_the_host_keeps_for_the_evaluator() {
    let large = repeat(20, json!("x"), json!({"type": "join", "$1": [so_far(), so_far()]}));
    let blob = json!({"type": "BLOB", "data": {"type": "join", "$1": [{"type": "var", "name": "large"}, {"type": "var", "name": "_"}]}});
    let body = json!({"type": "let*", "bindings": [["large", large]], "body": repeat(100_000, json!(null), blob)});
    let rules = json!({"hoard": {"expression": body}}).to_string();
    let project = Project::new(&[("TARGETS", r#"{"": {"type": "hoard"}}"#), ("RULES", &rules)]);
    project
        .belljar(&["build", "--evaluator-memory-limit", "128"])
        .exits(8)
        .logs("more than the limit of 128 MiB");
}

#[test]
fn configured_targets() {
    let next = json!({"type": "+", "$1": [1, {"type": "var", "name": "N", "default": 0}]});
    let config = json!({"type": "singleton_map", "key": "N", "value": next});
    let targets = json!({"": {"type": "configure", "arguments_config": ["N"], "target": "", "config": config}});
    Project::with_targets(&targets.to_string())
        .belljar(&["build", "--evaluator-target-limit", "1000"])
        .exits(8)
        .logs("1000");
}

#[test]
fn nesting_in_a_file() {
    let project = Project::with_targets(&format!("{{\"\": {}", "[".repeat(1_000_000)));
    project.belljar(&["build"]).exits(8).logs("nested more than 1000 deep").logs("TARGETS:1:1005");
}

#[test]
fn nesting_in_a_value() {
    let nested =
        json!({"type": "json_encode", "$1": repeat(1_000_000, json!([]), json!([so_far()]))});
    with_data(nested).belljar(&["build"]).exits(8).logs("nested").logs("greedy");
}

#[test]
fn file_size() {
    let project = Project::with_targets("");
    std::fs::File::create(project.path("TARGETS")).unwrap().set_len(10 << 30).unwrap();
    project.belljar(&["build"]).exits(8).logs("TARGETS: it is larger than the limit of 64 MiB");
}

#[test]
fn warnings() {
    let target = json!({"type": "file_gen", "name": "out", "data": "", "remark": ""});
    let mut targets: Value = (0..60).map(|index| (index.to_string(), target.clone())).collect();
    targets[""] = json!({"type": "install", "deps": (0..60).map(|index| index.to_string()).collect::<Value>()});
    let ran = Project::with_targets(&targets.to_string()).belljar(&["build"]).succeeds();
    assert_eq!(ran.logs("more warnings than the 50 shown").stderr.matches("WARN:").count(), 51);
}

#[test]
fn an_error_shows_as_much_as_its_options_say() {
    let project = with_data(json!({"type": "range", "$1": 100000}));
    let ran = project.belljar(&["analyse", "--expression-log-limit", "12"]).exits(8);
    let ran = ran.logs("this is [\"0\",\"1\",\"2\"...\n");
    let project = with_data(json!({"type": "join", "$1": [{"type": "keys", "$1": 1}]}));
    assert!(
        !ran.stderr.contains("frame") && !project.belljar(&["analyse"]).stderr.contains("frame")
    );
    project.belljar(&["analyse", "--full-trace"]).exits(8).logs("frame");
}

/// Batch systems and shared hosts set such a limit. The analysis needs some 200 MiB, so it grows.
#[test]
fn an_analysis_fits_into_a_limited_address_space() {
    let long = repeat(26, json!("x"), json!({"type": "join", "$1": [so_far(), so_far()]}));
    let project =
        with_data(json!({"type": "basename", "$1": {"type": "join", "$1": [long, "/end"]}}));
    let script = format!("ulimit -v 4000000; exec {} build -p", crate::project::BELLJAR);
    assert_eq!(project.shell(&script), "end");
}

#[test]
fn one_limit_on_depth_holds_for_roots_inputs_and_outputs() {
    let deep = |levels: usize| "d/".repeat(levels);
    let copy = r#"{"": {"type": "generic", "out_dirs": ["e"], "deps": [["TREE", null, "d"]], "cmds": ["cp -r d/d e"]}}"#;
    let repos = r#"{"repositories": {"": {"repository": {"type": "file", "path": ".", "pragma": {"to_git": true}}}}}"#;
    let project =
        Project::new(&[("TARGETS", copy), ("repos.json", repos), (&(deep(1000) + "f"), "")]);
    project.belljar(&["install", "-o", "../result"]).succeeds();
    assert!(project.path(format!("../result/e/{}f", deep(999))).exists());
    project.belljar(&["diff", ".", "../result"]).exits(1);

    project.write(deep(1001) + "f", "");
    project.belljar(&["build"]).exits(71).logs("more than 1000 deep");
    project.belljar(&["as", "just", "build"]).exits(1).logs("more than 1000 directories deep");
}
