//! What an action is found to have used of the host, however it got there.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use belljar_executor::{Footprint, LOADER_CACHE, PathAccess, SandboxLevel};

use crate::rig::Rig;
use crate::{AtEachLevel, Standalone, tests};

pub const TESTS: AtEachLevel = tests![
    each_way_to_a_host_file_is_recorded,
    interpreters_and_libraries_are_recorded,
    only_the_loader_may_read_its_cache_unrecorded,
    what_a_failed_action_missed_is_named,
    watching_never_hides_a_file,
    each_call_that_names_a_host_path_is_recorded_or_refused,
    asking_for_the_processor_is_recorded,
    a_directory_too_deep_to_spell_is_no_obstacle,
    a_replaced_mount_is_not_kept,
];

pub const STANDALONE: Standalone = tests![reaching_an_exposed_socket_counts_as_reading_it];

/// Creates a rig that exposes a directory of tools, and also returns that directory.
fn with_tools(rig: &Rig) -> (Rig, PathBuf) {
    let tools = rig.path("tools");
    fs::create_dir_all(tools.join("lib")).unwrap();
    for name in ["data", "other", "lib/inner"] {
        fs::write(tools.join(name), name).unwrap();
    }
    fs::write(tools.join("script"), "#! /bin/cat \n").unwrap();
    fs::set_permissions(tools.join("script"), PermissionsExt::from_mode(0o755)).unwrap();
    symlink("lib/../data", tools.join("link")).unwrap();
    (Rig::with(rig.level, |settings, _| settings.exposed.push(tools.clone())), tools)
}

/// Lists the part of a footprint below a directory, with `!` after each path that was read.
fn below(footprint: &Footprint, directory: &Path) -> String {
    let inside = footprint.used.iter().filter_map(|(path, how)| {
        let name = Path::new(path).strip_prefix(directory).ok()?.to_str()?;
        (!name.is_empty())
            .then(|| format!("{name}{}", if how.access == PathAccess::Read { "!" } else { "" }))
    });
    inside.collect::<Vec<_>>().join(" ")
}

fn each_way_to_a_host_file_is_recorded(rig: &Rig) {
    let (rig, tools) = with_tools(rig);
    for (script, expected) in [
        ("true", ""),
        ("cat $T/data", "data!"),
        ("test -e $T/data", "data"),
        ("test ! -e $T/lib/absent/file", "lib lib/absent"),
        ("ls $T/lib", "lib!"),
        ("cat $T/link", "data! lib link"),
        ("cd $T/lib; cat inner ../other", "lib lib/inner! other!"),
        ("cat ../../../../../../../../../../../..$T/data", "data!"),
        ("ln -s $T mine; cat mine/data; rm mine", "data!"),
        ("mkdir d; test ! -e d/data; rmdir d; ln -s $T d; cat d/data", "data!"),
        ("mkdir d; test ! -e d/data; mv d e; ln -s $T d; cat d/data", "data!"),
        ("mkdir -p d/e; test ! -e d/e/data; mv d f; mkdir d; ln -s $T d/e; cat d/e/data", "data!"),
        ("cat given", "other!"),
        ("cat /proc/self/root$T/data", "data!"),
        ("exec 3<$T/lib; cat /dev/fd/3/inner", "lib! lib/inner!"),
        ("$T/script", "script!"),
    ] {
        let mut action = rig.sh(script).inputs(&[format!("given->{}/other", tools.display())]);
        action.environment.push(("T".into(), tools.display().to_string()));
        assert_eq!(below(&action.succeed().footprint.unwrap(), &tools), expected, "{script}");
    }
}

fn interpreters_and_libraries_are_recorded(rig: &Rig) {
    let (rig, tools) = with_tools(rig);
    let footprint = rig.sh(tools.join("script").to_str().unwrap()).succeed().footprint.unwrap();
    let cat = fs::canonicalize("/bin/cat").unwrap();
    assert_eq!(footprint.used[cat.as_os_str()].access, PathAccess::Read);
    // This program has the same dynamic loader as the action, and only the kernel opens it.
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let loader = maps.split_whitespace().find(|word| word.contains("/ld-")).unwrap();
    assert_eq!(footprint.used[OsStr::new(loader)].access, PathAccess::Read);
    assert!(footprint.libraries.contains(OsStr::new("libc.so.6")), "{footprint:?}");
}

fn only_the_loader_may_read_its_cache_unrecorded(rig: &Rig) {
    let has_cache = |script: &str| {
        rig.sh(script).succeed().footprint.unwrap().used.contains_key(OsStr::new(LOADER_CACHE))
    };
    assert!(!has_cache("cat /dev/null"));
    assert!(has_cache(&format!("cat {LOADER_CACHE} >/dev/null")));
}

fn what_a_failed_action_missed_is_named(rig: &Rig) {
    fs::write(rig.path("secret"), "").unwrap();
    let script = format!("cat {} src/../absent/x.h", rig.path("secret").display());
    let missed = rig.sh(&script).inputs(&["src/x.c="]).run().unwrap().missed;
    assert!(missed.hidden.contains(&rig.path("secret").into()), "{missed:?}");
    assert_eq!(missed.inputs, ["absent/x.h"]);
    assert_eq!(rig.sh(&format!("{script} || true")).succeed().missed, Default::default());
}

/// The shell's handler for SIGCHLD does not restart calls.
fn watching_never_hides_a_file(rig: &Rig) {
    let (rig, tools) = with_tools(rig);
    let script = format!(
        "i=0; while [ $i -lt 60000 ]; do i=$((i + 1))
             [ $((i % 100)) != 0 ] || {{ true & }}
             [ -e {}/data ] || echo missing
         done",
        tools.display()
    );
    let outcome = rig.sh(&script).succeed();
    assert_eq!((rig.text(outcome.stdout), outcome.restarts), (String::new(), Vec::new()));
    assert_eq!(below(&outcome.footprint.unwrap(), &tools), "data");
}

/// Makes each call with a path of its own, which the host lacks. In the arguments, `P` stands for
/// that path, `D` for the working directory, `B` for a buffer and `M` for another path.
fn each_call_that_names_a_host_path_is_recorded_or_refused(rig: &Rig) {
    const CALLS: [(&str, &str); 12] = [
        ("P, B, 0", "stat lstat statfs readlink getxattr lgetxattr listxattr llistxattr"),
        ("P, 0, 0", "access chdir open creat execve mkdir mknod rmdir unlink truncate chmod"),
        ("P, 0, 0", "chown lchown utime utimes umount2 chroot acct swapon swapoff uselib"),
        ("P, B, B, 0, 0", "setxattr lsetxattr removexattr lremovexattr"),
        ("P, M", "link rename pivot_root"),
        ("M, P, 0, 0, 0", "link rename symlink mount"),
        ("D, P, 0, 0, 0", "openat execveat faccessat faccessat2 mkdirat mknodat unlinkat fchmodat"),
        ("D, P, 0, 0, 0", "fchmodat2 fchownat futimesat utimensat open_tree inotify_add_watch"),
        ("D, P, B, 24, 0", "openat2 newfstatat statx readlinkat name_to_handle_at mount_setattr"),
        ("D, P, B, 24, 0", "getxattrat listxattrat setxattrat removexattrat fspick open_tree_attr"),
        ("D, P, D, M, 0", "linkat renameat renameat2 move_mount file_getattr file_setattr"),
        ("D, M, D, P, 0", "linkat renameat renameat2"),
    ];
    let (rig, tools) = with_tools(rig);
    let each = CALLS
        .iter()
        .flat_map(|(arguments, names)| names.split(' ').map(move |it| (it, *arguments)));
    let each = each.chain([("symlinkat", "M, D, P"), ("fanotify_mark", "0, 1, 1, D, P")]);
    // AArch64 lacks the oldest calls.
    let calls: Vec<_> = each
        .filter_map(|(name, arguments)| Some((name.parse::<syscalls::Sysno>().ok()?, arguments)))
        .collect();
    let statements = calls.iter().enumerate().map(|(index, (call, arguments))| {
        let (path, number) = (tools.join(index.to_string()), call.id());
        format!("P = {path:?}; syscall({number}, {arguments}); printf(\"%d \", errno);\n")
    });
    let source = format!(
        "#include <errno.h>\n#include <stdio.h>\n#include <unistd.h>
         int main(void) {{ static char B[4096]; const char *P, *M = \"mine\"; long D = -100; {} }}",
        statements.collect::<String>()
    );
    let outcome = rig.c("", &source).succeed();
    let errors: Vec<i32> =
        rig.text(outcome.stdout).split_whitespace().flat_map(str::parse).collect();
    assert_eq!(errors.len(), calls.len());
    let used = outcome.footprint.unwrap().used;
    for (index, (call, error)) in calls.iter().zip(errors).enumerate() {
        let is_recorded = used.contains_key(tools.join(index.to_string()).as_os_str());
        let is_refused =
            [libc::EPERM, libc::ENOSYS, libc::EOPNOTSUPP, libc::EACCES].contains(&error);
        assert!(is_recorded || is_refused, "{call:?} is not recorded, and fails with {error}");
    }
}

fn reaching_an_exposed_socket_counts_as_reading_it() {
    let outer = Rig::new(SandboxLevel::Strict);
    let (rig, tools) = with_tools(&outer);
    let _stream = UnixListener::bind(tools.join("stream")).unwrap();
    let _datagram = UnixDatagram::bind(tools.join("datagram")).unwrap();
    for (code, expected) in [
        ("os.stat('stream')", "stream"),
        ("socket(AF_UNIX).connect('stream')", "stream!"),
        ("socket(AF_UNIX).connect_ex('absent')", "absent"),
        ("socket(AF_UNIX, SOCK_DGRAM).sendto(b'', 'datagram')", "datagram!"),
        ("socket(AF_UNIX, SOCK_DGRAM).sendmsg([b''], [], 0, 'datagram')", "datagram!"),
        (
            "s = socket(AF_UNIX); s.bind('/tmp/s'); s.listen(); socket(AF_UNIX).connect('/tmp/s')",
            "",
        ),
    ] {
        let code = format!("import os; from socket import *; os.chdir({tools:?}); {code}");
        assert_eq!(
            below(&rig.python(&code).succeed().footprint.unwrap(), &tools),
            expected,
            "{code}"
        );
    }
}

fn asking_for_the_processor_is_recorded(rig: &Rig) {
    for (script, expected) in [
        ("/bin/echo -O2 -march=x86-64 native", false),
        ("cat /proc/meminfo", false),
        ("cd /proc; cat cpuinfo", true),
        ("how=native; /bin/echo -O2 -march=$how", true),
        ("how=native; /bin/echo -C target-cpu=$how", true),
    ] {
        assert_eq!(
            rig.sh(script).succeed().footprint.unwrap().uses_processor,
            expected,
            "{script}"
        );
    }
}

fn a_directory_too_deep_to_spell_is_no_obstacle(rig: &Rig) {
    let source = r#"
        #include <string.h>
        #include <sys/stat.h>
        #include <unistd.h>
        int main(void) {
            char name[201] = { 0 };
            memset(name, 'd', 200);
            for (int i = 0; i < 30; i++) if (mkdir(name, 0700) || chdir(name)) return 1;
            return chdir("..");
        }"#;
    assert!(rig.c("", source).succeed().footprint.is_ok());
}

fn a_replaced_mount_is_not_kept(rig: &Rig) {
    let (file, next) = (rig.path("file"), rig.path("next"));
    fs::write(&file, "old").unwrap();
    let rig = Rig::with(rig.level, |settings, _| settings.exposed.push(file.clone()));
    let action = rig.command(&["cat", file.to_str().unwrap()]);
    assert_eq!(action.stdout(), "old");
    fs::write(&next, "new").and_then(|()| fs::rename(&next, &file)).unwrap();
    assert_eq!(action.stdout(), "new");
}
