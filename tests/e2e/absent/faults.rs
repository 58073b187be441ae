//! A serve endpoint that is missing, down, set up otherwise, or wrong.

use serde_json::{Value, json};

use super::server::{Program, Server};
use super::{client, export, from_library, library, library_of, script};
use crate::project::Project;
use crate::remote::server::unused_address;

on_both_servers!(
    a_server_that_disagrees_is_not_asked,
    a_root_that_nobody_has_is_named,
    a_server_that_restarts_in_mid_build_is_asked_again
);

fn user_of(library: &Project) -> Project {
    client(library, json!({"": {"type": "install", "deps": [from_library("word")]}}))
}

#[test]
fn an_absent_root_needs_a_serve_endpoint() {
    let project = user_of(&library());
    let ran = project.belljar(&["build", "-C", "config.json"]).exits(8);
    ran.logs("the targets of the repository \"lib\" are absent").logs("TARGETS:1:").logs("-R");
    let root = json!({"workspace_root": ["tree structure", "lib"]});
    let mut config = project.read_json("config.json");
    config["repositories"][""] = root;
    project.write("config.json", config.to_string());
    project.belljar(&["build", "-C", "config.json"]).exits(8).logs("absent").logs("-R");
}

#[test]
fn a_server_that_is_down_is_tried_again_and_named() {
    let (project, address) = (user_of(&library()), unused_address());
    let retries = ["--max-attempts", "3", "--initial-backoff-seconds", "0"];
    let ran =
        project.belljar(&[&["build", "-C", "config.json", "-R", &address], &retries[..]].concat());
    ran.exits(8).logs(&format!("at {address}: the connection failed")).logs("(3 attempts)");
}

#[test]
fn what_is_served_has_no_provenance_and_no_audit() {
    let (project, address) = (user_of(&library()), unused_address());
    let run =
        |words: &[&str]| project.belljar(&[words, &["-C", "config.json", "-R", &address]].concat());
    run(&["build", "--provenance", "statement"]).exits(32).logs("only by local builds");
    run(&["audit"]).exits(32).logs("takes no endpoint");
}

#[test]
fn a_projects_rc_file_chooses_no_serve_endpoint() {
    let project =
        Project::with_targets(r#"{"": {"type": "file_gen", "name": "out", "data": "here"}}"#);
    project.write("rc", json!({"remote serve": {"address": unused_address()}}).to_string());
    project.write("../home/.just-mrrc", r#"{"rc files": [{"root": "workspace", "path": "rc"}]}"#);
    project.belljar(&["build", "-P", "out"]).prints("here").logs("this is ignored");
}

fn a_server_that_disagrees_is_not_asked(program: Program) {
    let library = library();
    let (server, project) = (Server::start(program, &library, &[]), user_of(&library));
    server
        .serve(&project, "build -C config.json --compatible")
        .exits(8)
        .logs("works without --compatible");
    let elsewhere = format!("build -C config.json -r {}", unused_address());
    server.serve(&project, &elsewhere).exits(8).logs("has the execution endpoint");
}

fn a_root_that_nobody_has_is_named(program: Program) {
    let library = library();
    let (server, project) = (Server::start(program, &library, &[]), user_of(&library));
    let (mut config, unknown) = (project.read_json("config.json"), "1".repeat(40));
    config["repositories"]["lib"]["rule_root"] = json!(["git tree", unknown]);
    project.write("config.json", config.to_string());
    server.serve(&project, "build -C config.json").exits(8).logs("lacks a root").logs(&unknown);
}

fn a_server_that_restarts_in_mid_build_is_asked_again(program: Program) {
    let signals = Project::new(&[("hold", "")]);
    let wait = format!(
        "(cd {:?}; touch begun; while test -e hold; do sleep 0.05; done); echo done > out",
        signals.path("")
    );
    let library =
        library_of(json!({"": export("wait"), "wait": script(&wait, json!({"outs": ["out"]}))}));
    let mut server = Server::with_sandbox(program, &library, &[], "off");
    let (project, address) = (client(&library, json!({})), server.address.clone());
    let build = ["build", "-C", "config.json", "--main", "lib", "-P", "out", "-R", &address];
    std::thread::scope(|scope| {
        let built = scope.spawn(|| project.belljar(&build));
        server.until(|_| signals.path("begun").exists().then_some(()));
        server.restart();
        signals.shell("rm hold");
        built.join().unwrap().prints("done\n").logs("1 served");
    });
}

#[test]
#[ignore = "needs justbuild in $PEERS"]
fn a_wrong_answer_is_refused() {
    let library = library();
    let (server, project) = (Server::start(Program::Just, &library, &[]), user_of(&library));
    server.serve(&project, "build -C config.json").succeeds();
    let store = |content: &str| {
        server.home.write("forged", content);
        let stored =
            server.home.peer("just", &["add-to-cas", "--local-build-root", "store", "forged"]);
        stored.succeeds().stdout.trim().to_owned()
    };
    let with = |path: &str, file_type: &str| {
        let data = json!({"file_type": file_type, "id": store("../x"), "size": 4});
        let provides = json!({"entry": "0", "nodes": {"0": {}}, "provided_artifacts": [], "provided_nodes": [], "provided_results": []});
        let files = json!({path: {"type": "KNOWN", "data": data}});
        json!({"artifacts": files, "runfiles": files, "provides": provides})
    };
    let install = |value: Value| {
        let text = value.to_string();
        let reference = format!("[{}:{}:f]", store(&text), text.len());
        server.home.shell(&format!("entry=$(find store -path '*/tc/*' -type f); rm $entry; printf %s '{reference}' > $entry"));
        server.serve(&project, "install -C config.json -o out")
    };
    install(with("../escaped", "f")).exits(8).logs("invalid answer").logs("does not stay inside");
    assert_eq!(project.shell("ls"), "ROOT\nTARGETS\nconfig.json");
    install(with("link", "l")).succeeds();
    assert_eq!(project.shell("readlink out/link"), "../x");
    server.serve(&project, "as just install -C config.json -o out").exits(1).logs("leads upwards");
}
