//! `gc`, seen through what the next build has to run again.

use std::process::Stdio;
use std::thread;
use std::time::Duration;

use crate::project::{BELLJAR, Project, Ran};

const TARGETS: &str = r#"{
    "a": {"type": "generic", "out_dirs": ["out"], "cmds": ["mkdir -p out/deep; echo a > out/deep/a"]},
    "b": {"type": "generic", "outs": ["b"], "cmds": ["echo b > b"]},
    "both": {"type": "generic", "outs": ["c"], "deps": ["a", "b"], "cmds": ["cat out/deep/a b > c"]},
    "exported": {"type": "export", "target": "a"},
    "large": {"type": "generic", "outs": ["large"], "cmds": ["head -c 5242880 /dev/urandom > large"]},
}"#;

fn gc(project: &Project, flags: &[&str]) -> Ran {
    project.belljar(&[&["gc"], flags].concat()).succeeds()
}

fn build(project: &Project, target: &str) -> Ran {
    project.belljar(&["build", "--log-limit", "4", target]).succeeds()
}

#[test]
fn an_entry_survives_one_gc_and_is_gone_after_two_unless_it_is_used() {
    let project = Project::with_targets(TARGETS);
    build(&project, "both");
    gc(&project, &[]);
    build(&project, "a").logs("1 cache hits");
    for flags in [&["--no-rotate"][..], &[], &["--no-rotate"]] {
        gc(&project, flags);
    }
    project.belljar(&["build", "a", "-P", "out/deep/a"]).logs("1 cache hits").prints("a\n");
    build(&project, "b").logs("0 cache hits");
    gc(&project, &["--all"]).logs("the store now takes 0 bytes");
    build(&project, "both").logs("3 actions, 0 cache hits");
}

#[test]
fn an_export_entry_is_kept_with_its_artifacts_while_it_is_used() {
    let root = r#"{"type": "file", "path": ".", "pragma": {"to_git": true}}"#;
    let config = format!(r#"{{"repositories": {{"": {{"repository": {root}}}}}}}"#);
    let project = Project::new(&[("TARGETS", TARGETS), ("repos.json", &config)]);
    build(&project, "exported").logs("Processed 1 actions, 0 cache hits");
    for _ in 0..3 {
        gc(&project, &[]);
        let printed = project.belljar(&["build", "exported", "-P", "out/deep/a"]);
        printed.logs("Processed 0 actions").prints("a\n");
    }
    gc(&project, &[]);
    gc(&project, &[]);
    build(&project, "exported").logs("Processed 1 actions, 0 cache hits");
}

#[test]
fn a_large_object_counts_once_and_is_freed_with_its_last_link() {
    let project = Project::with_targets(TARGETS);
    let install = |to| project.belljar(&["install", "large", "-o", to]).succeeds();
    install("first");
    gc(&project, &[]).logs("Freed 0 bytes in 0 files; the store now takes 5.0 MiB");
    install("second");
    project.shell("cmp first/large second/large");
    gc(&project, &["--no-rotate"]).logs("the store now takes 5.0 MiB");
    gc(&project, &[]).logs("KiB in ").logs("the store now takes 5.0 MiB");
    gc(&project, &[]).logs("Freed 5.0 MiB");
}

#[test]
fn a_size_limit_costs_only_what_was_used_longest_ago() {
    let project = Project::with_targets(TARGETS);
    build(&project, "large");
    gc(&project, &["--max-size", "6M"]).logs("Freed 0 bytes");
    build(&project, "both");
    gc(&project, &["--no-rotate", "--max-size", "1M"]).logs("Freed 5.0 MiB");
    build(&project, "both").logs("3 cache hits");
    build(&project, "large").logs("0 cache hits");
}

#[test]
fn a_large_tree_counts_as_used_by_each_build() {
    let reader = r#"{"reader": {"type": "generic", "outs": ["out"], "cmds": ["cp salt out"],
                                "deps": [["TREE", null, "sdk"], "salt"]},"#;
    let project = Project::with_targets(&TARGETS.replacen('{', reader, 1));
    project.shell("mkdir sdk; for n in $(seq 2000); do echo header >sdk/$n; done; echo 1 >salt");
    build(&project, "reader");
    build(&project, "large");
    project.write("salt", "2");
    build(&project, "reader");
    gc(&project, &["--no-rotate", "--max-size", "1M"]);
    assert_eq!(project.shell("grep -rlx header ~/.cache/belljar | wc -l"), "1");
}

#[test]
fn a_tree_that_was_kept_staged_counts_as_freed() {
    let project = Project::with_targets(
        r#"{"": {"type": "generic", "outs": ["out"], "cmds": [":>out"], "deps": [["TREE", null, "d"]]}}"#,
    );
    project.shell("mkdir d; for n in $(seq 600); do echo text >d/$n; done");
    project.belljar(&["build"]).succeeds();
    gc(&project, &["--no-rotate", "--max-size", "1G"]).logs("in 600 files");
}

#[test]
fn trees_that_an_earlier_release_kept_staged_are_tolerated_and_collected() {
    let project = Project::with_targets(TARGETS);
    build(&project, "b");
    project.shell(
        "cd \"$(dirname $(find ~/.cache/belljar -name generations))\"
         mkdir -p staged/base-0; cp -rl generations/*/f staged/base-0",
    );
    let staged = || project.shell("find ~/.cache/belljar -path '*/staged*' | wc -l");
    project.belljar(&["fsck"]).succeeds();
    assert_ne!(staged(), "0");
    gc(&project, &[]);
    assert_eq!(staged(), "0");
    build(&project, "b").logs("1 cache hits");
}

#[test]
fn flags_that_make_no_sense_remove_nothing() {
    let project = Project::with_targets(TARGETS);
    build(&project, "b");
    project.belljar(&["gc", "--all", "--no-rotate"]).exits(32);
    project.belljar(&["gc", "--all", "--max-size", "big"]).exits(32).logs("K, M, G or T");
    build(&project, "b").logs("1 cache hits");
}

#[test]
fn a_build_outlives_any_number_of_collections() {
    let project = Project::new(&[]);
    // The second action waits for the test, and the third needs what the first has stored.
    let signals = project.top().display();
    let wait = format!(
        "touch {signals}/waiting; while test -e {signals}/waiting; do sleep 0.02; done; echo b > b"
    );
    let targets = TARGETS.replace(r#"["echo b > b"]"#, &format!(r#"[{wait:?}], "deps": ["a"]"#));
    project.write("TARGETS", targets);
    let arguments = ["build", "--sandbox", "off", "both", "-P", "c"];
    let mut command = project.command(BELLJAR);
    command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut running = command.spawn().unwrap();
    while !project.top().join("waiting").exists() {
        assert_eq!(running.try_wait().unwrap(), None);
        thread::sleep(Duration::from_millis(10));
    }

    for flags in [&[][..], &[], &[], &["--all"]] {
        gc(&project, flags).logs("Running builds hold");
    }
    gc(&project, &["--max-size", "0"]).logs("The store is still larger than 0 bytes");
    std::fs::remove_file(project.top().join("waiting")).unwrap();
    let output = running.wait_with_output().unwrap();
    assert_eq!(output.stdout, b"a\nb\n", "{output:?}");
    gc(&project, &[]).logs("the store now takes 0 bytes");
}

#[test]
fn builds_succeed_beside_collections_that_are_killed_at_any_point() {
    let project = Project::with_targets(TARGETS);
    thread::scope(|scope| {
        let builds = scope.spawn(|| {
            for _ in 0..10 {
                project.belljar(&["build", "both", "-P", "c"]).succeeds().prints("a\nb\n");
            }
        });
        let mut random = fastrand::Rng::with_seed(1);
        while !builds.is_finished() {
            let flags = [&[][..], &["--all"], &["--max-size", "8K"]][random.usize(..3)];
            let mut command = project.command(BELLJAR);
            let mut gc = command.arg("gc").args(flags).stderr(Stdio::null()).spawn().unwrap();
            thread::sleep(Duration::from_micros(random.u64(..15_000)));
            gc.kill().unwrap();
            assert!(matches!(gc.wait().unwrap().code(), None | Some(0)));
        }
    });
    gc(&project, &["--all"]);
    let left = project.shell("cd ~/.cache/belljar/belljar-store; find generations scratch -type f");
    assert_eq!(left, "");
}

/// On a shared file system, the first machine leaves such links.
#[test]
fn the_caches_of_another_machine_are_neither_used_nor_collected() {
    let project = Project::new(&[
        ("TARGETS", r#"{"": {"type": "generic", "outs": ["out"], "cmds": ["echo built >out"]}}"#),
        (
            "repos.json",
            r#"{"repositories": {"": {"repository": {"type": "file", "path": ".", "pragma": {"to_git": true}}}}}"#,
        ),
    ]);
    project.belljar(&["build"]).succeeds();
    project.shell("cd ~/.cache/belljar; for d in *; do ln -s other $d/host; done");
    project.shell("mkdir ~/.cache/belljar/belljar-store/scratch/running-there");
    let theirs = || project.shell("cd ~/.cache/belljar; find belljar-store belljar-repos | sort");
    let before = theirs();
    project.belljar(&["build", "-p"]).succeeds().logs("0 cache hits").prints("built\n");
    for command in [&["gc", "--all"][..], &["repos", "gc"], &["repos", "gc"], &["fsck"]] {
        project.belljar(command).succeeds();
    }
    assert_eq!(theirs(), before);
}
