//! How a command starts and ends, and that none of its processes survives.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use belljar_executor::{ActionExit, ExecutorError, SandboxLevel};

use crate::rig::{Rig, assert_contains};
use crate::{AtEachLevel, tests};

pub const TESTS: AtEachLevel = tests![
    nothing_is_inherited,
    a_signal_is_reported,
    a_command_starts_as_env_would_start_it,
    an_action_finds_the_same_file_system_after_many_short_ones,
    commands_that_cannot_start_are_explained,
    background_processes_die_with_the_action,
    orphans_are_reaped_while_the_action_runs,
    a_timeout_kills_everything,
    cancelling_kills_everything,
    killing_the_build_kills_everything,
    signals_never_make_a_rename_fail,
    nothing_is_started_until_needed,
];

fn nothing_is_inherited(rig: &Rig) {
    // Unlike what the standard library opens, a duplicate is passed on to children.
    let _inheritable = rustix::io::dup(fs::File::open("/").unwrap()).unwrap();
    assert_eq!(rig.sh("ls /proc/$$/fd; readlink /proc/$$/fd/0").stdout(), "0\n1\n2\n/dev/null\n");
    let mut action = rig.command(&["/usr/bin/env"]);
    // Under Landlock, an action that has no TMPDIR is given one.
    action.environment = vec![("A".into(), "$b 'c'\n".into()), ("TMPDIR".into(), ".".into())];
    assert_eq!(action.stdout(), "A=$b 'c'\n\nTMPDIR=.\n");
    let status = rig.command(&["cat", "/proc/self/status"]).stdout();
    assert_contains(&status, "SigBlk:\t0000000000000000\n");
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:\t")).unwrap();
    // The C library keeps signals 32 and 33 to itself.
    assert_eq!(u64::from_str_radix(ignored, 16).unwrap() & !(0b11 << 31), 0);
}

fn a_command_starts_as_env_would_start_it(rig: &Rig) {
    let by_env = Rig::with(rig.level, |settings, _| settings.launcher[0] = "/usr/bin/env".into());
    let commands: [&[&str]; 7] = [
        &["cat", "/proc/self/cmdline"],
        &["A=set", "printenv", "A"],
        &["-", "/usr/bin/printenv"],
        &["bin/plain"],
        &["./data"],
        &["plain"],
        &["absent"],
    ];
    for (command, path) in commands.iter().flat_map(|it| [(it, "/usr/bin"), (it, "bin:/bin")]) {
        let run = |rig: &Rig| {
            let mut action =
                rig.command(command).inputs(&["bin/plain*=echo plain", "bin/cat*=", "data="]);
            action.environment = vec![("PATH".into(), path.into())];
            let outcome = action.run().unwrap();
            (outcome.exit, rig.text(outcome.stdout))
        };
        assert_eq!(run(rig), run(&by_env), "{command:?} with {path}");
    }
}

/// Packages record what `du` says, and that differs between file systems.
fn an_action_finds_the_same_file_system_after_many_short_ones(rig: &Rig) {
    let probe = rig.sh("mkdir -p p/usr/bin; du -sk p; stat -f -c %b .");
    let first = probe.stdout();
    for round in 0..100 {
        assert_eq!(probe.stdout(), first, "round {round}");
    }
}

fn a_signal_is_reported(rig: &Rig) {
    assert_eq!(rig.sh("kill -TERM 0; sleep 9").run().unwrap().exit, ActionExit::Signal(15));
    assert_eq!(rig.sh("echo alive").stdout(), "alive\n");
}

fn commands_that_cannot_start_are_explained(rig: &Rig) {
    let long = "x".repeat(3_000_000);
    assert_contains(
        &rig.command(&["true", &long]).error(),
        "is 3000000 bytes long, and the kernel's",
    );
    assert_contains(&rig.command(&[&long[..100_000]; 70]).error(), "and its environment take 70");
    assert_eq!(
        rig.command(&["a", "b\0"]).error(),
        "argument 1 of the command contains a NUL character"
    );

    let bare = Rig::with(rig.level, |settings, _| settings.launcher.clear());
    assert_eq!(bare.command(&[]).error(), "the command is empty");
    assert_contains(&bare.command(&["no-such"]).error(), "cannot start `no-such`: No such file");
    assert_contains(&bare.command(&["./f"]).inputs(&["f="]).error(), "`./f`: Permission denied");
    let mut action = bare.command(&["./tool"]).inputs(&["d/tool*=#!/bin/sh\necho found"]);
    action.cwd = "d";
    assert_eq!(action.stdout(), "found\n");
}

fn background_processes_die_with_the_action(rig: &Rig) {
    let sleepers = Sleepers::new();
    rig.sh(&sleepers.script()).succeed();
    assert_eq!(sleepers.alive(), 0);
}

fn orphans_are_reaped_while_the_action_runs(rig: &Rig) {
    let mut action =
        rig.sh("orphan=$(sleep 0.05 & echo $!); while kill -0 $orphan; do sleep 0.01; done");
    action.timeout = Some(Duration::from_secs(60));
    action.succeed();
}

fn a_timeout_kills_everything(rig: &Rig) {
    let sleepers = Sleepers::new();
    let mut action = rig.sh(&format!("{}; wait", sleepers.script()));
    action.timeout = Some(Duration::from_millis(100));
    assert_eq!(action.run().unwrap().exit, ActionExit::TimedOut);
    assert_eq!(sleepers.alive(), 0);
    let mut action = rig.sh("");
    action.timeout = Some(Duration::MAX);
    action.succeed();
}

fn cancelling_kills_everything(rig: &Rig) {
    let sleepers = Sleepers::new();
    std::thread::scope(|scope| {
        let running = scope.spawn(|| rig.sh(&format!("{}; wait", sleepers.script())).run());
        sleepers.wait_for(Sleepers::COUNT);
        rig.executor.cancel();
        assert!(matches!(running.join().unwrap(), Err(ExecutorError::Cancelled)));
    });
    assert_eq!(sleepers.alive(), 0);
    assert!(matches!(rig.sh("").run(), Err(ExecutorError::Cancelled)));
}

fn killing_the_build_kills_everything(rig: &Rig) {
    let sleepers = Sleepers::new();
    let mut build = Command::new(std::env::current_exe().unwrap())
        .env(format!("VICTIM_{:?}", rig.level), format!("{}; wait", sleepers.script()))
        .env("TMPDIR", rig.path(""))
        .spawn()
        .unwrap();
    sleepers.wait_for(Sleepers::COUNT);
    build.kill().unwrap();
    build.wait().unwrap();
    sleepers.wait_for(0);
}

/// Plays the build that [`killing_the_build_kills_everything`] kills.
pub fn serve_if_victim() {
    for level in [SandboxLevel::Strict, SandboxLevel::Landlock, SandboxLevel::Off] {
        if let Ok(script) = std::env::var(format!("VICTIM_{level:?}")) {
            Rig::new(level).sh(&script).succeed();
            std::process::exit(1);
        }
    }
}

/// Python does not repeat a `rename` that a signal has interrupted.
fn signals_never_make_a_rename_fail(rig: &Rig) {
    let code = "import os, signal\nsignal.signal(signal.SIGALRM, lambda *_: None)\nos.mkdir('0')\n\
                signal.setitimer(signal.ITIMER_REAL, 5e-5, 5e-5)\n\
                for n in range(3000): os.rename(str(n), str(n + 1))\n\
                signal.setitimer(signal.ITIMER_REAL, 0)";
    assert_eq!(rig.command(&["python3", "-Sc", code]).directories(&[""]).outputs(), ["3000/"]);
}

fn nothing_is_started_until_needed(rig: &Rig) {
    assert_eq!(fs::read_dir(&rig.scratch).unwrap().count(), 0);
    // The worker outlives the thread that started it, and serves the next.
    let parent =
        || std::thread::scope(|scope| scope.spawn(|| rig.sh("echo $PPID").stdout()).join());
    assert_eq!(parent().unwrap(), parent().unwrap());
}

/// Processes that try to outlive their action. A unique length of sleep identifies them.
struct Sleepers(String);

impl Sleepers {
    const COUNT: usize = 3;

    fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        Self(format!("100.{:08}{:03}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed)))
    }

    /// Returns a script that starts the processes, and ends once all of them run.
    fn script(&self) -> String {
        let sleep = format!("echo >>up; exec sleep {}", self.0);
        format!(
            ": >up; ({sleep}) & (setsid sh -c '{sleep}' &); setsid sh -c '(trap \"\" TERM; {sleep}) & wait' &
             until [ $(wc -l <up) = {} ]; do sleep 0.01; done; sleep 0.02",
            Self::COUNT
        )
    }

    fn alive(&self) -> usize {
        let wanted = format!("sleep\0{}\0", self.0).into_bytes();
        let processes = fs::read_dir("/proc").unwrap().flatten();
        processes
            .flat_map(|it| fs::read(it.path().join("cmdline")))
            .filter(|it| *it == wanted)
            .count()
    }

    fn wait_for(&self, count: usize) {
        for _ in 0..6000 {
            if self.alive() == count {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        panic!("{} sleepers are alive, not {count}", self.alive());
    }
}
