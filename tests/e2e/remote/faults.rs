//! Servers that fail, forget or lie.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use belljar_remote::wire::longrunning::{Operation, operation};
use belljar_remote::wire::{self, TreeMessage, bytestream, protobuf, re, rpc};
use belljar_store::{Kind, Object, Scheme};
use prost::Message;
use serde_json::json;
use tonic::{Code, Status};

use super::proxy::{Answer, Proxy};
use super::server::{Program, Server, unused_address};
use super::{LAST, MODES, chain, noise, script};
use crate::project::Project;

const NO_PAUSE: [&str; 2] = ["--initial-backoff-seconds", "0"];

#[test]
fn a_server_that_is_down_is_named() {
    let (project, address) = (chain(), unused_address());
    let once = project.remotely(&address, &[], &["build"]).exits(16).logs(&address).logs("refused");
    assert!(!once.stderr.contains("trying again"));
    project
        .remotely(&address, &NO_PAUSE, &["build", "--max-attempts", "3"])
        .exits(16)
        .logs("(3 attempts)");
}

#[test]
fn every_call_is_repeated_while_the_server_is_unavailable() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let count = AtomicUsize::new(0);
    let proxy = Proxy::start(&server.address, move |call| match count.fetch_add(1, Relaxed) % 3 {
        0 => call.forward(),
        1 => Err(Status::resource_exhausted("too many calls")),
        _ => Err(Status::unavailable("busy")),
    });
    project.remotely(&proxy.address, &NO_PAUSE, &["build", "-p"]).succeeds().prints(LAST);
    let impatient = ["build", "--max-attempts", "2"];
    project.remotely(&proxy.address, &NO_PAUSE, &impatient).exits(16).logs("Unavailable: busy");
}

#[test]
fn a_call_that_missed_its_deadline_is_repeated() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let count = AtomicUsize::new(0);
    let proxy = Proxy::start(&server.address, move |call| match count.fetch_add(1, Relaxed) % 2 {
        0 => call.forward(),
        _ => Err(Status::deadline_exceeded("the storage was slow")),
    });
    project.remotely(&proxy.address, &NO_PAUSE, &["build", "-p"]).succeeds().prints(LAST);
}

#[test]
fn a_server_is_left_alone_for_as_long_as_it_asks() {
    const DELAY: Duration = Duration::from_millis(400);
    let retry_delay =
        Some(protobuf::Duration { seconds: 0, nanos: DELAY.subsec_nanos().cast_signed() });
    let details = vec![protobuf::Any {
        type_url: "type.googleapis.com/google.rpc.RetryInfo".into(),
        value: wire::RetryInfo { retry_delay }.encode_to_vec(),
    }];
    let busy = rpc::Status { code: Code::Unavailable as i32, message: "later".into(), details };
    // The status comes once as that of the very first call, and once inside an answer.
    for method in ["GetCapabilities", "BatchUpdateBlobs"] {
        let (server, project) = (Server::start(Program::Belljar, &[]), chain());
        let (busy, refused) = (busy.clone(), Mutex::new(None::<Instant>));
        let proxy = Proxy::start(&server.address, move |call| {
            let mut refused = refused.lock().unwrap();
            match *refused {
                Some(time) if time.elapsed() < DELAY => Err(Status::data_loss("that was too soon")),
                None if call.method() == method => {
                    *refused = Some(Instant::now());
                    if method == "GetCapabilities" {
                        return Err(wire::check(Some(busy.clone())).unwrap_err());
                    }
                    call.edit(|answer: &mut re::BatchUpdateBlobsResponse| {
                        answer.responses[0].status = Some(busy.clone());
                    })
                }
                _ => call.forward(),
            }
        });
        let built = project.remotely(&proxy.address, &NO_PAUSE, &["build", "-p"]);
        built.succeeds().prints(LAST).logs("trying again in 400ms");
    }
}

#[test]
fn a_server_that_does_not_execute_is_named_before_any_upload() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let proxy = Proxy::start(&server.address, |call| match call.method() {
        "GetCapabilities" => {
            call.edit(|it: &mut re::ServerCapabilities| it.execution_capabilities = None)
        }
        _ => call.forward(),
    });
    project.remotely(&proxy.address, &[], &["build"]).exits(16).logs("does not execute actions");
    let calls = proxy.take_calls();
    let methods = Vec::from_iter(calls.iter().map(|call| call.method()));
    assert_eq!(methods, ["GetCapabilities", "GetActionResult"]);
    // What it has cached is still of use.
    project.remotely(&server.address, &[], &["build"]).succeeds();
    project.remotely(&proxy.address, &[], &["build", "-p"]).succeeds().prints(LAST);
}

/// Buildbarn does that, as it is usually set up.
#[test]
fn a_server_that_states_no_limit_may_refuse_more_than_two_mebibytes() {
    let (server, names) = (Server::start(Program::Belljar, MODES[1]), ["a", "b", "c", "d"]);
    let copy = script(
        "mkdir -p copies; cp a b c d copies",
        json!({"deps": names, "out_dirs": ["copies"]}),
    );
    let project = Project::with_targets(&json!({"": copy}).to_string());
    for (seed, name) in (0..).zip(names) {
        project.write(name, noise(seed, 700 << 10));
    }
    let proxy = Proxy::start(&server.address, |call| {
        if call.method() == "GetCapabilities" {
            return call.edit(|it: &mut re::ServerCapabilities| {
                it.cache_capabilities.as_mut().unwrap().max_batch_total_size_bytes = 0;
            });
        }
        let answer = call.forward()?;
        let fits = call.messages.iter().chain(&answer).all(|message| message.len() <= 2 << 20);
        if fits { Ok(answer) } else { Err(Status::invalid_argument("the message is too large")) }
    });
    project.remotely(&proxy.address, MODES[1], &["build"]).succeeds();
    project.clear_store();
    project.remotely(&proxy.address, MODES[1], &["install", "-o", "../out"]).succeeds();
    project.shell("for name in a b c d; do cmp $name ../out/copies/$name; done");
}

#[test]
fn an_execution_is_awaited_again_and_not_repeated() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let (held_back, waits) = (Mutex::new(Vec::new()), AtomicUsize::new(1));
    let under_way = Operation { name: "under-way".into(), ..Default::default() }.encode_to_vec();
    // The stream is cut far more often than a call is tried.
    let proxy = Proxy::start(&server.address, move |call| match call.method() {
        "Execute" => {
            *held_back.lock().unwrap() = call.forward()?;
            Ok(vec![under_way.clone()])
        }
        "WaitExecution" if waits.fetch_add(1, Relaxed) % 20 > 0 => Ok(vec![under_way.clone()]),
        "WaitExecution" => Ok(held_back.lock().unwrap().clone()),
        _ => call.forward(),
    });
    project.remotely(&proxy.address, &NO_PAUSE, &["build", "-p"]).succeeds().prints(LAST);
    assert_eq!(proxy.take_calls().iter().filter(|call| call.method() == "Execute").count(), 2);
}

/// The server is killed under the second action, and comes back without the first one's output.
fn survives_a_restart(mut server: Server, mode: &[&str]) {
    let project = chain();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let pause =
        format!("bash -c 'cat < /dev/tcp/127.0.0.1/{port}' || true; cat middle middle > last");
    let mut targets = project.read_json("TARGETS");
    targets[""]["cmds"] = json!([pause]);
    project.write("TARGETS", targets.to_string());
    let address = server.address.clone();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let _action = listener.accept().unwrap();
            drop(listener);
            server.restart_empty();
        });
        let built = project.remotely(&address, mode, &["build", "-p"]).succeeds().prints(LAST);
        built.logs("trying again").logs("building again what is gone");
    });
}

#[test]
fn belljar_restarts_in_mid_build() {
    survives_a_restart(Server::start(Program::Belljar, &["--sandbox=off"]), &[]);
}

#[test]
#[ignore = "needs justbuild and BuildBox"]
fn other_servers_restart_in_mid_build() {
    survives_a_restart(Server::start(Program::Just, &[]), &[]);
    survives_a_restart(Server::start(Program::BuildBox, &[]), &["--compatible"]);
}

#[test]
fn a_cached_result_whose_blob_is_evicted_is_made_again() {
    for mode in MODES {
        let (mut server, project) = (Server::start(Program::Belljar, mode), chain());
        // The results outlive the store.
        let results = Mutex::new(HashMap::new());
        let proxy = Proxy::start(&server.address, move |call| {
            if call.method() != "GetActionResult" {
                return call.forward();
            }
            let mut results = results.lock().unwrap();
            let answer = results.get(&call.messages).cloned().map_or_else(|| call.forward(), Ok)?;
            results.insert(call.messages.clone(), answer.clone());
            Ok(answer)
        });
        let build = |target| project.remotely(&proxy.address, mode, &["build", target]).succeeds();
        build("first");
        build("first").logs("1 cache hits");
        server.restart_empty();
        build("").logs("building again").logs("2 actions, 0 cache hits");
        build("").logs("2 cache hits");
        server.restart_empty();
        build("").logs("building again").logs("2 actions, 0 cache hits");
    }
}

#[test]
fn the_server_says_why_an_action_failed() {
    let server = Server::start(Program::Belljar, &["--action-output-limit", "1K"]);
    let targets = json!({
        "loud": script("yes", json!({"outs": ["never"]})),
        "special": script("mkfifo pipe", json!({"outs": ["pipe"]})),
    });
    let project = Project::with_targets(&targets.to_string());
    let build = |target| project.remotely(&server.address, &[], &["build", target]).exits(1);
    build("loud").logs("makes \"never\": it exceeded the server's limit on output");
    build("special").logs("says of the action that makes \"pipe\"").logs("is not a file");
}

#[test]
fn the_empty_blob_is_never_downloaded() {
    let targets = json!({"": script("touch e d/e", json!({"outs": ["e"], "out_dirs": ["d"]}))});
    for (mode, scheme) in MODES.into_iter().zip([Scheme::Git, Scheme::Compatible]) {
        let (server, project) =
            (Server::start(Program::Belljar, mode), Project::with_targets(&targets.to_string()));
        let empty = scheme.hash(Kind::File, b"").to_string();
        let proxy = Proxy::start(&server.address, move |call| {
            let is_for_empty = String::from_utf8_lossy(&call.messages[0]).contains(&empty);
            let is_read = call.method().contains("Read");
            if is_read && is_for_empty { Err(Status::not_found("")) } else { call.forward() }
        });
        project.remotely(&proxy.address, mode, &["install", "-o", "out"]).succeeds();
        assert_eq!(project.read("out/e") + &project.read("out/d/e"), "");
    }
}

#[test]
fn wrong_bytes_enter_neither_the_store_nor_the_output() {
    const FORGED: &[u8] = b"FORGED";
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let lies = Arc::new(AtomicBool::new(true));
    let is_lying = lies.clone();
    let forge = |data: &mut Vec<u8>| data[..FORGED.len()].copy_from_slice(FORGED);
    let proxy = Proxy::start(&server.address, move |call| match call.method() {
        _ if !is_lying.load(Relaxed) => call.forward(),
        "Read" => call.edit(|it: &mut bytestream::ReadResponse| forge(&mut it.data)),
        "BatchReadBlobs" => {
            call.edit(|it: &mut re::BatchReadBlobsResponse| forge(&mut it.responses[0].data))
        }
        _ => call.forward(),
    });
    let targets = json!({"": script("cat source source > last", json!({"deps": ["source"], "outs": ["last"]}))});
    project.write("TARGETS", targets.to_string());
    for (size, more) in [(100, "-s"), (3 << 20, "-s"), (3 << 20, "--remember")] {
        project.write("source", noise(3, size));
        let install = ["install", "-o", "out", more];
        project
            .remotely(&proxy.address, &[], &install)
            .exits(1)
            .logs("has another id")
            .logs(&proxy.address);
        assert_eq!(project.shell("grep -rl FORGED .. | wc -l"), "0");
    }
    lies.store(false, Relaxed);
    project.remotely(&proxy.address, &[], &["install", "-o", "out"]).succeeds();
}

/// A server whose every action gives the directory `d`, as the last of `blobs` describes it.
fn giving(server: &Server, blobs: Vec<(Object, Vec<u8>)>) -> Proxy {
    let directory = re::OutputDirectory {
        path: "d".into(),
        tree_digest: Some(wire::digest(blobs.last().unwrap().0)),
        ..Default::default()
    };
    let result = re::ActionResult { output_directories: vec![directory], ..Default::default() };
    let response =
        re::ExecuteResponse { result: Some(result), ..Default::default() }.encode_to_vec();
    let one = |bytes| -> Answer { Ok(vec![bytes]) };
    Proxy::start(&server.address, move |call| match call.method() {
        "GetCapabilities" => call.edit(|it: &mut re::ServerCapabilities| {
            it.cache_capabilities.as_mut().unwrap().max_batch_total_size_bytes = 1;
        }),
        "GetActionResult" => Err(Status::not_found("")),
        "FindMissingBlobs" => one(Vec::new()),
        "Execute" => {
            let any = wire::protobuf::Any { value: response.clone(), ..Default::default() };
            let result = Some(operation::Result::Response(any));
            one(Operation { done: true, result, ..Default::default() }.encode_to_vec())
        }
        "Read" => {
            let name = call.request::<bytestream::ReadRequest>().resource_name;
            let (_, data) =
                blobs.iter().find(|(it, _)| name.contains(&it.hash.to_string())).unwrap();
            one(bytestream::ReadResponse { data: data.clone() }.encode_to_vec())
        }
        _ => call.forward(),
    })
}

/// A directory with one link in it.
fn directory(scheme: Scheme, name: &str, target: &str) -> Vec<(Object, Vec<u8>)> {
    let blob = |kind, bytes: Vec<u8>| (scheme.object(kind, &bytes), bytes);
    if scheme == Scheme::Git {
        let link = blob(Kind::Symlink, target.into());
        let tree = [b"120000 ", name.as_bytes(), b"\0", link.0.hash.as_bytes()].concat();
        return vec![link, blob(Kind::Tree, tree)];
    }
    let link = re::SymlinkNode { name: name.into(), target: target.into(), ..Default::default() };
    let root = re::Directory { symlinks: vec![link], ..Default::default() }.encode_to_vec();
    vec![blob(Kind::File, TreeMessage { root: Some(root), children: Vec::new() }.encode_to_vec())]
}

#[test]
fn a_tree_that_leads_outside_is_refused() {
    let targets = json!({"": script("mkdir d", json!({"out_dirs": ["d"]}))});
    for (mode, scheme) in MODES.into_iter().zip([Scheme::Git, Scheme::Compatible]) {
        let (server, project) =
            (Server::start(Program::Belljar, mode), Project::with_targets(&targets.to_string()));
        let install = |persona, name, target| {
            let proxy = giving(&server, directory(scheme, name, target));
            project.remotely(&proxy.address, mode, &["as", persona, "install", "-o", "out"])
        };
        for (persona, name, target, complaint) in [
            ("belljar", "..", "file", "an entry is called \"..\""),
            ("belljar", "../../planted", "file", "an entry is called \"../../planted\""),
            ("just", "link", "../../ROOT", "which leads upwards"),
            ("just", "link", "/planted", "which is absolute"),
        ] {
            assert_ne!(install(persona, name, target).logs(complaint).code, Some(0));
            assert_eq!(project.shell("find .. -type l | wc -l"), "0");
        }
        for target in ["file", "../../ROOT", "/planted"] {
            install("belljar", "link", target).succeeds();
            assert_eq!(project.shell("readlink out/d/link"), target);
        }
    }
}
