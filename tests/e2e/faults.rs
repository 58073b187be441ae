//! Faults that users have reported against other build tools, where no other file has their kind.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::project::{BELLJAR, Project};

fn generic(command: &str, dependencies: Value) -> Value {
    json!({"type": "generic", "outs": ["out"], "cmds": [command], "deps": dependencies})
}

fn project_that_runs(command: &str) -> Project {
    Project::with_targets(&json!({"": generic(command, json!([]))}).to_string())
}

#[test]
fn a_tool_keeps_its_mode_while_other_actions_that_have_it_are_cleaned_up() {
    // Every other action leaves a directory that cannot be removed without changing modes.
    let user = |n: u32| {
        let command = match n % 2 {
            0 => format!("./bin/tool {n} >out; chmod 0 bin"),
            _ => format!(
                "for i in 1 2 3 4 5; do ./bin/tool {n} >out; done; stat -c %a bin/tool >>out"
            ),
        };
        (n.to_string(), generic(&format!("set -e; {command}"), json!(["bin/tool"])))
    };
    let mut targets: Map<_, _> = (0..16).map(user).collect();
    let files: Map<_, _> = targets.keys().map(|n| (n.clone(), json!(n))).collect();
    targets.insert(String::new(), json!({"type": "install", "files": files}));
    let project = Project::with_targets(&Value::from(targets).to_string());
    project.shell("mkdir bin; printf '#!/bin/sh\\necho $1' >bin/tool; chmod +x bin/tool");
    for level in ["--sandbox=strict", "--sandbox=off"] {
        project.belljar(&["install", "-J8", level, "-o", "result"]).succeeds();
        for n in (1..16).step_by(2) {
            assert_eq!(project.read(format!("result/{n}")), format!("{n}\n555\n"));
        }
        project.belljar(&["fsck"]).succeeds();
    }
}

#[test]
fn a_name_that_is_not_utf8_is_kept_or_named() {
    let target =
        json!({"type": "generic", "out_dirs": ["t"], "cmds": ["touch t/$(printf 'caf\\351')"]});
    let project = Project::with_targets(&json!({"": target}).to_string());
    for hits in ["0 cache hits", "1 cache hits"] {
        project.belljar(&["install", "-o", "result"]).succeeds().logs(hits);
        project.shell("rm result/t/$(printf 'caf\\351')");
    }
    let refused =
        project.belljar(&["build", "--compatible"]).logs(r#"name of "caf\xE9" must be UTF-8"#);
    assert_ne!(refused.code, Some(0));
}

#[test]
fn a_flood_of_output_takes_no_memory() {
    const FLOOD: u64 = 256 << 20;
    let project = project_that_runs(&format!("yes | head -c {FLOOD}; false"));
    // The log is a pipe that the excerpt fills, so the build is still there to be looked at.
    let (log, writer) = std::io::pipe().unwrap();
    rustix::pipe::fcntl_setpipe_size(&writer, 4096).unwrap();
    let mut build = project
        .command(BELLJAR)
        .args(["build", "--log-limit", "0"])
        .stderr(writer)
        .spawn()
        .unwrap();
    std::io::Read::read_exact(&mut &log, &mut [0]).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", build.id())).unwrap();
    let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
    assert!(peak.parse::<u64>().unwrap() << 10 < FLOOD / 2, "the peak was {peak} kB");
    assert!(std::io::read_to_string(log).unwrap().contains("prints all"));
    assert_eq!(build.wait().unwrap().code(), Some(1));
}

#[test]
fn an_argument_of_200_kb_names_its_action_and_the_limit() {
    let ran = project_that_runs(&format!(": {}", "x".repeat(200_000))).belljar(&["build"]);
    let ran = ran.exits(1).logs("the kernel's limit is").logs("--> TARGETS:1:2");
    assert!(ran.stderr.len() < 100_000);
}

#[test]
fn a_pipe_closes_when_the_build_ends() {
    let project = project_that_runs("setsid sleep 600 & echo done >out");
    for level in ["strict", "off"] {
        let piped = format!("{BELLJAR} build -p --sandbox={level} 2>&1 | timeout 100 cat");
        assert!(project.shell(&piped).ends_with("done"));
    }
}

/// Only without a sandbox can a descriptor get out. The test takes it, as an accomplice would.
#[test]
fn a_descriptor_to_an_output_that_outlives_the_action_changes_nothing_stored() {
    let project = Project::new(&[]);
    let note = project.top().join("note");
    let command = format!(
        "echo good >out; ln -s $PWD/out {0}; while test -L {0}; do sleep 0.01; done",
        note.display()
    );
    project.write("TARGETS", json!({"": generic(&command, json!([]))}).to_string());
    let arguments = ["build", "--sandbox=off", "-p"];
    let mut build = project.command(BELLJAR);
    let mut build =
        build.args(arguments).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    while !note.exists() {
        assert_eq!(build.try_wait().unwrap(), None);
        sleep(Duration::from_millis(10));
    }
    let mut output = File::options().write(true).open(&note).unwrap();
    std::fs::remove_file(&note).unwrap();
    assert!(build.wait().unwrap().success());

    output.write_all(b"evil\n").unwrap();
    project.belljar(&["fsck"]).succeeds();
    project.belljar(&arguments).logs("1 cache hits").prints("good\n");
}

#[test]
fn an_empty_path_is_the_directory_that_it_is_relative_to() {
    let project = project_that_runs("echo here >out");
    project.write("../config", r#"{"repositories": {"": {"workspace_root": ["file", ""]}}}"#);
    project.belljar(&["build", "-p", "-C", "../config"]).succeeds().prints("here\n");
    project.write(
        "repos.json",
        r#"{"repositories": {"": {"repository": {"type": "file", "path": ""}}}}"#,
    );
    project.belljar(&["build", "-p"]).succeeds().prints("here\n");
}

#[test]
fn a_git_repository_of_another_format_works_or_is_named() {
    let reftable = "git init -q; git config core.repositoryformatversion 1
        git config extensions.refstorage reftable";
    for (init, format) in
        [("git init -q --object-format=sha256", "sha256"), (reftable, "has no tree 1111")]
    {
        let project = project_that_runs("echo built >out");
        project.shell(&format!("rm ROOT; {init}"));
        project.belljar(&["build", "-p"]).succeeds().prints("built\n");
        let root = json!(["git tree", "1".repeat(40), "."]);
        project
            .write("config", json!({"repositories": {"": {"workspace_root": root}}}).to_string());
        assert_ne!(project.belljar(&["build", "-C", "config"]).logs(format).code, Some(0));
    }
}
