//! A disk that is full, or was for a moment. Each test mounts a small one as the home directory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Map, Value, json};

use crate::project::{BELLJAR, Project, Ran};

fn generic(command: &str, dependencies: Value) -> Value {
    json!({"type": "generic", "outs": ["out"], "cmds": [command], "deps": dependencies})
}

fn project_that_runs(command: &str) -> Project {
    Project::with_targets(&json!({"": generic(command, json!([]))}).to_string())
}

/// Returns a shell that may mount file systems, and has belljar as `$0`.
fn shell_with_mounts(project: &Project, script: &str) -> Command {
    let mut command = project.command("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-ec", script, BELLJAR]);
    command
}

fn run_with_mounts(project: &Project, script: &str) -> Ran {
    project.run(&mut shell_with_mounts(project, script)).succeeds()
}

/// The disk fills at each stage in turn: sources, staging, outputs, trees and the index.
#[test]
fn a_disk_that_fills_at_any_point_is_named_and_leaves_a_sound_store() {
    let tree = json!({"type": "generic", "out_dirs": ["t"], "deps": ["in"], "cmds": ["set -e; echo 1 >t/a; cat in in >t/b"]});
    let targets = json!({"": generic("set -e; cat t/a t/b >all; wc -c <all >out", json!(["tree"])), "tree": tree});
    let project = Project::new(&[("TARGETS", &targets.to_string()), ("in", &"x".repeat(20_000))]);
    let script = r#"for limit in $(seq -f size=%gk 4 16 340) $(seq -f nr_inodes=%g 4 9 130); do
            mount -t tmpfs -o size=9m,$limit - ~
            if "$0" build -p >out 2>log; then echo fits; else
                code=$?; grep -Eq 'No space left|disk is full' log && echo full $code || cat log
            fi
            mount -o remount,size=9m,nr_inodes=9k ~
            "$0" fsck --log-limit 1 && test "$("$0" build -p --log-limit 1)" = 40002 || exit 1
            umount -l ~
        done >said; sort -u said"#;
    run_with_mounts(&project, script).prints("fits\nfull 16\n");
}

#[test]
fn an_output_is_not_taken_from_an_action_that_ignored_a_full_disk() {
    let fill = "head -c 9M /dev/zero >filler; echo whole >out";
    for command in [format!("{fill}; true"), format!("{fill}; sleep 0.5; rm filler")] {
        let script = r#"mount -t tmpfs -o size=8m - ~
            "$0" build || echo $?
            mount -o remount,size=20m ~
            "$0" build -p"#;
        let ran = run_with_mounts(&project_that_runs(&command), script);
        ran.logs("No space left").prints("16\nwhole\n");
    }
}

#[test]
fn a_result_is_not_cached_if_the_disk_may_have_been_full_unseen() {
    let script = r#"mount -t tmpfs -o size=600k - ~
        "$0" build -p; "$0" build -p 2>&1 | grep -o '. cache hits'"#;
    let ran = run_with_mounts(&project_that_runs("sleep 0.01; echo whole >out"), script);
    ran.logs("is nearly full").prints("whole\n0 cache hits\n");
}

#[test]
fn a_full_disk_is_not_blamed_on_a_description_or_an_installation() {
    let project = project_that_runs("seq 9000 >out");
    let script = r#"mkdir result; mount -t tmpfs -o size=8k - result
        "$0" install -o result || echo $?"#;
    run_with_mounts(&project, script).logs("No space left").prints("16\n");
    project.belljar(&["build", "-f", "/dev/full"]).exits(16).logs("cannot log to /dev/full");

    // The analysis of an export target is the first to write to the store.
    project.write("TARGETS", r#"{"": {"type": "export", "target": "ROOT"}}"#);
    let root = json!(["git tree", project.shell("git init -q; git add .; git write-tree"), "."]);
    project.write("config", json!({"repositories": {"": {"workspace_root": root}}}).to_string());
    let script = r#"mount -t tmpfs -o size=4k - ~; "$0" build -C config || echo $?"#;
    run_with_mounts(&project, script).logs("No space left").prints("16\n");
}

#[test]
fn every_kind_of_collection_works_without_a_free_inode() {
    let project = project_that_runs("seq 9000 >out");
    let script = r#"mount -t tmpfs -o size=1g,nr_inodes=400 - ~
        fill() { for n in $(seq 400); do true >~/filler$n || break; done 2>/dev/null; }
        for store in new old; do for flags in '' --no-rotate --max-size=0 --all; do
            rm -f ~/filler*; "$0" build --log-limit 0
            # The release before this one kept no reserve.
            test $store = new || rm -rf ~/.cache/belljar/belljar-store/reserve ~/.cache/belljar/*/gc.lock
            fill; "$0" gc --log-limit 0 $flags
            rm ~/filler*; "$0" fsck --log-limit 1
        done; done
        find ~/.cache -path '*/f/*' -type f | wc -l"#;
    run_with_mounts(&project, script).prints("0\n");
}

#[test]
fn a_sparse_file_stays_sparse_and_a_dense_one_dense() {
    let make = "truncate -s 8M sparse; echo end >>sparse; head -c 2M /dev/zero >dense";
    let targets = json!({
        "make": {"type": "generic", "outs": ["sparse", "dense"], "cmds": [make]},
        "use": generic("du -m sparse dense source >out", json!(["make", "source"])),
        "": {"type": "install", "dirs": [["make", "."], ["use", "."], ["source", "."]]},
    });
    let project = Project::with_targets(&targets.to_string());
    project.shell("echo start >source; truncate -s 8M source");
    // An overlay has links to the store's files, and the other levels have copies.
    for level in ["strict", "off"] {
        let script = format!(
            r#"mount -t tmpfs -o size=12m - ~; "$0" install --sandbox={level} -o ~/result; cd ~/result
            cat out; du -m sparse dense source; tail -c 4 sparse; wc -c <source"#
        );
        let sizes = "1\tsparse\n2\tdense\n1\tsource\n";
        run_with_mounts(&project, &script).prints(&format!("{sizes}{sizes}end\n8388608\n"));
    }
}

/// Runs belljar with a store on a small disk, whose free space the test controls.
struct SmallDisk {
    shell: Child,
    exit_codes: BufReader<ChildStdout>,
    /// The mounted directory, as the test can reach it.
    home: PathBuf,
    filler: File,
}

impl SmallDisk {
    fn new(project: &Project) -> Self {
        let script = r#"mount -t tmpfs -o size=96m - ~; echo 0
            while read -r arguments; do { "$0" $arguments 2>>log && echo 0 || echo $?; } & done"#;
        let mut shell = shell_with_mounts(project, script);
        let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut exit_codes = BufReader::new(shell.stdout.take().unwrap());
        exit_codes.read_line(&mut String::new()).unwrap();
        let home = PathBuf::from(format!("/proc/{}/root{}", shell.id(), project.home().display()));
        let filler = File::options().append(true).create(true).open(home.join("filler")).unwrap();
        Self { shell, exit_codes, home, filler }
    }

    fn start(&mut self, arguments: &str) {
        writeln!(self.shell.stdin.as_ref().unwrap(), "{arguments}").unwrap();
    }

    /// Returns the exit code of the next command that ends.
    fn wait(&mut self) -> i32 {
        (&mut self.exit_codes).lines().next().unwrap().unwrap().parse().unwrap()
    }

    fn run(&mut self, arguments: &str) -> i32 {
        self.start(arguments);
        self.wait()
    }

    /// Grows or shrinks the filler, so that `room` bytes are free.
    fn leave(&self, room: u64) {
        let disk = rustix::fs::fstatvfs(&self.filler).unwrap();
        let (free, length) = (disk.f_bavail * disk.f_frsize, self.filler.metadata().unwrap().len());
        match free.checked_sub(room) {
            // The write fails if the build takes some of the room first, which is just as good.
            Some(excess) => _ = io::copy(&mut io::repeat(0).take(excess), &mut &self.filler),
            None => self.filler.set_len((length + free).saturating_sub(room)).unwrap(),
        }
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // The shell ends with its input, which waiting closes.
        _ = self.shell.wait();
    }
}

#[test]
fn no_build_on_a_disk_that_fills_at_random_moments_spoils_a_later_one() {
    const BUILDS: usize = 500;
    const AT_ONCE: usize = 4;
    const ROOM: u64 = 12 << 20;
    const NEVER: usize = usize::MAX;
    // Each action ignores its failed writes, and each write needs a new block. Around them it calls
    // a script that is not in its key, and that plays the rest of the machine.
    let project = Project::new(&[]);
    let target = |n: usize| {
        let others = format!(". {}/others/{n}", project.top().display());
        let write = format!("printf %4096s {n} >>{n}");
        let command = format!("{others}; at_0; {write}; at_1; {write}; at_2; true");
        (n.to_string(), json!({"type": "generic", "outs": [n.to_string()], "cmds": [command]}))
    };
    // The script fills the disk at one moment, and frees it at a later one or leaves it full.
    let plan = |n: usize, fills_at: usize, frees_at: usize| {
        let filler = format!("{}/filler-{n}", project.home().display());
        let step = |at| match at {
            _ if at == fills_at => format!("at_{at}() {{ cat /dev/zero >{filler} 2>&-; }}\n"),
            _ if at == frees_at => format!("at_{at}() {{ true >{filler}; }}\n"),
            _ => format!("at_{at}() {{ true; }}\n"),
        };
        project.write(format!("../others/{n}"), (0..3).map(step).collect::<String>());
    };
    let mut targets: Map<_, _> = (0..BUILDS).map(target).collect();
    let files: Map<_, _> = targets.keys().map(|n| (n.clone(), json!(n))).collect();
    targets.insert("all".into(), json!({"type": "install", "files": files}));
    project.write("TARGETS", Value::from(targets).to_string());
    let mut disk = SmallDisk::new(&project);

    let (mut random, mut failures) = (fastrand::Rng::with_seed(13), 0);
    for first in (0..BUILDS).step_by(AT_ONCE) {
        project.write("log", "");
        // With little room from the start, the disk fills at one of belljar's own writes.
        disk.leave(if random.u8(..4) == 0 { random.u64(..1 << 20) } else { ROOM });
        for n in first..first + AT_ONCE {
            let fills_at = random.usize(..15);
            plan(n, fills_at, fills_at + random.usize(1..3));
            // Only without a sandbox can an action reach the disk. The samples are the same.
            disk.start(&format!("build --sandbox=off {n}"));
        }
        for _ in 0..AT_ONCE {
            let code = disk.wait();
            assert!(matches!(code, 0 | 16), "exit code {code}:\n{}", project.read("log"));
            failures += usize::from(code != 0);
        }
        for n in first..first + AT_ONCE {
            plan(n, NEVER, NEVER);
            _ = std::fs::remove_file(disk.home.join(format!("filler-{n}")));
        }
    }
    assert!((BUILDS / 10..BUILDS).contains(&failures), "{failures} builds met the full disk");

    disk.leave(u64::MAX);
    project.write("log", "");
    assert_eq!(disk.run("install --sandbox=off -J8 all -o result"), 0, "{}", project.read("log"));
    let log = project.read("log");
    assert!(!log.contains(" 0 cache hits"), "nothing was cached, so nothing was tested:\n{log}");
    println!("{failures} builds failed; {}", log.lines().find(|it| it.contains("hits")).unwrap());
    for n in 0..BUILDS {
        assert!(
            project.read(format!("result/{n}")) == format!("{n:>4096}").repeat(2),
            "output {n}"
        );
    }
    assert_eq!(disk.run("fsck"), 0, "{}", project.read("log"));
}
