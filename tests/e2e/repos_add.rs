//! `repos add`. How a file's layout is kept is tested in `host/repos`.

use expect_test::expect;
use serde_json::{Value, json};

use crate::project::Project;

const OWN: &str = r#"{"repository": {"type": "file", "path": "."}}"#;

/// Beside the workspace are the directory `lib-1`, with the file `src/data`, and its archive.
fn project() -> Project {
    let project =
        Project::with_targets(r#"{"": {"type": "install", "deps": [["@", "lib", "", "all"]]}}"#);
    project.write("TARGETS.lib", r#"{"all": {"type": "install", "files": {"out": "src/data"}}}"#);
    project.shell("cd ..; mkdir -p lib-1/src; echo words > lib-1/src/data; tar czf lib.tgz lib-1");
    project
}

fn added(project: &Project, name: &str, words: &[&str]) -> Value {
    project.belljar(&[&["repos", "add", name], words].concat()).succeeds();
    project.read_json("repos.json")["repositories"][name].take()
}

#[test]
fn an_archive_is_pinned_bound_and_then_not_needed() {
    let project = project();
    project
        .belljar(&["repos", "add", "lib", "../lib.tgz"])
        .succeeds()
        .logs("in TARGETS.lib")
        .logs("which other machines lack");
    let written = project
        .read("repos.json")
        .replace(&project.shell("git hash-object ../lib.tgz"), "GIT-ID")
        .replace(&project.shell("sha256sum ../lib.tgz")[..64], "SHA-256")
        .replace(project.top().to_str().unwrap(), "$TOP");
    expect![[r#"
        { "main": "main"
        , "repositories":
          { "main":
            { "repository": {"type": "file", "path": "."}
            , "bindings": {"lib": "lib"}
            }
          , "lib":
            { "repository":
              { "type": "archive"
              , "fetch": "file://$TOP/lib.tgz"
              , "content": "GIT-ID"
              , "sha256": "SHA-256"
              , "subdir": "lib-1"
              }
            , "target_root": "main"
            , "target_file_name": "TARGETS.lib"
            }
          }
        }
    "#]]
    .assert_eq(&written);
    let second = added(&project, "inner", &["../lib.tgz", "--subdir", "./src/"]);
    assert_eq!(second["repository"]["subdir"], "lib-1/src");
    assert_eq!(second["bindings"], json!({"lib": "lib"}));
    project.shell("tar cf ../flat.tar -C .. lib-1 lib.tgz; rm ../lib.tgz");
    assert_eq!(added(&project, "flat", &["../flat.tar"])["repository"]["subdir"], Value::Null);
    project.belljar(&["build", "-P", "out"]).succeeds().prints("words\n");
}

#[test]
fn a_zip_has_the_type_that_just_mr_needs() {
    let project = project();
    project.shell("cd ../lib-1; git init -q; git add .; git archive --prefix=top/ -o ../lib.zip $(git write-tree)");
    let root = added(&project, "lib", &["../lib.zip"])["repository"].take();
    assert_eq!([&root["type"], &root["subdir"]], ["zip", "top"]);
}

#[test]
fn a_branch_or_a_tag_is_pinned_to_its_commit() {
    let project = project();
    let commits = project.shell(
        "cd ../lib-1; git init -qb trunk; git add .; git commit -qm one; git tag -am one v1
         git rev-parse HEAD; echo '{}' > src/TARGETS; git add .; git commit -qm two; git rev-parse HEAD",
    );
    let (tagged, head) = commits.split_once('\n').unwrap();
    let (address, mirror) = ("file:///nonexistent/lib.git", project.top().join("lib-1"));
    let mirrors = json!({"local mirrors": {address: [mirror]}});
    project.write(project.home().join(".just-local.json"), mirrors.to_string());
    let root = |branch, commit| json!({"type": "git", "repository": address, "branch": branch, "commit": commit});

    assert_eq!(added(&project, "lib", &[address, "--tag", "v1"])["repository"], root("v1", tagged));
    project.belljar(&["build", "-P", "out"]).succeeds().prints("words\n");
    assert_eq!(
        added(&project, "described", &[address]),
        json!({"repository": root("trunk", head)})
    );
    let overridden = added(&project, "other", &["../lib-1", "--target-file-name", "MINE"]);
    assert_eq!(overridden["target_file_name"], "MINE");
}

#[test]
fn the_main_repository_the_comments_and_a_link_stay() {
    let project = project();
    project
        .write("real", format!("{{\"repositories\": {{ // Ours.\r\n\t\"own\": {OWN}\r\n}}}}\r\n"));
    project.shell("chmod 600 real; mkdir etc; ln -s ../real etc/repos.json");
    project.belljar(&["repos", "add", "lib", "../lib.tgz"]).succeeds();
    assert_eq!(
        project.shell("stat -c %a real; grep -c 'Ours\\|lib-1' real; ls | grep -c json || :"),
        "600\n2\n0"
    );
    project.belljar(&["build", "-P", "out"]).succeeds().prints("words\n");
}

#[test]
fn a_failure_names_its_cause_and_changes_nothing() {
    let project = project();
    let before = format!(r#"{{"repositories": {{"own": {OWN}}}}}"#);
    project.write("repos.json", &before);
    project.shell("git init -q ../lib-1");
    for (words, code, cause) in [
        (&["own", "../lib.tgz"][..], 68, "there is a repository \"own\" already"),
        (&["a/b", "../lib.tgz"], 32, "with no `/`"),
        (&["lib", "lib.tgz"], 69, "cannot read lib.tgz"),
        (&["lib", "file:///nonexistent/lib.tgz"], 69, "No such file"),
        (&["lib", "file://me:secret@/lib.tgz"], 69, "has a password"),
        (&["lib", "TARGETS"], 69, "cannot unpack"),
        (&["lib", "../lib.tgz", "--subdir", "source"], 69, "no directory \"lib-1/source\""),
        (&["lib", "../lib-1", "--branch", "none"], 69, "no branch \"none\""),
    ] {
        project.belljar(&[&["repos", "add"], words].concat()).exits(code).logs(cause);
        assert_eq!(project.read("repos.json"), before);
    }
}
