use std::sync::Mutex;

use belljar_report::{Diagnostic, JsonFile, Level, Log};
use expect_test::expect;

#[derive(Default)]
struct RecordingLog(Mutex<String>);

impl Log for RecordingLog {
    fn message(&self, _: Level, text: &str) {
        self.0.lock().unwrap().push_str(text);
    }
}

fn parse(text: &str) -> Result<JsonFile, Diagnostic> {
    JsonFile::parse("repos.json", text.as_bytes(), &RecordingLog::default())
}

#[test]
fn a_duplicate_key_shows_both_lines() {
    let log = RecordingLog::default();
    JsonFile::parse("repos.json", b"{ \"a\": 1\r\n, \"a\": 2\r\n}", &log).unwrap();
    expect![[r#"
        the key "a" occurs twice
         --> repos.json:2:3
          |
        2 | , "a": 2
          |   ^^^ this one is used
          |
         ::: repos.json:1:3
          |
        1 | { "a": 1
          |   --- this one is dropped"#]]
    .assert_eq(&log.0.lock().unwrap());
}

#[test]
fn context_comes_after_the_cause() {
    let file = parse("{\"mian\":\n \"x\"}").unwrap();
    let error = anyhow::Error::from(file.root().require("main").unwrap_err())
        .context("while reading \u{1b}[2J");
    expect![[r#"
        the key "main" is missing
         --> repos.json:1:1
          |
        1 | {"mian":
          | ^^^^^^^^
          |
         ::: repos.json:1:2
          |
        1 | {"mian":
          |  ------ is this misspelt?
          |
          = note: while reading �[2J"#]]
    .assert_eq(&Diagnostic::from_error(&error).to_string());
}

#[test]
fn a_long_line_is_cut_and_keeps_its_column() {
    let error = parse(&format!("[{} x]", "\"é\",".repeat(100_000))).unwrap_err();
    expect![[r#"
        invalid JSON in line 1: expected a value, found `x`
         --> repos.json:1:400003
          |
        1 | ...é","é","é","é","é","é","é","é","é","é","é","é","é","é","é","é", x]
          |                                                                    ^
          |
          = help: only `null`, `true` and `false` stand without double quotes"#]]
    .assert_eq(&error.to_string());
}

#[test]
fn an_empty_file_has_a_place() {
    expect![[r#"
        invalid JSON in line 1: expected a value, found the end of the text
         --> repos.json:1:1
          |
        1 |
          | ^"#]]
    .assert_eq(&parse("").unwrap_err().to_string());
}
