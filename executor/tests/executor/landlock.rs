//! What an action cannot do without namespaces. Each attempt succeeds with the sandbox off.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::process::Command;

use belljar_executor::SandboxLevel;

use crate::rig::{Rig, assert_contains};
use crate::{Standalone, tests};

pub const TESTS: Standalone = tests![
    a_landlock_action_opens_only_what_it_is_shown,
    a_landlock_action_truncates_only_its_own_files,
    a_landlock_action_reaches_no_server_and_no_process,
    a_landlock_action_sets_no_attribute_on_what_it_cannot_open,
    a_landlock_action_has_its_own_places_and_no_capability,
];

fn a_landlock_action_opens_only_what_it_is_shown() {
    let off = Rig::new(SandboxLevel::Off);
    for name in ["shown/file", "shown/masked/file", "shown/masked/opening/file", "secret"] {
        fs::create_dir_all(off.path(name).parent().unwrap()).unwrap();
        fs::write(off.path(name), "content").unwrap();
    }
    let landlock = Rig::with(SandboxLevel::Landlock, |settings, _| {
        settings.exposed = vec![off.path("shown"), off.path("shown/masked/opening")];
        settings.masked.push(off.path("shown/masked"));
    });
    let there = |rig, script| Rig::sh(rig, &format!("cd '{}'; {script}", off.path("").display()));
    assert_eq!(
        there(&landlock, "cat shown/file shown/masked/opening/file").stdout(),
        "contentcontent"
    );
    for script in [
        "cat secret",
        "ls .",
        "cat shown/masked/file",
        "echo >>shown/file",
        "mkdir shown/new",
        "truncate -s 1 secret",
        "rm secret",
    ] {
        assert_contains(&there(&landlock, script).failure_stderr(), "Permission denied");
        there(&off, script).succeed();
    }
}

/// Landlock's second ABI checks none of these ways.
fn a_landlock_action_truncates_only_its_own_files() {
    let off = Rig::new(SandboxLevel::Off);
    let file = off.path("shown");
    fs::write(&file, "content").unwrap();
    let landlock =
        Rig::with(SandboxLevel::Landlock, |settings, _| settings.exposed.push(file.clone()));
    for call in [
        "truncate(path, 0)",
        "open(path, O_RDONLY | O_TRUNC)",
        "open(path, O_ACCMODE | O_TRUNC)",
        "syscall(SYS_openat2, AT_FDCWD, path, (long[3]) { O_RDONLY | O_TRUNC }, 24)",
    ] {
        let source = format!(
            "#include <fcntl.h>\n#include <sys/syscall.h>\n#include <unistd.h>
             int main(void) {{ char *path = {file:?}; {call}; }}"
        );
        fs::write(&file, "content").unwrap();
        for (rig, expected) in [(&landlock, "content"), (&off, "")] {
            rig.c("", &source).succeed();
            assert_eq!(fs::read_to_string(&file).unwrap(), expected, "{call}");
        }
    }
    assert_eq!(landlock.sh("echo old >f; echo new >f; truncate -s 2 f; cat f").stdout(), "ne");
}

fn a_landlock_action_reaches_no_server_and_no_process() {
    let (landlock, off) = (Rig::new(SandboxLevel::Landlock), Rig::new(SandboxLevel::Off));
    let (tcp, udp) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let (stream, datagram) = (off.path("stream"), off.path("datagram"));
    let _servers = (UnixListener::bind(&stream).unwrap(), UnixDatagram::bind(&datagram).unwrap());
    let mut other = Command::new("sleep").arg("600").spawn().unwrap();
    let signal = format!("os.kill({}, 0)", other.id());
    let attempts = [
        format!("create_connection(('127.0.0.1', {}))", tcp.local_addr().unwrap().port()),
        format!(
            "socket(type=SOCK_DGRAM).sendto(b'', ('127.0.0.1', {}))",
            udp.local_addr().unwrap().port()
        ),
        format!("socket(AF_UNIX).connect({stream:?})"),
        format!("socketpair(type=SOCK_DGRAM)[0].sendto(b'', {datagram:?})"),
        format!("open('/proc/{}/environ').read()", other.id()),
        "libc = ctypes.CDLL(None); assert libc.shmctl(libc.shmget(0, 1, 0o600), 0, 0) == 0".into(),
    ];
    for attempt in attempts.into_iter().chain((kernel_release() >= [6, 12]).then_some(signal)) {
        let code = format!("import ctypes, os; from socket import *; socketpair(); {attempt}");
        off.python(&code).succeed();
        assert_contains(&landlock.python(&code).failure_stderr(), "Error");
    }
    other.kill().and_then(|()| other.wait()).unwrap();
}

fn kernel_release() -> [u32; 2] {
    let names = rustix::system::uname();
    let mut numbers = names.release().to_str().unwrap().split(|it: char| !it.is_ascii_digit());
    [(); 2].map(|()| numbers.next().unwrap().parse().unwrap())
}

fn a_landlock_action_sets_no_attribute_on_what_it_cannot_open() {
    let (landlock, off) = (Rig::new(SandboxLevel::Landlock), Rig::new(SandboxLevel::Off));
    let code = format!("import os; os.setxattr({:?}, 'user.note', b'')", off.path("store"));
    assert_contains(&landlock.python(&code).failure_stderr(), "Operation not supported");
    off.python(&code).succeed();
    // These programs set access lists where they can.
    let copies = "cp -a d e; install -D d/f g/f; sed -i s/1/2/ e/f
                  python3 -Sc 'import shutil; shutil.copytree(\"e\", \"h\")'; cat g/f h/f";
    let outcome = landlock.sh(copies).inputs(&["d/f=1"]).succeed();
    assert_eq!([outcome.stdout, outcome.stderr].map(|it| landlock.text(it)), ["12", ""]);
}

fn a_landlock_action_has_its_own_places_and_no_capability() {
    let rig = Rig::new(SandboxLevel::Landlock);
    let action = rig.sh("cd \"$TMPDIR\"; mkdir mine; chmod 0 mine; umask >/dev/stdout");
    assert_eq!([action.stdout(), action.stdout()], ["0022\n", "0022\n"]);
    let status = rig.sh("cat /proc/self/status").stdout();
    assert_contains(&status, "CapPrm:\t0000000000000000\nCapEff:\t0000000000000000\n");
}
