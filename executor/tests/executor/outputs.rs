//! Which outputs are collected.

use std::os::unix::ffi::OsStrExt;

use belljar_executor::{ActionExit, ObjectStore, StoredKind};

use crate::rig::Rig;
use crate::{AtEachLevel, tests};

pub const TESTS: AtEachLevel = tests![
    files_links_and_trees_are_taken,
    inputs_can_be_outputs,
    links_are_kept_wherever_they_lead,
    the_deepest_output_can_be_an_input,
    wrong_outputs_are_named,
    modes_do_not_get_in_the_way,
    names_need_not_be_utf8,
    a_failed_action_has_outputs_and_streams,
];

fn files_links_and_trees_are_taken(rig: &Rig) {
    let script = "printf 1 >f; printf 2 >x; chmod 410 x; ln -s f l
                  mkdir d/empty; printf 3 >d/lib.so.1; ln -s lib.so.1 d/lib.so; rmdir dl; ln -s d dl";
    let action = rig.sh(script).files(&["x", "f", "l"]).directories(&["d", "dl", "e"]);
    let expected =
        ["x*=2", "f=1", "l->f", "d/empty/", "d/lib.so->lib.so.1", "d/lib.so.1=3", "dl->d", "e/"];
    assert_eq!(action.outputs(), expected);
}

fn inputs_can_be_outputs(rig: &Rig) {
    let action = rig.sh("mv a moved; ln b linked; printf 5 >d/new");
    let action = action.inputs(&["a=1", "b*=2", "c=3", "d/old=4", "l->d"]);
    let action = action.files(&["moved", "linked", "c", "a"]).directories(&["d", "l"]);
    let expected =
        ["moved=1", "linked*=2", "c=3", "a: it was not created", "d/new=5", "d/old=4", "l->d"];
    assert_eq!(action.outputs(), expected);
}

fn links_are_kept_wherever_they_lead(rig: &Rig) {
    for target in ["y/../x", "./x", "../x", "..", "y/../../x", "../d/x", "/x", "/usr/bin"] {
        let action = rig.sh(&format!("ln -s {target} d/l")).inputs(&["d/"]);
        let link = format!("d/l->{target}");
        assert_eq!(action.files(&["d/l"]).directories(&["d"]).outputs(), [&*link; 2]);
    }
}

fn the_deepest_output_can_be_an_input(rig: &Rig) {
    let path = "$(printf 'd/%.0s' $(seq 1000))";
    let outcome = rig.sh(&format!("mkdir -p {path}; touch {path}f")).directories(&[""]).succeed();
    let mut again = rig.sh(&format!("test -f {path}f"));
    again.inputs = outcome.outputs[0].clone().unwrap().1;
    again.succeed();
}

fn wrong_outputs_are_named(rig: &Rig) {
    let script = "mkdir f; rmdir d via; touch d; mkfifo pipe t/pipe; ln -s f via; touch f/x
                  mkdir -p deep/$(printf 'd/%.0s' $(seq 1000))";
    let action =
        rig.sh(script).files(&["f", "pipe", "via/x", "none"]).directories(&["d", "t", "deep"]);
    let expected = [
        "f: `f` is a directory, but was declared as a file",
        "pipe: `pipe` is not a file, directory or symlink",
        "via/x: it lies behind the symlink `via`, which is not followed",
        "none: it was not created",
        "d: `d` is a file, but was declared as a directory",
        "t: `t/pipe` is not a file, directory or symlink",
        "deep: `deep` is more than 1000 directories deep",
    ];
    assert_eq!(action.outputs(), expected);
}

fn modes_do_not_get_in_the_way(rig: &Rig) {
    let script =
        "printf 1 >a/f; mkdir d/e; printf 2 >d/e/f; chmod 0 a/f a d/e/f d/e; chmod 400 d .";
    assert_eq!(rig.sh(script).files(&["a/f"]).directories(&["d"]).outputs(), ["a/f=1", "d/e/f=2"]);
}

fn names_need_not_be_utf8(rig: &Rig) {
    let outcome = rig.sh("touch \"$(printf 'a\\377')\"").directories(&[""]).succeed();
    let mut again = rig.sh("test -f \"$(printf 'a\\377')\"");
    again.inputs = outcome.outputs[0].clone().unwrap().1;
    assert_eq!(rig.store.list(&again.inputs).unwrap()[0].name.as_bytes(), b"a\xff");
    again.succeed();
}

fn a_failed_action_has_outputs_and_streams(rig: &Rig) {
    let script = "printf 1 >f; echo out; echo err >/dev/stderr; exit 3";
    let outcome = rig.sh(script).files(&["f"]).run().unwrap();
    assert_eq!(outcome.exit, ActionExit::Code(3));
    assert_eq!(outcome.outputs, [Ok((StoredKind::File, rig.store.blob("1")))]);
    assert_eq!(outcome.stdout, Some(rig.store.blob("out\n")));
    assert_eq!(outcome.stderr, Some(rig.store.blob("err\n")));
    let silent = rig.sh("").succeed();
    assert_eq!((silent.stdout, silent.stderr), (None, None));
}
