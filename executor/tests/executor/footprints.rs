//! What an action is found to have used of the host, however it got there.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use belljar_executor::{Footprint, LOADER_CACHE, PathAccess};

use crate::rig::Rig;
use crate::{AtEachLevel, tests};

pub const TESTS: AtEachLevel = tests![
    each_way_to_a_host_file_is_recorded,
    interpreters_and_libraries_are_recorded,
    only_the_loader_may_read_its_cache_unrecorded,
    what_a_failed_action_missed_is_named,
    watching_never_hides_a_file,
    an_action_that_traces_still_works,
    a_directory_too_deep_to_spell_is_no_obstacle,
    a_replaced_mount_is_not_kept,
];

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
            .then(|| format!("{name}{}", if *how == PathAccess::Read { "!" } else { "" }))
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
    assert_eq!(footprint.used.get(cat.as_os_str()), Some(&PathAccess::Read));
    // This program has the same dynamic loader as the action, and only the kernel opens it.
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let loader = maps.split_whitespace().find(|word| word.contains("/ld-")).unwrap();
    assert_eq!(footprint.used.get(OsStr::new(loader)), Some(&PathAccess::Read));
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
    assert_eq!(rig.text(outcome.stdout), "");
    assert_eq!(below(&outcome.footprint.unwrap(), &tools), "data");
}

fn an_action_that_traces_still_works(rig: &Rig) {
    let source = r#"
        #include <signal.h>
        #include <stdio.h>
        #include <stdlib.h>
        #include <sys/ptrace.h>
        #include <sys/time.h>
        #include <sys/wait.h>
        #include <unistd.h>
        static void nothing(int signal) {}
        int main(void) {
            struct sigaction interrupt = { .sa_handler = nothing };
            struct itimerval often = { { 0, 50 }, { 0, 50 } }, never = { 0 };
            sigaction(SIGALRM, &interrupt, 0);
            setitimer(ITIMER_REAL, &often, 0);
            for (int i = 0; i < 2000; i++) if (access("main.c", F_OK)) return 1;
            setitimer(ITIMER_REAL, &never, 0);
            if (!fork()) exit(ptrace(PTRACE_TRACEME, 0, 0, 0) ? 2 : 0);
            int status;
            wait(&status);
            printf("%d", status);
        }"#;
    // The signals force a retry under the tracer, and the call to `ptrace` one without it.
    let outcome = rig.c("", source).succeed();
    assert_eq!((rig.text(outcome.stdout).as_str(), outcome.footprint), ("0", None));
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
    assert!(rig.c("", source).succeed().footprint.is_some());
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
