//! What holds for an action at every sandbox level: its inputs, outputs, processes and limits.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::{Pid, Signal};
use serde_json::{Value, json};

use super::users::{Sleep, at_each_level, generic};

#[test]
fn the_store_cannot_be_changed_through_an_input() {
    at_each_level(|user, level| {
        user.project.write("input", "original");
        let writer = generic("chmod u+w input; echo more >>input", json!(["input"]));
        let reader = generic("cat input >out", json!(["input", "after the writer"]));
        let order = json!({"type": "install", "files": {"done": "writer"}});
        let targets = json!({"": reader, "writer": writer, "after the writer": order});
        user.project.write("TARGETS", targets.to_string());
        user.belljar(&["build", "-p", "-J1", level]).succeeds().prints("original");
        user.belljar(&["build", "-p", "input"]).succeeds().prints("original");
    });
}

#[test]
fn nothing_is_inherited_and_inputs_have_fixed_modes_and_dates() {
    at_each_level(|user, level| {
        user.project.shell("umask 007; echo text >plain; echo >tool; chmod 770 tool; chmod o+r *");
        let script =
            "(stat -c '%a %Y' plain tool; cat; echo ${SECRET-unset}; cat /dev/fd/9 || true) >out";
        user.describe(script, &["plain", "tool"]);
        let mut shell = user.command("sh");
        shell.args(["-c", "SECRET=x \"$0\" build -p $1 <plain 9<plain"]).arg(&user.belljar);
        user.project.run(shell.arg(level)).succeeds().prints("444 0\n555 0\nunset\n");
    });
}

#[test]
fn the_terminal_is_out_of_reach() {
    at_each_level(|user, level| {
        let look = "if (: </dev/tty) 2>/dev/null; then echo open; else echo closed; fi";
        user.describe(&format!("({look}) >out"), &[]);
        let both = format!("({look}; {:?} build -p {level}) >../seen", user.belljar);
        user.project.run(user.command("script").args(["-qec", &both, "/dev/null"])).succeeds();
        assert_eq!(user.project.read("../seen"), "open\nclosed\n");
    });
}

#[test]
fn scripts_that_were_just_written_run_in_parallel() {
    at_each_level(|user, level| {
        let mut targets = serde_json::Map::new();
        let mut results = serde_json::Map::new();
        for n in 0..50 {
            let write = format!("printf '#!/bin/sh\\necho {n}' >out; chmod +x out");
            let placed = json!({"type": "install", "files": {"tool": format!("write {n}")}});
            let run = generic("./tool >out", json!([format!("tool {n}")]));
            targets.insert(format!("write {n}"), generic(&write, json!([])));
            targets.insert(format!("tool {n}"), placed);
            targets.insert(format!("run {n}"), run);
            results.insert(n.to_string(), json!(format!("run {n}")));
        }
        targets.insert(String::new(), json!({"type": "install", "files": results}));
        user.project.write("TARGETS", Value::from(targets).to_string());
        user.belljar(&["build", "-J16", "-P49", level]).succeeds().prints("49\n");
    });
}

#[test]
fn a_library_and_its_link_are_the_same_built_or_cached() {
    at_each_level(|user, level| {
        let cmds = ["echo code >lib/a.so.1; ln -s a.so.1 lib/a.so"];
        let target = json!({"type": "generic", "out_dirs": ["lib"], "cmds": cmds});
        user.project.write("TARGETS", json!({"": target}).to_string());
        for hits in [0, 1] {
            let place = format!("{level}-{hits}");
            let ran = user.belljar(&["install", level, &format!("-o{place}")]);
            ran.succeeds().logs(&format!("{hits} cache hits"));
            let link = user.project.path(place).join("lib/a.so");
            assert_eq!(link.read_link().unwrap(), PathBuf::from("a.so.1"));
            assert_eq!(fs::read_to_string(link).unwrap(), "code\n");
        }
    });
}

#[test]
fn a_link_that_leads_out_is_kept_except_under_justbuilds_name() {
    at_each_level(|user, level| {
        for (target, flaw) in [("../x", "leads upwards"), ("/x", "is absolute")] {
            user.build(level, &format!("ln -sf {target} out")).succeeds().prints(target);
            let refused = user.belljar(&["as", "just", "build", level]).exits(1);
            refused.logs(&format!("`out` is a symlink to `{target}`, which {flaw}"));
        }
    });
}

#[test]
fn an_argument_that_is_too_long_is_explained() {
    at_each_level(|user, level| {
        let ran = user.build(level, &format!(": {}", "x".repeat(3_000_000)));
        ran.exits(1).logs("bytes long, and the kernel's limit is");
    });
}

/// The build's output is a pipe here, so this also shows that nothing keeps that open.
#[test]
fn a_background_writer_is_dead_before_the_output_is_taken() {
    at_each_level(|user, level| {
        let sleep = Sleep::of(user);
        let script = format!("echo early >out; setsid sh -c '{}; echo late >>out' &", sleep.0);
        user.build(level, &format!("{script} sleep 0.1")).succeeds().prints("early\n");
        assert!(!sleep.is_running());
    });
}

#[test]
fn an_interrupted_or_killed_build_leaves_no_process_and_no_result() {
    at_each_level(|user, level| {
        let sleep = Sleep::of(user);
        user.describe(&format!("setsid {} & wait", sleep.0), &[]);
        // The action runs again in the second round, so the first has cached nothing.
        for signal in [Signal::INT, Signal::KILL] {
            // A suite that was started in the background of a script passes SIGINT on as ignored.
            let mut build = user.command("env");
            let build = build.arg("--default-signal=INT").arg(&user.belljar);
            let mut build = build.args(["build", level]).stderr(Stdio::null()).spawn().unwrap();
            sleep.wait_until(true);
            rustix::process::kill_process(Pid::from_child(&build), signal).unwrap();
            assert!(!build.wait().unwrap().success());
            sleep.wait_until(false);
        }
        user.build(level, "echo fine >out").succeeds().prints("fine\n");
    });
}

#[test]
fn a_timeout_ends_an_action() {
    at_each_level(|user, level| {
        let sleep = Sleep::of(user);
        user.describe(&sleep.0, &[]);
        user.belljar(&["build", level, "--action-timeout", "1"])
            .exits(1)
            .logs("a timeout (--action-timeout)");
        assert!(!sleep.is_running());
    });
}

#[test]
fn a_full_disk_is_named_and_the_next_build_is_right() {
    at_each_level(|user, level| {
        // The action's own file fits, but not the store's copy of it.
        user.describe("head -c 3000000 /dev/zero >out", &[]);
        let script = format!(
            "mount -t tmpfs -o size=15m - ~
             head -c 10M /dev/zero >~/filler
             if \"$0\" build {level}; then exit 9; fi
             rm ~/filler
             \"$0\" build -p {level} | wc -c"
        );
        user.in_namespace(&script).succeeds().logs("No space left").prints("3000000\n");
    });
}

#[test]
fn an_action_that_passes_a_limit_is_ended_and_the_flag_is_named() {
    at_each_level(|user, level| {
        let sleep = Sleep::of(user);
        let crowd = format!("for i in $(seq 40); do {} & done; wait", sleep.0);
        let hoard = format!("x=$(head -c 40M /dev/zero | tr '\\0' x); {}; echo $x", sleep.0);
        for (script, flag, message) in [
            (&*crowd, "--action-process-limit=20", "20 processes and threads (--action-process"),
            (&*hoard, "--action-memory-limit=20M", "20.0 MiB of memory (--action-memory-limit)"),
            ("yes", "--action-output-limit=1K", "1.0 KiB of output (--action-output-limit)"),
        ] {
            user.describe(script, &[]);
            user.belljar(&["build", level, flag]).exits(1).logs(message);
            assert!(!sleep.is_running());
            user.describe(&format!("echo '{flag}'"), &[]);
            user.belljar(&["build", level, flag]).succeeds();
        }
    });
}

#[test]
fn what_an_action_leaves_behind_is_removed_whatever_its_modes() {
    at_each_level(|user, level| {
        user.build(level, "mkdir -p left/behind; : >left/behind/x; chmod 0 left/behind left")
            .succeeds();
        assert_eq!(user.project.shell("find ~ -name left"), "");
    });
}
