//! `serve` over time: clients that overlap or leave, stores that suffer, and whom it admits.

use std::process::Stdio;

use serde_json::json;

use super::team::Team;
use super::{Service, eventually};
use crate::project::{BELLJAR, Project};
use crate::remote::access::write_authority;

/// What an action gives that never gives the same twice.
fn random_output(team: &Team, store: &str) -> String {
    let build = ["build", "random", "-P", "out", "--local-build-root", &format!("../{store}")];
    let output = team.belljar(&build).succeeds().stdout;
    assert!(!output.trim().is_empty());
    output
}

#[test]
fn equal_requests_are_built_once() {
    let team = &Team::new(&[], None);
    let outputs = std::thread::scope(|scope| {
        let clients = ["a", "b", "c"].map(|store| scope.spawn(move || random_output(team, store)));
        clients.map(|client| client.join().unwrap())
    });
    assert!(outputs.iter().all(|output| *output == outputs[0]), "{outputs:?}");
}

#[test]
fn a_build_that_nobody_waits_for_starts_no_more_actions() {
    let team = Team::with(&[], None, json!({"jobs": 2}), &["--sandbox=off"]);
    let (signs, place) = (&team.serve.home, team.serve.home.path(""));
    let build = ["build", "steps", "-D", &json!({"N": place}).to_string()];
    let mut client = team.asking(BELLJAR.as_ref(), &build).stderr(Stdio::null()).spawn().unwrap();
    eventually("the first action runs", || signs.path("steps").exists());
    client.kill().unwrap();
    client.wait().unwrap();
    // Others are served meanwhile.
    team.belljar(&["build", "values"]).succeeds();

    signs.write("go", "");
    eventually("the build ends", || signs.read("log").contains("is given up"));
    assert_eq!(signs.read("steps"), "first\n");
    team.belljar(&build).succeeds();
    assert_eq!(signs.read("steps"), "first\nsecond\n");
}

#[test]
fn a_build_outlasts_a_collection_of_everything() {
    let team = Team::with(&[], None, json!({}), &["--sandbox=off"]);
    let (signs, place) = (&team.serve.home, team.serve.home.path(""));
    let install = ["install", "steps", "-o", "out", "-D", &json!({"N": place}).to_string()];
    std::thread::scope(|scope| {
        let client = scope.spawn(|| team.belljar(&install));
        eventually("the first action runs", || signs.path("steps").exists());
        let collected = signs.belljar(&["gc", "--all"]);
        signs.write("go", "");
        collected.succeeds();
        client.join().unwrap().succeeds();
    });
    assert!(team.client.path("out/second").exists());
}

#[test]
fn its_builds_are_confined_and_their_results_follow_the_host() {
    let host = Project::new(&[("shown/tool", "one\n"), ("secret", "")]);
    let team =
        Team::with(&[], None, json!({}), &["--expose", host.path("shown").to_str().unwrap()]);
    let read = |name| {
        team.belljar(&[
            "build",
            "host",
            "-P",
            "out",
            "-D",
            &json!({"N": host.path(name)}).to_string(),
        ])
    };
    read("secret").exits(8).logs("No such file");
    read("shown/tool").succeeds().prints("one\n");
    host.write("shown/tool", "two, and longer\n");
    read("shown/tool").succeeds().prints("two, and longer\n");
}

#[test]
fn an_action_that_is_dispatched_to_the_server_itself_gets_a_job() {
    let team = Team::with(&[], None, json!({"jobs": 1}), &[]);
    team.client.write("dispatch.json", json!([[{}, team.serve.address]]).to_string());
    team.belljar(&["build", "random", "--endpoint-configuration", "dispatch.json"]).succeeds();
}

#[test]
fn either_store_may_be_deleted() {
    let team = Team::new(&[], Some(Service::execute(&[])));
    let first = random_output(&team, "a");
    team.execute.as_ref().unwrap().delete_build_root();
    assert_eq!(random_output(&team, "b"), first);
    team.serve.delete_build_root();
    assert_ne!(random_output(&team, "c"), first);
}

#[test]
fn a_damaged_result_is_built_again() {
    let team = Team::new(&[], Some(Service::execute(&[])));
    let first = random_output(&team, "a");
    team.execute.as_ref().unwrap().delete_build_root();
    team.serve.home.shell(&format!(
        "file=$(grep -rlxF '{}' ../home); chmod u+w $file; printf X 1<> $file",
        first.trim_end()
    ));
    let second = random_output(&team, "b");
    assert!(second != first && !second.contains('X'), "{second}");
}

#[test]
fn a_tree_too_deep_for_its_structure_is_refused() {
    let team = Team::new(&[], None);
    let tree = team.upstream.shell(&format!(
        "git update-index --add --cacheinfo 100644,$(git rev-parse HEAD:RULES),{}f; git write-tree",
        "d/".repeat(1001)
    ));
    let repositories = json!({"repositories": {
        "deep": {"workspace_root": ["git tree", tree]},
        "": {"workspace_root": ["tree structure", "deep", {"absent": true}]},
    }});
    team.client.write("absent.json", repositories.to_string());
    team.belljar(&["build"]).exits(8);
    assert!(team.serve.home.read("log").contains("nest more than 1000 deep"));
}

#[test]
fn only_the_right_certificate_is_let_in() {
    let keys = Project::new(&[]);
    write_authority(&keys, "team");
    write_authority(&keys, "other");
    let path = |name: &str| keys.path(name).display().to_string();
    let at = |name| json!({"root": "system", "path": path(name)});
    let config = json!({
        "authentication": {"ca cert": at("team/ca.pem")},
        "remote service": {"server cert": at("team/server.pem"), "server key": at("team/server.key")},
    });
    let team = Team::with(&[], None, config, &[]);
    let build = ["build", "values", "--tls-ca-cert", &path("team/ca.pem")];
    let signed_by = |name| {
        let [certificate, key] = ["pem", "key"].map(|end| path(&format!("{name}/client.{end}")));
        let identity = ["--tls-client-cert", &certificate, "--tls-client-key", &key];
        team.belljar(&[build, identity].concat())
    };
    signed_by("team").succeeds().logs("1 served");
    for refused in [signed_by("other"), team.belljar(&build), team.belljar(&build[..2])] {
        refused.exits(8).logs("the connection failed");
    }
}
