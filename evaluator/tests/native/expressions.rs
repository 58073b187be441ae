//! The expression language. That it agrees with justbuild is tested in `tests/differential`;
//! these tests need no peer, and pin what is easiest to break.

use belljar_evaluator::host::Report;
use expect_test::{Expect, expect};

use crate::fake::{FakeHost, OPTIONS};

const IMPORTED: &str =
    r#"{"x and y": {"vars": ["x"], "expression": {"type": "env", "vars": ["x", "y"]}}}"#;

/// Returns the value of `expression` in a rule, or its error.
pub fn evaluate(expression: &str) -> Result<String, String> {
    let rules = format!(
        r#"{{"r": {{"target_fields": ["deps"], "imports": {{"f": "x and y"}}, "expression":
        {{"type": "RESULT", "provides": {{"type": "singleton_map", "key": "", "value": {expression}}}}}}}}}"#
    );
    let targets = r#"{"t": {"type": "r", "deps": ["RULES"]}}"#;
    let host = FakeHost::new(&[("RULES", &rules), ("TARGETS", targets), ("EXPRESSIONS", IMPORTED)]);
    let provides = host.analyse("t", "{}", OPTIONS)?.report(Report::Provides);
    Ok(provides[r#"{"":"#.len()..provides.len() - 1].into())
}

/// Each line of `expressions` gives one line: its value, or the cause of its error.
fn check(expressions: &str, expected: Expect) {
    let outcome =
        |line| evaluate(line).unwrap_or_else(|error| error.lines().next().unwrap().into()) + "\n";
    expected.assert_eq(&expressions.trim().lines().map(outcome).collect::<String>());
}

#[test]
fn variables_are_scoped_lexically() {
    check(
        r#"
        {"type": "let*", "bindings": [["x", 1], ["x", [{"type": "var", "name": "x"}]]], "body": {"type": "var", "name": "x"}}
        [{"type": "let*", "bindings": [["x", 1]], "body": 0}, {"type": "var", "name": "x", "default": "unset"}]
        {"type": "let*", "bindings": [["x", 1], ["y", 2]], "body": {"type": "CALL_EXPRESSION", "name": "f"}}
        {"type": "foreach", "range": [1, 2], "body": {"type": "foreach", "range": [[{"type": "var", "name": "_"}]], "body": {"type": "var", "name": "_"}}}
        {"type": "foldl", "range": ["a", "b"], "start": "", "body": {"type": "join", "$1": [{"type": "var", "name": "_"}, {"type": "var", "name": "$1"}]}}
        "#,
        expect![[r#"
            [1.0]
            [0.0,"unset"]
            {"x":1.0,"y":null}
            [[[1.0]],[[2.0]]]
            "ba"
        "#]],
    );
}

#[test]
fn mistakes_count_only_where_they_are_evaluated() {
    check(
        r#"
        {"type": "if", "cond": true, "then": 1, "else": {"type": "nonsense"}, "comment": {}}
        {"type": "cond", "cond": [[true, 1], "no pair"]}
        {"type": "cond", "cond": [[false, 1], "no pair"]}
        {"type": "foreach", "range": [], "var": 1}
        {"type": "foreach", "range": [1], "var": 1}
        {"type": "or", "$1": [1, {"type": "fail"}]}
        {"type": "context", "msg": {"type": "fail", "msg": "outer"}, "$1": {"type": "fail", "msg": "inner"}}
        "#,
        expect![[r#"
            1.0
            1.0
            error: each entry of `cond` of `cond` must be a pair
            []
            error: `var` of `foreach` must be a string, but it is a number
            true
            error: inner
        "#]],
    );
}

#[test]
fn numbers_are_equal_as_their_text_is() {
    check(
        r#"
        {"type": "nub_left", "$1": [0, -0.0, 0.0, 1, 1.0]}
        {"type": "==", "$1": null, "$2": {"type": "*", "$1": [1e300, 1e300]}}
        [{"type": "range", "$1": 1.5}, {"type": "range", "$1": " 2x"}, {"type": "range", "$1": -1}]
        {"type": "range", "$1": "-1"}
        {"type": "foreach", "range": [-0.5, "1", null, 3], "body": {"type": "[]", "list": ["a", "b", "c"], "index": {"type": "var", "name": "_"}}}
        "#,
        expect![[r#"
            [0.0,-0.0,1.0]
            true
            [["0","1"],["0","1"],[]]
            error: `$1` of `range` must not be negative
            ["c","b","a",null]
        "#]],
    );
}

#[test]
fn paths_have_corners() {
    check(
        r#"
        {"type": "foreach", "range": ["a/b.c.d", ".a", "..", "a.b/", "//a"], "body": {"type": "change_ending", "$1": {"type": "var", "name": "_"}, "ending": ".o"}}
        {"type": "to_subdir", "subdir": "d/", "$1": {"type": "'", "$1": {"": 1, "../a": 2, "/b": 3, "./c//e/": 4}}}
        {"type": "to_subdir", "flat": true, "$1": {"type": "'", "$1": {"a/x": 1, "b/x": 2}}}
        {"type": "from_subdir", "subdir": "a", "$1": {"type": "'", "$1": {"a": 1, "a/b": 2, "ab": 3}}}
        {"type": "TREE", "$1": {"type": "zip_map", "range_key": ["a", "a.c", "a/b"], "range_val": [{"type": "BLOB"}, {"type": "BLOB"}, {"type": "BLOB"}]}}
        {"type": "SYMLINK", "data": "a/../.."}
        "#,
        expect![[r#"
            ["a/b.c.o",".a.o","...o","a.b/.o","/a.o"]
            {"/b":3.0,"a":2.0,"d":1.0,"d/c/e":4.0}
            error: `$1` of `to_subdir` has a conflict at `x`
            {".":1.0,"b":2.0}
            error: `$1` of `TREE` has a staging conflict in the subtree `a`
            error: `data` of `SYMLINK` has the path `a/../..`, which leads outside its directory
        "#]],
    );
}

#[test]
fn quasi_quotes_evaluate_only_what_is_unquoted() {
    check(
        r#"
        {"type": "`", "$1": [1, {"type": ",@", "$1": [2, 3]}, {"type": ",", "$1": [4]}, {"type": "fail"}]}
        {"type": "`", "$1": {"a": {"type": ",@"}}}
        {"type": "`", "$1": [{"type": ",@", "$1": 1}]}
        "#,
        expect![[r#"
            [1.0,2.0,3.0,[4.0],{"type":"fail"}]
            error: `,@` can stand only directly in a list
            error: what `,@` splices here, taken together, must be a list of lists, but it contains a number
        "#]],
    );
}

#[test]
fn names_are_opaque() {
    check(
        r#"
        {"type": "json_encode", "$1": [{"type": "FIELD", "name": "deps"}, {"type": "BLOB"}]}
        {"type": "==", "$1": [], "$2": {"type": "FIELD", "name": "deps"}}
        {"type": "DEP_ARTIFACTS", "dep": "RULES"}
        {"type": "outs", "dep": "RULES"}
        "#,
        expect![[r#"
            "[[null],null]"
            error: `$2` of `==` contains a target name, and names cannot be compared
            error: `dep` of `DEP_ARTIFACTS` must be a target name from `FIELD`, but it is a string
            error: `outs` can be used only in a string field of a target
        "#]],
    );
}

#[test]
fn escaping_keeps_characters_whole() {
    check(
        r#"{"type": "escape_chars", "$1": "aéè", "chars": "é"}"#,
        expect![[r#"
        "a\\éè"
    "#]],
    );
}
