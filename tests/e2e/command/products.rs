//! What is taken from a command.

use super::{build, checkout, products};

#[test]
fn all_that_was_written_is_a_product_by_default() {
    let project = checkout(&[("same", "s"), ("edited", "e"), ("a", "1"), ("b", "2"), ("x", "")]);
    let script = "echo >>edited; mv a b; chmod +x x; mkdir -p out/empty; ln -s ../same out/link
                  touch ../above $HOME/.history; mkfifo pipe; git status >/dev/null";
    let expected = ["above", "b", "edited", "out/empty", "out/link", "x"];
    assert_eq!(products(&project, script, &[]), expected);
    assert!(products(&project, "true", &[]).is_empty());
}

#[test]
fn patterns_choose_as_the_shell_would() {
    let project = checkout(&[("dist/README", "")]);
    let script = "mkdir -p d/e; touch a.o .b.o d/c.o d/e/f.o dist/.g dist/h ../i.o";
    let chosen = |pattern| products(&project, script, &["--produces", pattern]);
    assert_eq!(chosen("*.o"), ["a.o"]);
    assert_eq!(chosen("**/*.o"), ["a.o", "d/c.o", "d/e/f.o"]);
    assert_eq!(chosen("./dist/"), ["dist/.g", "dist/h"]);
    assert_eq!(chosen("../*.o"), ["i.o"]);
    assert_eq!(chosen("."), [".b.o", "a.o", "d/c.o", "d/e/f.o", "dist/.g", "dist/h"]);
    build(&project, script, &["--produces", "/tmp/x"]).exits(32).logs("starts in the working");
    build(&project, script, &["--produces", "a["]).exits(32).logs("is not a pattern");
    build(&project, "touch a ../a", &[]).exits(1).logs("wrote `a` both in its directory and above");
}

#[test]
fn a_pattern_that_matches_nothing_written_lists_what_was() {
    let project = checkout(&[("old.tar.gz", "")]);
    let options = ["--produces", "*.tar.xz", "--produces", "*.tar.gz"];
    let ran = build(&project, "mkdir d; touch d/a.o new.tar.xz ../b", &options).exits(1);
    let listed = ran.logs("the pattern `*.tar.gz` matches none of the files that it wrote").stderr;
    let listed: Vec<_> = listed.lines().map(str::trim).skip_while(|it| *it != "../b").collect();
    assert_eq!(listed[..3], ["../b", "new.tar.xz", "d/a.o"]);
}

#[test]
fn installing_leaves_the_rest_of_a_directory_alone() {
    let project = checkout(&[("src/a.c", "int a;")]);
    project.belljar(&["install", "-o", ".", "--command", "cp src/a.c src/b.c"]).succeeds();
    assert_eq!(project.shell("git status --porcelain"), "?? src/b.c");
}
