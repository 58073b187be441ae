//! Options, names, exit codes and logs.

use serde_json::json;

use crate::project::{BELLJAR, Project};

const SHOWS_CONFIGURATION: &str = r#"{"": {"type": "file_gen", "arguments_config": ["A", "B"], "name": "out",
    "data": {"type": "json_encode", "$1": {"type": "env", "vars": ["A", "B"]}}}}"#;

#[test]
fn what_would_have_no_effect_is_refused() {
    let project = Project::with_targets(SHOWS_CONFIGURATION);
    project
        .belljar(&["build", "-r", "localhost:1", "--allow-network"])
        .exits(32)
        .logs("has no say");
    project.belljar(&["audit", "-r", "localhost:1"]).exits(32).logs("takes no endpoint");
    project.belljar(&["gc", "-r", "localhost:1"]).exits(32);
    project.belljar(&["build", "--no-such-option"]).exits(32);
    project.belljar(&["as", "make"]).exits(32).logs("cannot act as \"make\"");
}

#[test]
fn defines_lie_over_the_configuration_file_however_it_was_saved() {
    let project = Project::with_targets(SHOWS_CONFIGURATION);
    let text = "\u{feff}// mine\r\n{\"A\": 1, \"B\": \"é\",}\r\n";
    project.write("config", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let ran = project.belljar(&[
        "build",
        "-p",
        "-D",
        r#"{"A": 2}"#,
        "-c",
        "config",
        "-D",
        r#"{"A": [3]}"#,
    ]);
    ran.succeeds().prints(r#"{"A":[3.0],"B":"é"}"#);
}

#[test]
fn a_mistake_in_a_configuration_has_its_place() {
    let project =
        Project::new(&[("TARGETS", SHOWS_CONFIGURATION), ("twice", "{\"A\": 1,\n \"A\": 2}")]);
    project
        .belljar(&["build", "-c", "twice"])
        .succeeds()
        .logs("WARN: the key \"A\" occurs twice")
        .logs("twice:1:2")
        .logs("twice:2:2");
    project
        .belljar(&["build", "-D", "[1]"])
        .exits(1)
        .logs("expected a map, found a list")
        .logs("--defines:1:1");
    project.belljar(&["build", "-c", "absent"]).exits(1).logs("cannot read absent");
    project.belljar(&["build", "-c", "/dev/zero"]).exits(1).logs("larger than the limit of 64 MiB");
}

#[test]
fn the_working_directory_picks_the_module() {
    let file =
        |data| json!({"b": {"type": "file_gen", "name": "out", "data": data}, "c": {}}).to_string();
    let project = Project::new(&[
        ("TARGETS", &file("top")),
        ("m/TARGETS", &file("m")),
        ("m/n/unrelated", ""),
    ]);
    let in_n = |words: &[&str]| {
        project.run(
            project
                .command(BELLJAR)
                .current_dir(project.path("m/n"))
                .args(["build", "-p"])
                .args(words),
        )
    };
    in_n(&[]).succeeds().prints("m");
    in_n(&[".", "b"]).succeeds().prints("top");
    in_n(&["./", "..", "b"]).succeeds().prints("top");
    in_n(&["../..", "b"]).exits(8).logs("there is no such module");
}

#[test]
fn a_link_or_as_decides_which_program_it_is() {
    let project = Project::new(&[]);
    std::os::unix::fs::symlink(BELLJAR, project.path("just")).unwrap();
    let version = |ran: crate::project::Ran| ran.succeeds().json()["version"].take();
    assert_eq!(
        version(project.run(project.command(project.path("just")).arg("version"))),
        json!([1, 6, 5])
    );
    assert_eq!(version(project.belljar(&["as", "justbuild", "version"])), json!([1, 6, 5]));
    assert_eq!(project.belljar(&["version"]).succeeds().json()["justbuild"], json!([1, 6, 5]));
    project.belljar(&["as", "just", "build", "--bad"]).exits(32).logs("Usage: just build");
}

#[test]
fn the_log_file_has_what_stderr_is_spared() {
    let project = Project::with_targets(SHOWS_CONFIGURATION);
    let quiet = ["build", "-f", "log", "--restrict-stderr-log-limit", "1"];
    let builds_logged = || project.read("log").matches("UTC] INFO: Processed 0 actions").count();
    for (more, count) in [(&[][..], 1), (&["--log-append"], 2), (&[], 1)] {
        assert_eq!(project.belljar(&[&quiet, more].concat()).succeeds().stderr, "");
        assert_eq!(builds_logged(), count);
    }
}

#[test]
fn a_place_that_cannot_be_written_is_the_environment_s_fault() {
    let project = Project::with_targets(SHOWS_CONFIGURATION);
    for option in
        ["--local-build-root", "--dump-graph", "--dump-artifacts", "--log-file", "--profile"]
    {
        project.belljar(&["build", option, "ROOT/below"]).exits(16).logs("ROOT/below");
    }
}

#[test]
fn a_profile_has_each_action_and_the_outcome() {
    let project = Project::with_targets(
        r#"{"t": {"type": "generic", "outs": ["o"], "cmds": ["echo > o; exit 4"]}}"#,
    );
    project.belljar(&["build", "t", "--profile", "profile"]).exits(1);
    let profile = project.read_json("profile");
    assert_eq!(
        (&profile["exit code"], &profile["target"]),
        (&json!(1), &json!(["@", "", "", "t"]))
    );
    let actions: Vec<_> = profile["actions"]
        .as_object()
        .unwrap()
        .values()
        .map(|it| (&it["cached"], &it["exit code"]))
        .collect();
    assert_eq!(actions, [(&json!(false), &json!(4))]);
}

#[test]
fn install_cas_gives_a_tree_in_every_form() {
    let command = "mkdir -p d/e; echo hi > d/e/f; chmod +x d/e/f; ln -s e d/l";
    let project = Project::with_targets(
        &json!({"": {"type": "generic", "out_dirs": ["d"], "cmds": [command]}}).to_string(),
    );
    let built = project.belljar(&["build", "--dump-artifacts", "-"]).succeeds().json();
    let id = built["d"]["id"].as_str().unwrap();
    let tree = format!("[{id}:0:t]");
    project.belljar(&["install-cas", &tree, "-P", "e/f"]).succeeds().prints("hi\n");
    project.belljar(&["install-cas", &tree, "-P", "e/g"]).exits(16).logs("has no entry \"e/g\"");
    project.belljar(&["install-cas", &tree, "-o", "."]).succeeds();
    project.belljar(&["install-cas", &tree, "--archive", "-o", "d.tar"]).succeeds();
    project.shell(&format!("mkdir x; tar -xf d.tar -C x; test -x x/l/f; diff -r x {id}"));
    assert_eq!(
        project.shell(&format!(
            "'{BELLJAR}' install-cas --raw-tree {id}::t | git hash-object -t tree --stdin"
        )),
        id
    );
    project.belljar(&["install-cas", &"1".repeat(40)]).exits(16).logs("is not in the store");
}

#[test]
fn the_value_of_an_option_before_the_command_may_be_the_commands_name() {
    let project = Project::with_targets(r#"{"a": {"type": "file_gen", "name": "made"}}"#);
    project.belljar(&["-f", "build", "--log-limit=3", "build", "a"]).succeeds();
    assert!(project.read("build").contains("made"));
}

#[test]
fn a_build_with_a_configuration_needs_no_working_directory() {
    let project = Project::with_targets(r#"{"": {"type": "file_gen", "name": "f", "data": "x"}}"#);
    let root = serde_json::json!({"workspace_root": ["file", project.path("")]});
    project.write("config", serde_json::json!({"repositories": {"": root}}).to_string());
    let belljar = crate::project::BELLJAR;
    let script =
        format!("top=$PWD; mkdir gone; cd gone; rmdir ../gone; {belljar} build -p -C $top/config");
    assert_eq!(project.shell(&script), "x");
}

#[test]
fn a_slip_in_json_says_how_the_file_was_read() {
    let ran = Project::with_targets("{ \"a\":\n  True }").belljar(&["build"]);
    ran.exits(8).logs("line 2 is not JSON, so the file is read in jst's language");
}
