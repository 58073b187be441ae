//! A damaged store, as builds and `fsck` meet it.

use expect_test::expect;
use serde_json::{Map, Value, json};

use crate::project::{Project, Ran};

/// Each script damages the file `$f`. The first is what only hashing can notice.
const DAMAGES: [&str; 5] = [
    "m=$(stat -c %a $f); chmod u+w $f; printf '?' | dd of=$f conv=notrunc; touch -d @0 $f; chmod $m $f",
    "m=$(stat -c %a $f); chmod u+w $f; truncate -s 2 $f; touch -d @0 $f; chmod $m $f",
    "chmod u+w $f; echo more >>$f",
    "rm $f",
    "rm $f; mkdir $f",
];

/// Damages every object on these shelves.
fn damage(project: &Project, shelves: &str, how: &str) {
    let files = format!("$(find ~/.cache/belljar/*/generations/*/[{shelves}] -type f -size +0)");
    project.shell(&format!("files={files}; test -n \"$files\"; for f in $files; do {how}; done"));
}

/// Succeeds, and shows no error of a first attempt.
#[track_caller]
fn heals(ran: Ran) -> Ran {
    assert!(!ran.stderr.contains("ERROR"), "{}", ran.stderr);
    ran.succeeds()
}

fn project() -> Project {
    let targets = r#"{
        "tree": {"type": "generic", "out_dirs": ["t"], "deps": ["in"], "cmds": ["mkdir t/d; tr a-z A-Z <in >t/d/f"]},
        "reader": {"type": "generic", "outs": ["out"], "deps": ["tree", "in"], "cmds": ["cat t/d/f in >out"]},
        "exported": {"type": "export", "target": "tree"}
    }"#;
    Project::new(&[("TARGETS", targets), ("in", "whole\n")])
}

#[test]
fn no_damage_reaches_an_action() {
    for (shelf, how) in ["f", "t"].into_iter().flat_map(|shelf| DAMAGES.map(|how| (shelf, how))) {
        let project = project();
        project.belljar(&["build", "tree"]).succeeds();
        damage(&project, shelf, how);
        heals(project.belljar(&["build", "reader", "-p"])).prints("WHOLE\nwhole\n");
        project.belljar(&["build", "reader", "-p"]).logs("2 cache hits").prints("WHOLE\nwhole\n");
    }
}

#[test]
fn no_damage_reaches_an_action_through_a_large_tree() {
    let project = Project::with_targets(
        r#"{"": {"type": "generic", "deps": [["TREE", null, "sdk"], "salt"], "outs": ["out"],
                 "cmds": ["cat sdk/* | uniq >out"]}}"#,
    );
    project.shell("mkdir sdk; for n in $(seq 2000); do echo whole >sdk/$n; done; touch salt");
    project.belljar(&["build"]).succeeds();
    for how in DAMAGES {
        damage(&project, "f", how);
        project.write("salt", how);
        heals(project.belljar(&["build", "-p"])).prints("whole\n");
    }
}

/// Each action gets a large tree, and runs the `script` that the tree holds.
fn project_with_a_large_tree(script: &str) -> Project {
    let rules = r#"{"run": {"target_fields": ["deps"], "expression": {"type": "RESULT", "artifacts":
        {"type": "ACTION", "cmd": ["sdk/tool"], "outs": ["out"], "env": {"type": "singleton_map", "key": "PATH", "value": "/usr/bin:/bin"},
         "inputs": {"type": "map_union", "$1": {"type": "foreach", "range": {"type": "FIELD", "name": "deps"},
                    "body": {"type": "DEP_ARTIFACTS", "dep": {"type": "var", "name": "_"}}}}}}}}"#;
    let targets = r#"{"": {"type": "run", "deps": [["TREE", null, "sdk"], "salt"]}}"#;
    let tool = format!("#!/bin/sh\nread salt <salt; cd sdk; ({script}) >../out\n");
    let project = Project::new(&[("RULES", rules), ("TARGETS", targets), ("sdk/tool", &tool)]);
    project.shell(
        "echo >salt; cd sdk; chmod +x tool; mkdir many d; (cd many; seq 600 | xargs touch)
         echo whole >d/a; echo whole >d/b; ln -s a d/link",
    );
    project
}

const KEPT_TREE: &str = "~/.cache/belljar/*/staged/*/sdk";

#[test]
fn a_large_tree_is_staged_once_for_all_builds() {
    let project = project_with_a_large_tree("cat d/link; stat -c %X d d/a d/link many/1");
    let inode = || project.shell(&format!("stat -c '%i %z' {KEPT_TREE}/many/1"));
    let first = project.belljar(&["build", "-p"]).succeeds().stdout;
    let kept = inode();
    for change in ["echo 1 >salt", "echo 2 >salt; echo other >sdk/d/b"] {
        project.shell(change);
        let ran = project.belljar(&["build", "-p"]).logs("0 cache hits").prints(&first);
        assert!(!ran.stderr.contains("restarted"), "{}", ran.stderr);
        assert_eq!(inode(), kept, "{change}");
    }
    project.shell("du ~/.cache; echo 3 >salt");
    let ran = project.belljar(&["build", "-p"]).prints(&first);
    assert!(!ran.stderr.contains("restarted"), "{}", ran.stderr);
}

#[test]
fn no_damage_reaches_a_result_through_a_tree_that_was_kept_staged() {
    let project =
        project_with_a_large_tree("cat d/link; ls d; stat -c '%a %h %y' d/b; ls gone || :");
    let right = project.belljar(&["build", "-p"]).succeeds().stdout;
    let others = ["touch d/new", "rm d/b", "touch d/b", "chmod +x d/b", "touch gone", "rm tool"];
    let wider = ["rm -r d", "mv d e; ln -s e d", "ln d/b ~/b", "touch -d @$date.5 d/b"];
    for how in DAMAGES.iter().chain(&others).chain(&wider) {
        // The dates of the directories would give most of these away.
        let hide = "touch -chd @$date . d";
        project.shell(&format!("cd {KEPT_TREE}; date=$(stat -c %Y .) f=d/a; {how}; {hide}"));
        project.write("salt", how);
        heals(project.belljar(&["build", "-p"])).prints(&right);
        project.write("salt", format!("after {how}"));
        let ran = heals(project.belljar(&["build", "-p"])).prints(&right);
        assert!(!ran.stderr.contains("restarted"), "{how}: {}", ran.stderr);
    }
}

#[test]
fn no_damage_is_installed_or_printed() {
    for mode in [&[][..], &["--compatible"]] {
        let project = project();
        let run = |arguments: &[&str]| heals(project.belljar(&[arguments, mode].concat()));
        let dump = run(&["build", "tree", "--dump-artifacts", "-"]).stdout;
        damage(&project, "f", DAMAGES[0]);
        run(&["install", "tree", "-o", "result"]).logs("Starting over");
        assert_eq!(project.shell("grep -r '' result"), "result/t/d/f:WHOLE");
        damage(&project, "f", DAMAGES[0]);
        run(&["build", "tree", "--dump-artifacts", "-", "-P", "t/d/f"]).prints(&(dump + "WHOLE\n"));
    }
}

#[test]
fn install_cas_prints_nothing_of_a_damaged_object() {
    let project = project();
    let id = project.belljar(&["add-to-cas", "in"]).succeeds().stdout;
    damage(&project, "f", DAMAGES[0]);
    project.belljar(&["install-cas", id.trim()]).exits(16).logs("was damaged").prints("");
}

#[test]
fn a_cached_export_target_and_a_computed_root_are_built_again() {
    let project = project();
    project.write("../outside/TARGETS", r#"{"": {"type": "install", "deps": ["t/d/f"]}}"#);
    let tree = project.shell("git init -q; git add .; git write-tree");
    let computed = json!(["computed", "git", "", "exported", {}]);
    let repositories = json!({
        "git": {"workspace_root": ["git tree", tree, "."]},
        "computed": {"workspace_root": computed, "target_root": ["file", "../outside"]},
    });
    project.write("../config", json!({"repositories": repositories}).to_string());
    for request in [["git", "exported"], ["computed", ""]] {
        let build = [&["build", "-C", "../config", "-P", "t/d/f", "--main"], &request[..]].concat();
        project.belljar(&build).succeeds();
        project.shell(&format!("f=$(grep -rlx WHOLE ~/.cache); {}", DAMAGES[0]));
        heals(project.belljar(&build)).logs("Starting over").prints("WHOLE\n");
    }
}

#[test]
fn a_chain_that_is_damaged_all_along_takes_one_more_attempt() {
    let link = |n: u32| {
        let command = format!("{{ cat {} || :; echo {n}; }} >{n}", n.wrapping_sub(1));
        let deps: Vec<_> = n.checked_sub(1).map(|n| n.to_string()).into_iter().collect();
        let target =
            json!({"type": "generic", "outs": [n.to_string()], "deps": deps, "cmds": [command]});
        (n.to_string(), target)
    };
    let project =
        Project::with_targets(&Value::from((0..5).map(link).collect::<Map<_, _>>()).to_string());
    project.belljar(&["build", "3"]).succeeds();
    damage(&project, "f", DAMAGES[0]);
    heals(project.belljar(&["build", "4", "-p"])).prints("0\n1\n2\n3\n4\n");
    project.belljar(&["fsck"]).succeeds();
}

#[test]
fn a_failure_of_its_own_is_still_reported() {
    let project = project();
    project.belljar(&["build", "tree"]).succeeds();
    damage(&project, "f", DAMAGES[0]);
    project.write("TARGETS", project.read("TARGETS").replace("in >out", "in; exit 7"));
    let ran = project.belljar(&["build", "reader"]).exits(1).logs("Starting over");
    ran.logs("ERROR: an action failed with exit code 7");
}

#[test]
fn fsck_says_what_it_repaired_and_the_next_build_needs_one_attempt() {
    let project = project();
    project.belljar(&["build", "tree"]).succeeds();
    project.belljar(&["fsck"]).succeeds().logs("nothing was wrong");
    project.shell(&format!("f=$(grep -rlx WHOLE ~/.cache); {}", DAMAGES[0]));
    expect![[r#"
        WARN: generations/0: 2 records lacked an object; removed
        WARN: generations/0/f/9a/73a6f5c7a193cec4ada69c1e8915cde965b3ab: its content was damaged; removed
        WARN: generations/0/t/0a/63ce8e34768d5b9bf0d8dc530ef15182198da2: this tree lacked f/9a/73a6f5c7a193cec4ada69c1e8915cde965b3ab; removed
        WARN: generations/0/t/74/121c3a37dfee09ed4ffaf9e498ebcf1579be8a: this tree lacked f/9a/73a6f5c7a193cec4ada69c1e8915cde965b3ab; removed
        INFO: The store has 4 sound objects of 91 bytes; 4 faults were repaired
    "#]].assert_eq(&project.belljar(&["fsck"]).exits(1).stderr);
    project.belljar(&["fsck"]).succeeds();
    let ran = project.belljar(&["build", "reader", "-p"]).succeeds().prints("WHOLE\nwhole\n");
    assert!(!ran.stderr.contains("Starting over"));
}

/// Returns a project with a root of each kind in the cache of roots: an archive of so many files,
/// and a directory.
fn project_with_roots(files: usize) -> Project {
    let deps = json!([["@", "archive", "", "all"], ["@", "directory", "", "f"]]);
    let project = Project::new(&[
        ("TARGETS", &json!({"": {"type": "install", "deps": deps}}).to_string()),
        ("pkg/TARGETS", r#"{"all": {"type": "install", "deps": [["TREE", null, "d"]]}}"#),
        ("lib/TARGETS", "{}"),
        ("lib/f", "whole"),
    ]);
    let content = project.shell(&format!(
        "mkdir pkg/d; for n in $(seq {files}); do seq $n >pkg/d/$n; done
        tar cf pkg.tar pkg; git hash-object pkg.tar"
    ));
    let fetch = format!("file://{}", project.path("pkg.tar").display());
    let archive = json!({"type": "archive", "content": content, "fetch": fetch, "subdir": "pkg"});
    let bindings = json!({"archive": "archive", "directory": "directory"});
    let repositories = json!({
        "": {"repository": {"type": "file", "path": "."}, "bindings": bindings},
        "archive": {"repository": archive},
        "directory": {"repository": {"type": "file", "path": "lib", "pragma": {"to_git": true}}},
    });
    project.write("repos.json", json!({"main": "", "repositories": repositories}).to_string());
    project
}

const YOUNGEST_ROOTS: &str = "cd ~/.cache/belljar/belljar-repos/generations; cd $(ls -v | tail -1)";

#[test]
fn a_build_heals_the_cache_of_roots() {
    let blob = "objects/$(seq 2 | git hash-object --stdin | sed 's,..,&/,')";
    let loose = [
        "for f in objects/??/*; do rm -f $f; : >$f; done".into(),
        format!("f={blob}; rm -f $f; : >$f"),
        format!("rm -f {blob}"),
        "chmod u+w HEAD config; : >HEAD; echo [ >config".into(),
    ];
    let packed = [
        "f=$(echo objects/pack/*.pack); chmod u+w $f; printf damaged | dd of=$f bs=1 seek=300 conv=notrunc",
        "f=$(echo objects/pack/*.pack); chmod u+w $f; truncate -s 100 $f",
        "f=$(echo objects/pack/*.idx); chmod u+w $f; truncate -s 100 $f",
    ];
    for (files, damages) in [(3, &loose[..]), (40, &packed.map(String::from))] {
        for how in damages {
            let project = project_with_roots(files);
            project.belljar(&["repos", "setup"]).succeeds();
            project.shell(&format!("{YOUNGEST_ROOTS}; {how}"));
            heals(project.belljar(&["install", "-o", "result"]));
            project.shell("diff -r pkg/d result/d; cmp lib/f result/f");
            assert!(!heals(project.belljar(&["build"])).stderr.contains("WARN"), "{how}");
        }
    }
}

#[test]
fn fsck_finds_damage_in_the_cache_of_roots() {
    let project = project_with_roots(3);
    project.belljar(&["build"]).succeeds();
    project.belljar(&["fsck"]).succeeds();
    project.shell(&format!("{YOUNGEST_ROOTS}; for f in objects/??/*; do rm -f $f; : >$f; done"));
    project.belljar(&["fsck"]).exits(1).logs("belljar-repos/generations/0: ");
    project.belljar(&["fsck"]).succeeds();
    project.belljar(&["gc", "--all"]).succeeds();
    assert!(!heals(project.belljar(&["build"])).stderr.contains("WARN"));
}

#[test]
fn a_download_that_the_store_lacked_is_no_damage() {
    let project = project_with_roots(1);
    project.write("TARGETS", r#"{"": {"type": "generic", "outs": ["out"], "cmds": ["exit 7"]}}"#);
    let ran = project.belljar(&["build"]).exits(1).logs("Fetching").logs("exit code 7");
    assert!(!ran.stderr.contains("Starting over"), "{}", ran.stderr);
}
