//! `check`, and `--portable` against what justbuild really refuses.

use expect_test::expect;
use serde_json::json;

use super::QUIET;
use crate::project::Project;

#[test]
fn every_mistake_is_shown_once_and_nothing_is_run() {
    let project = Project::new(&[
        ("TARGETS", r#"{"fails": {"type": "generic", "cmds": ["exit 1"], "outs": ["never"]}}"#),
        ("RULES", r#"{"odd": {"expression": {"type": "RESULT"}, "imports": {"x": "nowhere"}}}"#),
        ("EXPRESSIONS", "{}"),
    ]);
    project.belljar(&["check"]).shows(expect![[r#"
        exit code 0
        [stderr]
        INFO: Found 0 errors in 1 target.
    "#]]);
    project.write(
        "sub/TARGETS",
        r#"{ "a": {"type": "install", "deps": ["b"]}
, "b": {"type": "install", "deps": ["missing"]}
, "c": {"type": ["", "odd"]}
, "d": {"type": ["", "odd"]}
, "fine": {"type": "install", "deps": [["", "fails"]]}
}"#,
    );
    project.belljar(&["check"]).shows(expect![[r#"
        exit code 8
        [stderr]
        ERROR: there is no target or source file `missing` in the module `sub`
         --> sub/TARGETS:2:37
          |
        2 | , "b": {"type": "install", "deps": ["missing"]}
          |                                     ^^^^^^^^^ not found
          |
          = note: sub/missing does not exist
          = note: while analysing ["@","","sub","b"], needed by ["@","","sub","a"]
        ERROR: there is no expression `nowhere` in the top module
         --> RULES:1:61
          |
        1 | {"odd": {"expression": {"type": "RESULT"}, "imports": {"x": "nowhere"}}}
          |                                                             ^^^^^^^^^ unknown expression
          |
         ::: sub/TARGETS:3:3
          |
        3 | , "c": {"type": ["", "odd"]}
          |   --- while analysing this target
          |
          = note: while analysing ["@","","sub","c"]
          = help: it defines: none
        INFO: Found 2 errors in 6 targets.
    "#]]);
    let errors = project.belljar(&["check", "--json", "//sub:b"]).exits(8).json();
    assert_eq!(
        errors["errors"][0]["places"][0],
        json!({"file": "sub/TARGETS", "line": 2, "column": 37, "text": "not found"})
    );
    project.write("sub/TARGETS", "{\n oops}");
    let errors = project.belljar(&["check", "--json"]).exits(8).json();
    assert_eq!(errors["errors"][0]["places"][0]["line"], 2);
}

#[test]
fn a_target_that_runs_away_ends_the_check() {
    let endless = json!({"type": "join", "$1": {"type": "range", "$1": 1_000_000}});
    let targets =
        json!({"a": {"type": "file_gen", "name": "a", "data": endless}, "b": {"type": "install"}});
    let ran = Project::with_targets(&targets.to_string())
        .belljar(&["check", "--evaluator-step-limit=1000000"]);
    ran.exits(8).logs("more than the limit of 1000000 steps").logs("Found 1 error in 2 targets.");
}

#[test]
fn portable_points_at_what_justbuild_would_refuse() {
    let project = Project::new(&[
        ("TARGETS", "// Why.\n{\"a\": {\"type\": \"r\", \"tainted\": [\"//\\\",]\", /* */ ]}}"),
        ("RULES", r#"{"r": {"expression": {"type": "RESULT"}}} /* The end. */"#),
        ("repos.json", r#"{"repositories": {"": {"repository": {"type": "file", "path": "."}},}}"#),
    ]);
    project.belljar(&["check"]).succeeds();
    project.belljar(&["check", "--portable", QUIET]).shows(expect![[r#"
        exit code 8
        [stderr]
        ERROR: justbuild refuses comments
         --> RULES:1:43
          |
        1 | {"r": {"expression": {"type": "RESULT"}}} /* The end. */
          |                                           ^^^^^^^^^^^^^^
          |
          = help: remove it, or make it the value of an extra key in an expression
        ERROR: justbuild refuses comments
         --> TARGETS:1:1
          |
        1 | // Why.
          | ^^^^^^^
          |
         ::: TARGETS:2:43
          |
        2 | {"a": {"type": "r", "tainted": ["//\",]", /* */ ]}}
          |                                           -----
          |
          = help: remove it, or make it the value of an extra key in an expression
        ERROR: justbuild refuses trailing commas
         --> TARGETS:2:41
          |
        2 | {"a": {"type": "r", "tainted": ["//\",]", /* */ ]}}
          |                                         ^
          |
          = help: remove the comma
        ERROR: justbuild refuses trailing commas
         --> repos.json:1:68
          |
        1 | {"repositories": {"": {"repository": {"type": "file", "path": "."}},}}
          |                                                                    ^
          |
          = help: remove the comma
    "#]]);
}

/// Each with whether justbuild takes it.
fn samples() -> Vec<(bool, Project)> {
    let text = |targets: &str| Project::with_targets(targets);
    let expression = |expression: &str| {
        let data = format!(r#"{{"type": "json_encode", "$1": {expression}}}"#);
        text(&format!(r#"{{"a": {{"type": "file_gen", "name": "a", "data": {data}}}}}"#))
    };
    let after = |script: &str| {
        let project = text(r#"{"a": {"type": "install", "deps": ["d/f"]}}"#);
        project.shell(&format!("mkdir d; touch d/f; {script}"));
        project
    };
    let (utf16, marked) = (text(""), "\u{feff}{\"a\": {\"type\": \"install\"}}");
    utf16.write("TARGETS", Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes)));
    vec![
        (true, text("\u{feff}{\"a\":\r{\"type\": \"install\"}, \"a\": {\"type\": \"install\"}}")),
        (false, text(r#"{"a": {"type": "install"},}"#)),
        (false, text(r#"{"a": {"type": "install"}} // é"#)),
        (false, utf16),
        (true, expression(r#""/* é */ \\", "x": ",]""#)),
        (false, expression(r#"{"type": "`", "$1": {"k": [[{"a": "b"}]]}}"#)),
        (
            true,
            expression(
                r#"{"type": "`", "$1": [{"type": ",", "$1": {"type": "`", "$1": {"a": {}}}}]}"#,
            ),
        ),
        (true, expression(r#"{"type": "'", "$1": {"type": "`", "$1": [{}]}}"#)),
        (false, expression(r#"{"type": "escape_chars", "chars": "é", "$1": "é"}"#)),
        (true, expression(r#"{"type": "escape_chars", "chars": "e", "$1": "é"}"#)),
        (false, after("ln -s ../up d/link")),
        (false, after("mkfifo d/pipe")),
        (true, after("ln -s f d/link; ln -s /elsewhere link")),
    ]
}

#[test]
fn portable_tells_the_samples_apart() {
    for (is_portable, project) in samples() {
        project.belljar(&["check"]).succeeds();
        project.belljar(&["check", "--portable"]).exits(if is_portable { 0 } else { 8 });
    }
}

#[test]
#[ignore = "needs justbuild: set PEERS"]
fn justbuild_agrees_on_the_samples() {
    for (number, (is_portable, project)) in samples().into_iter().enumerate() {
        let ran = project.peer("just", &["analyse", "a"]);
        assert_eq!(ran.code == Some(0), is_portable, "sample {number}: {}", ran.stderr);
    }
}
