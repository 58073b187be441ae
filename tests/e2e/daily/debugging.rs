//! `run --under`, and the paths that debuggers and sanitizers show.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::QUIET;
use crate::newcomers::init::{initialised, with_rules_cc};
use crate::project::{BELLJAR, Project};

/// This writes past the end of a block, in line 5.
const OVERFLOW: &str = "#include <stdlib.h>
#include \"greet.h\"
void greet(char *text, size_t size, const char *name) {
    volatile char *block = malloc(4);
    block[size % 96] = 1;
}
";

/// Returns a project for the rules of `init` and one for rules-cc, each with `flags` as its configuration.
fn with_both_rules(flags: &[&str]) -> [(Project, String); 2] {
    // The copy of rules-cc that justbuild ships has no ADD_LDFLAGS.
    let rules_cc = with_rules_cc("c");
    let ldflags = format!(r#"s/"private-deps"/"private-ldflags": {}, &/"#, json!(flags));
    rules_cc.shell(&format!("sed -i '{ldflags}' TARGETS greet/TARGETS"));
    [
        (initialised(&["--lang", "c"]), json!({"FLAGS": flags}).to_string()),
        (rules_cc, json!({"ADD_CFLAGS": flags}).to_string()),
    ]
}

#[test]
#[ignore = "needs python3 and justbuild's rules: set PEERS"]
fn a_sanitizers_trace_names_the_users_files() {
    for (project, flags) in with_both_rules(&["-g", "-O0", "-fsanitize=address"]) {
        project.write("greet/greet.c", OVERFLOW);
        let tested = project.belljar(&["test", "-D", &flags]).exits(2).stdout;
        let ran = project.belljar(&["run", "-D", &flags, "//greet:test"]).exits(1).stderr;
        for trace in [tested, ran] {
            for frame in ["in greet greet/greet.c:5", "in main greet/test.c:8"] {
                assert!(trace.contains(frame), "{trace}");
            }
        }
    }
}

#[test]
#[ignore = "needs gdb, python3 and justbuild's rules: set PEERS"]
fn gdb_shows_the_users_files_and_stops_in_them() {
    for (project, flags) in with_both_rules(&["-g", "-O0"]) {
        let place = project.path("greet/greet.c:6");
        let gdb = format!("gdb -nx -batch -ex 'break {}' -ex run -ex backtrace", place.display());
        let run = ["run", "-D", &flags, "--under", &gdb, ":hello", "--", "you"];
        let said = project.belljar(&run).succeeds().stdout;
        for part in
            ["\"you\") at $TOP/work/greet/greet.c:6", "snprintf(text", "at $TOP/work/hello.c:7"]
        {
            assert!(said.contains(part), "{said}");
        }
    }
}

#[test]
fn a_wrapper_finds_the_sources_unless_two_share_a_path() {
    let project = initialised(&["--lang", "c"]);
    let targets = json!({
        "app": {"type": ["c", "program"], "name": ["app"], "srcs": ["hello.c", "greet.c", "made"], "deps": [["greet", "greet"]]},
        "made": {"type": "file_gen", "name": "made.c", "data": "int made;\n"},
    });
    project.write("TARGETS", targets.to_string());
    project.write("greet.c", "int other;\n");
    let look = r#"sh -c '"$@"; cd $BELLJAR_RUNFILES/.belljar-sources; ls; readlink greet.h; cat made.c' sh"#;
    let ran = project.belljar(&["run", ":app", "--under", look, "--", "you"]).succeeds();
    ran.logs(r#"each of {"greet.c"}"#)
        .prints("Hello, you!\ngreet.h\nhello.c\nmade.c\n$TOP/work/greet/greet.h\nint made;\n");
    project.belljar(&["run", ":app", "--under", "'"]).exits(32).logs("not closed");
    project.belljar(&["run", ":app", "--under", "absent"]).exits(1).logs("cannot run absent");
}

#[test]
fn a_program_with_a_sanitizer_still_gets_a_signal_and_its_other_output_is_unchanged() {
    let project = initialised(&["--lang", "c"]);
    project.write("hello.c", r#"#include <stdio.h>
        #include <unistd.h>
        int main(void) { fputs("\xff greet.c greet.c:x (greet.c:1) other.c:1\n", stderr); pause(); }"#);
    let flags = r#"{"FLAGS": ["-fsanitize=undefined"]}"#;
    let mut command = project.command(BELLJAR);
    let mut child =
        command.args(["run", QUIET, "-D", flags]).stderr(Stdio::piped()).spawn().unwrap();
    let mut line = Vec::new();
    BufReader::new(child.stderr.take().unwrap()).read_until(b'\n', &mut line).unwrap();
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(128 + libc::SIGTERM));
    assert_eq!(line, b"\xff greet.c greet.c:x (greet/greet.c:1) other.c:1\n");
}

#[test]
fn a_script_that_is_a_test_runs_among_its_programs() {
    let project = initialised(&[]);
    project.write("test.sh", "./hello \"$1\"; exit 3");
    project.belljar(&["run", ":test", "--", "there"]).exits(3).prints("Hello, there!\n");
}
