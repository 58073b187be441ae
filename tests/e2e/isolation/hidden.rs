//! Nothing is hidden or refused silently, and exposing a path reruns only what looked there.

use serde_json::{Value, json};

use super::users::{LANDLOCK, STRICT, User, generic};
use crate::project::{Project, Ran};

fn new_user(files: &[(&str, &str)]) -> User {
    let user = User::current(Project::new(files));
    // File times advance in ticks, and what changed in an action's first is in doubt.
    user.project.shell("sleep 0.02");
    user
}

fn warnings(ran: &Ran) -> usize {
    ran.stderr.matches("WARN").count()
}

#[test]
fn one_warning_names_what_was_missed_when_run_and_when_cached() {
    let user = new_user(&[("../sdk/a b.h", "a"), ("../other", "b"), ("../home/.netrc", "secret")]);
    let top = user.outside("");
    let reader = |paths: &str| generic(&format!("cat {paths} >/dev/null || true"), json!([]));
    let targets = json!({
        "": {"type": "install", "files": {"a": "a", "b": "b", "c": "c"}},
        "a": reader(&format!("'{top}sdk/a b.h'")),
        "b": reader(&format!("'{top}sdk/a b.h' {top}other")),
        "c": reader(&format!("{top}nowhere {top}home/.netrc /etc/machine-id /etc/localtime")),
    });
    user.project.write("TARGETS", targets.to_string());
    for level in [STRICT, LANDLOCK] {
        for hits in ["0 cache hits", "3 cache hits", "3 cache hits"] {
            let ran = user.belljar(&["build", level]).succeeds().logs(hits);
            let ran = ran.logs("`--expose $TOP/other --expose '$TOP/sdk/a b.h'` would show");
            assert_eq!(warnings(&ran), 1, "{ran:?}");
        }
        let ran = user.belljar(&["build", level, "--expose=../other", "--expose=../sdk/a b.h"]);
        assert_eq!(warnings(&ran.succeeds()), 0);
    }
}

#[test]
fn a_cached_export_target_warns_too() {
    let user = new_user(&[("../setting", "")]);
    let script = format!("test -e {} || true", user.outside("setting"));
    let targets = json!({"": {"type": "export", "target": "a"}, "a": generic(&script, json!([]))});
    user.project.write("fixed/TARGETS", targets.to_string());
    let tree = user.project.shell("git init -q; git add fixed; git write-tree --prefix=fixed");
    let repositories = json!({"": {"workspace_root": ["git tree", tree, "."]}});
    user.project.write("config.json", json!({"repositories": repositories}).to_string());
    let build = |flags: &[&str]| {
        user.belljar(&[&["build", "-C", "config.json"], flags].concat()).succeeds()
    };
    for found in ["0 cached", "1 cached", "1 cached"] {
        build(&[]).logs(found).logs("looked for $TOP/setting");
    }
    assert_eq!(warnings(&build(&["--expose=../setting"]).logs("0 cached")), 0);
}

#[test]
fn exposing_a_path_reruns_only_the_actions_that_looked_there() {
    let user = new_user(&[("../sdk/lib/a", "a"), ("../unused/b", "b")]);
    let script = |text: &str| generic(&text.replace("$TOP/", &user.outside("")), json!([]));
    let targets = json!({
        "": {"type": "install", "files": {"reader": "reader", "compiler": "compiler"}},
        "reader": script("cat $TOP/sdk/lib/a >out || true"),
        "compiler": script("echo 'int a;' | cc -xc -c -o out -"),
    });
    user.project.write("TARGETS", targets.to_string());
    for level in [STRICT, LANDLOCK] {
        for (flags, hits, output) in [
            (&[][..], 0, ""),
            (&["--expose=../unused"], 2, ""),
            (&["--expose=../sdk"], 1, "a"),
            (&["--expose=../sdk/lib", "--expose=../unused"], 1, "a"),
            (&[], 2, ""),
        ] {
            let ran = user.belljar(&[&["build", "-Preader", level], flags].concat());
            ran.succeeds().logs(&format!("2 actions, {hits} cache hits")).prints(output);
            if flags == ["--expose=../sdk"] {
                let why = user.belljar(&["why"]).succeeds().stdout;
                assert!(why.contains("1 action, because the option --expose"), "{why}");
            }
        }
    }
}

#[test]
fn whatever_exposing_changes_is_noticed() {
    let user = new_user(&[("../sdk/a", "a"), ("../sdk/b", "b"), ("../side/c", "c")]);
    user.project.shell("ln -s sdk ../alias; sleep 0.02");
    for (script, [fewer, more], [before, after]) in [
        ("ls $TOP/sdk", ["sdk/a", "sdk/b"], ["a\n", "a\nb\n"]),
        ("test -d $TOP/side && printf d", ["sdk/a", "side/c"], ["", "d"]),
        ("cat $TOP/side/../sdk/a", ["sdk/a", "side/c"], ["", "a"]),
        ("cat $TOP/alias/a", ["sdk", "alias"], ["", "a"]),
        ("test -e $TOP/work/ROOT && printf w", [".", "work"], ["", "w"]),
        ("test -e /sys/kernel && printf s", ["sdk", "/sys/kernel"], ["", "s"]),
    ] {
        let script = script.replace("$TOP/", &user.outside(""));
        user.describe(&format!("({script}) >out || true"), &[]);
        let [fewer, more] = [fewer, more].map(|path| format!("--expose={}", user.outside(path)));
        // The second round starts from the other side, with an empty cache.
        for order in [[false, true, false], [true, false, true]] {
            for has_more in order {
                let flags = ["build", "-p", STRICT, &fewer, if has_more { &more } else { &fewer }];
                user.belljar(&flags).succeeds().prints(if has_more { after } else { before });
            }
            user.belljar(&["gc", "--all"]).succeeds();
        }
    }
}

#[test]
fn a_script_that_cannot_start_is_explained() {
    let user = new_user(&[]);
    for (first_line, mode, cause) in [
        ("#!/bin/sh\r", 755, "has CRLF line ends"),
        ("#!/usr/bin/env sh\r", 755, "has CRLF line ends"),
        ("#!/opt/gone/python", 755, "needs the interpreter /opt/gone/python"),
        ("#!/bin/sh", 644, "is not executable"),
    ] {
        user.project.write("script", format!("{first_line}\n"));
        user.project.shell(&format!("chmod {mode} script"));
        user.describe("./script", &["script"]);
        for level in [STRICT, LANDLOCK] {
            let ran = user.belljar(&["build", level]).exits(1);
            assert!(!ran.logs(&format!("run script, which {cause}")).stderr.contains("--expose"));
        }
    }
}

#[test]
fn a_refusal_is_named_with_the_level_that_allows_it() {
    let user = new_user(&[]);
    for (level, script, note) in [
        (STRICT, "unshare --user true", "the sandbox refuses user namespaces"),
        (LANDLOCK, "ipcmk -M 64", "refuses System V IPC"),
        (LANDLOCK, "bash -c ': >/dev/tcp/127.0.0.1/0'", "refuses sockets; `--sandbox=strict`"),
        (LANDLOCK, ": </dev/ptmx", "refuses /dev/ptmx; `--sandbox=strict`"),
        (LANDLOCK, "mktemp -p /dev/shm", "refuses /dev/shm; `--sandbox=strict`"),
    ] {
        user.build(level, script).exits(1).logs(note);
    }
}

#[test]
#[ignore = "needs python3 in /usr/bin"]
fn a_failure_over_the_date_of_the_inputs_is_explained() {
    let user = new_user(&[("a", "")]);
    let archive = "python3 -m zipfile -c out a";
    user.describe(archive, &["a"]);
    user.belljar(&["build"]).exits(1).logs("inputs are dated 1970");
    user.describe(&format!("touch -d 1980-01-02 a; {archive}"), &["a"]);
    user.belljar(&["build"]).succeeds();
}

#[test]
fn the_log_and_why_say_that_an_action_was_restarted_or_is_not_cached() {
    let user = new_user(&[("d/f", "")]);
    for (script, flag, words, kind) in [
        ("mv d e", STRICT, "was restarted: it renames an input directory", "restarted"),
        (":", "--allow-network", "is not cached: it had the network", "not cached"),
    ] {
        user.describe(script, &["d/f"]);
        user.belljar(&["build", flag]).succeeds().logs(words);
        assert!(user.belljar(&["why"]).succeeds().stdout.contains(words));
        let why: Value = serde_json::from_str(&user.belljar(&["why", "--json"]).stdout).unwrap();
        assert_eq!(why["remarks"][0]["kind"], kind);
    }
}
