//! Edges that the manifest lacks, or leaves to a dyndep file.

use super::{NO_WORK, project};

const GENERATE: &str = "build gen.h: run\n  cmd = cat ../gen.in > gen.h\n";

#[test]
fn a_missing_dependency_is_named_and_the_build_is_right_in_any_order() {
    // The second step would succeed without the file.
    for command in ["cat gen.h > out", "cat gen.h > out 2>&1 || true"] {
        for is_made_first in [false, true] {
            let manifest = format!("{GENERATE}build out: run\n  cmd = {command}\n");
            let project = project(&manifest, &[("gen.in", "one")]);
            if is_made_first {
                project.ninja(&["gen.h"]).succeeds();
            }
            let ran = project.ninja(&["out", "gen.h"]).succeeds();
            assert!(!ran.stdout.contains("FAILED"), "{}", ran.stdout);
            ran.logs("missing dependency: 'out' uses 'gen.h'").logs("build.ninja:6:7");
            assert_eq!(project.read("b/out"), "one");

            project.ninja(&["out"]).prints(NO_WORK).logs("missing dependency");
            project.write("gen.in", "two");
            project.ninja(&["out"]).succeeds().prints("gen.h\nout\n");
            assert_eq!(project.read("b/out"), "two");
            project.ninja_with("--strict-deps", &[]).exits(1).logs("error: missing dependency");
        }
    }
}

#[test]
fn the_warning_ends_with_its_cause() {
    let manifest = |edge| format!("{GENERATE}build out: run {edge}\n  cmd = sh ../script > out\n");
    let project = project(&manifest(""), &[("gen.in", ""), ("script", "cat gen.h")]);
    project.ninja(&["out"]).succeeds().logs("missing dependency");
    project.write("script", "echo");
    assert_eq!(project.ninja(&["out"]).succeeds().stderr, "");
    project.write("script", "cat gen.h");
    project.ninja(&["out"]).succeeds().logs("missing dependency");
    project.write("b/build.ninja", format!("{}{}", super::RUN, manifest("|| gen.h")));
    assert_eq!(project.ninja(&["out"]).succeeds().stderr, "");
}

#[test]
fn a_look_at_what_comes_later_is_no_dependency() {
    let project = project(
        "build a: run\n  cmd = test ! -e b && touch a\nbuild b: run a\n  cmd = touch b\n",
        &[],
    );
    assert_eq!(project.ninja_with("--strict-deps", &[]).succeeds().stderr, "");
}

#[test]
fn a_step_runs_once_however_many_builds_a_request_takes() {
    let project = project(
        "build always: phony\nbuild stamp: run | always\n  cmd = od -N9 /dev/urandom > stamp\n\
         build dd: run stamp\n  cmd = cp ../dd.in dd\n\
         build a: run stamp || dd\n  cmd = cp stamp a\n  dyndep = dd\n",
        &[("dd.in", "ninja_dyndep_version = 1\nbuild a: dyndep\n")],
    );
    project.ninja(&["a"]).succeeds().prints("stamp\ndd\na\n");
    assert_eq!(project.read("b/a"), project.read("b/stamp"));
}

#[test]
fn a_missing_dependency_on_a_step_of_a_later_build_is_found() {
    let project = project(
        &format!(
            "{GENERATE}build dd: run\n  cmd = cat gen.h > seen; cp ../dd.in dd\n\
             build a: run gen.h || dd\n  cmd = cp seen a\n  dyndep = dd\n"
        ),
        &[("gen.in", "one"), ("dd.in", "ninja_dyndep_version = 1\nbuild a: dyndep\n")],
    );
    let warnings = project.ninja(&["a"]).succeeds().stderr;
    assert_eq!(warnings.matches("missing dependency: 'dd' uses 'gen.h'").count(), 1);
    assert_eq!(project.read("b/a"), "one");
}

#[test]
fn a_dyndep_file_adds_edges() {
    let project = project(
        "build dd: run\n  cmd = cp ../dd.in dd\n\
         build use.o: run || dd\n  cmd = cat m.mod > use.o\n  dyndep = dd\n\
         build def.o: run || dd\n  cmd = cp ../m m.mod; touch def.o\n  dyndep = dd\n",
        &[("m", "module")],
    );
    let head = "ninja_dyndep_version = 1\nbuild use.o: dyndep | m.mod\n";
    project.write("dd.in", format!("{head}build def.o | m.mod: dyndep\n"));
    project.ninja_with("--strict-deps", &["use.o"]).succeeds().prints("dd\ndef.o\nuse.o\n");
    assert_eq!(project.read("b/use.o"), "module");
    project.ninja(&["use.o"]).prints(NO_WORK);

    project.write("dd.in", head);
    project.ninja(&["use.o"]).exits(1).logs("'def.o' not mentioned in its dyndep file 'dd'");
    project.write("dd.in", format!("{head}build dd: dyndep\n"));
    project.ninja(&["use.o"]).exits(1).logs("dd:3:7");
}
