//! Whatever a remote cache does, it costs one warning and never the build.

use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use belljar_remote::wire::re;
use tonic::Status;

use super::cache::{UPLOAD, assorted, cache_server, installed};
use super::proxy::{Answer, Call, Proxy};
use super::server::{Program, Server, unused_address};
use super::{LAST, chain};
use crate::project::Ran;

const INSTALL: [&str; 3] = ["install", "-o", "out"];

#[track_caller]
fn warns_once(ran: Ran, text: &str) -> Ran {
    assert_eq!(ran.stderr.matches("WARN").count(), 1, "{}", ran.stderr);
    ran.succeeds().logs(text)
}

/// Uploads the results of [`assorted`], and describes what it installs.
fn fill(server: &Server) -> String {
    let first = assorted();
    first.sharing(&server.address, &[&INSTALL[..], &[UPLOAD]].concat()).runs_of(4, 4);
    installed(&first)
}

#[test]
fn a_server_that_is_down_or_silent_is_given_up() {
    let ran = chain().sharing(&unused_address(), &["build", "-p", UPLOAD]);
    warns_once(ran, "building without the remote cache").logs("Connection refused").prints(LAST);

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap().to_string();
    let build = ["build", "-p", UPLOAD, "--remote-cache", &address, "--remote-cache-timeout", "1"];
    warns_once(chain().belljar(&build), "it has kept silent for 1s in all").prints(LAST);
}

#[test]
fn a_server_that_is_full_or_read_only_is_still_read() {
    let read_only = Server::start(Program::Belljar, &[]);
    let ran = chain().sharing(&read_only.address, &["build", "-p", UPLOAD]);
    warns_once(ran, "says that it takes no results").prints(LAST);

    let server = cache_server(&[]);
    chain().sharing(&server.address, &["build", "first", UPLOAD]).runs_of(1, 1);
    let full = Proxy::start(&server.address, |call| match call.method() {
        "BatchUpdateBlobs" => Err(Status::resource_exhausted("no space left")),
        _ => call.forward(),
    });
    let ran = chain().sharing(&full.address, &["build", "-p", UPLOAD]);
    warns_once(ran, "no space left").logs("1 result found, 0 uploaded").prints(LAST);
}

#[test]
fn an_output_that_is_gone_or_wrong_is_built_here() {
    let server = cache_server(&["--compatible"]);
    let expected = fill(&server);
    let check = |warning, answer: fn(&Call) -> Answer| {
        let (proxy, second) = (Proxy::start(&server.address, answer), assorted());
        warns_once(second.sharing(&proxy.address, &INSTALL), warning);
        assert_eq!(installed(&second), expected);
        second.belljar(&["fsck"]).succeeds();
    };
    // Only the large file comes as a stream.
    check("the remote cache has lost an output", |call| match call.method() {
        "Read" => Err(Status::not_found("evicted")),
        _ => call.forward(),
    });
    check("has another id, and was not kept", |call| match call.method() {
        "Read" => {
            call.edit(|it: &mut belljar_remote::wire::bytestream::ReadResponse| it.data.reverse())
        }
        _ => call.forward(),
    });
    check("has another id, and was not kept", |call| match call.method() {
        "BatchReadBlobs" => call.edit(|it: &mut re::BatchReadBlobsResponse| {
            it.responses
                .iter_mut()
                .filter(|it| it.data == b"txet\n")
                .for_each(|it| it.data.reverse());
        }),
        _ => call.forward(),
    });
}

#[test]
fn a_value_need_not_be_inlined_and_counts_only_with_its_id() {
    let server = cache_server(&[]);
    chain().sharing(&server.address, &["build", UPLOAD]).runs_of(2, 2);
    for change in [Vec::clear, |bytes: &mut Vec<u8>| bytes.reverse()] {
        let proxy = Proxy::start(&server.address, move |call| match call.method() {
            "GetActionResult" => call.edit(|it: &mut re::ActionResult| change(&mut it.stdout_raw)),
            _ => call.forward(),
        });
        chain().sharing(&proxy.address, &["build", "-p"]).runs_of(0, 2).prints(LAST);
    }
}

#[test]
fn a_server_takes_no_result_for_an_action_that_it_could_run() {
    let (server, action) = (cache_server(&[]), Arc::new(Mutex::new(None)));
    let proxy = Proxy::start(&server.address, move |call| {
        let mut call = call.clone();
        match call.method() {
            "Execute" => {
                *action.lock().unwrap() = call.request::<re::ExecuteRequest>().action_digest
            }
            "UpdateActionResult" => {
                let action_digest = action.lock().unwrap().clone();
                let request = re::UpdateActionResultRequest { action_digest, ..call.request() };
                call.messages = vec![prost::Message::encode_to_vec(&request)];
            }
            _ => {}
        }
        call.forward()
    });
    chain().remotely(&proxy.address, &[], &["build"]).succeeds();
    warns_once(chain().sharing(&proxy.address, &["build", UPLOAD]), "takes only the results of");
}

/// Kills the server in the middle of a random call, first of builds that upload and then of builds
/// that read. What it has kept through all that must be right too.
fn killing_the_server_costs_only_time(server: Server) {
    let (address, server) = (server.address.clone(), Arc::new(Mutex::new(server)));
    let clean = assorted();
    clean.belljar(&INSTALL).succeeds();
    let (mut random, mut kills) = (fastrand::Rng::with_seed(16), 0);
    for round in 0..16 {
        if round == 6 {
            assorted().sharing(&address, &["build", UPLOAD]).succeeds();
        }
        let calls_left = AtomicUsize::new(random.usize(..if round < 6 { 30 } else { 16 }));
        let victim = server.clone();
        let proxy = Proxy::start(&address, move |call| {
            if calls_left.fetch_sub(1, Ordering::Relaxed) != 0 {
                return call.forward();
            }
            std::thread::scope(|scope| {
                scope.spawn(|| victim.lock().unwrap().kill());
                // A proxy would say this of any call that the server has not answered.
                call.forward().map_err(|status| Status::unavailable(status.message()))
            })
        });
        let (machine, upload) = (assorted(), (round < 6).then_some(UPLOAD));
        let ran = machine.sharing(&proxy.address, &[&INSTALL[..], upload.as_slice()].concat());
        let warnings = ran.succeeds().stderr.matches("WARN").count();
        assert!(warnings <= 1, "round {round}");
        assert_eq!(installed(&machine), installed(&clean), "round {round}");
        kills += warnings;
        drop(proxy);
        server.lock().unwrap().restart();
    }
    assert!(kills >= 6, "only {kills} builds have met a dead server");
}

#[test]
fn killing_belljar_execute_costs_only_time() {
    killing_the_server_costs_only_time(cache_server(&[]));
}

#[test]
#[ignore = "needs BuildBox: set PEERS"]
fn killing_buildbox_costs_only_time() {
    killing_the_server_costs_only_time(Server::start(Program::BuildBox, &[]));
}
