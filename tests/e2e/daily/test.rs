//! `test`.

use expect_test::expect;
use serde_json::{Value, json};

use super::QUIET;
use crate::project::Project;

/// Runs its script once for each of `runs`, with `$RUN` and `$MODE` set.
const RULES: &str = r#"{"test": {
    "tainted": ["test"], "string_fields": ["name", "script", "runs"], "target_fields": ["deps"],
    "config_vars": ["MODE"],
    "expression": {"type": "RESULT", "runfiles": {"type": "map_union", "$1": {
        "type": "foreach", "var": "RUN",
        "range": {"type": "++", "$1": [["first"], {"type": "FIELD", "name": "runs"}]},
        "body": {"type": "to_subdir",
            "subdir": {"type": "join", "separator": "/", "$1": [{"type": "join", "$1": {"type": "FIELD", "name": "name"}}, {"type": "var", "name": "RUN"}]},
            "$1": {"type": "ACTION", "may_fail": ["test"], "fail_message": "it failed",
                "outs": ["stdout", "stderr"],
                "env": {"type": "map_union", "$1": [{"type": "env", "vars": ["RUN"]},
                    {"type": "singleton_map", "key": "MODE", "value": {"type": "var", "name": "MODE", "default": ""}}]},
                "inputs": {"type": "map_union", "$1": {"type": "foreach", "range": {"type": "FIELD", "name": "deps"},
                    "body": {"type": "DEP_ARTIFACTS", "dep": {"type": "var", "name": "_"}}}},
                "cmd": {"type": "++", "$1": [["sh", "-c", "sh -c \"$0\" >stdout 2>stderr"], {"type": "FIELD", "name": "script"}]}}}}}}
}}"#;

fn test(name: &str, script: &str) -> Value {
    json!({"type": ["", "test"], "name": [name], "script": [script]})
}

fn project(targets: Value) -> Project {
    Project::new(&[("RULES", RULES), ("TARGETS", &targets.to_string())])
}

/// With `time="..."` in place of each time.
fn junit(project: &Project) -> String {
    let text = project.read("junit.xml");
    let mut pieces = text.split("time=\"");
    let start = pieces.next().unwrap().to_owned();
    pieces.fold(start, |all, piece| {
        let (seconds, rest) = piece.split_once('"').unwrap();
        assert!(seconds.parse::<f64>().is_ok(), "{seconds}");
        format!("{all}time=\"...\"{rest}")
    })
}

#[test]
fn failures_come_with_their_output_and_then_the_totals() {
    let project = project(json!({
        "good": test("good", "echo unseen"),
        "bad": test("bad", r#"printf 'got <a> & "b"\033[0m\377\n'; echo why >&2; exit 3"#),
        "suite": {"type": "install", "tainted": ["test"], "deps": ["good", "bad"]},
        "not a test": {"type": "generic", "cmds": ["exit 1"], "outs": ["never"]},
    }));
    project.write("sub/TARGETS", json!({"other": test("other", "true")}).to_string());
    let mut first = project.belljar(&["test", "--junit", "junit.xml"]);
    first.stdout = first.stdout.replace('\x1b', "ESC");
    first.shows(expect![[r#"
        exit code 2
        [stdout]
        --- //:bad: it failed (exit code 3)
        stderr:
          why
        stdout:
          got <a> & "b"ESC[0m�

        FAILED  //:bad
        passed  //:good
        passed  //sub:other
        3 tests: 2 passed, 1 failed.
        [stderr]
        INFO: Target tainted ["test"].
        INFO: Processed 3 actions, 0 cache hits.
    "#]]);
    expect![[r#"
        <?xml version="1.0" encoding="UTF-8"?>
        <testsuites tests="3" failures="1" errors="0" time="...">
          <testsuite name="//" tests="2" failures="1" errors="0" time="...">
            <testcase name="//:bad" classname="//" time="...">
              <failure message="it failed (exit code 3)">stderr:
          why
        stdout:
          got &lt;a&gt; &amp; &quot;b&quot;\u{1b}[0m�</failure>
            </testcase>
            <testcase name="//:good" classname="//" time="..."/>
          </testsuite>
          <testsuite name="//sub" tests="1" failures="0" errors="0" time="...">
            <testcase name="//sub:other" classname="//sub" time="..."/>
          </testsuite>
        </testsuites>
    "#]]
    .assert_eq(&junit(&project));
    project.belljar(&["test", QUIET, ":good", "//sub/..."]).shows(expect![[r#"
        exit code 0
        [stdout]
        passed  //:good (cached)
        passed  //sub:other (cached)
        2 tests: 2 passed, 0 failed.
    "#]]);

    let report = project.belljar(&["test", "--json", "suite"]).exits(2).json();
    let summary =
        |it: &Value| json!([it["label"], it["verdict"], it["cached"], it["failure"]["message"]]);
    assert_eq!(
        report["tests"].as_array().unwrap().iter().map(summary).collect::<Value>(),
        json!([
            ["//:bad", "failed", false, "it failed (exit code 3)"],
            ["//:good", "passed", true, null]
        ])
    );
}

#[test]
fn repeated_runs_are_one_test_and_configurations_are_several() {
    let mut flaky = test("flaky", "test $RUN != second");
    flaky["runs"] = json!(["second", "third"]);
    let within = |mode| json!({"type": "configure", "tainted": ["test"], "target": "modal", "config": {"type": "'", "$1": {"MODE": mode}}});
    let project = project(json!({
        "flaky": flaky, "modal": test("modal", "test \"$MODE\" != b"), "a": within("a"), "b": within("b"),
    }));
    project.belljar(&["test", QUIET]).shows(expect![[r#"
        exit code 2
        [stdout]
        --- //:flaky: it failed (exit code 1); 1 of 3 runs failed

        --- //:modal {"MODE":"b"}: it failed (exit code 1)

        FAILED  //:flaky
        passed  //:modal {"MODE":"a"}
        FAILED  //:modal {"MODE":"b"}
        passed  //:modal
        4 tests: 2 passed, 2 failed.
    "#]]);
}

#[test]
fn a_filter_reaches_into_a_suite_and_builds_nothing_else() {
    let mut blocked = test("blocked", "true");
    blocked["deps"] = json!(["broken"]);
    let project = project(json!({
        "parse int": test("a", "true 1"), "parse text": test("b", "true 2"), "print": test("c", "true 3"),
        "blocked": blocked, "broken": {"type": "generic", "cmds": ["exit 1"], "outs": ["never"]},
        "suite": {"type": "install", "tainted": ["test"], "deps": ["parse int", "parse text", "print", "blocked"]},
    }));
    let filtered = |words: &[&str]| project.belljar(&[&["test", ":suite"], words].concat());
    filtered(&["--filter", "parse"])
        .prints("passed  //:parse int\npassed  //:parse text\n2 tests: 2 passed, 0 failed.\n");
    filtered(&["--filter", "p*ext", "--filter=:pr?nt"])
        .prints("passed  //:parse text (cached)\npassed  //:print\n2 tests: 2 passed, 0 failed.\n");
    filtered(&["--filter", "none"]).exits(1).logs("no test in :suite whose label --filter matches");
    filtered(&["--filter", "["]).exits(32);
}

#[test]
fn a_rerun_passes_the_cache_by_and_a_repeat_counts_the_failures() {
    let mut random = test("random", "cat made /proc/sys/kernel/random/uuid");
    random["deps"] = json!(["made"]);
    let made = json!({"type": "generic", "cmds": ["echo made > made"], "outs": ["made"]});
    let project =
        project(json!({"random": random, "made": made, "bad": test("bad", "echo no; false")}));
    let output = |more: &[&str], processed: &str| {
        let words = [&["test", ":random", "--json", "--show-output"], more].concat();
        let report = project.belljar(&words).succeeds().logs(processed).json();
        report["tests"][0]["output"].as_str().unwrap().to_owned()
    };
    let first = output(&[], "2 actions, 0 cache hits");
    assert_ne!(output(&["--rerun"], "2 actions, 1 cache hits"), first);
    assert_ne!(output(&["--repeat=5"], "6 actions, 1 cache hits"), first);
    assert_eq!(output(&[], "2 actions, 2 cache hits"), first);
    project.belljar(&["test", QUIET, "--repeat", "3"]).shows(expect![[r#"
        exit code 2
        [stdout]
        --- //:bad: it failed in run 1 (exit code 1); 3 of 3 runs failed
        stdout:
          no

        FAILED  //:bad
        passed  //:random
        2 tests: 1 passed, 1 failed.
    "#]]);
    project.belljar(&["test", "--repeat", "0"]).exits(32);
}

#[test]
fn the_output_of_a_test_that_passed_is_shown_on_request_even_from_the_cache() {
    let project =
        project(json!({"good": test("good", "echo '<seen>'"), "mute": test("mute", "true")}));
    project.belljar(&["test"]).succeeds();
    project.belljar(&["test", QUIET, "--show-output", "--junit=junit.xml"]).shows(expect![[r#"
        exit code 0
        [stdout]
        --- //:good: passed
        stdout:
          <seen>

        passed  //:good (cached)
        passed  //:mute (cached)
        2 tests: 2 passed, 0 failed.
    "#]]);
    assert!(junit(&project).contains("<system-out>stdout:\n  &lt;seen&gt;</system-out>"));
}

#[test]
fn a_test_that_cannot_be_built_is_not_run() {
    let mut blocked = test("blocked", "true");
    blocked["deps"] = json!(["broken"]);
    let broken = json!({"type": "generic", "cmds": ["exit 1"], "outs": ["never"]});
    let project =
        project(json!({"blocked": blocked, "broken": broken, "free": test("free", "true")}));
    let ran = project.belljar(&["test", "--keep-going", "-j1", "--junit=junit.xml"]).exits(1);
    expect![[r#"
        NOT RUN //:blocked
        passed  //:free
        2 tests: 1 passed, 0 failed, 1 not run.
    "#]]
    .assert_eq(&ran.logs("an action failed with exit code 1").stdout);
    expect![[r#"
        <?xml version="1.0" encoding="UTF-8"?>
        <testsuites tests="2" failures="0" errors="1" time="...">
          <testsuite name="//" tests="2" failures="0" errors="1" time="...">
            <testcase name="//:blocked" classname="//" time="...">
              <error message="not run, because the build failed"/>
            </testcase>
            <testcase name="//:free" classname="//" time="..."/>
          </testsuite>
        </testsuites>
    "#]]
    .assert_eq(&junit(&project));
}

#[test]
fn finding_no_test_is_a_failure() {
    let project = project(json!({"file": {"type": "file_gen", "name": "f"}}));
    project.belljar(&["test", QUIET]).shows(expect![[r#"
        exit code 1
        [stderr]
        ERROR: there is no test in //...
         |
         = note: a test is a target that is tainted "test" and has an action that may fail
    "#]]);
}

#[test]
fn a_run_that_ends_early_leaves_no_earlier_results() {
    let project = project(json!({"good": test("good", "true")}));
    project.belljar(&["test", "--junit", "junit.xml"]).succeeds();
    assert!(project.path("junit.xml").exists());
    project.write("TARGETS", "{");
    project.belljar(&["test", "--junit", "junit.xml"]).exits(8);
    assert!(!project.path("junit.xml").exists());
}

#[test]
fn of_a_projects_controls_only_colours_reach_the_terminal() {
    let script = r"printf '\033[31m\033[Kred\033[2J\033]0;title\007'; exit 1";
    let project = project(json!({
        "bad": test("bad", script),
        "named": {"type": "file_gen", "name": "\u{1b}[2J", "doc": ["known"]},
        "documented": {"type": "export", "target": "named", "doc": ["\u{1b}[2J"]},
    }));
    let shown = "\x1b[31m\x1b[Kred\\u{1b}[2J\\u{1b}]0;title\\u{7}";
    assert!(project.belljar(&["test", ":bad"]).exits(2).stdout.contains(shown));
    project.belljar(&["build", ":bad"]).exits(2).logs(shown);
    let built = project.belljar(&["build", ":named"]).succeeds().logs(r"\u{1b}[2J [");
    assert!(!built.stderr.contains("WARN"), "{}", built.stderr);
    assert!(project.belljar(&["describe", ":documented"]).stdout.contains(r"| \u{1b}[2J"));
}

#[test]
fn what_builds_nothing_refuses_to_trace() {
    for verb in ["analyse", "check", "describe", "graph", "list"] {
        project(json!({})).belljar(&[verb, "--trace", "t"]).exits(32).logs("nothing to trace");
    }
}
