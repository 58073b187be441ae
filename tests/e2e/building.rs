//! The action cache, failures, and what is done with results.

use expect_test::expect;
use serde_json::{Value, json};

use crate::project::{BELLJAR, Project};

fn generic(command: &str, dependencies: Value) -> Value {
    json!({"type": "generic", "outs": ["out"], "cmds": [command], "deps": dependencies})
}

fn copying_project() -> Project {
    let project =
        Project::with_targets(&json!({"": generic("cat in > out", json!(["in"]))}).to_string());
    project.write("in", "one");
    project
}

#[test]
fn a_result_answers_only_for_the_same_confinement() {
    let project = copying_project();
    let other_launcher = ["-L", r#"["env", "A=b"]"#];
    for (arguments, hits) in [
        (&["--sandbox=off"][..], 0),
        (&[], 0),
        (&other_launcher, 0),
        (&["--expose", "/etc"], 0),
        (&[], 1),
    ] {
        project
            .belljar(&[&["build"], arguments].concat())
            .succeeds()
            .logs(&format!("{hits} cache hits"));
    }
}

#[test]
fn a_failed_action_shows_its_target_command_and_output_once() {
    let targets = r#"{ "": {"type": "install", "files": {"x": "broken"}}
, "broken": {"type": "generic", "outs": ["out"], "cmds": ["echo said; echo cried >&2; exit 3"]}
}"#;
    let ran = Project::with_targets(targets).belljar(&["build", "--log-limit", "0"]).exits(1);
    expect![[r#"
        ERROR: an action failed with exit code 3
         --> TARGETS:2:3
          |
        2 | , "broken": {"type": "generic", "outs": ["out"], "cmds": ["echo said; echo cried >&2; exit 3"]}
          |   ^^^^^^^^
          |
          = note: requested by [["@","","","broken"],{}]#0
          = note: command ["sh","-c","echo said; echo cried >&2; exit 3\n"] in environment {}
          = help: `belljar shell` opens its sandbox; its inputs can be installed with --request-action-input bfeb47c56fd15193f77b117b383d198afd24e9677ef8b49e933b6012d6736573
        Stdout:
          said
        Stderr:
          cried
        ERROR: Build failed.
    "#]].assert_eq(&ran.stderr);
}

#[test]
fn a_missing_output_is_named() {
    let project = Project::with_targets(&json!({"": generic("true", json!([]))}).to_string());
    project
        .belljar(&["build"])
        .exits(1)
        .logs(r#"its output "out" cannot be taken: it was not created"#);
}

#[test]
fn a_flood_of_output_is_cut_and_kept() {
    let project =
        Project::with_targets(&json!({"": generic("seq 1000000; false", json!([]))}).to_string());
    let ran = project.belljar(&["build"]).exits(1).logs("\n  1\n  2\n").logs("\n  1000000\n");
    assert!(ran.stderr.len() < 100_000);
    let id =
        ran.stderr.split("`belljar install-cas ").nth(1).and_then(|rest| rest.get(..40)).unwrap();
    assert_eq!(project.belljar(&["install-cas", id]).succeeds().stdout.lines().count(), 1_000_000);
}

#[test]
fn a_chain_of_thirty_thousand_targets_builds() {
    let link = |index: u32| {
        (index.to_string(), json!({"type": "tree", "name": "d", "deps": [(index + 1).to_string()]}))
    };
    let mut targets: Value = (0..30_000).map(link).collect();
    targets["30000"] = generic("echo end > out", json!([]));
    let project = Project::with_targets(&targets.to_string());
    project
        .belljar(&["build", "0", "--log-limit", "4"])
        .succeeds()
        .logs("Discovered 1 actions, 0 tree overlays, 30000 trees");
}

#[test]
fn install_keeps_empty_directories_and_writes_through_no_link() {
    let command =
        "mkdir -p top/empty top/sub; echo new > top/file; echo x > top/sub/x; ln -s file top/link";
    let project = Project::with_targets(
        &json!({"": {"type": "generic", "out_dirs": ["top"], "cmds": [command]}}).to_string(),
    );
    project.shell("mkdir -p result/top elsewhere; echo mine > elsewhere/file; ln -s ../../elsewhere/file result/top/file");
    project.belljar(&["install", "-o", "result"]).succeeds();
    assert_eq!(
        project.shell("cd result/top; test -d empty; readlink link; cat file ../../elsewhere/file"),
        "file\nnew\nmine"
    );

    project.shell("rm -r result/top/sub; ln -s ../../elsewhere result/top/sub");
    project
        .belljar(&["install", "-o", "result"])
        .exits(1)
        .logs("result/top/sub: it is a symbolic link that leads out");
    assert_eq!(project.shell("ls elsewhere"), "file");
}

#[test]
fn an_overlay_lets_a_file_hide_a_directory_and_merges_what_follows() {
    let file = |name, data| json!({"type": "file_gen", "name": name, "data": data});
    let targets = json!({
        "": {"type": "tree_overlay", "name": "all", "deps": ["1", "2", "3", "4"]},
        "none": {"type": "disjoint_tree_overlay", "name": "all", "deps": []},
        "1": file("x/hidden", ""), "2": file("x", ""), "3": file("x/a", "a"), "4": file("x/b", "b"),
    });
    let project = Project::with_targets(&targets.to_string());
    project.belljar(&["install", "-o", "result"]).succeeds();
    assert_eq!(project.shell("cd result/all; echo x/*"), "x/a x/b");
    project.belljar(&["build", "none", "-p"]).succeeds().prints("{}\n");
}

#[test]
fn a_dumped_graph_can_be_traversed_in_another_store() {
    let targets = json!({
        "": {"type": "tree_overlay", "name": "all", "deps": ["copy", "note"]},
        "copy": generic("cat d/in note > out", json!([["TREE", null, "d"], "note"])),
        "note": {"type": "file_gen", "name": "note", "data": "two"},
    });
    let project = Project::new(&[("TARGETS", &targets.to_string()), ("d/in", "one")]);
    project
        .belljar(&["analyse", "--dump-graph", "graph", "--dump-artifacts-to-build", "wanted"])
        .succeeds();
    let traverse = [
        "traverse",
        "-g",
        "graph",
        "-a",
        &project.read("wanted"),
        "-o",
        "result",
        "--local-build-root",
        "other",
    ];
    project.belljar(&traverse).succeeds().logs("Processed 1 actions, 0 cache hits.");
    assert_eq!(project.read("result/all/out"), "onetwo");
}

#[test]
fn a_cycle_in_a_graph_file_is_an_error_with_its_place() {
    let output = r#"{"type": "ACTION", "data": {"id": "a", "path": "out"}}"#;
    let graph = format!(
        "{{\"blobs\": [], \"actions\": {{\"a\": {{\"command\": [\"true\"], \"output\": [\"out\"], \"input\":\n{{\"in\": {output}}}}}}}}}"
    );
    let project = Project::new(&[("graph", &graph)]);
    let ran = project.belljar(&[
        "traverse",
        "-g",
        "graph",
        "-a",
        &format!("{{\"x\": {output}}}"),
        "-o",
        "result",
    ]);
    ran.exits(1).logs(r#""a" depends on itself"#).logs("graph:2:8");
}

#[test]
fn an_action_s_inputs_can_be_requested() {
    let project = copying_project();
    project
        .belljar(&["build", "--request-action-input", "-1", "-P", "in"])
        .succeeds()
        .prints("one");
    let provided = project
        .belljar(&["analyse", "--request-action-input", "#0", "--dump-provides", "-"])
        .succeeds()
        .json();
    assert_eq!(
        provided,
        json!({"cmd": ["sh", "-c", "cat in > out\n"], "env": {}, "output": ["out"], "output_dirs": []})
    );
    project
        .belljar(&["build", "--request-action-input", "1"])
        .exits(8)
        .logs("Action #1 out of range");
}

#[test]
fn a_reader_that_leaves_early_is_no_failure() {
    let project =
        Project::with_targets(&json!({"": generic("seq 1000000 > out", json!([]))}).to_string());
    assert_eq!(
        project.shell(&format!("{{ '{BELLJAR}' build -p; echo $? > code; }} | head -1; cat code")),
        "1\n0"
    );
}

#[test]
fn several_builds_share_a_new_store() {
    let targets = (0..20)
        .map(|index| (index.to_string(), generic(&format!("echo {index} > out"), json!([]))));
    let mut targets: Value = targets.collect();
    targets[""] = json!({"type": "install", "files": (0..20).map(|i| (i.to_string(), i.to_string())).collect::<Value>()});
    let project = Project::with_targets(&targets.to_string());
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| project.belljar(&["build", "-P", "17"]).succeeds().prints("17\n"));
        }
    });
}

#[test]
fn install_refuses_a_link_that_joins_two_of_its_directories() {
    let file = |name, data| json!({"type": "file_gen", "name": name, "data": data});
    let targets = json!({"": {"type": "install", "deps": ["x", "y"]}, "x": file("x/f", "X"), "y": file("y/f", "Y")});
    let project = Project::with_targets(&targets.to_string());
    project.shell("mkdir -p result/y; ln -s y result/x");
    project.belljar(&["install", "-o", "result", "x"]).succeeds();
    assert_eq!(project.read("result/y/f"), "X");
    project.belljar(&["install", "-o", "result"]).exits(1).logs("the same directory as \"./x\"");
}

#[test]
fn a_damaged_index_costs_only_the_cache() {
    let project = copying_project();
    project.belljar(&["build"]).succeeds();
    project.shell(
        "yes | dd of=$(find ~/.cache -name index.sqlite) bs=4096 seek=1 count=1 conv=notrunc
         rm -r $(find ~/.cache -name notes)",
    );
    project.belljar(&["build", "-p"]).succeeds().logs("0 cache hits").prints("one");
    project.belljar(&["build"]).succeeds().logs("1 cache hits");
}

#[test]
fn any_execute_bit_makes_a_source_executable() {
    let project = copying_project();
    project.shell("chmod 654 in");
    project.belljar(&["build", "in"]).succeeds().logs(":3:x]");
}

#[test]
fn a_tool_that_is_not_found_comes_with_the_way_to_expose_it() {
    let project =
        Project::with_targets(&json!({"": generic("/opt/absent", json!([]))}).to_string());
    project.belljar(&["build"]).exits(1).logs("--expose PATH");
}

#[test]
fn a_failed_test_shows_what_it_kept_of_its_output() {
    let action = json!({"type": "ACTION", "outs": ["stdout"], "may_fail": ["test"],
                        "cmd": ["sh", "-c", "echo WHY > stdout; false"]});
    let rules = json!({"test": {"tainted": ["test"], "expression": {"type": "RESULT", "artifacts": action}}});
    let project =
        Project::new(&[("TARGETS", r#"{"": {"type": "test"}}"#), ("RULES", &rules.to_string())]);
    let built = project.belljar(&["build"]).exits(2).logs("stdout:\n  WHY");
    assert!(!built.logs("defined at TARGETS:1:2").stderr.contains(r#""type""#));
}

#[test]
fn actions_with_long_sources_of_their_own_start_first() {
    let logging = |name: &str| {
        json!({"type": "generic", "deps": [format!("{name}.in"), "shared"], "outs": [name],
               "cmds": [format!("echo {name} >>$LOG; >{name}")], "arguments_config": ["LOG"],
               "env": {"type": "env", "vars": ["LOG"]}})
    };
    let mut targets = json!({"": {"type": "tree", "deps": ["a", "b", "c", "d"]}});
    let project = Project::new(&[("shared", &"x".repeat(900_000))]);
    for (name, size) in [("a", 10), ("b", 90_000), ("c", 50_000), ("d", 70_000)] {
        targets[name] = logging(name);
        project.write(format!("{name}.in"), name.repeat(size));
    }
    project.write("TARGETS", targets.to_string());
    let log = json!({"LOG": project.path("log")}).to_string();
    project
        .belljar(&["build", "--sandbox=off", "-J1", "-D", &log])
        .succeeds()
        .logs("Processed 4 actions");
    assert_eq!(project.read("log"), "b\nd\nc\na\n");
}
