//! What a confined action cannot do. Each attempt is first shown to work under `--sandbox=off`.
//!
//! Actions reach only for what the test set up.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use serde_json::json;

use super::users::{LANDLOCK, OFF, STRICT, Sleep, User, as_each_user, generic};
use crate::project::Ran;

const CONFINED: &[&str] = &[STRICT, LANDLOCK];

/// The script must succeed without a sandbox, and itself fail at each of the levels.
#[track_caller]
fn only_off(user: &User, levels: &[&str], script: &str) {
    user.describe(script, &[]);
    only_off_by(levels, |level| user.belljar(&["build", level]));
}

#[track_caller]
fn only_off_by(levels: &[&str], build: impl Fn(&str) -> Ran) {
    build(OFF).succeeds();
    for level in levels {
        let ran = build(level).exits(1).logs("an action failed with exit code");
        assert!(!ran.stderr.contains("exit code 12"), "its program did not even start: {ran:?}");
    }
}

/// Makes the default target run one script after the other, as two actions.
fn describe_in_turn(user: &User, first: &str, second: &str) {
    let targets = json!({
        "": generic(second, json!(["after"])),
        "after": {"type": "install", "files": {"done": "first"}},
        "first": generic(first, json!([])),
    });
    user.project.write("TARGETS", targets.to_string());
}

/// Compiles a `main` into a directory beside the workspace, and gives the program's path.
fn program(user: &User, name: &str, body: &str) -> String {
    let headers = "netinet/in.h sys/un.h sys/syscall.h sys/prctl.h sys/ptrace.h stdio.h stdlib.h unistd.h linux/keyctl.h";
    let headers: String = headers.split(' ').map(|name| format!("#include <{name}>\n")).collect();
    user.project.write("../bin/main.c", format!("{headers}int main(int n, char **v) {{ {body} }}"));
    user.project.shell(&format!("cd ../bin; cc -o {name} main.c"));
    user.outside(&format!("bin/{name}"))
}

#[test]
fn the_hosts_files_and_the_workspace_can_be_neither_read_nor_written() {
    as_each_user(|user| {
        for name in ["secret", "work/undeclared"] {
            let path = user.outside(name);
            only_off(user, CONFINED, &format!("echo text >{path}"));
            only_off(user, CONFINED, &format!("cat {path}"));
            only_off(user, &[STRICT], &format!("chmod 600 {path}"));
            only_off(user, CONFINED, &format!("ls $(dirname {path})"));
            only_off(
                user,
                &[STRICT],
                &format!("touch -cd @0 {path}; test $(stat -c%Y {path}) = 0"),
            );
            only_off(user, &[STRICT], &format!("test -e {path}"));
        }
        // The default is no weaker.
        user.belljar(&["build"]).exits(1);
    });
}

#[test]
fn the_store_can_be_neither_read_nor_changed() {
    as_each_user(|user| {
        user.project.write("input", "original");
        user.belljar(&["add-to-cas", "input"]).succeeds();
        let stored = user.outside(&user.project.shell("cd ..; grep -rlx original home"));
        only_off(user, CONFINED, &format!("cat {stored}"));
        let script = format!("chmod u+w {stored}; printf changed >{stored}");
        for level in CONFINED {
            user.build(level, &script).exits(1);
            assert_eq!(user.project.read(&stored), "original");
        }
        user.build(OFF, &script).succeeds();
        assert_eq!(user.project.read(&stored), "changed");
    });
}

#[test]
fn an_exposed_directory_is_read_only_and_shows_neither_workspace_nor_store() {
    as_each_user(|user| {
        user.project.write("../tool", "shown");
        user.project.write("input", "stored");
        let top = user.outside("");
        let build = |level: &str| user.belljar(&["build", "-p", level, "--expose", &top]);
        user.describe("", &["input"]);
        build(OFF).succeeds();
        let copies =
            user.project.shell("grep -Irlx stored ..").replace("..", &top).replace('\n', " ");
        user.describe(&format!("cat {top}/tool {copies} >out || true"), &[]);
        build(OFF).succeeds().prints("shownstoredstored");
        for level in CONFINED {
            build(level).succeeds().prints("shown");
        }
        user.describe(&format!("echo >{top}/new"), &[]);
        only_off_by(CONFINED, build);
    });
}

#[test]
fn servers_cannot_be_reached() {
    as_each_user(|user| {
        let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
        let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
        let path = user.outside("socket");
        let _named = UnixListener::bind(&path).unwrap();
        fs::set_permissions(&path, PermissionsExt::from_mode(0o777)).unwrap();
        let name = SocketAddr::from_abstract_name(&path).unwrap();
        let _abstract = UnixListener::bind_addr(&name).unwrap();
        let internet = |port| format!("{{AF_INET, htons({port}), {{htonl(INADDR_LOOPBACK)}}}}");
        let run = |level: &str| user.belljar(&["build", level, "--expose", &user.outside("bin")]);
        let client = |family, kind, address: &str, length| {
            let body = format!(
                "struct sockaddr_{family} to = {address}; int s = socket(to.s{family}_family, {kind}, 0);
                 return connect(s, (void *)&to, {length}) || write(s, \"x\", 1) != 1 ? 7 : 0;"
            );
            user.describe(&program(user, "client", &body), &[]);
        };
        for (family, address, length) in [
            ("in", internet(tcp.local_addr().unwrap().port()), 16),
            ("un", format!("{{AF_UNIX, {path:?}}}"), 3 + path.len()),
            ("un", format!("{{AF_UNIX, \"\\0\" {path:?}}}"), 3 + path.len()),
        ] {
            client(family, "SOCK_STREAM", &address, length);
            // Under `off`, a changed program does not make its action run again.
            user.belljar(&["gc", "--all"]).succeeds();
            run(OFF).succeeds().logs("0 cache hits");
            CONFINED.iter().for_each(|level| _ = run(level).exits(1).logs("exit code 7"));
        }
        // A datagram that goes nowhere is no error, so the server has to tell.
        client("in", "SOCK_DGRAM", &internet(udp.local_addr().unwrap().port()), 16);
        user.belljar(&["gc", "--all"]).succeeds();
        udp.set_nonblocking(true).unwrap();
        for level in [STRICT, LANDLOCK, OFF] {
            run(level);
            assert_eq!(udp.recv(&mut [0]).is_ok(), level == OFF, "{level}");
        }
    });
}

#[test]
fn two_actions_can_hold_one_port_or_abstract_socket() {
    as_each_user(|user| {
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = taken.local_addr().unwrap().port();
        let pipe = user.outside("pipe");
        user.project.shell("mkfifo -m 666 ../pipe");
        for (family, address) in [
            ("in", format!("{{AF_INET, htons({port}), {{htonl(INADDR_LOOPBACK)}}}}")),
            ("un", format!("{{AF_UNIX, \"\\0\" {pipe:?}}}")),
        ] {
            // Opening the pipe waits for its other end, so neither leaves before both have tried.
            let body = format!(
                "struct sockaddr_{family} at = {address};
                 int failed = bind(socket(at.s{family}_family, SOCK_STREAM, 0), (void *)&at, sizeof at);
                 return !fopen({pipe:?}, v[1]) ? 8 : failed ? 7 : 0;"
            );
            let server = program(user, family, &body);
            let server = |end| generic(&format!("{server} {end}"), json!([]));
            let both = json!({"type": "install", "files": {"a": "a", "b": "b"}});
            let targets = json!({"": both, "a": server("r"), "b": server("w")});
            user.project.write("TARGETS", targets.to_string());
            let build = |level| {
                user.belljar(&["build", "-J2", level, "--expose=../bin", "--expose=../pipe"])
            };
            build(OFF).exits(1).logs("exit code 7");
            build(STRICT).succeeds().logs("Processed 2 actions, 0 cache hits");
        }
    });
}

#[test]
fn other_processes_can_be_neither_signalled_nor_inspected() {
    as_each_user(|user| {
        let sleep = Sleep::of(user);
        // Some kernels let only a parent trace a process that has not agreed to it.
        let willing = "prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY); return execvp(v[1], v + 1);";
        let mut other = user.command(program(user, "willing", willing));
        let mut other = other.args(sleep.0.split(' ')).spawn().unwrap();

        sleep.wait_until(true);
        let pid = other.id();
        only_off(user, CONFINED, &format!("kill -CONT {pid}"));
        only_off(user, CONFINED, &format!("grep -q HOME= /proc/{pid}/environ"));
        only_off(user, CONFINED, &format!("cat /proc/{pid}/cwd/ROOT"));
        only_off(user, &[STRICT], &format!("grep -q sleep /proc/{pid}/cmdline"));
        only_off(user, &[STRICT], &format!("renice -n 19 -p {pid}"));
        let tracer = program(user, "tracer", "return ptrace(PTRACE_SEIZE, atoi(v[1]), 0, 0) != 0;");
        user.describe(&format!("{tracer} {pid}"), &[]);
        only_off_by(CONFINED, |level| user.belljar(&["build", level, "--expose", "../bin"]));
        other.kill().unwrap();
        other.wait().unwrap();
    });
}

#[test]
fn shared_memory_from_outside_cannot_be_reached() {
    as_each_user(|user| {
        // The segment is the first in an IPC namespace of the test's own.
        user.describe("ipcrm -m 0", &[]);
        only_off_by(CONFINED, |level| {
            user.in_namespace(&format!("ipcmk -M 64; \"$0\" build {level}"))
        });
    });
}

#[test]
fn keys_cannot_be_found() {
    as_each_user(|user| {
        let with_key = program(
            user,
            "with-key",
            r#"syscall(SYS_keyctl, KEYCTL_JOIN_SESSION_KEYRING, 0);
               if (syscall(SYS_add_key, "user", "test", "x", 1, KEY_SPEC_SESSION_KEYRING) < 0) return 9;
               return execv(v[1], v + 1);"#,
        );
        let search = r#"return syscall(SYS_keyctl, KEYCTL_SEARCH, KEY_SPEC_SESSION_KEYRING, "user", "test", 0) < 0;"#;
        user.describe(&program(user, "search", search), &[]);
        only_off_by(CONFINED, |level| {
            let arguments = ["build", level, "--expose", "../bin"];
            user.project.run(user.command(&with_key).arg(&user.belljar).args(arguments))
        });
    });
}

#[test]
fn temporary_files_do_not_pass_from_one_action_to_the_next() {
    as_each_user(|user| {
        for place in ["/tmp", "/dev/shm"] {
            let directory = tempfile::tempdir_in(place).unwrap();
            fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
            let directory = directory.path().display();
            let writer = format!("mkdir -p {directory} && echo >{directory}/left || true");
            describe_in_turn(user, &writer, &format!("cat {directory}/left"));
            only_off_by(CONFINED, |level| user.belljar(&["build", "-J1", level]));
        }
    });
}

#[test]
fn shared_memory_does_not_pass_from_one_action_to_the_next() {
    as_each_user(|user| {
        describe_in_turn(user, "ipcmk -M 64 || true", "ipcrm -m 0");
        only_off_by(CONFINED, |level| user.in_namespace(&format!("\"$0\" build -J1 {level}")));
    });
}

#[test]
fn root_has_no_capability_and_no_way_to_one() {
    as_each_user(|user| {
        for script in [
            "grep -q '^CapEff:.*[1-9a-f]$' /proc/self/status",
            "grep -q '^NoNewPrivs:.*0' /proc/self/status",
            "unshare --user true",
        ] {
            user.describe(script, &[]);
            only_off_by(CONFINED, |level| user.in_namespace(&format!("\"$0\" build {level}")));
        }
    });
}

#[test]
fn directory_user_host_name_and_umask_are_the_same_everywhere() {
    as_each_user(|user| {
        user.describe("(pwd; id -u; uname -n; umask) >out", &[]);
        let at_home = |level| user.belljar(&["build", "-p", level]).succeeds().stdout;
        let elsewhere = |level| {
            let build = format!("\"$0\" build -p {level} --local-build-root ~/elsewhere");
            let as_other = format!("unshare --map-user=7 --map-group=7 {build}");
            user.in_namespace(&format!("hostname elsewhere; umask 073; {as_other}"))
                .succeeds()
                .stdout
        };
        assert_eq!(at_home(STRICT), "/action\n1000\nlocalhost\n0022\n");
        assert_eq!(elsewhere(STRICT), at_home(STRICT));
        assert!(elsewhere(LANDLOCK).ends_with("\n0022\n"));
        let (here, there) = (at_home(OFF), elsewhere(OFF));
        assert_eq!(here.lines().zip(there.lines()).filter(|(a, b)| a != b).count(), 4);
    });
}

#[test]
#[ignore = "needs tzdata"]
fn the_time_zone_is_the_same_everywhere() {
    as_each_user(|user| {
        user.describe("test $(date +%z) = +0900", &[]);
        for put in ["cp", "ln -s"] {
            let in_tokyo = format!(
                "mount -t tmpfs - /etc; {put} /usr/share/zoneinfo/Asia/Tokyo /etc/localtime"
            );
            only_off_by(CONFINED, |level| {
                user.in_namespace(&format!("{in_tokyo}; \"$0\" build {level}"))
            });
        }
    });
}
