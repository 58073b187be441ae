//! `execute`. What it refuses of the protocol is tested in `host/remote`.

use std::path::PathBuf;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{CHECK, MAKE, MODES, Service, eventually, large};
use crate::project::{Project, Ran};

fn one_action(script: &str) -> Project {
    Project::with_targets(
        &json!({"": {"type": "generic", "cmds": [script], "outs": ["out"]}}).to_string(),
    )
}

fn build(project: &Project, service: &Service) -> Ran {
    project.belljar(&["build", "-r", &service.address, "-P", "out"])
}

#[test]
fn it_listens_on_loopback_and_ends_on_a_signal() {
    let mut service = Service::execute(&[]);
    assert_eq!(service.info()["interface"], "127.0.0.1");
    assert_eq!(service.info()["pid"], service.child.id());
    assert_eq!(service.home.read("pid"), service.child.id().to_string());

    let port = service.info()["port"].to_string();
    service.home.belljar(&["execute", "-p", &port]).exits(16).logs("cannot listen on 127.0.0.1");
    service.home.belljar(&["execute", "--tls-ca-cert", "ca"]).exits(16).logs("needs a certificate");

    kill_process(Pid::from_child(&service.child), Signal::TERM).unwrap();
    assert!(service.child.wait().unwrap().success());
}

#[test]
fn actions_are_confined_and_their_results_follow_the_host() {
    let host = Project::new(&[("shown/tool", "one\n"), ("secret", "")]);
    let [shown, secret] = ["shown", "secret"].map(|name| host.path(name).display().to_string());
    let service = Service::execute(&["--expose", &shown]);
    let project = one_action(&format!("test ! -e {secret} && cat {shown}/tool > out"));
    build(&project, &service).succeeds().prints("one\n");
    host.write("shown/tool", "two, and longer\n");
    build(&project, &service).succeeds().logs("0 cache hits").prints("two, and longer\n");
}

#[test]
fn the_servers_timeout_bounds_the_clients() {
    let service = Service::execute(&["--action-timeout", "1"]);
    build(&one_action("sleep 600"), &service).exits(1).logs("timeout");
}

#[test]
fn a_deep_output_is_fetched_by_its_hash_alone() {
    let file = format!("{}file", "d/".repeat(990));
    let script = format!("mkdir -p out/{file}; rmdir out/{file}; echo deep > out/{file}");
    let targets = json!({"": {"type": "generic", "cmds": [script], "out_dirs": ["out"]}});
    for mode in MODES {
        let (service, project) =
            (Service::execute(mode), Project::with_targets(&targets.to_string()));
        let run = |arguments: &[&str]| {
            project.belljar(&[arguments, mode, &["-r", &service.address]].concat()).succeeds()
        };
        let built = run(&["build", "--dump-artifacts", "-"]).json();
        let id = format!("{}::t", built["out"]["id"].as_str().unwrap());
        run(&["install-cas", &id, "-o", "copy", "--local-build-root", "../new"]);
        assert_eq!(project.read(format!("copy/{file}")), "deep\n");
    }
}

#[test]
fn garbage_is_collected_while_it_runs() {
    let (service, project) = (Service::execute(&[]), one_action("echo made > out"));
    build(&project, &service).succeeds().logs("0 cache hits");
    for _ in 0..2 {
        service.home.belljar(&["gc"]).succeeds();
        build(&project, &service).succeeds().logs("1 cache hits");
    }
    eventually("all that is old has gone", || {
        service.home.belljar(&["gc", "--all"]).succeeds();
        service.generations() == 1
    });
    build(&project, &service).succeeds().logs("0 cache hits").prints("made\n");
}

#[test]
fn it_survives_the_deletion_of_its_build_root() {
    let (service, project) = (Service::execute(&[]), one_action("echo made > out"));
    build(&project, &service).succeeds();
    service.delete_build_root();
    build(&project, &service).succeeds().logs("0 cache hits").prints("made\n");
}

#[test]
#[ignore = "needs justbuild"]
fn justbuild_builds_on_it() {
    let targets = json!({
        "": {"type": "install", "dirs": [["make", "."], ["check", "."], ["inside", "."]]},
        "make": {
            "type": "generic", "cmds": ["set -e", MAKE], "deps": ["large"],
            "outs": ["copy", "empty", "link"], "out_dirs": ["tree"],
        },
        "check": {"type": "generic", "cmds": ["set -e", CHECK, "touch ok"], "deps": ["make"], "outs": ["ok"]},
        "inside": {"type": "generic", "cmds": ["touch ../above"], "cwd": "work", "outs": ["above"]},
        "fails": {"type": "generic", "cmds": ["echo the-$((6 * 7)) >&2; exit 3"], "outs": ["never"]},
    });
    for mode in MODES {
        let service = Service::execute(mode);
        let project = Project::new(&[("TARGETS", &targets.to_string()), ("large", &large())]);
        let just = |arguments: &[&str]| project.peer("just", &[arguments, mode].concat());
        let build = ["build", "--dump-artifacts", "-", "-r", &service.address];
        let remote = just(&build).succeeds().logs("3 actions, 0 cache hits").json();
        assert_eq!(remote, just(&["build", "--dump-artifacts", "-"]).succeeds().json());

        let install =
            ["install", "-o", "out", "--local-build-root", "../new", "-r", &service.address];
        just(&install).succeeds().logs("3 actions, 3 cache hits");
        project.shell(&format!("cd out; {CHECK}"));
        just(&["build", "fails", "-r", &service.address]).exits(1).logs("the-42");
    }
}

const BAZEL_RULE: &str = r#"
def _make(ctx):
    made = [ctx.actions.declare_file(name) for name in ["copy", "empty"]]
    made += [ctx.actions.declare_directory("tree"), ctx.actions.declare_symlink("link")]
    here = made[0].dirname
    ctx.actions.run_shell(
        inputs = [ctx.file.large],
        outputs = made,
        command = "set -e; cp large %s; cd %s; %s" % (here, here, ctx.attr.make),
    )
    ok = ctx.actions.declare_file("ok")
    ctx.actions.run_shell(
        inputs = made,
        outputs = [ok],
        command = "set -e; cd %s; %s; touch ok" % (here, ctx.attr.check),
    )
    return [DefaultInfo(files = depset(made + [ok]))]

make = rule(_make, attrs = {
    "large": attr.label(allow_single_file = True), "make": attr.string(), "check": attr.string(),
})
"#;

#[test]
#[ignore = "needs Bazel 7"]
fn bazel_builds_on_it() {
    let prefix =
        PathBuf::from(std::env::var_os("BAZEL").expect("this test needs Bazel: set BAZEL"));
    let targets = format!(
        "load(':make.bzl', 'make')\nplatform(name = 'here')\n\
         make(name = 'all_kinds', large = 'large', make = {MAKE:?}, check = {CHECK:?})"
    );
    let files =
        [("WORKSPACE", ""), ("BUILD", &targets), ("make.bzl", BAZEL_RULE), ("large", &large())];
    let (project, service) = (Project::new(&files), Service::execute(&["--compatible"]));
    let build = |output_base: &str| {
        let mut bazel = project.command(prefix.join("bin/bazel"));
        bazel.env("JAVA_HOME", prefix.join("lib/jvm")).env("USER", "test");
        bazel.args(["--batch", "--ignore_all_rc_files"]);
        bazel.arg(format!("--output_base={}", project.top().join(output_base).display()));
        bazel.args(["build", "--noenable_bzlmod", "--experimental_repository_disable_download"]);
        bazel.args(["--host_platform=//:here", "--platforms=//:here", "--remote_download_all"]);
        bazel.arg(format!("--remote_executor=grpc://{}", service.address));
        project.run(bazel.args(["--spawn_strategy=remote", "//:all_kinds"])).succeeds()
    };
    build("cold").logs("2 remote.");
    build("cached").logs("2 remote cache hit");
    project.shell(&format!(
        "cd bazel-bin; {CHECK}; test -f ok; chmod -R u+w {}",
        project.top().display()
    ));
}

#[test]
fn upward_links_pass_through_a_server_unless_it_has_justbuilds_name() {
    let targets = json!({
        "make": {"type": "generic", "out_dirs": ["d"], "cmds": ["echo x >d/x; ln -s ../d/x d/link"]},
        "read": {"type": "generic", "outs": ["out"], "deps": ["make"], "cmds": ["cat d/link >out"]},
        "source": {"type": "generic", "outs": ["out"], "deps": ["link"], "cmds": ["touch out"]},
    });
    let project = Project::with_targets(&targets.to_string());
    project.shell("ln -s /absent link");
    for mode in MODES {
        let build = |service: &Service, target| {
            project.belljar(&[&["build", "-p", target, "-r", &service.address], mode].concat())
        };
        let ours = Service::execute(mode);
        build(&ours, "read").succeeds().prints("x\n");
        build(&ours, "source").succeeds();

        // This server has the results of the first in its cache.
        let home = Project::new(&[]);
        let mut command = home.command(crate::project::BELLJAR);
        command.args(["as", "just", "execute", "--info-file", "info.json"]).args(mode);
        command.arg("--local-build-root").arg(ours.home.build_root());
        let strict = Service::start(home, command);
        build(&strict, "read").exits(1).logs("`d/link` is a symlink to `../d/x`");
        assert_ne!(build(&strict, "source").logs("`/absent`, which is absolute").code, Some(0));
    }
}
