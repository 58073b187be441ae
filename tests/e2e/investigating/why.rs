//! `belljar why`.

use expect_test::{Expect, expect};
use serde_json::json;

use super::{check, edit, generic, project};
use crate::project::Project;

fn build(project: &Project) {
    project.belljar(&["build"]).succeeds();
}

/// What `why` says after a build with these arguments.
#[track_caller]
fn after_build(project: &Project, arguments: &[&str], expected: Expect) {
    project.belljar(&[&["build"], arguments].concat());
    check(project.belljar(&["why"]), expected);
}

#[test]
fn before_the_first_build_after_it_and_after_a_no_op() {
    let project = project();
    check(
        project.belljar(&["why"]),
        expect![[r#"
        exit 1
        --- stderr
        ERROR: no build of this workspace is on record
         |
         = help: build first, or give the --local-build-root or --ninja that the build had
    "#]],
    );
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 3 actions.

        3 actions, because there is no earlier run on record
          //lib:a a.out
          //lib:b b.out
          //:app app.out
    "#]],
    );
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran no action.
    "#]],
    );
}

#[test]
fn each_edited_source_has_the_actions_that_followed_from_it() {
    let project = project();
    build(&project);
    project.write("lib/a.txt", "A\n");
    project.write("lib/b.txt", "# only a comment\nb\n");
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 3 actions.

        2 actions, because the source lib/a.txt changed
          //lib:a a.out
          //:app app.out

        1 action, because the source lib/b.txt changed
          //lib:b b.out
    "#]],
    );
    check(
        project.belljar(&["why", "//lib:b", "-D", "{}"]),
        expect![[r#"
        exit 0
        The last build ran 3 actions, 1 of them for //lib:b.

        1 action, because the source lib/b.txt changed
          //lib:b b.out
    "#]],
    );
    let ran = |directory: &str, label| {
        let mut why = project.command(crate::project::BELLJAR);
        let why = why.current_dir(project.path(directory)).args(["why", "--json", label]);
        project.run(why).succeeds().json()["ran"].clone()
    };
    let labels = [("lib", ":a"), ("", "//lib/..."), ("", "//lib"), ("", "//..."), ("", ":app")];
    assert_eq!(labels.map(|(directory, label)| ran(directory, label)), [1, 2, 2, 3, 3]);
    project.belljar(&["why", "lib"]).exits(32).logs("is not a label");
    check(
        project.belljar(&["why", "//lib:c"]),
        expect![[r#"
        exit 1
        --- stderr
        ERROR: no action of //lib:c is on record
         |
         = help: without a label, `why` explains all of the last build
    "#]],
    );
    check(
        project.belljar(&["why", "//lib:a", "--json"]),
        expect![[r#"
        exit 0
        {
          "causes": [
            {
              "actions": [
                {
                  "id": "4e5ca5230644b58bcfadbec4d805f23e613651726529342577b743598fd79f3b",
                  "output": "a.out",
                  "target": "//lib:a"
                }
              ],
              "after": null,
              "before": null,
              "change": "changed",
              "kind": "source",
              "name": "lib/a.txt"
            }
          ],
          "format": 1,
          "ran": 1,
          "stopped": false
        }
    "#]],
    );
}

#[test]
fn a_change_that_was_taken_back_in_an_earlier_build_is_no_cause() {
    let project = project();
    for (content, code) in [("a\n", 0), ("other\n", 0), ("a\n", 0), ("# fails\n", 1), ("a\n", 0)] {
        project.write("lib/a.txt", content);
        project.belljar(&["build"]).exits(code);
    }
    edit(&project, "lib/TARGETS", |it| {
        it["a"]["env"] = json!({"type": "singleton_map", "key": "A", "value": "1"})
    });
    project.write("lib/b.txt", "B\n");
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 3 actions.

        2 actions, because the source lib/b.txt changed
          //lib:b b.out
          //:app app.out

        1 action, because the environment variable A was set to `1`
          //lib:a a.out
    "#]],
    );
}

#[test]
fn a_cause_is_traced_through_an_action_that_came_from_the_cache() {
    let project = project();
    for (a, b) in [("1", "1"), ("2", "2")] {
        project.write("lib/a.txt", a);
        project.write("lib/b.txt", b);
        build(&project);
    }
    project.write("lib/a.txt", "1");
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the source lib/a.txt changed
          //:app app.out
    "#]],
    );
}

#[test]
fn an_input_that_an_earlier_build_made_anew_is_named() {
    let project = project();
    build(&project);
    project.write("lib/a.txt", "A\n");
    project.belljar(&["build", "lib", "a"]).succeeds();
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because an earlier build changed the result of //lib:a a.out
          //:app app.out
    "#]],
    );
}

#[test]
fn only_the_arguments_and_variables_that_changed_are_named() {
    let environment = json!({"SAME": "1", "LEVEL": "1", "OLD": "x"});
    let project = generic(
        json!({"cmds": ["echo -O1 same -g > out"], "env": {"type": "'", "$1": environment}}),
    );
    build(&project);
    edit(&project, "TARGETS", |it| it["it"]["cmds"] = json!(["echo -O2 same -Wall > out"]));
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the arguments changed from `-O1 -g` to `-O2 -Wall`
          //:it out
    "#]],
    );
    edit(&project, "TARGETS", |it| {
        it["it"]["env"]["$1"] = json!({"SAME": "1", "LEVEL": "2", "NEW": "\u{1b}[2J"})
    });
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the environment variable LEVEL changed from `1` to `2`
          //:it out

        1 action, because the environment variable NEW was set to `\u{1b}[2J`
          //:it out

        1 action, because the environment variable OLD was removed
          //:it out
    "#]],
    );
}

#[test]
fn a_configuration_is_compared_with_its_own_last_build_if_it_has_one() {
    let word = json!({"type": "var", "name": "WORD", "default": "none"});
    let command = json!({"type": "join", "$1": ["echo ", word, " | cat - in > out"]});
    let project = generic(json!({"arguments_config": ["WORD"], "deps": ["in"], "cmds": [command]}));
    project.write("in", "1");
    project.belljar(&["build", "-D", r#"{"WORD": "one"}"#]).succeeds();
    after_build(
        &project,
        &["-D", r#"{"WORD": "two", "UNUSED": 1}"#],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the configuration variable WORD changed from `"one"` to `"two"`
          //:it out

        1 action, because the arguments changed from `one` to `two`
          //:it out
    "#]],
    );
    project.write("in", "2");
    after_build(
        &project,
        &["-D", r#"{"WORD": "one"}"#],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the source in changed
          //:it out
    "#]],
    );
}

#[test]
fn files_are_found_inside_a_tree_and_an_overlay() {
    let project = generic(json!({"deps": ["both"], "cmds": ["grep -r . all | sort > out"]}));
    edit(&project, "TARGETS", |it| {
        it["both"] = json!({"type": "tree_overlay", "name": "all", "deps": [["TREE", null, "data"], "note"]});
        it["note"] = json!({"type": "file_gen", "name": "note", "data": "1"});
    });
    for name in ["same", "deep/edited", "removed"] {
        project.write(format!("data/{name}"), name);
    }
    project.belljar(&["build", "it"]).succeeds();
    project.shell("cd data; echo more >> deep/edited; rm removed; mkdir new; touch new/added");
    edit(&project, "TARGETS", |it| it["note"]["data"] = json!("2"));
    after_build(
        &project,
        &["it"],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the source data/deep/edited changed
          //:it out

        1 action, because the source data/new/added is a new input
          //:it out

        1 action, because the staged file all/data/removed is no longer an input
          //:it out

        1 action, because the staged file all/note changed
          //:it out
    "#]],
    );
}

#[test]
fn a_tool_of_the_host_and_an_option_are_causes() {
    let project = project();
    project.shell(
        "mkdir ../tools; cd ../tools; echo 'echo 1' > tool; echo 'echo 0' > other; chmod +x *",
    );
    let tools = project.top().join("tools");
    let command = format!("({0}/other; {0}/tool) > a.out", tools.display());
    edit(&project, "lib/TARGETS", |it| it["a"]["cmds"] = json!([command]));
    let exposed = ["--expose", tools.to_str().unwrap()];
    // A result is cached only if the host's files are older than its action.
    super::eventually(|| {
        let ran = project.belljar(&[&["build"], &exposed[..]].concat()).succeeds();
        ran.stderr.contains("3 cache hits").then_some(()).ok_or(ran.stderr)
    });
    project.shell("echo 'echo 2' > ../tools/tool; touch ../tools/other");
    after_build(
        &project,
        &exposed,
        expect![[r#"
        exit 0
        The last build ran 2 actions.

        2 actions, because the host's $TOP/tools/tool changed
          //lib:a a.out
          //:app app.out
    "#]],
    );
    after_build(
        &project,
        &["lib", "b", "--sandbox=off"],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the option --expose was removed
          //lib:b b.out

        1 action, because the option --sandbox changed from `strict` to `off`
          //lib:b b.out
    "#]],
    );
}

#[test]
fn a_failed_build_is_explained_and_so_is_its_repetition() {
    let project = project();
    build(&project);
    project.write("lib/a.txt", "# grep finds nothing\n");
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 1 action. It failed.

        1 action, because the source lib/a.txt changed
          //lib:a a.out
    "#]],
    );
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 1 action. It failed.

        1 action, because the last run failed, and failures are not cached
          //lib:a a.out
    "#]],
    );
}

#[test]
fn workspaces_that_share_a_store_have_their_own_history() {
    let project = project();
    build(&project);
    project.shell("cp -r . ../other");
    project.belljar(&["build", "-w", "../other"]).succeeds();
    project.write("../other/lib/b.txt", "B\n");
    project.belljar(&["build", "-w", "../other"]).succeeds();
    assert_eq!(project.belljar(&["why", "--json"]).json()["ran"], 3);
    check(
        project.belljar(&["why", "-w", "../other"]),
        expect![[r#"
        exit 0
        The last build ran 2 actions.

        2 actions, because the source lib/b.txt changed
          //lib:b b.out
          //:app app.out
    "#]],
    );
}

#[test]
fn what_builds_go_on_using_survives_garbage_collection() {
    let project = generic(json!({"deps": [["GLOB", null, "*.in"]], "cmds": ["cat *.in > out"]}));
    (0..30).for_each(|number| project.write(format!("{number}.in"), number.to_string()));
    for _ in 0..4 {
        build(&project);
        project.belljar(&["gc"]).succeeds();
    }
    project.write("7.in", "seven");
    after_build(
        &project,
        &[],
        expect![[r#"
        exit 0
        The last build ran 1 action.

        1 action, because the source 7.in changed
          //:it out
    "#]],
    );

    (0..25).for_each(|number| project.write(format!("{number}.in"), "edited"));
    build(&project);
    let ending = "\nand 5 more, which --all shows\n";
    assert!(project.belljar(&["why"]).succeeds().stdout.ends_with(ending));
    assert_eq!(project.belljar(&["why", "--all"]).stdout.matches("because").count(), 25);
}
