//! Rules and targets: what the host is told to do.

use belljar_evaluator::host::{Options, Report};
use expect_test::expect;

use crate::fake::{FakeHost, OPTIONS};

#[test]
fn built_in_rules_stage_their_dependencies() {
    let targets = r#"{
        "text": {"type": "file_gen", "name": "t", "deps": [["GLOB", null, "*.c"]],
                 "data": {"type": "join", "$1": {"type": "outs", "dep": ["GLOB", null, "*.c"]}}},
        "link": {"type": "symlink", "name": "l", "data": "t"},
        "run": {"type": "generic", "deps": ["text", "./a.c"], "cmds": ["x", "y"], "outs": ["./o"], "cwd": "w"},
        "tree": {"type": "tree", "name": "d", "deps": ["link", ["TREE", null, "m"]]},
        "both": {"type": "tree_overlay", "deps": ["run", "link"]},
        "": {"type": "install", "deps": ["tree"], "files": {"f": ["m", "s"]}, "dirs": [["both", "o"]]}
    }"#;
    let host = FakeHost::new(&[
        ("TARGETS", targets),
        ("a.c", ""),
        ("b.c", ""),
        ("m/TARGETS", "{}"),
        ("m/s", ""),
    ]);
    expect![[r#"
        target ["@","","","link"] {}
        target ["@","","","tree"] {}
        target ["@","","","text"] {}
        target ["@","","","run"] {}
          action ["sh", "-c", "x\ny\n"] on {a.c: source(a.c), t: blob(a.cb.c), w: tree{}}
        target ["@","","","both"] {}
        artifacts {d: tree{l: link(t), m: tree(m)}, f: source(m/s), o: tree{o: output(o)} under tree{l: link(t)}}
        provides {}
    "#]].assert_eq(&host.transcript("", "{}"));
}

#[test]
fn a_target_is_evaluated_once_for_each_effective_configuration() {
    let rules = r#"{"fan": {
        "target_fields": ["deps"],
        "config_transitions": {"deps": {"type": "'", "$1": [{"A": 1, "UNUSED": 1}, {"A": 1, "UNUSED": 2}, {"A": 2}]}},
        "expression": {"type": "RESULT"}
    }}"#;
    let targets = r#"{
        "leaf": {"type": "file_gen", "arguments_config": ["A", "B"]},
        "": {"type": "fan", "deps": ["leaf"]}
    }"#;
    let host = FakeHost::new(&[("TARGETS", targets), ("RULES", rules)]);
    expect![[r#"
        target ["@","","","leaf"] {"A":1.0,"B":"b"}
        target ["@","","","leaf"] {"A":2.0,"B":"b"}
        target ["@","","",""] {"B":"b"}
        artifacts {}
        provides {}
    "#]]
    .assert_eq(&host.transcript("", r#"{"A": 0, "B": "b", "C": "c"}"#));
}

/// `node` provides a node above those of its dependencies; `use` makes targets of them.
pub const NODE_RULES: &str = r#"{
    "node": {"target_fields": ["deps"], "expression": {"type": "RESULT", "provides": {
        "type": "singleton_map", "key": "nodes", "value": [{"type": "ABSTRACT_NODE", "node_type": "n",
            "target_fields": {"type": "singleton_map", "key": "below", "value": {"type": "++", "$1": {
                "type": "foreach", "range": {"type": "FIELD", "name": "deps"},
                "body": {"type": "DEP_PROVIDES", "dep": {"type": "var", "name": "_"}, "provider": "nodes"}}}}}]}}},
    "from node": {"target_fields": ["below"], "config_vars": ["A"], "expression": {"type": "RESULT"}},
    "use": {
        "target_fields": ["deps"],
        "anonymous": {"made": {"target": "deps", "provider": "nodes", "rule_map": {"n": "from node"}}},
        "expression": {"type": "RESULT"}
    }
}"#;

#[test]
fn equal_nodes_make_one_anonymous_target() {
    let targets = r#"{
        "a": {"type": "node"}, "b": {"type": "node"}, "c": {"type": "node", "deps": ["a", "b"]},
        "": {"type": "use", "deps": ["a", "c"]}
    }"#;
    let host = FakeHost::new(&[("TARGETS", targets), ("RULES", NODE_RULES)]);
    expect![[r#"
        target ["@","","","a"] {}
        target ["@","","","b"] {}
        target ["@","","","c"] {}
        target anonymous {"A":true}
        target anonymous {"A":true}
        target ["@","","",""] {"A":true}
        artifacts {}
        provides {}
    "#]]
    .assert_eq(&host.transcript("", r#"{"A": true}"#));
}

#[test]
fn an_unknown_field_is_reported_once() {
    let targets = r#"{
        "leaf": {"type": "install", "arguments_config": ["A"], "dep": []},
        "other": {"type": "configure", "target": "leaf", "config": {"type": "'", "$1": {"A": 1}}},
        "": {"type": "install", "deps": ["leaf", "other"]}
    }"#;
    expect![[r#"
        warning: the rule `install` has no field `dep`
          TARGETS:2 "dep" <- this field is ignored
          help: did you mean `deps`?
        artifacts {}
        provides {}
    "#]]
    .assert_eq(&FakeHost::new(&[("TARGETS", targets)]).transcript("", "{}"));
}

#[test]
fn taints_must_be_handed_on() {
    let targets = r#"{
        "test": {"type": "install", "tainted": ["test"]},
        "suite": {"type": "install", "deps": ["test"], "tainted": ["test", "slow"]},
        "": {"type": "install", "deps": ["suite"], "tainted": ["test"]}
    }"#;
    let host = FakeHost::new(&[("TARGETS", targets)]);
    assert_eq!(host.analyse("suite", "{}", OPTIONS).unwrap().summary().tainted, ["slow", "test"]);
    expect![[r#"
        error: the target is not tainted with `slow`, but its dependency ["@","","","suite"] is
          TARGETS:4 "suite" <- tainted with `slow`
          note: while analysing ["@","","",""]
          help: add "tainted": ["slow"] to the target
    "#]]
    .assert_eq(&host.transcript("", "{}"));
}

#[test]
fn a_computed_dependency_is_blamed_where_its_name_is_written() {
    let targets = r#"{"": {"type": "install", "deps": {"type": "++", "$1": [
        ["TARGETS"],
        {"type": "if", "cond": true, "then": ["TARGET"]}
    ]}}}"#;
    expect![[r#"
        error: there is no target or source file `TARGET` in the top module
          TARGETS:3 "TARGET" <- not found
          note: `TARGET` does not exist
          note: while analysing ["@","","",""]
          help: did you mean `TARGETS`?
    "#]]
    .assert_eq(&FakeHost::new(&[("TARGETS", targets)]).transcript("", "{}"));
}

#[test]
fn the_full_trace_has_each_frame_with_its_variables() {
    let expressions = r#"{"e": {"vars": ["x"], "expression":
        {"type": "keys", "$1": {"type": "var", "name": "x"}}}}"#;
    let rules = r#"{"r": {"imports": {"f": "e"}, "config_vars": ["A"], "expression":
        {"type": "let*", "bindings": [["x", 1], ["y", 2]], "body":
        {"type": "CALL_EXPRESSION", "name": "f"}}}}"#;
    let targets = r#"{"t": {"type": "r"}, "": {"type": "install", "deps": ["t"]}}"#;
    let host =
        FakeHost::new(&[("TARGETS", targets), ("RULES", rules), ("EXPRESSIONS", expressions)]);
    let error =
        host.analyse("", r#"{"A": "a"}"#, Options { full_trace: true, ..OPTIONS }).err().unwrap();
    expect![[r#"
        error: `$1` of `keys` must be a map, but it is a number
          EXPRESSIONS:2 {"type": "var", "name": "x"} <- this is 1.0
          EXPRESSIONS:2 {"type": "keys", "$1": {"type": "var", "name": "x"}} <- frame 1
          RULES:3 {"type": "CALL_EXPRESSION", "name": "f"} <- frame 2
          RULES:2 "let*" <- frame 3
          TARGETS:1 "t" <- while analysing this target
          note: in frame 1, `x` is 1.0
          note: in frame 2, `x` is 1.0
          note: in frame 2, `y` is 2.0
          note: in frames 2 to 3, `A` is "a"
          note: while analysing [["@","","","t"],{"A":"a"}]
          note: needed by [["@","","",""],{"A":"a"}]"#]]
    .assert_eq(&error);
}

#[test]
fn the_targets_graph_leaves_out_sources() {
    let targets = r#"{
        "leaf": {"type": "file_gen", "arguments_config": ["A"]},
        "": {"type": "install", "deps": ["leaf", "TARGETS"]}
    }"#;
    let analysed = FakeHost::new(&[("TARGETS", targets)]).analyse("", "{}", OPTIONS).unwrap();
    let reports =
        [Report::Vars, Report::Targets, Report::TargetsGraph].map(|report| analysed.report(report));
    expect![[r#"
        ["A"]
        {"@":{"":{"":{"":[{"A":null}],"leaf":[{"A":null}]}}}}
        {"[[\"@\",\"\",\"\",\"\"],{\"A\":null}]":{"anonymous":[],"declared":["[[\"@\",\"\",\"\",\"leaf\"],{\"A\":null}]"],"implicit":[]},"[[\"@\",\"\",\"\",\"leaf\"],{\"A\":null}]":{"anonymous":[],"declared":[],"implicit":[]}}"#]].assert_eq(&reports.join("\n"));
}
