//! `repos lock`, `repos import-git` and `repos deduplicate`.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;

use expect_test::expect;
use serde_json::{Value, json};

use crate::project::{BELLJAR, Project, Ran};

fn directory(path: &str) -> Value {
    json!({"repository": {"type": "file", "path": path}})
}

fn with(mut repository: Value, key: &str, value: Value) -> Value {
    repository[key] = value;
    repository
}

/// A workspace with the git repository `lib` in it, whose main repository binds a second one.
fn project_with_library() -> Project {
    let main = with(directory("src"), "bindings", json!({"data": "data"}));
    let config =
        json!({"repositories": {"": main, "data": directory("."), "tests": directory("t")}});
    let project = Project::new(&[
        ("lib/etc/repos.json", &format!("\u{feff}// With a comment.\r\n{config}")),
        ("lib/src/TARGETS", r#"{"": {"type": "install", "deps": [["@", "data", "", "hello"]]}}"#),
        ("lib/TARGETS", "{}"),
        ("lib/hello", "Hello"),
        ("TARGETS", r#"{"": {"type": "install", "deps": [["@", "lib", "", ""]]}}"#),
    ]);
    project.shell(
        "cd lib; ln -s etc/repos.json repos.json; git init -qb main; git add .; git commit -qm x
         cd ..; tar czf lib.tgz --exclude .git lib",
    );
    project
}

fn write_input(project: &Project, source: Value) {
    let main = with(directory("."), "bindings", json!({"lib": "lib"}));
    let source = with(source, "repos", json!([{"alias": "lib"}]));
    project.write(
        "repos.in.json",
        format!("{:#}", json!({"repositories": {"": main}, "imports": [source]})),
    );
}

fn git_source() -> Value {
    json!({"source": "git", "url": "./lib", "branch": "main"})
}

fn archive_source(project: &Project) -> Value {
    let url = format!("file://{}", project.path("lib.tgz").display());
    json!({"source": "archive", "fetch": url, "subdir": "lib"})
}

fn export_source(project: &Project) -> Value {
    json!({"source": "git tree", "cmd": ["tar", "xzf", project.path("lib.tgz")], "subdir": "lib"})
}

fn lock(project: &Project, arguments: &[&str]) -> Ran {
    project.belljar(&[&["repos", "lock"], arguments].concat())
}

fn root_of(project: &Project, name: &str) -> Value {
    project.read_json("repos.json")["repositories"][name]["repository"].take()
}

fn filter(project: &Project, arguments: &[&str], repositories: Value) -> Ran {
    project.write("stdin", json!({"repositories": repositories}).to_string());
    let stdin = File::open(project.path("stdin")).unwrap();
    project.run(project.command(BELLJAR).arg("repos").args(arguments).stdin(stdin))
}

fn deduplicated(repositories: Value, keep: &[&str]) -> Value {
    let arguments = [&["deduplicate"], keep].concat();
    filter(&Project::new(&[]), &arguments, repositories).succeeds().json()["repositories"].take()
}

fn names(repositories: &Value) -> Vec<&str> {
    repositories.as_object().unwrap().keys().map(String::as_str).collect()
}

#[test]
fn every_source_gives_a_configuration_that_builds() {
    let project = project_with_library();
    let export = export_source(&project);
    let generated = json!({
        "source": "git tree", "cmd gen": ["echo", export["cmd"].to_string()], "subdir": "lib",
    });
    let import = [BELLJAR, "repos", "import-git", "-C", "-", "-b", "main", "--as", "lib", "./lib"];
    for (index, (source, kind)) in [
        (git_source(), "git"),
        (json!({"source": "file", "path": "lib"}), "file"),
        (archive_source(&project), "archive"),
        (export, "git tree"),
        (generated, "git tree"),
        (json!({"source": "generic", "cmd": import, "inherit env": ["PATH"]}), "git"),
    ]
    .into_iter()
    .enumerate()
    {
        write_input(&project, source);
        lock(&project, &["--allow-fetch-commands"]).succeeds();
        assert_eq!(
            names(&project.read_json("repos.json")["repositories"]),
            ["", "lib", "lib/data"]
        );
        assert_eq!(root_of(&project, "lib")["type"], kind);
        let root = format!("../root{index}");
        let build = ["build", "--allow-fetch-commands", "--local-build-root", &root, "-P", "hello"];
        project.belljar(&build).succeeds().prints("Hello");
    }
}

#[test]
fn a_git_import_follows_its_branch_unless_it_names_a_commit() {
    let project = project_with_library();
    let old = project.shell("git -C lib rev-parse HEAD");
    let new = project.shell("cd lib; git commit -qm y --allow-empty; git rev-parse HEAD");
    let mirrored = with(with(git_source(), "url", json!("./gone")), "mirrors", json!(["./lib"]));
    for (source, commit) in [(mirrored, new), (with(git_source(), "commit", json!(old)), old)] {
        write_input(&project, source);
        lock(&project, &[]).succeeds();
        assert_eq!(root_of(&project, "lib")["commit"], commit);
    }
}

#[test]
fn git_sees_the_variables_of_an_import_also_when_it_asks_for_the_branch() {
    let project = project_with_library();
    write_input(&project, with(git_source(), "inherit env", json!(["GIT_TRACE"])));
    let mut command = project.command(BELLJAR);
    project.run(command.args(["repos", "lock"]).env("GIT_TRACE", project.path("trace"))).succeeds();
    assert!(project.read("trace").contains("ls-remote"));
}

#[test]
fn a_command_runs_only_if_it_is_allowed() {
    let project = Project::new(&[]);
    let script = format!("touch {:?}; cat", project.path("ran"));
    for source in ["generic", "git tree"] {
        write_input(
            &project,
            json!({"source": source, "cmd": ["sh", "-c", script], "as plain": true}),
        );
        lock(&project, &[]).exits(1).logs("--allow-fetch-commands").logs("touch");
        assert!(!project.path("ran").exists());
        for allowed in [
            &["repos", "lock", "--allow-fetch-commands"][..],
            &["repos", "lock", "--sandbox", "off"],
            &["as", "just-lock"],
        ] {
            project.belljar(allowed).succeeds();
            fs::remove_file(project.path("ran")).unwrap();
        }
    }
    let settings = r#"{"version": 1, "allow fetch commands": true}"#;
    project.write(project.home().join(".config/belljar/settings.json"), settings);
    lock(&project, &[]).succeeds();
    assert!(project.path("ran").exists());
}

#[test]
fn a_command_sees_only_the_variables_it_asks_for_and_their_values_are_not_recorded() {
    let project = Project::new(&[]);
    let command = ["sh", "-c", r#"test "$GIVEN $TOKEN $OTHER" = "yes secret ""#];
    let source = json!({
        "source": "git tree", "cmd": command, "as plain": true,
        "env": {"GIVEN": "yes"}, "inherit env": ["TOKEN"],
    });
    write_input(&project, source);
    let mut lock = project.command(BELLJAR);
    project.run(lock.args(["as", "just-lock"]).env("TOKEN", "secret").env("OTHER", "x")).succeeds();
    assert_eq!(root_of(&project, "lib")["env"], json!({"GIVEN": "yes"}));
}

#[test]
fn a_failed_import_names_its_place_and_leaves_the_output_as_it_was() {
    let project = project_with_library();
    project.write("repos.json", "as it was");
    project
        .write("lib/open.json", json!({"repositories": {"": {"repository": "gone"}}}).to_string());
    let generic = |script| json!({"source": "generic", "cmd": ["sh", "-c", script]});
    let archive = |key, value| with(archive_source(&project), key, json!(value));
    for (source, cause) in [
        (json!({"source": "gti"}), "did you mean \"git\"?"),
        (with(git_source(), "branch", json!("nope")), "it has no branch \"nope\""),
        (with(git_source(), "commit", json!("1".repeat(40))), "cannot fetch the commit 1111"),
        (with(git_source(), "commit", json!("HEAD")), "is not a git id"),
        (with(git_source(), "config", json!("nope.json")), "./lib has no nope.json"),
        (with(git_source(), "config", json!("../repos.json")), "leads out of the project"),
        (with(git_source(), "config", json!("hello")), "./lib:hello:1:1"),
        (json!({"source": "file", "path": "lib", "config": "open.json"}), "no repository \"gone\""),
        (json!({"source": "file", "path": "nope"}), "there is no directory nope"),
        (archive("sha256", "00"), "its \"sha256\" is "),
        (archive("fetch", &format!("file://{}", project.path("TARGETS").display())), "not a tar"),
        (with(export_source(&project), "cmd gen", json!(["true"])), "exactly one of"),
        (generic("echo $((6 * 7)) is wrong >&2; false"), "42 is wrong"),
        (generic("echo {}"), "the key \"repositories\" is missing"),
    ] {
        write_input(&project, source);
        project.belljar(&["as", "just-lock"]).exits(1).logs(cause).logs("repos.in.json:");
        assert_eq!(project.read("repos.json"), "as it was");
    }
}

#[test]
fn the_output_keeps_its_place_its_mode_and_its_link() {
    let project = Project::new(&[("repos.in.json", "{}"), ("real.json", ""), ("etc/x", "")]);
    project.shell("chmod 640 real.json; ln -s ../real.json etc/repos.json");
    project
        .run(project.command(BELLJAR).args(["repos", "lock"]).current_dir(project.path("etc")))
        .succeeds();
    assert_eq!(project.read_json("real.json"), json!({"repositories": {"": directory(".")}}));
    assert_eq!(
        fs::metadata(project.path("real.json")).unwrap().permissions().mode() & 0o777,
        0o640
    );
    assert_eq!(project.shell("ls -A . etc").split('\n').count(), 9);
    lock(&project, &["-C", "real.json"]).exits(1).logs("the output would replace real.json");
}

#[test]
fn a_clone_is_what_the_next_build_reads() {
    let project = project_with_library();
    let sources = [
        git_source(),
        json!({"source": "file", "path": "lib"}),
        archive_source(&project),
        export_source(&project),
    ];
    for (index, source) in sources.into_iter().enumerate() {
        write_input(&project, source);
        let clone = format!("clones/{index}");
        let request = json!({&clone: ["", ["lib", "data"]]}).to_string();
        project.belljar(&["as", "just-lock", "--clone", &request]).succeeds();
        assert!(project.path(&clone).join("repos.json").is_symlink());
        project.write(format!("{clone}/hello"), &clone);
        project.belljar(&["build", "--allow-fetch-commands", "-P", "hello"]).prints(&clone);
    }
}

#[test]
fn a_clone_that_cannot_be_made_changes_nothing() {
    let project = project_with_library();
    write_input(&project, git_source());
    for (request, cause) in [
        (json!({"a": ["lib", []], "lib": ["lib", []]}), "it is not empty"),
        (json!({"a": ["lib", []], "a/b": ["lib", []]}), "another clone"),
        (json!({"a": ["lib", []], "b": ["lib", ["date"]]}), "did you mean \"data\"?"),
        (json!({"a": ["nope", []]}), "there is no repository \"nope\""),
        (json!({"a": "lib"}), "expected a list"),
    ] {
        lock(&project, &["--clone", &request.to_string()]).exits(1).logs(cause);
        assert!(!project.path("a").exists() && !project.path("repos.json").exists());
    }
}

#[test]
fn an_import_takes_the_roots_it_needs_under_names_that_are_free() {
    let foreign = json!({"repositories": {
        "": {"repository": "a", "target_root": "a (1)", "bindings": {"r": "rules", "d": "files"}},
        "a": with(directory("./src/../a/"), "bindings", json!({"unused": "missing"})),
        "a (1)": {"repository": "b"},
        "b": {"repository": {"type": "file", "path": ".", "pragma": {"to_git": true}}},
        "files": {"repository": {"type": "distdir", "repositories": ["zip"]}, "note": "dropped"},
        "zip": {"repository": {"type": "zip", "content": "1", "fetch": "url"}},
    }});
    let project = Project::new(&[("lib/repos.json", &foreign.to_string())]);
    let commit = project
        .shell("cd lib; git init -qb master; git add .; git commit -qm x; git rev-parse HEAD");
    let arguments = ["import-git", "-C", "-", "--as", "x", "--map", "rules", "ours", "./lib"];
    let output = filter(&project, &arguments, json!({"x/a": directory("mine")})).succeeds().json();
    let repositories = output["repositories"].as_object().unwrap();
    let lines: String = repositories.iter().map(|(name, it)| format!("{name}: {it}\n")).collect();
    expect![[r#"
        x: {"bindings":{"d":"x/files","r":"ours"},"repository":"x/a (1)","target_root":"x/a (1) (1)"}
        x/a: {"repository":{"path":"mine","type":"file"}}
        x/a (1): {"repository":{"branch":"master","commit":"HEAD","repository":"./lib","subdir":"a","type":"git"}}
        x/a (1) (1): {"repository":"x/b"}
        x/b: {"repository":{"branch":"master","commit":"HEAD","repository":"./lib","type":"git"}}
        x/files: {"repository":{"repositories":["x/zip"],"type":"distdir"}}
        x/zip: {"repository":{"content":"1","fetch":"url","type":"zip"}}
    "#]]
    .assert_eq(&lines.replace(&commit, "HEAD"));
}

#[test]
fn equal_repositories_merge_even_through_cycles_unless_they_are_kept() {
    let bound = |to: &str| with(directory("."), "bindings", json!({"next": to}));
    let input = json!({"long": bound("a/b"), "a/b": bound("zz"), "zz": bound("long")});
    assert_eq!(deduplicated(input.clone(), &[]), json!({"zz": bound("zz")}));
    let kept = deduplicated(input, &["long", "a/b"]);
    assert_eq!(kept, json!({"long": bound("a/b"), "a/b": bound("long")}));
}

#[test]
fn a_merged_repository_is_absent_if_all_were_and_a_git_tree_if_any_was() {
    let root = |pragma| json!({"repository": {"type": "file", "path": ".", "pragma": pragma}});
    let (absent, to_git) = (root(json!({"absent": true})), root(json!({"to_git": true})));
    assert_eq!(deduplicated(json!({"a": absent, "b": absent}), &[]), json!({"a": absent}));
    assert_eq!(deduplicated(json!({"a": absent, "b": to_git}), &[]), json!({"a": to_git}));
}

#[test]
fn repositories_that_a_build_could_tell_apart_stay_apart() {
    let archive = |url| json!({"repository": {"type": "archive", "content": "1", "fetch": url}});
    let input = json!({
        "links": directory("."),
        "no links": {"repository": {"type": "file", "path": ".", "pragma": {"special": "ignore"}}},
        "open a": with(directory("."), "bindings", json!({"x": "a"})),
        "open b": with(directory("."), "bindings", json!({"x": "b"})),
        "one": archive("one.tar"),
        "two": archive("two.tar"),
        "distdir": {"repository": {"type": "distdir", "repositories": ["one", "two"]}},
    });
    assert_eq!(deduplicated(input.clone(), &[]), input);
}

#[test]
fn a_long_chain_of_roots_is_merged_and_a_cycle_is_refused() {
    let link = |index: usize| (index.to_string(), json!({"repository": (index + 1).to_string()}));
    let mut chain: Value = (0..10_000).map(link).collect();
    chain["10000"] = directory(".");
    assert_eq!(deduplicated(chain.clone(), &[]), json!({"10000": directory(".")}));
    chain["10000"]["repository"] = json!("9999");
    let refusal = filter(&Project::new(&[]), &["deduplicate"], chain);
    refusal.exits(1).logs("is defined in terms of itself").logs("<stdin>:1:");
}
