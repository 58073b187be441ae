//! What a strict action cannot reach. All that it reaches for is set up by the test, or is the
//! sandbox's own.

use std::fs;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::{SocketAddr, UnixListener};
use std::process::Command;

use belljar_executor::{HOST_PATHS, SandboxLevel};

use crate::rig::{Rig, assert_contains};
use crate::{Standalone, tests};

pub const TESTS: Standalone = tests![
    the_root_holds_only_what_is_listed,
    the_identity_is_fixed_and_powerless,
    only_the_actions_own_places_are_writable,
    undeclared_files_are_out_of_reach,
    servers_are_out_of_reach,
    other_processes_are_out_of_reach,
    nothing_is_carried_to_the_next_action,
    exposed_paths_are_read_only_and_masks_hide,
    what_cannot_be_exposed_is_refused,
    system_calls_are_filtered,
    denied_user_namespaces_are_explained,
    the_network_can_be_allowed,
    a_root_file_system_takes_the_place_of_the_hosts,
];

fn the_root_holds_only_what_is_listed() {
    let rig = Rig::new(SandboxLevel::Strict);
    for (directory, allowed) in [
        ("/", "action bin dev etc lib lib32 lib64 libx32 proc sbin tmp usr var"),
        ("/..", "action bin dev etc lib lib32 lib64 libx32 proc sbin tmp usr var"),
        ("/var", "cache lib tmp"),
        ("/dev", "fd full null ptmx pts random shm stderr stdin stdout tty urandom zero"),
    ] {
        for name in rig.command(&["ls", "-A", directory]).stdout().lines() {
            assert!(allowed.split(' ').any(|it| it == name), "{name} is in {directory}");
        }
    }
    let made_up = ["/etc/group", "/etc/hosts", "/etc/nsswitch.conf", "/etc/passwd"];
    for path in rig.sh("find /etc /var ! -type d 2>/dev/null || true").stdout().lines() {
        assert!(made_up.contains(&path) || HOST_PATHS.is_shown(path.as_ref()), "{path} is shown");
    }
    let script = "find /proc/[a-z]* -maxdepth 0 -type f | while read -r file; do
                      [ $(stat -c %d $file) != $(stat -c %d /proc) ] || echo $file; done";
    let open = ["cpuinfo", "filesystems", "loadavg", "meminfo", "stat", "uptime", "version"];
    assert_eq!(rig.sh(script).stdout(), open.map(|name| format!("/proc/{name}\n")).concat());
}

fn the_identity_is_fixed_and_powerless() {
    let rig = Rig::new(SandboxLevel::Strict);
    let script = "echo $$ $(pwd) $(id -u) $(id -un) $(id -gn) $(uname -n) $(umask) $(date +%Z)";
    for _ in 0..2 {
        assert_eq!(rig.sh(script).stdout(), "3 /action 1000 build build localhost 0022 UTC\n");
    }
    let status = rig.sh("cat /proc/self/status").stdout();
    for set in ["Inh", "Prm", "Eff", "Bnd", "Amb"] {
        assert_contains(&status, &format!("Cap{set}:\t0000000000000000\n"));
    }
    assert_contains(&status, "NoNewPrivs:\t1\nSeccomp:\t2\n");
    for kind in ["cgroup", "ipc", "mnt", "net", "pid", "user", "uts"] {
        let link = format!("/proc/self/ns/{kind}");
        let theirs = rig.command(&["readlink", &link]).stdout();
        assert_ne!(fs::read_link(link).unwrap().to_str().unwrap(), theirs.trim());
    }
}

/// Asks the kernel instead of trying, so that a failure of this test harms nothing.
fn only_the_actions_own_places_are_writable() {
    let rig = Rig::new(SandboxLevel::Strict);
    let script = "awk '$6 !~ /^ro/ { print $5 }' /proc/self/mountinfo | sort
                  find /proc/[a-z]* ! -type l -writable 2>/dev/null || true";
    assert_eq!(rig.sh(script).stdout(), "/action\n/dev/shm\n/proc\n/tmp\n/var/tmp\n");
    for path in ["/new", "/etc/passwd", "/dev/new"] {
        assert_contains(&rig.command(&["touch", path]).failure_stderr(), "Read-only file system");
    }
    rig.sh("echo >/dev/null; echo >/tmp/f; echo >/dev/shm/f; head -c1 /dev/urandom").succeed();
}

fn undeclared_files_are_out_of_reach() {
    let (strict, off) = (Rig::new(SandboxLevel::Strict), Rig::new(SandboxLevel::Off));
    fs::write(off.path("secret"), "secret").unwrap();
    let path = off.path("secret").display().to_string();
    for script in
        [format!("cat {path}"), format!("cat ../../../../../../../..{path}"), "cat l".into()]
    {
        let action = |rig| Rig::sh(rig, &script).inputs(&[format!("l->{path}")]);
        assert_eq!(action(&off).stdout(), "secret");
        assert_contains(&action(&strict).failure_stderr(), "No such file");
    }
}

fn servers_are_out_of_reach() {
    let (strict, off) = (Rig::new(SandboxLevel::Strict), Rig::new(SandboxLevel::Off));
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let path = off.path("socket").display().to_string();
    let _named = UnixListener::bind(&path).unwrap();
    let _abstract =
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(&path).unwrap()).unwrap();
    for (family, address, refusal) in [
        (
            "INET",
            format!("('127.0.0.1', {})", tcp.local_addr().unwrap().port()),
            "ConnectionRefused",
        ),
        ("UNIX", format!("'{path}'"), "FileNotFound"),
        ("UNIX", format!("'\\0{path}'"), "ConnectionRefused"),
    ] {
        let code = format!("from socket import *; socket(AF_{family}).connect({address})");
        off.python(&code).succeed();
        assert_contains(&strict.python(&code).failure_stderr(), refusal);
    }
}

fn other_processes_are_out_of_reach() {
    let rig = Rig::new(SandboxLevel::Strict);
    assert_eq!(rig.sh("echo /proc/[0-9]*").stdout(), "/proc/3\n");
    // Process 1 is the sandbox's own worker, as the line above has shown.
    let limits = rig.sh("cat /proc/self/limits").stdout();
    rig.sh("kill -TERM 1; kill -STOP 1; kill -KILL 1").succeed();
    for pid in [1, 2] {
        for call in [
            format!("resource.prlimit({pid}, resource.RLIMIT_NOFILE, (99, 99))"),
            format!("os.setpriority(os.PRIO_PROCESS, {pid}, 19)"),
            format!("os.sched_setaffinity({pid}, os.sched_getaffinity(0))"),
        ] {
            let failure_stderr =
                rig.python(&format!("import os, resource; {call}")).failure_stderr();
            assert_contains(&failure_stderr, "PermissionError");
        }
    }
    assert_eq!(rig.sh("cat /proc/self/limits").stdout(), limits);
}

fn nothing_is_carried_to_the_next_action() {
    let rig = Rig::new(SandboxLevel::Strict);
    // The server closes first, so its port stays taken for a minute.
    let port = "from socket import *; server = socket(); server.bind(('127.0.0.1', 4000)); \
                server.listen(); client = create_connection(('localhost', 4000)); \
                server.accept()[0].close()";
    let in_flight = "from socket import *; s = socket(AF_UNIX, SOCK_DGRAM); s.bind('\\0name'); \
                     s.connect('\\0name'); send_fds(s, [b'x'], [s.fileno()])";
    let shared_memory = "import ctypes; assert ctypes.CDLL(None).shmget(7, 4096, 0o3600) >= 0";
    for action in [
        rig.sh("mkdir /tmp/mine /dev/shm/mine; [ $(stat -c %a /tmp) = 1777 ]; chmod 700 /tmp"),
        rig.sh("[ ! -e /tmp/hidden ]; : >/tmp/hidden; touch -d @0 /tmp"),
        rig.sh("[ $(stat -Lc %a /dev/stdout) = 600 ]; chmod 0 /dev/stdout"),
        rig.sh("mkdir /var/tmp/mine"),
        rig.python(port),
        rig.python(in_flight),
        rig.python(shared_memory),
    ] {
        action.succeed();
        action.succeed();
    }
}

fn exposed_paths_are_read_only_and_masks_hide() {
    let rig = Rig::with(SandboxLevel::Strict, |settings, directory| {
        for name in ["workspace/tools/tool", "workspace/secret", "root.tar", "shown"] {
            fs::create_dir_all(directory.join(name).parent().unwrap()).unwrap();
            fs::write(directory.join(name), "content").unwrap();
        }
        symlink("workspace", directory.join("alias")).unwrap();
        settings.masked.extend(["alias", "root.tar", "absent"].map(|name| directory.join(name)));
        settings.exposed = vec![directory.join("workspace/tools"), directory.into()];
    });
    let there = |script| rig.sh(&format!("cd '{}'; {script}", rig.path("").display()));
    let visible = there("find . -type f -size +0 | sort").inputs(&["input=stored"]);
    for _ in 0..2 {
        assert_eq!(visible.stdout(), "./shown\n./workspace/tools/tool\n");
    }
    for script in ["touch shown", "touch new", "touch workspace/new", "rm workspace/tools/tool"] {
        assert_contains(&there(script).failure_stderr(), "Read-only file system");
    }

    let link = rig.path("alias/secret");
    let by_link =
        Rig::with(SandboxLevel::Strict, |settings, _| settings.exposed.push(link.clone()));
    assert_eq!(by_link.command(&["cat", link.to_str().unwrap()]).stdout(), "content");

    let in_usr =
        Rig::with(SandboxLevel::Strict, |settings, _| settings.masked.push("/usr/share".into()));
    assert_eq!(in_usr.sh("ls -A /usr/share").stdout(), "");
    assert_ne!(fs::read_dir("/usr/share").unwrap().count(), 0);
}

fn what_cannot_be_exposed_is_refused() {
    for (path, reason) in [("/no/such", "No such file"), ("/", "an action has its own /tmp")] {
        let rig = Rig::with(SandboxLevel::Strict, |settings, _| settings.exposed.push(path.into()));
        assert_contains(&rig.sh("").error(), &format!("cannot expose {path}: {reason}"));
    }
}

/// Every call here has arguments that make it fail or do nothing when it is let through.
fn system_calls_are_filtered() {
    let source = r#"
        #include <errno.h>
        #include <stdio.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        static void show(long result) { printf("%d ", result < 0 ? errno : 0); }
        int main(void) {
            show(syscall(SYS_keyctl, -1));
            show(syscall(SYS_io_uring_setup, 0, 0));
            show(syscall(SYS_unshare, 0x10000001)); /* a user namespace, and an invalid flag */
            show(syscall(SYS_socket, 40, -1, 0));   /* vsock, of an invalid type */
        #ifdef __x86_64__
            int keyctl = 288, getpid = 20;
            __asm__ volatile("int $0x80" : "+a"(keyctl) : "b"(-1));
            __asm__ volatile("int $0x80" : "+a"(getpid));
            printf("%d %d", -keyctl, getpid > 0);
        #endif
        }"#;
    let run = |level| Rig::new(level).c("", source).stdout();
    let (strict, off) = (run(SandboxLevel::Strict), run(SandboxLevel::Off));
    let expected = if cfg!(target_arch = "x86_64") { "1 38 1 97 1 1" } else { "1 38 1 97 " };
    assert_eq!(strict, expected);
    assert_eq!(run(SandboxLevel::Landlock), expected);
    assert_ne!(off, expected);
}

fn denied_user_namespaces_are_explained() {
    if std::env::var_os("DENIED").is_none() {
        // The limit belongs to the namespace that this test has made.
        let script = "echo 0 >/proc/sys/user/max_user_namespaces; export DENIED=1";
        return crate::in_prepared_namespace(script, &["denied_user_namespaces"]);
    }
    let error = Rig::new(SandboxLevel::Strict).sh("").error();
    assert_contains(&error, "not available: cannot create a user namespace");
    assert_contains(&error, "sysctl user.max_user_namespaces");
    Rig::new(SandboxLevel::Landlock).sh("").succeed();
}

fn the_network_can_be_allowed() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let port = server.local_addr().unwrap().port();
    // Without the network, this renaming would have the action run twice.
    let code = format!(
        "import os, socket; socket.create_connection(('localhost', {port})); os.rename('d', 'e')"
    );
    for level in [SandboxLevel::Strict, SandboxLevel::Landlock] {
        let rig = Rig::with(level, |settings, _| settings.network = true);
        assert_eq!(
            rig.python(&code).inputs(&["d/f="]).succeed().footprint,
            Err(belljar_executor::UnwatchedReason::Network.into())
        );
        assert_eq!(server.incoming().map_while(Result::ok).count(), 1);
    }
}

fn a_root_file_system_takes_the_place_of_the_hosts() {
    let source = r#"
        #include <stdio.h>
        int main(int count, char **paths) {
            while (*++paths) { FILE *file = fopen(*paths, "r"); putchar(file ? getc(file) : '-'); }
            return fopen("/etc/new", "w") || fopen("/opt/pinned", "a");
        }"#;
    let prepare = |settings: &mut belljar_executor::ExecutorSettings,
                   directory: &std::path::Path| {
        let script = "mkdir -p root/etc root/opt root/usr/bin; cc -static -x c -o root/usr/bin/show \"$0\"
            echo p >root/opt/pinned; echo x >root/etc/passwd; ln -s /opt root/link; echo e >exposed";
        fs::write(directory.join("source"), source).unwrap();
        let mut shell = Command::new("sh");
        assert!(
            shell
                .args(["-ec", script, "source"])
                .current_dir(directory)
                .status()
                .unwrap()
                .success()
        );
        (settings.rootfs, settings.launcher) = (Some(directory.join("root")), Vec::new());
        settings.exposed.push(directory.join("exposed"));
    };
    let rig = Rig::with(SandboxLevel::Strict, prepare);
    let exposed = rig.path("exposed").display().to_string();
    let action = rig.command(&["show", "/link/pinned", "/etc/passwd", "/usr/bin/env", &exposed]);
    assert_eq!(action.stdout(), "pr-e");
    let used = action.succeed().footprint.unwrap().used;
    assert_eq!(used.into_keys().collect::<Vec<_>>(), [&*exposed]);

    fs::remove_dir_all(rig.path("root/etc")).unwrap();
    symlink(rig.path(""), rig.path("root/etc")).unwrap();
    let linked =
        Rig::with(SandboxLevel::Strict, |settings, _| settings.rootfs = Some(rig.path("root")));
    assert_contains(&linked.sh("").error(), "its /etc is not a directory");
}

/// Needs root. The file is put below `/usr` in a mount namespace of the test's own.
pub fn private_files() {
    if std::env::var_os("PLANTED").is_some() {
        let read = |rig, name| Rig::sh(rig, &format!("cat /usr/local/{name}"));
        let (strict, off) = (Rig::new(SandboxLevel::Strict), Rig::new(SandboxLevel::Off));
        assert_eq!(read(&off, "private").stdout(), "content");
        assert_eq!(read(&strict, "public").stdout(), "content");
        return assert_contains(&read(&strict, "private").failure_stderr(), "Permission denied");
    }
    let directory = tempfile::tempdir().unwrap();
    for (name, mode) in [("private", 0o600), ("public", 0o644)] {
        fs::write(directory.path().join(name), "content").unwrap();
        fs::set_permissions(directory.path().join(name), PermissionsExt::from_mode(mode)).unwrap();
    }
    fs::set_permissions(&directory, PermissionsExt::from_mode(0o755)).unwrap();
    let script = "mount --bind \"$PLANTED\" /usr/local; exec \"$0\" root_cannot_read_private_files";
    let output = Command::new("unshare")
        .args(["--mount", "sh", "-ec", script])
        .arg(std::env::current_exe().unwrap())
        .env("PLANTED", directory.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}
