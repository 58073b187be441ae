//! Mistakes in descriptions, as the user sees them.

use belljar_driver::{ErrorKind, Request, Settings, queries};
use expect_test::{Expect, expect};

use crate::project::Project;

/// No message may take more of the screen, unless the user asks for the full trace.
const MOST_LINES: usize = 30;

const RULES: &str = r#"{ "library":
  { "string_fields": ["name"]
  , "target_fields": ["srcs", "deps"]
  , "imports": {"archive name": "archive name"}
  , "expression":
    { "type": "let*"
    , "bindings":
      [ [ "archive"
        , { "type": "context"
          , "msg": "a library needs exactly one name"
          , "$1": {"type": "CALL_EXPRESSION", "name": "archive name"}
          }
        ]
      ]
    , "body":
      { "type": "RESULT"
      , "artifacts":
        { "type": "disjoint_map_union"
        , "msg": "sources may not overlap"
        , "$1":
          { "type": "foreach"
          , "range": {"type": "FIELD", "name": "srcs"}
          , "body": {"type": "DEP_ARTIFACTS", "dep": {"type": "var", "name": "_"}}
          }
        }
      }
    }
  }
}
"#;

const EXPRESSIONS: &str = r#"{ "archive name":
  { "expression":
    { "type": "change_ending"
    , "ending": ".a"
    , "$1":
      {"type": "[]", "index": 0, "list": {"type": "FIELD", "name": "name"}}
    }
  }
}
"#;

fn project(targets: &str) -> Project {
    Project::new(&[
        ("TARGETS", targets),
        ("RULES", RULES),
        ("EXPRESSIONS", EXPRESSIONS),
        ("main.c", ""),
        ("tools/TARGETS", "{}"),
        ("tools/main.c", ""),
    ])
}

/// Returns the warnings and the error that an analysis of the target `all` gives.
fn messages(project: &Project, settings: &Settings, is_sound: bool) -> String {
    let outcome = project.with(settings, |workspace| workspace.analyse(&Request::new(["all"])));
    let error = outcome.err().inspect(|error| assert_eq!(error.kind(), ErrorKind::Analysis));
    assert_eq!(error.is_none(), is_sound, "{error:?}");
    project.warnings() + &error.map(|error| format!("ERROR: {error}\n")).unwrap_or_default()
}

fn check_in(project: &Project, is_sound: bool, expected: Expect) {
    let message = messages(project, &Settings::default(), is_sound);
    assert!(message.lines().count() <= MOST_LINES, "{message}");
    expected.assert_eq(&message);
}

fn check(targets: &str, expected: Expect) {
    check_in(&project(targets), false, expected);
}

/// The mistake is in `expression`, which a rule evaluates.
fn check_expression(expression: &str, expected: Expect) {
    let project = project(r#"{"all": {"type": "rule"}}"#);
    let rule = format!(
        "{{ \"rule\":\n  {{ \"target_fields\": [\"srcs\"]\n  , \"expression\":\n    {expression}\n  }}\n}}\n"
    );
    project.write("RULES", rule);
    check_in(&project, false, expected);
}

#[test]
fn a_syntax_error() {
    check(
        "{ \"all\": {\"type\": \"install\"}\n  \"other\": {}\n}",
        expect![[r#"
        ERROR: invalid JSON on line 2: expected `,` or `}`, found `"`
         --> TARGETS:2:3
          |
        2 |   "other": {}
          |   ^
          |
          = note: while analysing ["@","","","all"]
          = help: is a `,` or `:` missing before this?
    "#]],
    );
}

#[test]
fn a_misspelt_target() {
    check(
        r#"{ "all": {"type": "install", "deps": ["main.c", "libary"]}
, "library": {"type": "install"}
}"#,
        expect![[r#"
            ERROR: there is no target or source file `libary` in the top module
             --> TARGETS:1:49
              |
            1 | { "all": {"type": "install", "deps": ["main.c", "libary"]}
              |                                                 ^^^^^^^^ not found
              |
              = note: libary does not exist
              = note: while analysing ["@","","","all"]
              = help: did you mean `library`?
        "#]],
    );
}

#[test]
fn a_missing_source() {
    check(
        r#"{"all": {"type": "install", "deps": [["FILE", null, "tool/main.c"]]}}"#,
        expect![[r#"
            ERROR: tool/main.c does not exist
             --> TARGETS:1:38
              |
            1 | {"all": {"type": "install", "deps": [["FILE", null, "tool/main.c"]]}}
              |                                      ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^ not found
              |
              = note: while analysing ["@","","","all"]
              = help: did you mean `tools/main.c`?
        "#]],
    );
}

#[test]
fn a_misspelt_module() {
    check(
        r#"{"all": {"type": "install", "deps": [["tool", "main.c"]]}}"#,
        expect![[r#"
        ERROR: tool/TARGETS does not exist
         --> TARGETS:1:38
          |
        1 | {"all": {"type": "install", "deps": [["tool", "main.c"]]}}
          |                                      ^^^^^^^^^^^^^^^^^^ this refers to the module `tool`
          |
          = note: while analysing ["@","","","all"]
          = help: did you mean `tools`?
    "#]],
    );
}

#[test]
fn an_unbound_repository() {
    check(
        r#"{"all": {"type": ["@", "rules", "CC", "library"]}}"#,
        expect![[r#"
            ERROR: this repository has no binding `rules`
             --> TARGETS:1:18
              |
            1 | {"all": {"type": ["@", "rules", "CC", "library"]}}
              |                  ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^ unknown repository
              |
              = note: while analysing ["@","","","all"]
              = help: its bindings are: none
        "#]],
    );
}

#[test]
fn a_misspelt_rule() {
    check(
        r#"{"all": {"type": "librray"}}"#,
        expect![[r#"
        ERROR: there is no rule `librray` in the top module
         --> TARGETS:1:18
          |
        1 | {"all": {"type": "librray"}}
          |                  ^^^^^^^^^ unknown rule
          |
          = note: while analysing ["@","","","all"]
          = help: did you mean `library`?
    "#]],
    );
    check(
        r#"{"all": {"type": "filegen"}}"#,
        expect![[r#"
        ERROR: there is no rule `filegen`
         --> TARGETS:1:18
          |
        1 | {"all": {"type": "filegen"}}
          |                  ^^^^^^^^^ unknown rule
          |
          = note: while analysing ["@","","","all"]
          = help: did you mean `file_gen`?
    "#]],
    );
}

#[test]
fn a_target_without_a_rule() {
    check(
        r#"{"all": {"tpye": "install"}}"#,
        expect![[r#"
        ERROR: the target `all` has no `type`
         --> TARGETS:1:2
          |
        1 | {"all": {"tpye": "install"}}
          |  ^^^^^ `type` is required
          |
         ::: TARGETS:1:10
          |
        1 | {"all": {"tpye": "install"}}
          |          ------ did you mean `type`?
          |
          = note: while analysing ["@","","","all"]
    "#]],
    );
}

#[test]
fn a_string_where_a_list_belongs() {
    check(
        r#"{"all": {"type": "library", "name": "core"}}"#,
        expect![[r#"
        ERROR: the field `name` must be a list of strings, but it is a string
         --> TARGETS:1:37
          |
        1 | {"all": {"type": "library", "name": "core"}}
          |                                     ^^^^^^ this is "core"
          |
          = note: while analysing ["@","","","all"]
          = help: put it in a list: ["core"]
    "#]],
    );
}

#[test]
fn an_unknown_field_and_a_duplicate_key_are_warnings() {
    let targets = r#"{ "all":
  { "type": "library"
  , "name": ["one"]
  , "src": ["main.c"]
  , "name": ["two"]
  }
}"#;
    check_in(
        &project(targets),
        true,
        expect![[r#"
        WARN: the key `name` occurs twice
         --> TARGETS:5:5
          |
        5 |   , "name": ["two"]
          |     ^^^^^^ this one counts
          |
         ::: TARGETS:3:5
          |
        3 |   , "name": ["one"]
          |     ------ this one is ignored
        WARN: the rule `library` has no field `src`
         --> TARGETS:4:5
          |
        4 |   , "src": ["main.c"]
          |     ^^^^^ this field is ignored
          |
          = help: did you mean `srcs`?
    "#]],
    );
}

#[test]
fn a_failure_deep_in_a_rule() {
    let targets = r#"{ "all": {"type": "install", "deps": ["core"]}
, "core": {"type": "library", "srcs": ["main.c"]}
}"#;
    check(
        targets,
        expect![[r#"
        ERROR: `$1` of `change_ending` must be a string, but it is null
          --> EXPRESSIONS:6:16
           |
         6 |       {"type": "[]", "index": 0, "list": {"type": "FIELD", "name": "name"}}
           |                ^^^^ this is null
           |
          ::: RULES:11:19
           |
        11 |           , "$1": {"type": "CALL_EXPRESSION", "name": "archive name"}
           |                   --------------------------------------------------- in this call of `archive name`
           |
          ::: TARGETS:2:3
           |
         2 | , "core": {"type": "library", "srcs": ["main.c"]}
           |   ------ while analysing this target
           |
           = note: a library needs exactly one name
           = note: while analysing ["@","","","core"], needed by ["@","","","all"]
    "#]],
    );
    let mut settings = Settings::default();
    settings.evaluation.full_trace = true;
    let trace = messages(&project(targets), &settings, false);
    assert!(
        trace.contains("frame 4") && trace.contains(r#"needed by [["@","","","all"],{}]"#),
        "{trace}"
    );
}

#[test]
fn a_conflict_names_where_the_artifacts_came_from() {
    check(
        r#"{ "all":
  {"type": "library", "name": ["core"], "srcs": ["main.c", "RULES", ["tools", "main.c"]]}
}"#,
        expect![[r#"
            ERROR: `$1` of `disjoint_map_union` has a conflict at `main.c`
              --> RULES:21:21
               |
            21 |           { "type": "foreach"
               |                     ^^^^^^^^^ two different values compete for `main.c`
               |
              ::: TARGETS:1:3
               |
             1 | { "all":
               |   ----- while analysing this target
               |
               = note: sources may not overlap
               = note: the first is {"data":{"path":"main.c","repository":""},"type":"LOCAL"}
               = note: the second is {"data":{"path":"tools/main.c","repository":""},"type":"LOCAL"}
               = note: the first comes from [["@","","","main.c"],{}]
               = note: the second comes from [["@","","tools","main.c"],{}]
               = note: while analysing ["@","","","all"]
        "#]],
    );
}

#[test]
fn a_cycle() {
    check(
        r#"{ "all": {"type": "install", "deps": ["a"]}
, "a": {"type": "install", "deps": ["main.c", "b"]}
, "b": {"type": "install", "files": {"x": "a"}}
}"#,
        expect![[r#"
            ERROR: the dependencies form a cycle
             --> TARGETS:2:47
              |
            2 | , "a": {"type": "install", "deps": ["main.c", "b"]}
              |                                               ^^^ ["@","","","a"] needs ["@","","","b"]
              |
             ::: TARGETS:3:43
              |
            3 | , "b": {"type": "install", "files": {"x": "a"}}
              |                                           --- ["@","","","b"] needs ["@","","","a"]
              |
              = note: while analysing ["@","","","b"], needed by ["@","","","all"] through 1 more
        "#]],
    );
}

#[test]
fn a_long_cycle_through_many_files_is_abridged() {
    let target =
        |next| format!(r#"{{"all": {{"type": "install", "deps": [["m{next}", "all"]]}}}}"#);
    let project = project(&target(0));
    for module in 0..100 {
        project.write(format!("m{module}/TARGETS"), target((module + 1) % 100));
    }
    check_in(
        &project,
        false,
        expect![[r#"
            ERROR: the dependencies form a cycle
             --> m0/TARGETS:1:38
              |
            1 | {"all": {"type": "install", "deps": [["m1", "all"]]}}
              |                                      ^^^^^^^^^^^^^ ["@","","m0","all"] needs ["@","","m1","all"]
              |
             ::: m1/TARGETS:1:38
              |
            1 | {"all": {"type": "install", "deps": [["m2", "all"]]}}
              |                                      ------------- ["@","","m1","all"] needs ["@","","m2","all"]
              |
             ::: m2/TARGETS:1:38
              |
            1 | {"all": {"type": "install", "deps": [["m3", "all"]]}}
              |                                      ------------- ["@","","m2","all"] needs ["@","","m3","all"]
              |
             ::: m99/TARGETS:1:38
              |
            1 | {"all": {"type": "install", "deps": [["m0", "all"]]}}
              |                                      ------------- ["@","","m99","all"] needs ["@","","m0","all"]
              |
              = note: the cycle has 100 steps, of which 4 are shown
              = note: while analysing ["@","","m99","all"], needed by ["@","","","all"] through 99 more
        "#]],
    );
}

#[test]
fn a_cycle_of_imports() {
    let project = project(r#"{"all": {"type": "library"}}"#);
    let expressions = r#"{ "archive name": {"imports": {"other": "other"}, "expression": null}
, "other": {"imports": {"back": "archive name"}, "expression": null}
}"#;
    project.write("EXPRESSIONS", expressions);
    check_in(
        &project,
        false,
        expect![[r#"
        ERROR: the imports form a cycle
         --> EXPRESSIONS:1:41
          |
        1 | { "archive name": {"imports": {"other": "other"}, "expression": null}
          |                                         ^^^^^^^ ["@","","","archive name"] imports ["@","","","other"]
          |
         ::: EXPRESSIONS:2:33
          |
        2 | , "other": {"imports": {"back": "archive name"}, "expression": null}
          |                                 -------------- ["@","","","other"] imports ["@","","","archive name"]
          |
         ::: TARGETS:1:2
          |
        1 | {"all": {"type": "library"}}
          |  ----- while analysing this target
          |
          = note: while analysing ["@","","","all"]
    "#]],
    );
}

#[test]
fn a_misspelt_function() {
    check_expression(
        r#"{"type": "RESULT", "provides": {"type": "emtpy_map"}}"#,
        expect![[r#"
        ERROR: there is no function `emtpy_map`
         --> RULES:4:45
          |
        4 |     {"type": "RESULT", "provides": {"type": "emtpy_map"}}
          |                                             ^^^^^^^^^^^ unknown function
          |
         ::: TARGETS:1:2
          |
        1 | {"all": {"type": "rule"}}
          |  ----- while analysing this target
          |
          = note: while analysing ["@","","","all"]
          = help: did you mean `empty_map`?
    "#]],
    );
}

#[test]
fn a_misspelt_argument() {
    check_expression(
        r#"{"type": "singleton_map", "key": "k", "vaule": 1}"#,
        expect![[r#"
        ERROR: `singleton_map` needs the argument `value`
         --> RULES:4:5
          |
        4 |     {"type": "singleton_map", "key": "k", "vaule": 1}
          |     ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^ `value` is missing
          |
         ::: RULES:4:43
          |
        4 |     {"type": "singleton_map", "key": "k", "vaule": 1}
          |                                           ------- did you mean `value`?
          |
         ::: TARGETS:1:2
          |
        1 | {"all": {"type": "rule"}}
          |  ----- while analysing this target
          |
          = note: while analysing ["@","","","all"]
    "#]],
    );
}

#[test]
fn a_misspelt_field_in_a_rule() {
    check_expression(
        r#"{"type": "FIELD", "name": "src"}"#,
        expect![[r#"
        ERROR: the rule has no field `src`
         --> RULES:4:31
          |
        4 |     {"type": "FIELD", "name": "src"}
          |                               ^^^^^ unknown field
          |
         ::: TARGETS:1:2
          |
        1 | {"all": {"type": "rule"}}
          |  ----- while analysing this target
          |
          = note: while analysing ["@","","","all"]
          = help: did you mean `srcs`?
    "#]],
    );
}

#[test]
fn a_literal_map_that_is_not_quoted() {
    check(
        r#"{"all": {"type": "generic", "outs": ["o"], "env": {"PATH": "/bin"}}}"#,
        expect![[r#"
        ERROR: a map in an expression needs a `type`
         --> TARGETS:1:51
          |
        1 | {"all": {"type": "generic", "outs": ["o"], "env": {"PATH": "/bin"}}}
          |                                                   ^^^^^^^^^^^^^^^^ this is evaluated, so it must name a function
          |
          = note: while analysing ["@","","","all"]
          = help: to write a literal map, quote it: {"type": "'", "$1": {...}}
    "#]],
    );
}

#[test]
fn a_rule_that_rejects_its_target() {
    check_expression(
        r#"{"type": "assert_non_empty", "msg": "srcs is required", "$1": []}"#,
        expect![[r#"
            ERROR: srcs is required
             --> RULES:4:67
              |
            4 |     {"type": "assert_non_empty", "msg": "srcs is required", "$1": []}
              |                                                                   ^^ this must not be empty, but is []
              |
             ::: TARGETS:1:2
              |
            1 | {"all": {"type": "rule"}}
              |  ----- while analysing this target
              |
              = note: while analysing ["@","","","all"]
        "#]],
    );
}

/// The limit on targets leaves room to analyse each of them once, and no more.
#[test]
fn a_failed_target_is_analysed_once_and_hides_no_other_mistake() {
    let link = |index| format!(r#""t{index}": {{"type": "install", "deps": ["t{}"]}},"#, index - 1);
    let chain: String = (1..200).map(link).collect();
    for bottom in ["nope", "t199"] {
        let ends = format!(
            r#""t0": {{"type": "install", "deps": ["{bottom}"]}}, "zz": {{"type": "genric"}}"#
        );
        let project = Project::new(&[("TARGETS", &format!("{{{chain} {ends}}}"))]);
        let mut settings = Settings::default();
        settings.evaluation.limits.targets = 201;
        let mistakes = project
            .with(&settings, |it| Ok(queries::mistakes(&mut it.select(&Request::new(["//..."]))?)));
        let messages: Vec<_> =
            mistakes.unwrap().into_iter().map(|mistake| mistake.message).collect();
        assert!(matches!(&messages[..], [_, last] if last.contains("genric")), "{messages:?}");
    }
}
