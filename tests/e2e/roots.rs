//! Repository configurations, and roots on the file system and in git.

use serde_json::{Value, json};

use crate::project::{Project, Ran};

fn build(project: &Project, repositories: Value, arguments: &[&str]) -> Ran {
    project.write("config.json", format!("{:#}", json!({"repositories": repositories})));
    project.belljar(&[&["build", "-C", "config.json"], arguments].concat())
}

fn install(source: Value) -> String {
    json!({"": {"type": "install", "deps": [source]}}).to_string()
}

/// Commits the workspace, and gives its tree.
fn commit(project: &Project) -> String {
    project.shell("git init -q; git add .; git commit -qm all; git rev-parse HEAD^{tree}")
}

#[test]
fn each_kind_of_description_has_its_own_root_and_name() {
    let rule = json!({"r": {"imports": {"e": "e"}, "target_fields": ["of"], "expression": {"type": "CALL_EXPRESSION", "name": "e"}}});
    let first = json!({"type": "[]", "index": 0, "list": {"type": "FIELD", "name": "of"}});
    let expression = json!({"e": {"expression": {"type": "RESULT", "artifacts": {"type": "DEP_ARTIFACTS", "dep": first}}}});
    let project = Project::new(&[
        ("TARGETS", r#"{"": {"type": "install", "files": {"out": ["@", "open", "", "t"]}}}"#),
        ("targets/T", r#"{"t": {"type": "r", "of": ["data"]}}"#),
        ("rules/R", &rule.to_string()),
        ("expressions/E", &expression.to_string()),
        ("sources/data", "found"),
    ]);
    let other = json!({
        "workspace_root": ["file", "sources"],
        "target_root": ["file", "targets"], "target_file_name": "T",
        "rule_root": ["file", "rules"], "rule_file_name": "R",
        "expression_root": ["file", "expressions"], "expression_file_name": "E",
    });
    build(&project, json!({"": {"bindings": {"open": "other"}}, "other": other}), &["-p"])
        .succeeds()
        .prints("found");

    let flags = "-p -w sources --target-root targets --rule-root rules --expression-root expressions \
                 --target-file-name T --rule-file-name R --expression-file-name E";
    build(&project, json!({}), &flags.split_whitespace().collect::<Vec<_>>())
        .succeeds()
        .prints("found");
}

#[test]
fn a_git_tree_is_built_without_a_checkout_and_without_its_attributes() {
    let project =
        Project::new(&[("TARGETS", &install(json!(["TREE", null, "d"]))), ("d/f", "one\n")]);
    project.write(".gitattributes", "* text eol=crlf\n");
    let tree = commit(&project);
    project.shell("git clone -q --bare . ../bare; git worktree add -q ../linked; rm -r d TARGETS");
    for repository in [".", ".git", "../bare", "../linked"] {
        let root = json!({"": {"workspace_root": ["git tree", tree, repository]}});
        build(
            &project,
            root,
            &["-P", "d/f", "--local-build-root", &format!("store{}", repository.len())],
        )
        .succeeds()
        .prints("one\n");
    }
}

#[test]
fn an_upward_link_is_part_of_a_tree_unless_the_root_ignores_it() {
    let project = Project::new(&[("TARGETS", &install(json!(["TREE", null, "d"]))), ("d/f", "")]);
    project.shell("ln -s ../ROOT d/up");
    let tree = commit(&project);
    let roots = |suffix| {
        [json!([format!("file{suffix}"), "."]), json!([format!("git tree{suffix}"), tree, "."])]
    };
    for root in roots("") {
        build(&project, json!({"": {"workspace_root": root}}), &["-P", "d/up"])
            .succeeds()
            .prints("../ROOT");
    }
    for root in roots(" ignore-special") {
        let listing =
            build(&project, json!({"": {"workspace_root": root}}), &["-p"]).succeeds().json();
        assert_eq!(listing.as_object().unwrap().keys().collect::<Vec<_>>(), ["f"]);
    }
}

#[test]
fn no_link_leads_a_source_out_of_its_root() {
    let project = Project::new(&[("TARGETS", &install(json!("out/deep/secret")))]);
    project.shell("mkdir -p ../outside/deep; echo > ../outside/deep/secret; ln -s ../outside out");
    project.belljar(&["build"]).exits(8).logs("behind a symbolic link that leads out of its root");
}

#[test]
fn what_cannot_be_staged_is_named() {
    let project = Project::new(&[("TARGETS", &install(json!(["TREE", null, "d"]))), ("d/f", "")]);
    project.shell("mkfifo d/pipe");
    project.belljar(&["build"]).exits(8).logs("d/pipe is a device, socket or pipe");
    project.shell("rm d/pipe; touch \"d/caf$(printf '\\351')\"");
    project.belljar(&["build"]).exits(8).logs("is a name that is not valid UTF-8");
    project.shell("rm -r d");
    project
        .belljar(&["build"])
        .succeeds()
        .logs("WARN: d does not exist, so the TREE reference to it is an empty tree");
    project.shell("rm TARGETS; mkfifo TARGETS");
    project.belljar(&["build"]).exits(8).logs("it is not a file");
}

#[test]
fn a_source_in_a_submodule_is_said_to_be() {
    for source in [json!("sub/file"), json!(["TREE", null, "."])] {
        let project = Project::with_targets(&install(source));
        commit(&project);
        let tree = project.shell(
            "git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),sub; git write-tree",
        );
        build(&project, json!({"": {"workspace_root": ["git tree", tree, "."]}}), &[])
            .exits(8)
            .logs("sub is a git submodule");
    }
}

#[test]
fn a_mistake_in_a_root_has_its_place() {
    let project = Project::with_targets("{}");
    for (root, cause) in [
        (json!(["git-tree", "0", "."]), "did you mean \"git tree\"?"),
        (json!(["git tree", "abc", "."]), "\"abc\" is not a git id"),
        (json!(["file"]), "must have the form [\"file\", PATH]"),
        (json!("."), "expected a list, found a string"),
    ] {
        build(&project, json!({"": {"workspace_root": root}}), &[])
            .exits(1)
            .logs(cause)
            .logs("--> config.json:");
    }
    let missing = json!({"": {"workspace_root": ["git tree", "1".repeat(40), "."]}});
    commit(&project);
    build(&project, missing, &["t"]).exits(1).logs("has no tree 1111").logs("--> config.json:");
}

#[test]
fn a_slip_in_a_configuration_gets_the_nearest_name() {
    let project = Project::with_targets("{}");
    let build = |main: Value, lib: Value, arguments: &[&str]| {
        build(&project, json!({"": main, "lib": lib}), &[arguments, &["ROOT"]].concat())
    };
    let (bound, rooted) =
        (json!({"bindings": {"l": "lib"}}), json!({"workspace_root": ["file", "."]}));
    build(json!({"bindings": {"l": "libb"}}), rooted.clone(), &[]).exits(1).logs("mean \"lib\"?");
    build(bound, json!({"workspace_rot": []}), &[]).exits(1).logs("mean \"workspace_root\"?");
    build(json!({"binding": {}}), json!({}), &[]).succeeds().logs("mean \"bindings\"?");
    build(json!({}), rooted, &["--main", "lb"]).succeeds().logs("mean \"lib\"?");
}
