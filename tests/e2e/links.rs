//! Links that are absolute or lead upwards: data to belljar, and errors under justbuild's names.

use serde_json::json;

use crate::project::{BELLJAR, Project, Ran};

/// Makes the links that `make install` does, and one to a directory outside.
const MAKE: &str = "mkdir -p d/bin d/lib; echo x >d/lib/x
    ln -s ..//lib/./x d/bin/x; ln -s /usr/bin d/tools; ln -s ../../outside d/out";
const LINKS: &str = "..//lib/./x\n/usr/bin\n../../outside";

fn links_in(project: &Project, directory: &str) -> String {
    project.shell(&format!("cd {directory}; readlink bin/x tools out"))
}

fn as_just(project: &Project, arguments: &[&str]) -> Ran {
    project.belljar(&[&["as", "just"], arguments].concat())
}

fn project() -> Project {
    let read = "cat d/bin/x >out; d/tools/env echo found >>out";
    let targets = json!({
        "make": {"type": "generic", "out_dirs": ["d"], "cmds": [MAKE]},
        "read": {"type": "generic", "outs": ["out"], "deps": ["make"], "cmds": [read]},
        "exported": {"type": "export", "target": "read"},
        "source": {"type": "install", "deps": [["TREE", null, "d"]]},
        "file": {"type": "file_gen", "name": "d/out/planted", "data": "planted"},
        "overlay": {"type": "tree_overlay", "name": "all", "deps": ["make", "file"]},
    });
    let project = Project::with_targets(&targets.to_string());
    project.shell(&format!("mkdir outside ../outside; {MAKE}"));
    project
}

/// Writes `config`, in which the workspace is a git tree.
fn commit(project: &Project) {
    let root = json!(["git tree", project.shell("git init -q; git add .; git write-tree"), "."]);
    project.write("config", json!({"repositories": {"": {"workspace_root": root}}}).to_string());
}

#[test]
fn they_are_kept_as_they_are_in_outputs_sources_and_archives() {
    let project = project();
    commit(&project);
    let requests: [&[&str]; 4] =
        [&["make"], &["make", "--compatible"], &["source"], &["source", "-C", "config"]];
    for request in requests {
        project.belljar(&[&["install", "-o", "result"], request].concat()).succeeds();
        assert_eq!(links_in(&project, "result/d"), LINKS);
        project.shell("rm -r result");
    }
    let tree = project.belljar(&["add-to-cas", "d"]).succeeds().stdout;
    project.shell(&format!("mkdir t; {BELLJAR} install-cas --archive {} | tar xC t", tree.trim()));
    assert_eq!(links_in(&project, "t"), LINKS);
}

#[test]
fn an_action_may_follow_them_within_what_it_sees() {
    let project = project();
    for level in ["--sandbox=strict", "--sandbox=landlock", "--sandbox=off"] {
        project.belljar(&["build", "read", "-p", level]).succeeds().prints("x\nfound\n");
    }
}

#[test]
fn what_is_behind_one_is_hidden_unless_it_is_exposed_and_then_it_is_a_fact() {
    let target =
        json!({"type": "generic", "outs": ["out"], "deps": ["link"], "cmds": ["cat link >out"]});
    let project = Project::new(&[("TARGETS", &json!({"": target}).to_string())]);
    let outside = project.top().join("outside");
    project.shell(&format!("mkdir ../outside; ln -s {}/file link", outside.display()));
    for level in ["--sandbox=strict", "--sandbox=landlock"] {
        for content in ["one", "another"] {
            project.write("../outside/file", content);
            project.belljar(&["build", level]).exits(1);
            let build = ["build", "-p", level, "--expose", outside.to_str().unwrap()];
            project.belljar(&build).succeeds().prints(content);
        }
    }
}

#[test]
fn a_directory_takes_the_place_of_one_and_nothing_is_written_through_it() {
    let project = project();
    project.belljar(&["install", "overlay", "-o", "merged"]).succeeds();
    for target in ["make", "make", "file"] {
        project.belljar(&["install", target, "-o", "result"]).succeeds();
    }
    for directory in ["merged/all/d/out", "result/d/out"] {
        assert_eq!(project.shell(&format!("test ! -L {directory}; cat {directory}/*")), "planted");
    }
    project.shell("ln -s $PWD/outside link");
    let id = |path| project.belljar(&["add-to-cas", path]).succeeds().stdout.trim().to_owned();
    for object in [format!("[{}::l]", id("link")), id("d/lib/x")] {
        project.belljar(&["install-cas", &object, "-o", "single"]).succeeds();
    }
    assert_eq!(project.read("single"), "x\n");
    assert_eq!(project.shell("find outside ../outside -mindepth 1"), "");
}

#[test]
fn under_justbuilds_name_they_are_refused_whatever_the_caches_have() {
    let project = project();
    commit(&project);
    let in_output = "`d/bin/x` is a symlink to `..//lib/./x`, which leads upwards";
    for (request, code, complaint) in [
        (&["read"][..], 1, in_output),
        (&["exported", "-C", "config"], 1, in_output),
        (&["source"], 8, "d/bin/x is a symbolic link"),
        (&["source", "-C", "config"], 8, "d/bin/x is a symbolic link"),
    ] {
        let build = [&["build"], request].concat();
        as_just(&project, &build).exits(code).logs(complaint);
        // The second build leaves the snapshots that a third would start from.
        project.belljar(&build).succeeds();
        project.belljar(&build).succeeds();
        as_just(&project, &build).exits(code).logs(complaint);
    }
    project.belljar(&["check", "--portable", "source", "-C", "config"]).exits(8).logs("d/bin/x");
    let tree = project.belljar(&["add-to-cas", "d"]).succeeds().stdout;
    as_just(&project, &["add-to-cas", "d"]).exits(16).logs("leads upwards");
    as_just(&project, &["install-cas", tree.trim(), "-o", "t"]).exits(16).logs("leads upwards");
}
