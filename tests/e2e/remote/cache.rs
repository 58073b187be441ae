//! Machines that share results through a remote cache. Each has a store and a checkout of its own.

use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::proxy::{Call, Proxy};
use super::server::{Program, Server};
use super::{LAST, MODES, chain, script};
use crate::project::{BELLJAR, Project, Ran};
use crate::real_projects::lua;

pub const UPLOAD: &str = "--remote-cache-upload";

pub fn cache_server(mode: &[&str]) -> Server {
    Server::start(Program::Belljar, &[&["--accept-results"], mode].concat())
}

impl Project {
    /// Runs belljar with the remote cache at `address`, however slow the test's machine is.
    pub fn sharing(&self, address: &str, arguments: &[&str]) -> Ran {
        let cache = ["--remote-cache", address, "--remote-cache-timeout", "600"];
        self.belljar(&[arguments, &cache].concat())
    }
}

impl Ran {
    /// Requires a build without a warning that has run `runs` of its `actions`.
    #[track_caller]
    pub fn runs_of(self, runs: usize, actions: usize) -> Self {
        assert!(!self.stderr.contains("WARN"), "{}", self.stderr);
        self.succeeds()
            .logs(&format!("Processed {actions} actions, {} cache hits.", actions - runs))
    }
}

/// Four actions in a row, with every kind of output, a tree and an overlay between them.
pub fn assorted() -> Project {
    let first = "echo said; echo warned >&2; mkdir -p d/sub d/empty; seq 900000 >d/sub/large; \
                 rev source >d/plain; cp d/plain d/tool; chmod +x d/tool; ln -s sub/large d/link; \
                 : >d/nothing; ln -s d/plain alias";
    let targets = json!({
        "first": script(first, json!({"deps": ["source"], "outs": ["alias"], "out_dirs": ["d"]})),
        "second": script("wc -c <d/link >count", json!({"deps": ["first"], "outs": ["count"]})),
        "tree": {"type": "tree", "name": "t", "deps": ["second", "first"]},
        "overlay": {"type": "tree_overlay", "name": "o", "deps": ["tree", "first"]},
        "third": script("cp -a o/. copy", json!({"deps": ["overlay"], "out_dirs": ["copy"]})),
        "fourth": script("cat copy/t/count copy/alias >last", json!({"deps": ["third"], "outs": ["last"]})),
        "": {"type": "install", "dirs": [["third", "."], ["fourth", "."]]},
    });
    Project::new(&[("TARGETS", &targets.to_string()), ("source", "text\n")])
}

/// Describes all that is in `out`.
pub fn installed(project: &Project) -> String {
    project.shell(
        "cd out; find . -printf '%p %y %m %l\\n' | sort; find . -type f | sort | xargs cksum",
    )
}

fn a_second_machine_runs_nothing_with(server: &Server) {
    for mode in MODES {
        let (first, second) = (assorted(), assorted());
        let install = [&["install", "-o", "out"], mode].concat();
        let uploaded = first.sharing(&server.address, &[&install[..], &[UPLOAD]].concat());
        uploaded.runs_of(4, 4).logs("0 results found, 4 uploaded.");
        let found = second.sharing(&server.address, &install).runs_of(0, 4);
        found.logs("4 results found.").logs("said").logs("warned");
        assert_eq!(installed(&second), installed(&first));
        second.belljar(&["fsck"]).succeeds();
    }
}

#[test]
fn a_second_machine_runs_nothing_whichever_ids_the_server_has() {
    for mode in MODES {
        a_second_machine_runs_nothing_with(&cache_server(mode));
    }
}

#[test]
#[ignore = "needs BuildBox: set PEERS"]
fn a_second_machine_runs_nothing_with_buildbox() {
    a_second_machine_runs_nothing_with(&Server::start(Program::BuildBox, &[]));
}

#[test]
fn results_are_uploaded_only_on_request_but_then_also_from_the_local_cache() {
    let (server, first) = (cache_server(&[]), chain());
    let proxy = Proxy::start(&server.address, Call::forward);
    first
        .sharing(&proxy.address, &["build"])
        .runs_of(2, 2)
        .logs("0 results found. It knows no action");
    assert!(proxy.take_calls().iter().all(|call| call.method().starts_with("Get")));
    first.sharing(&proxy.address, &["build", UPLOAD]).runs_of(0, 2).logs("2 uploaded");
    chain().sharing(&proxy.address, &["build", "-p"]).runs_of(0, 2).prints(LAST);
    proxy.take_calls();
    first.sharing(&proxy.address, &["build", UPLOAD]).runs_of(0, 2);
    assert!(proxy.take_calls().iter().all(|call| !call.method().contains("Update")));
}

#[test]
fn machines_with_other_tools_miss_and_evict_nothing() {
    let (server, host) = (cache_server(&[]), Project::new(&[("sdk/a", "a"), ("sdk/b", "b")]));
    let sdk = host.path("sdk");
    let sdk = sdk.to_str().unwrap();
    let targets = json!({"": script(&format!("sh {sdk}/tool >made"), json!({"outs": ["made"]}))});
    // More of these read the same files than an index has room for, and two read others.
    let mut tools = Vec::from_iter((0..18).map(|n| (format!("echo {n}"), format!("{n}\n"))));
    tools.extend(["a", "b"].map(|name| (format!("cat {sdk}/{name}"), name.to_owned())));
    let machine = Project::with_targets(&targets.to_string());
    for (runs, options) in [(1, &[UPLOAD][..]), (0, &[])] {
        for (tool, product) in &tools {
            host.write("sdk/tool", tool);
            machine.shell("mkdir -p ../home/.cache");
            machine.clear_store();
            let build = [&["build", "-p", "--expose", sdk], options].concat();
            machine.sharing(&server.address, &build).runs_of(runs, 1).prints(product);
        }
    }
}

#[test]
fn only_what_was_read_counts_on_the_server_too() {
    let targets = json!({"": script("cat a >made", json!({"deps": ["a", "b"], "outs": ["made"]}))});
    let machine = |a, b| Project::new(&[("TARGETS", &targets.to_string()), ("a", a), ("b", b)]);
    let server = cache_server(&[]);
    let build = |project: &Project, key| project.sharing(&server.address, &["build", "-p", key]);
    machine("1", "1").sharing(&server.address, &["build", UPLOAD]).runs_of(1, 1);
    build(&machine("1", "1"), "--key=declared").runs_of(0, 1).prints("1");
    build(&machine("2", "1"), "--key=read").runs_of(1, 1).prints("2").logs("other inputs or tools");
    let other = machine("1", "2");
    build(&other, "--key=read").runs_of(0, 1).prints("1");
    build(&other, "--key=declared").runs_of(1, 1).prints("1");
}

#[test]
fn a_weaker_level_never_answers_for_a_stronger_one() {
    let server = cache_server(&[]);
    chain().remotely(&server.address, &[], &["build"]).succeeds();
    for level in ["--sandbox=off", "--sandbox=landlock", "--sandbox=strict"] {
        chain().sharing(&server.address, &["build", level, UPLOAD]).runs_of(2, 2);
        chain().sharing(&server.address, &["build", level]).runs_of(0, 2);
    }
}

#[test]
fn what_came_from_a_cache_counts_only_in_builds_that_read_it() {
    let server = cache_server(&[]);
    let proxy = Proxy::start(&server.address, Call::forward);
    chain().sharing(&proxy.address, &["build", UPLOAD, "--provenance", "p.json"]).succeeds();
    let machine = || {
        let machine = chain();
        machine.sharing(&proxy.address, &["build", "--provenance", "p.json"]).runs_of(0, 2);
        proxy.take_calls();
        machine
    };
    let reader = machine();
    let definition = &reader.read_json("p.json")["predicate"]["buildDefinition"];
    assert_eq!(definition["internalParameters"]["remoteCache"], proxy.address);
    reader.sharing(&proxy.address, &["build", "-p"]).runs_of(0, 2).prints(LAST);
    reader.sharing(&proxy.address, &["verify", "p.json", UPLOAD]).runs_of(2, 2);
    reader.belljar(&["build"]).runs_of(2, 2);
    let why = reader.belljar(&["why"]).stdout;
    assert!(why.contains("2 actions, because the option --remote-cache"), "{why}");
    assert_eq!(proxy.take_calls().len(), 0);
    machine().sharing(&proxy.address, &["audit"]).runs_of(2, 2);
    assert_eq!(proxy.take_calls().len(), 0);
}

#[test]
fn an_output_is_downloaded_only_once_something_needs_it() {
    let make = "seq 1000 >d/inner; seq 2000 >outer";
    let targets = json!({
        "first": script(make, json!({"outs": ["outer"], "out_dirs": ["d"]})),
        "": script("cat d/inner outer extra | wc -l >n", json!({"deps": ["first", "extra"], "outs": ["n"]})),
    });
    let machine = || Project::new(&[("TARGETS", &targets.to_string()), ("extra", "")]);
    let (server, second) = (cache_server(&[]), machine());
    machine().sharing(&server.address, &["build", UPLOAD]).runs_of(2, 2);
    let stored = || second.shell("grep -rlx 999 ../home/.cache | wc -l");
    second.sharing(&server.address, &["build", "-p"]).runs_of(0, 2).prints("3000\n");
    assert_eq!(stored(), "0");
    second.belljar(&["fsck"]).succeeds();
    second.write("extra", "\n");
    second.sharing(&server.address, &["build", "-p"]).runs_of(1, 2).prints("3001\n");
    assert_eq!(stored(), "2");
}

#[test]
fn all_actions_of_one_depth_are_looked_up_at_once() {
    const WIDTH: usize = 60;
    let leaf =
        |n| (format!("t{n}"), script(&format!("echo {n} >{n}"), json!({"outs": [format!("{n}")]})));
    let mut targets: Map<String, Value> = (0..WIDTH).map(leaf).collect();
    let leaves = Vec::from_iter(targets.keys().map(|name| json!([name, "."])));
    targets.insert("".into(), json!({"type": "install", "dirs": leaves}));
    let machine = || Project::with_targets(&Value::Object(targets.clone()).to_string());
    let server = cache_server(&[]);
    machine().sharing(&server.address, &["build", UPLOAD]).runs_of(WIDTH, WIDTH);

    // A look-up gets its answer only together with one for each other action.
    let asked = Arc::new((Mutex::new(0), Condvar::new()));
    let proxy = Proxy::start(&server.address, move |call| {
        if call.method() == "GetActionResult" {
            let mut count = asked.0.lock().unwrap();
            *count += 1;
            let full = usize::next_multiple_of(*count, WIDTH);
            asked.1.notify_all();
            let limit = Duration::from_secs(100);
            let waited = asked.1.wait_timeout_while(count, limit, |count| *count < full).unwrap().1;
            if waited.timed_out() {
                return Err(tonic::Status::internal("the look-ups came one after another"));
            }
        }
        call.forward()
    });
    machine().sharing(&proxy.address, &["build", "-J1"]).runs_of(0, WIDTH);
    let calls = proxy.take_calls();
    assert_eq!(calls.iter().filter(|call| call.method() == "GetActionResult").count(), 2 * WIDTH);
}

#[test]
fn one_command_and_a_manifest_share_results_too() {
    let server = cache_server(&[]);
    let command = ["install", "-o", "../out", "--command", "rev source >made"];
    chain().sharing(&server.address, &[&command[..], &[UPLOAD]].concat()).runs_of(1, 1);
    let second = chain();
    second.sharing(&server.address, &command).runs_of(0, 1);
    assert_eq!(second.read("../out/made"), "concept\n");

    // Steps name their directory, so it is the same one that gets another store.
    let manifest = "rule rev\n  command = rev $in >$out\nbuild a: rev ../source\nbuild b: rev a\n";
    second.write("b/build.ninja", manifest);
    second.sharing(&server.address, &["build", "--ninja", "b", UPLOAD]).runs_of(2, 2);
    let start_over = || {
        second.clear_store();
        second.shell("rm b/a b/b");
    };
    start_over();
    second.sharing(&server.address, &["build", "--ninja", "b"]).runs_of(0, 2);
    assert_eq!(second.read("b/a") + &second.read("b/b"), "concept\ntpecnoc\n");
    start_over();
    let mut ninja = second.command(BELLJAR);
    let options = format!("--remote-cache {} --remote-cache-timeout 600", server.address);
    second
        .run(ninja.args(["as", "ninja", "-C", "b"]).env("BELLJAR_NINJA_OPTIONS", options))
        .succeeds();
    second.belljar(&["build", "--ninja", "b"]).runs_of(2, 2);
}

#[test]
fn the_users_settings_name_a_cache_and_a_project_cannot() {
    let server = cache_server(&[]);
    let proxy = Proxy::start(&server.address, Call::forward);
    let machine = |cache: Value| {
        let (machine, settings) = (chain(), json!({"version": 1, "remote cache": cache}));
        machine.write("../home/.config/belljar/settings.json", settings.to_string());
        machine.write("../home/token", "Authorization: Bearer secret\n");
        machine
    };
    let build = ["build", "--remote-cache-timeout", "600"];
    let writer = json!({"address": proxy.address, "upload": true, "header file": "~/token"});
    machine(writer.clone()).belljar(&build).runs_of(2, 2).logs("2 uploaded");
    assert!(proxy.take_calls().iter().all(|call| call.headers.contains_key("authorization")));
    machine(json!(proxy.address)).belljar(&build).runs_of(0, 2);
    proxy.take_calls();

    let other = Proxy::start(&server.address, Call::forward);
    machine(writer.clone()).sharing(&other.address, &["build"]).runs_of(0, 2);
    assert!(other.take_calls().iter().all(|call| !call.headers.contains_key("authorization")));
    machine(writer).belljar(&["build", "--no-remote-cache"]).runs_of(2, 2);
    machine(json!("nowhere")).belljar(&build).exits(1).logs("settings.json:1:").logs("HOST:PORT");
    machine(json!(false)).belljar(&["build", UPLOAD]).exits(1).logs("needs a cache to upload to");

    let project = chain();
    project.write(
        "rc.json",
        json!({"just args": {"build": ["--remote-cache", proxy.address]}}).to_string(),
    );
    let rc = json!({"rc files": [{"root": "workspace", "path": "rc.json"}]});
    project.write("../home/.just-mrrc", rc.to_string());
    project.belljar(&["build"]).succeeds().logs("this is ignored");
    assert_eq!(proxy.take_calls().len(), 0);
}

#[test]
#[ignore = "needs BuildBox and third-party sources: set PEERS and THIRD_PARTY"]
fn lua_is_built_once_for_each_compiler() {
    let host = Project::new(&[]);
    let compiler = host.path("cc");
    let install_compiler = |version| {
        host.write("cc", format!("#!/bin/sh\n# {version}\nexec cc \"$@\"\n"));
        host.shell("chmod +x cc");
    };
    let defines = json!({"CC": compiler}).to_string();
    let options = ["-C", "config.json", "-D", &defines, "--expose", compiler.to_str().unwrap()];
    let install = [&["install", "-o", "out"], &options[..]].concat();
    let servers = [Server::start(Program::BuildBox, &[]), cache_server(&[])];
    install_compiler(1);
    let first = lua();
    for server in &servers {
        first.sharing(&server.address, &[&install[..], &[UPLOAD]].concat()).logs("37 uploaded");
        let second = lua();
        second.sharing(&server.address, &install).runs_of(0, 37);
        assert_eq!(installed(&second), installed(&first));
    }
    install_compiler(2);
    for server in &servers {
        // All but the archiver are compiles and links.
        lua().sharing(&server.address, &install).runs_of(36, 37);
    }
}
