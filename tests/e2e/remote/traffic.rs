//! What crosses the wire, and what does not.

use std::sync::Arc;

use belljar_remote::client::{ConnectionSettings, RemoteClient};
use belljar_remote::wire::{self, re};
use belljar_report::{Level, Log};
use belljar_store::{Kind, Store};
use serde_json::json;

use super::proxy::{Call, Proxy};
use super::server::{Program, Server};
use super::{LAST, MODES, chain, noise, script};
use crate::project::Project;

fn methods(calls: &[Call]) -> String {
    calls.iter().map(Call::method).collect::<Vec<_>>().join(" ")
}

#[test]
fn an_action_takes_three_calls_and_a_cached_one_takes_one() {
    for mode in MODES {
        let (server, project) = (Server::start(Program::Belljar, mode), chain());
        let proxy = Proxy::start(&server.address, Call::forward);
        project.remotely(&proxy.address, mode, &["build"]).succeeds();
        let run = "GetActionResult BatchUpdateBlobs Execute";
        assert_eq!(
            methods(&proxy.take_calls()),
            format!("GetCapabilities {run} {run} FindMissingBlobs")
        );
        project.remotely(&proxy.address, mode, &["build", "-p"]).succeeds().prints(LAST);
        let expected =
            "GetCapabilities GetActionResult GetActionResult FindMissingBlobs BatchReadBlobs";
        assert_eq!(methods(&proxy.take_calls()), expected);
    }
}

#[test]
fn only_what_is_asked_for_is_downloaded() {
    let make = |name: &str| {
        let commands =
            format!("mkdir -p d/{name}; echo {name} > d/{name}/wanted; seq 1000 > d/{name}/rest");
        script(&commands, json!({"out_dirs": ["d"]}))
    };
    let overlay = json!({"type": "tree_overlay", "name": "o", "deps": ["a", "b"]});
    for mode in MODES {
        let server = Server::start(Program::Belljar, mode);
        let project = Project::with_targets(
            &json!({"": overlay, "a": make("a"), "b": make("b")}).to_string(),
        );
        project
            .remotely(&server.address, mode, &["build", "-P", "o/d/b/wanted"])
            .succeeds()
            .prints("b\n");
        let stored = || project.shell("grep -rlx 999 ../home/.cache | wc -l");
        assert_eq!(stored(), "0");
        project.remotely(&server.address, mode, &["install", "-o", "out"]).succeeds();
        assert_eq!(stored(), "1");
    }
}

#[test]
fn the_instance_and_the_properties_reach_the_server() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let proxy = Proxy::start(&server.address, |call| match call.method() {
        "GetCapabilities" => call.edit(|it: &mut re::ServerCapabilities| {
            it.cache_capabilities.as_mut().unwrap().max_batch_total_size_bytes = 1000;
        }),
        _ => call.forward(),
    });
    project.write("source", "line\n".repeat(500));
    let (instance, property) = ("teams/a/instances/b", "image:docker://host:5000/a");
    let flags = ["--remote-instance-name", instance, "--remote-execution-property", property];
    project.remotely(&proxy.address, &flags, &["build", "-p"]).succeeds();
    let (calls, mut has_property) = (proxy.take_calls(), false);
    assert!(methods(&calls).contains("Read") && methods(&calls).contains("Write"));
    for call in calls {
        // The first field of each request is the instance, or a resource's name that starts so.
        assert!(call.request::<re::GetCapabilitiesRequest>().instance_name.starts_with(instance));
        if call.method() == "BatchUpdateBlobs" {
            let blobs = call.request::<re::BatchUpdateBlobsRequest>().requests;
            assert!(blobs.iter().map(|blob| blob.data.len()).sum::<usize>() <= 1000);
            let actions = blobs.iter().filter_map(|blob| prost::Message::decode(&*blob.data).ok());
            has_property |= actions.filter_map(|action: re::Action| action.platform).any(|it| {
                (&*it.properties[0].name, &*it.properties[0].value)
                    == property.split_once(':').unwrap()
            });
        }
    }
    assert!(has_property);
}

/// The proxy takes no message of more than 4 MiB, either way.
fn blobs_just_under_the_limit_pass(server: &Server) {
    let fields = json!({"deps": [["TREE", null, "files"]], "out_dirs": ["copy"]});
    let targets = json!({"": script("mkdir -p copy; cp files/* copy", fields)});
    let project = Project::with_targets(&targets.to_string());
    for short in [1, 100, 20_000] {
        project
            .write(format!("files/{short}"), noise(short as u64, wire::MAX_MESSAGE_BYTES - short));
    }
    let proxy = Proxy::start(&server.address, Call::forward);
    let remotely =
        |arguments: &[&str]| project.remotely(&proxy.address, &["--compatible"], arguments);
    let built = remotely(&["build", "--dump-artifacts", "-"]).succeeds().json();
    let id = format!("{}:{}:t", built["copy"]["id"].as_str().unwrap(), built["copy"]["size"]);
    project.clear_store();
    remotely(&["install-cas", &id, "-o", "copy"]).succeeds();
    project.shell("diff -r files copy");
}

#[test]
fn blobs_just_under_the_limit_of_a_message_pass() {
    blobs_just_under_the_limit_pass(&Server::start(Program::Belljar, &["--compatible"]));
}

#[test]
#[ignore = "needs BuildBox"]
fn so_they_do_where_the_server_states_no_limit() {
    blobs_just_under_the_limit_pass(&Server::start(Program::BuildBox, &[]));
}

struct Silent;

impl Log for Silent {
    fn message(&self, _: Level, _: &str) {}
}

#[test]
fn a_hundred_thousand_digests_are_asked_about_in_parts() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let proxy = Proxy::start(&server.address, |call| match call.method() {
        "FindMissingBlobs" => Ok(vec![Vec::new()]),
        _ => call.forward(),
    });
    let store = Arc::new(Store::open(&project.build_root()).unwrap());
    let blob = |number: u32| store.scheme().object(Kind::File, &number.to_le_bytes());
    let blobs: Vec<_> = (0..100_000).map(blob).collect();
    let address = proxy.address.parse().unwrap();
    let client =
        RemoteClient::new(&address, &ConnectionSettings::default(), store, Arc::new(Silent))
            .unwrap();
    client.upload(&blobs).unwrap();
    let asked = |call: &Call| call.request::<re::FindMissingBlobsRequest>().blob_digests.len();
    assert_eq!(proxy.take_calls().iter().map(asked).sum::<usize>(), blobs.len());
    client.upload(&blobs).unwrap();
    assert_eq!(methods(&proxy.take_calls()), "");
}

/// A large file goes up and comes down, and then does so again with one byte more.
fn only_changed_chunks_travel(program: Program, mode: &[&str]) {
    let (server, sender, receiver) = (Server::start(program, mode), chain(), chain());
    let proxy = Proxy::start(&server.address, Call::forward);
    let mut content = noise(2, 6 << 20);
    let mut transfer = || {
        content.insert(3 << 20, b'x');
        sender.write("large", &content);
        let id = sender.remotely(&proxy.address, mode, &["add-to-cas", "large"]).succeeds().stdout;
        let id = format!("{}:{}:f", id.trim(), content.len());
        receiver
            .remotely(&proxy.address, mode, &["install-cas", "--remember", &id, "-o", "large"])
            .succeeds();
        assert!(std::fs::read(receiver.path("large")).unwrap() == content);
        proxy.take_calls()
    };
    transfer();
    let calls = transfer();
    let expected = "GetCapabilities FindMissingBlobs FindMissingBlobs BatchUpdateBlobs SpliceBlob \
        GetCapabilities SplitBlob BatchReadBlobs";
    assert_eq!(methods(&calls), expected);
    assert!(calls[3].messages[0].len() < 2 << 20);
    assert!(calls[7].request::<re::BatchReadBlobsRequest>().digests.len() < 5);
}

#[test]
fn belljar_splits_and_splices() {
    MODES.into_iter().for_each(|mode| only_changed_chunks_travel(Program::Belljar, mode));
}

#[test]
#[ignore = "needs justbuild"]
fn justbuild_splits_and_splices() {
    only_changed_chunks_travel(Program::Just, &[]);
}
