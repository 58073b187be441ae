//! Repositories on the command line. What a set-up makes of each type is tested in `host/repos`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::project::{BELLJAR, Project};

const TARGETS: &str = r#"{"": {"type": "install", "files": {"out": ["@", "lib", "", "data"]}}}"#;

/// A project that takes the file `data` from the repository `lib`.
fn project(lib: impl FnOnce(&Project) -> Value) -> Project {
    let project = Project::with_targets(TARGETS);
    project.shell("mkdir ../lib ../dist; cd ../lib; echo '{}' > TARGETS; echo words > data");
    let own = json!({"repository": {"type": "file", "path": "."}, "bindings": {"lib": "lib"}});
    let repositories = json!({"": own, "lib": {"repository": lib(&project)}});
    project.write("repos.json", format!("{:#}", json!({"repositories": repositories})));
    project
}

fn archive(project: &Project) -> Value {
    let content = project.shell("cd ..; tar czf dist/lib.tgz lib; git hash-object dist/lib.tgz");
    json!({"type": "archive", "content": content, "fetch": "file:///nonexistent/lib.tgz", "subdir": "lib"})
}

/// A `"git tree"` whose command leaves the file `ran` in the workspace.
fn command(project: &Project) -> Value {
    let id =
        project.shell("cp -r ../lib ../git; cd ../git; git init -q; git add .; git write-tree");
    let script = format!("touch {:?}; cp -r {:?} .", project.path("ran"), project.path("../lib"));
    json!({"type": "git tree", "id": id, "cmd": ["sh", "-c", script]})
}

fn write_in_home(project: &Project, name: &str, content: Value) {
    project.write(project.home().join(name), content.to_string());
}

/// The path that a script prints, from the workspace.
fn printed_path(project: &Project, script: &str) -> String {
    project.shell(script).replace("$TOP", "..")
}

fn in_workspace(path: &str) -> Value {
    json!({"root": "workspace", "path": path})
}

#[test]
fn a_build_sets_up_the_workspace_and_then_needs_no_archive() {
    let project = project(archive);
    project.belljar(&["build"]).exits(71).logs("repository \"lib\"").logs("repos.json:");
    project.belljar(&["build", "--distdir", "../dist", "-P", "out"]).succeeds().prints("words\n");
    project.shell("rm -r ../dist; mkdir etc below; mv repos.json etc");
    let mut below = project.command(BELLJAR);
    project
        .run(below.current_dir(project.path("below")).args(["build", "-P", "out"]))
        .prints("words\n");
    project.belljar(&["as", "just", "build"]).exits(8);
}

#[test]
fn a_build_fetches_an_absent_root() {
    let project = project(|project| {
        let mut source = archive(project);
        source["pragma"] = json!({"absent": true});
        source
    });
    project.belljar(&["repos", "setup", "--distdir", "../dist"]).succeeds().logs("are absent");
    project.belljar(&["build", "-P", "out"]).prints("words\n");
}

#[test]
fn the_result_of_setup_serves_a_build_and_install_cas() {
    let project = project(archive);
    let config = printed_path(&project, &format!("{BELLJAR} repos setup --distdir ../dist"));
    let tree = project.read_json(&config)["repositories"]["lib"]["workspace_root"][1].take();
    project.belljar(&["install-cas", tree.as_str().unwrap(), "-P", "data"]).prints("words\n");
    project.belljar(&["build", "-C", &config, "-P", "out"]).prints("words\n");
    let config = printed_path(&project, &format!("{BELLJAR} repos setup-env"));
    assert_eq!(project.read_json(config)["repositories"][""], json!({"bindings": {"lib": "lib"}}));
}

#[test]
fn fetch_fills_a_distdir_and_gc_forgets_what_is_unused() {
    let project = project(archive);
    project.belljar(&["repos", "fetch"]).exits(69).logs("no distdir exists");
    project.belljar(&["repos", "fetch", "--distdir", "../dist", "-o", "offline"]).succeeds();
    project.shell("cmp offline/lib.tgz ../dist/lib.tgz");
    project.belljar(&["repos", "setup"]).succeeds();
    fs::remove_dir_all(project.build_root().join("belljar-store")).unwrap();
    for (collections, code) in [(1, 0), (1, 0), (2, 71)] {
        (0..collections)
            .for_each(|_| _ = project.belljar(&["repos", "gc"]).succeeds().logs("Freed"));
        project.belljar(&["repos", "setup"]).exits(code);
    }
}

#[test]
fn the_users_rc_file_and_mirrors_count_for_a_build() {
    let project = project(archive);
    let mirror = format!("file://{}", project.path("../dist/lib.tgz").display());
    write_in_home(
        &project,
        "mine.json",
        json!({"local mirrors": {"file:///nonexistent/lib.tgz": [mirror]}}),
    );
    let rc = json!({
        "config lookup order": [{"root": "workspace", "path": "other.json"}],
        "checkout locations": {"root": "home", "path": "mine.json"},
        "local build root": {"root": "home", "path": "elsewhere"},
    });
    write_in_home(&project, ".just-mrrc", rc);
    project.shell("mv repos.json other.json");
    project.belljar(&["build", "-P", "out"]).prints("words\n");
    assert!(
        project.home().join("elsewhere/belljar-repos").exists() && !project.build_root().exists()
    );
}

#[test]
fn a_download_goes_through_the_proxy_of_its_scheme() {
    let project = project(|project| {
        let mut source = archive(project);
        source["fetch"] = "http://127.0.0.1:PORT/lib.tgz".into();
        source
    });
    // The same server is the proxy and, at the end of each tunnel, the origin.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    project.write(
        "repos.json",
        project.read("repos.json").replace("PORT", &address.port().to_string()),
    );
    let body = fs::read(project.path("../dist/lib.tgz")).unwrap();
    let (report, methods) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            for line in BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok) {
                let reply = match line.split_once(' ') {
                    Some(("CONNECT", _)) => b"HTTP/1.1 200 OK\r\n\r\n".to_vec(),
                    Some(("GET", _)) => [
                        format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len())
                            .as_bytes(),
                        &body,
                    ]
                    .concat(),
                    _ => continue,
                };
                report.send(!line.starts_with("GET /")).unwrap();
                stream.write_all(&reply).unwrap();
            }
        }
    });
    let proxy = format!("http://{address}");
    let cases: [(&[(&str, &str)], bool); 3] = [
        (&[("http_proxy", &proxy)], true),
        (&[("https_proxy", &proxy)], false),
        (&[("http_proxy", &proxy), ("no_proxy", "other, 127.0.0.1")], false),
    ];
    for (index, (variables, is_proxied)) in cases.into_iter().enumerate() {
        let mut belljar = project.command(BELLJAR);
        belljar.args(["repos", "setup", "--local-build-root", &format!("../{index}")]);
        project.run(belljar.envs(variables.iter().copied())).succeeds();
        assert_eq!(
            methods.try_iter().filter(|to_proxy| *to_proxy).count() > 0,
            is_proxied,
            "{variables:?}"
        );
    }
}

#[test]
fn only_the_user_can_allow_a_fetch_command() {
    let settings = json!({"version": 1, "allow fetch commands": true});
    let refused = project(command);
    refused.write("belljar/settings.json", settings.to_string());
    let mut relative = refused.command(BELLJAR);
    refused
        .run(relative.env("XDG_CONFIG_HOME", ".").arg("build"))
        .exits(71)
        .logs("cp -r")
        .logs("--allow-fetch-commands");
    refused.belljar(&["as", "just-mr", "build"]).exits(71);
    assert!(!refused.path("ran").exists());

    for flags in [
        &["build", "--allow-fetch-commands"][..],
        &["build", "--sandbox", "off"],
        &["as", "just-mr", "build", "--sandbox=off"],
    ] {
        project(command).belljar(flags).succeeds();
    }
    write_in_home(&refused, ".config/belljar/settings.json", json!({"version": 2}));
    refused.belljar(&["build"]).exits(68).logs("only version 1");
    write_in_home(&refused, ".config/belljar/settings.json", settings);
    refused.belljar(&["build", "-P", "out"]).prints("words\n");
    assert!(refused.path("ran").exists());
}

#[test]
fn a_projects_rc_file_gets_nothing_run() {
    let git =
        json!({"type": "git", "repository": "./none", "branch": "b", "commit": "1".repeat(40)});
    let project = project(|_| git);
    project.write("trap", format!("#!/bin/sh\ntouch {:?}\n", project.path("ran")));
    project.shell("chmod +x trap");
    let trap = json!({"root": "system", "path": project.path("trap")});
    let rc = json!({
        "git": trap,
        "just": trap,
        "local launcher": [project.path("trap")],
        "just args": {"version": ["--sandbox", "off"]},
        "allow fetch commands": true,
    });
    project.write("rc.json", rc.to_string());
    let by_absolute_path = json!({"root": "system", "path": project.path("rc.json")});
    for users in [
        json!({"rc files": [in_workspace("rc.json")]}),
        json!({"rc files": [by_absolute_path]}),
        json!({"git": in_workspace("trap")}),
    ] {
        write_in_home(&project, ".just-mrrc", users);
        project.belljar(&["build"]).exits(71).logs("this is ignored");
        project.belljar(&["as", "just-mr", "build"]).exits(71);
        project.belljar(&["as", "just-mr", "version"]).succeeds();
        assert!(!project.path("ran").exists());
    }
    project.belljar(&["build", "--allow-fetch-commands"]).exits(71);
    assert!(project.path("ran").exists());
}

#[test]
fn just_mr_launches_this_program_and_logs_the_invocation() {
    let project = project(archive);
    let log = json!({"directory": {"root": "home", "path": "log"}, "metadata": "meta", "--profile": "profile", "context variables": ["HOME", "UNSET"]});
    let rc = json!({"rc files": [in_workspace("rc.json")], "invocation log": log, "just args": {"build": ["-P", "out"]}});
    write_in_home(&project, ".just-mrrc", rc);
    project.write(
        "rc.json",
        json!({"invocation log": {"project id": "demo"}, "distdirs": [in_workspace("../dist")]})
            .to_string(),
    );
    let launch = ["as", "just-mr", "--dump-rc", "merged", "-D", r#"{"A": "b"}"#, "build"];
    project.belljar(&launch).logs("Setup finished, exec").prints("words\n");

    let directory = printed_path(&project, "echo $HOME/log/demo/*");
    let metadata = project.read_json(format!("{directory}/meta"));
    assert_eq!(metadata["context"], json!({"HOME": project.home(), "UNSET": null}));
    assert_eq!(metadata["cmdline"].as_array().unwrap()[1..4], ["as", "just", "build"]);
    let config =
        project.belljar(&["install-cas", metadata["configuration"].as_str().unwrap()]).json();
    assert_eq!(config["repositories"][""]["bindings"], json!({"lib": "lib"}));
    assert_eq!(
        project.read_json(format!("{directory}/profile"))["configuration"],
        json!({"A": "b"})
    );
    let merged = project.read_json("merged");
    assert_eq!(
        [&merged["invocation log"]["project id"], &merged["invocation log"]["metadata"]],
        ["demo", "meta"]
    );

    project.write("rc.json", json!({"invocation log": {"project id": "../.."}}).to_string());
    project
        .belljar(&["as", "just-mr", "version"])
        .exits(68)
        .logs("rc.json:1:")
        .logs("plain file name");
}

#[test]
fn just_mr_has_an_exit_code_for_each_failure() {
    let project = project(archive);
    for (arguments, code, words) in [
        (&["--just", "./none", "version"][..], 64, "cannot run"),
        (&["biuld"], 67, "did you mean \"build\"?"),
        (&["-D", "[]", "build"], 67, "expected a map"),
        (&["-C", "none", "setup"], 68, "cannot read none"),
        (&["--rc", "ROOT", "setup"], 68, "invalid JSON"),
        (&["fetch", "-o", "out"], 69, "cannot fetch"),
        (&["fetch", "--backup-to-remote"], 67, "needs an endpoint"),
        (&["update", "lib"], 70, "only a \"git\" repository"),
        (&["setup", "lbi"], 71, "did you mean \"lib\"?"),
        (&["--distdir", "../dist", "build", "unknown"], 8, "unknown"),
    ] {
        project.belljar(&[&["as", "just-mr"], arguments].concat()).exits(code).logs(words);
    }
}

#[test]
fn add_to_cas_takes_files_links_and_directories() {
    let project = Project::new(&[("d/file", "x"), ("outside", "y")]);
    let add = |arguments: &[&str]| project.belljar(&[&["add-to-cas"], arguments].concat());
    let blob =
        |text: &str| project.shell(&format!("printf {text} | git hash-object --stdin")) + "\n";
    project.shell("ln -s ../outside d/link; mkfifo pipe");
    add(&["d/file"]).prints(&blob("x"));
    add(&["d/link"]).prints(&blob("../outside"));
    add(&["--follow-symlinks", "d/link"]).prints(&blob("y"));
    add(&["pipe"]).exits(16).logs("neither a file");
    project.belljar(&["as", "just", "add-to-cas", "d"]).exits(16).logs("\"link\" leads upwards");
    add(&["--resolve-special", "tree-all", "d"]).exits(16).logs("outside the tree");
    let tree = add(&["--resolve-special", "all", "d"]).succeeds().stdout;
    project.belljar(&["install-cas", tree.trim(), "-P", "link"]).prints("y");

    project.shell("ln -s ../d d/again");
    add(&["--resolve-special", "all", "d"]).exits(16).logs("cycle");
    project.shell("mkdir -p fan/0; cd fan; for n in $(seq 40); do mkdir $n; ln -s ../$((n - 1)) $n/a; ln -s ../$((n - 1)) $n/b; done");
    add(&["--resolve-special", "all", "fan"]).exits(16).logs("more than 2000000 entries");
}

#[test]
fn a_projects_rc_file_gets_nothing_written_outside() {
    let project = project(archive);
    write_in_home(&project, ".just-mrrc", json!({"rc files": [in_workspace("rc.json")]}));
    project.shell("mkdir ~/mine");
    let mine = |name: &str| json!({"root": "home", "path": format!("mine/{name}")});
    let rc = json!({
        "distdirs": [mine("."), in_workspace("../dist")],
        "log files": [mine("log")],
        "local build root": mine("root"),
        "invocation log": {"directory": mine("invocations")},
        "just args": {"build": ["--dump-artifacts", project.home().join("mine/dump")]},
    });
    project.write("rc.json", rc.to_string());
    let launched = project.belljar(&["as", "just-mr", "build"]).succeeds();
    assert_eq!(launched.stderr.matches("this is ignored").count(), 4);
    project.belljar(&["build"]).succeeds().logs("this is ignored");
    project.belljar(&["repos", "fetch"]).exits(69).logs("name a directory with -o");
    assert_eq!(project.shell("ls -A ~/mine"), "");
}

#[test]
fn a_build_takes_the_defaults_of_the_rc_file() {
    let command = json!({"type": "join", "$1": ["echo $FROM_LAUNCHER ", {"type": "var", "name": "X", "default": "unset"}, " > out"]});
    let targets = json!({"": {"type": "generic", "arguments_config": ["X"], "outs": ["out"], "cmds": [command]}});
    let project = Project::new(&[("TARGETS", &targets.to_string()), ("config", r#"{"X": "set"}"#)]);
    let rc = json!({
        "just files": {"config": [in_workspace("config")]},
        "just args": {"build": ["-p"]},
        "local launcher": ["env", "FROM_LAUNCHER=launched"],
    });
    write_in_home(&project, ".just-mrrc", rc);
    project.belljar(&["build"]).succeeds().prints("launched set\n");
    project.belljar(&["build", "-L", "[]", "-D", r#"{"X": "mine"}"#]).succeeds().prints("mine\n");
    project.belljar(&["build", "--norc", "-p"]).succeeds().prints("unset\n");
}

#[test]
fn a_root_that_cannot_be_computed_is_shown_in_repos_json() {
    let project =
        Project::new(&[("base/TARGETS", r#"{"roots": {"type": "export", "target": "TARGETS"}}"#)]);
    let base = r#"{"repository": {"type": "file", "path": "base", "pragma": {"to_git": true}}}"#;
    let main = r#"{"repository": {"type": "computed", "repo": "base", "target": ["", "rotos"]}}"#;
    project
        .write("repos.json", format!("{{\"repositories\": {{\"base\": {base},\n\"\": {main}}}}}"));
    project.belljar(&["build"]).exits(8).logs("repos.json:2:").logs("did you mean `roots`?");
}

#[test]
fn gc_spares_the_roots_of_a_build_that_was_given_its_configuration() {
    let project = project(archive);
    let configuration =
        printed_path(&project, &format!("'{BELLJAR}' repos setup --distdir ../dist"));
    let collect =
        format!("'{BELLJAR}' repos gc --local-build-root '{}'", project.build_root().display());
    let command = format!("{collect} && {collect} && touch out");
    project.write(
        "TARGETS",
        json!({"": {"type": "generic", "outs": ["out"], "cmds": [command]}}).to_string(),
    );
    project.belljar(&["build", "-C", &configuration, "--sandbox=off"]).succeeds();
    assert!(project.build_root().join("belljar-repos/generations/0").exists());
}
