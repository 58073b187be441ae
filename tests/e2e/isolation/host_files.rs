//! A cached result is used only while the host's files that it came from are the same.

use std::io::Read;
use std::os::unix::net::UnixListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};

use super::users::{LANDLOCK, OFF, STRICT, Sleep, User, as_each_user, each_user, generic};
use crate::project::{BELLJAR, Project, Ran};

/// A project whose actions are shown the directory `tools`, which they know as `$T`.
struct Host {
    user: User,
    level: &'static str,
}

impl Host {
    fn new(level: &'static str, set_up: &str) -> Self {
        Self::of(User::current(Project::new(&[])), level, set_up)
    }

    fn of_each_user(level: &'static str, set_up: &str) -> impl Iterator<Item = Self> {
        each_user().map(move |user| Self::of(user, level, set_up))
    }

    fn of(user: User, level: &'static str, set_up: &str) -> Self {
        let host = Self { user, level };
        host.user.project.shell("mkdir ../tools");
        host.change(set_up);
        host
    }

    /// Runs a script among the tools.
    fn change(&self, script: &str) {
        // File times advance in ticks, and what changed in an action's first is in doubt.
        self.user.project.shell(&format!("cd ../tools; {script}; sleep 0.02"));
    }

    fn target(&self, script: &str, dependencies: Value) -> Value {
        generic(&script.replace("$T", &self.user.outside("tools")), dependencies)
    }

    fn describe(&self, script: &str) {
        self.user.project.write("TARGETS", json!({"": self.target(script, json!([]))}).to_string());
    }

    fn build(&self, arguments: &[&str]) -> Ran {
        let usual = ["build", "-p", self.level, "--expose", "../tools"];
        self.user.belljar(&[&usual, arguments].concat()).succeeds()
    }

    #[track_caller]
    fn runs(&self, output: &str) {
        self.build(&[]).logs("1 actions, 0 cache hits").prints(output);
    }

    #[track_caller]
    fn recalls(&self, output: &str) {
        self.build(&[]).logs("1 actions, 1 cache hits").prints(output);
    }
}

/// What there is at first, what the action does, a change that it must notice, and its outputs.
const NOTICED: [(&str, &str, &str, [&str; 2]); 12] = [
    ("printf a >f", "cat $T/f", "printf b >f", ["a", "b"]),
    ("printf a >f", "cat $T/f", "rm f", ["a", ""]),
    (":", "cat $T/f", "printf b >f", ["", "b"]),
    (":", "cat $T/d/e/f", "mkdir -p d/e; printf b >d/e/f", ["", "b"]),
    ("printf a >f", "stat -c%s $T/f", "printf bb >f", ["1\n", "2\n"]),
    ("printf a >f", "test -x $T/f && printf x", "chmod +x f", ["", "x"]),
    (": >a", "ls $T", ": >b", ["a\n", "a\nb\n"]),
    ("printf a >a; printf b >b; ln -s a f", "cat $T/f", "ln -sf b f", ["a", "b"]),
    ("mkdir d; printf a >d/f; ln -s d e", "cat $T/e/f", "printf b >d/f", ["a", "b"]),
    ("mkdir d; printf a >f", "(cd $T/d; cat ../f)", "printf b >f", ["a", "b"]),
    ("printf a >f", "ln -s $T/f own; cat own", "printf b >f", ["a", "b"]),
    (
        "cp /bin/echo i; echo \"#!$PWD/i a\" >f; chmod +x f",
        "$T/f | head -c1",
        "cp /bin/true i",
        ["a", ""],
    ),
];

#[test]
fn whatever_an_action_learnt_of_the_host_is_checked() {
    for level in [STRICT, LANDLOCK] {
        for (at_first, script, change, [before, after]) in NOTICED {
            for host in Host::of_each_user(level, at_first) {
                host.describe(&format!("({script}) >out || true"));
                host.runs(before);
                host.recalls(before);
                host.change(change);
                host.runs(after);
            }
        }
    }
}

#[test]
fn without_a_sandbox_the_host_does_not_count() {
    for host in Host::of_each_user(OFF, "printf a >f") {
        host.describe("cat $T/f >out");
        host.runs("a");
        host.change("printf b >f");
        host.recalls("a");
    }
}

#[test]
fn an_action_may_read_more_large_files_than_can_be_open_at_once() {
    let host = Host::new(STRICT, "truncate -s 8M $(seq 150)");
    host.describe("head -qc1 $T/* | wc -c >out");
    let build = format!("ulimit -n 64; exec {BELLJAR} build -p {STRICT} --expose ../tools");
    assert_eq!(host.user.project.shell(&build), "150");
    host.recalls("150\n");
}

#[test]
fn what_an_action_could_not_tell_reruns_nothing() {
    let host = Host::new(STRICT, "printf a >read; printf a >seen");
    host.describe("test -e $T/seen; cat $T/read >out");
    host.runs("a");
    for change in ["touch read", "cp read new; mv new read", ": >unrelated", "printf b >seen"] {
        host.change(change);
        host.recalls("a");
    }
}

#[test]
fn a_change_is_noticed_though_size_and_time_are_as_remembered() {
    let host = Host::new(STRICT, "printf a >f; touch -t 200001010000 f");
    host.describe("cat $T/f >out");
    // Only the stamp of a file that has been left alone for a while is remembered.
    std::thread::sleep(Duration::from_millis(2100));
    host.runs("a");
    host.change("printf b >f; touch -t 200001010000 f");
    std::thread::sleep(Duration::from_millis(2100));
    host.runs("b");
}

#[test]
fn going_back_to_one_of_the_last_few_tools_reruns_nothing() {
    let host = Host::new(STRICT, ":");
    host.describe("cat $T/f >out");
    for (version, is_kept) in ["1", "2", "3", "4", "5"]
        .map(|it| (it, false))
        .into_iter()
        .chain(["2", "5", "3", "4"].map(|it| (it, true)))
    {
        host.change(&format!("printf {version} >f"));
        if is_kept { host.recalls(version) } else { host.runs(version) }
    }
}

#[test]
fn a_result_is_not_cached_if_the_host_changed_while_it_was_made() {
    for change in ["printf b >f", "rm f"] {
        let host = Host::new(STRICT, "printf a >f");
        let sleep = Sleep::of(&host.user);
        host.describe(&format!("cat $T/f >out || exit 0; grep -q b out || {} || true", sleep.0));
        std::thread::scope(|scope| {
            let first = scope.spawn(|| host.runs("a"));
            sleep.wait_until(true);
            host.change(change);
            sleep.end();
            first.join().unwrap();
        });
        host.runs(if change == "rm f" { "" } else { "b" });
    }
}

/// No time of the exposed directory, or of anything in it, shows that its parent was swapped.
#[test]
fn a_result_is_not_cached_if_a_parent_was_swapped_while_it_was_made() {
    let host = Host::new(STRICT, "mkdir -p now/d next/d; printf a >now/d/f; printf b >next/d/f");
    let sleep = Sleep::of(&host.user);
    host.describe(&format!("cat $T/now/d/f >out; grep -q b out || {} || true", sleep.0));
    let build =
        || host.user.belljar(&["build", "-p", STRICT, "--expose", "../tools/now/d"]).succeeds();
    std::thread::scope(|scope| {
        let first = scope.spawn(|| _ = build().prints("a"));
        sleep.wait_until(true);
        host.change("mv now before; mv next now");
        sleep.end();
        first.join().unwrap();
    });
    build().prints("b");
}

/// Both targets are exposed, so only the link tells the one result from the other.
#[test]
fn a_link_that_is_switched_during_a_build_and_back_leaves_no_stale_result() {
    for level in [STRICT, LANDLOCK] {
        let host = Host::new(level, "mkdir a b; printf a >a/f; printf b >b/f; ln -s a now");
        let sleep = Sleep::of(&host.user);
        let targets = json!({
            "wait": {"type": "generic", "outs": ["done"], "cmds": [format!("{}; : >done", sleep.0)]},
            "": host.target("cat $T/now/f >out", json!(["wait"])),
        });
        host.user.project.write("TARGETS", targets.to_string());
        let exposed =
            ["now", "a", "b"].map(|it| format!("--expose={}/{it}", host.user.outside("tools")));
        let exposed = exposed.each_ref().map(String::as_str);
        let build =
            || host.user.belljar(&[&["build", "-p", level][..], &exposed].concat()).succeeds();
        std::thread::scope(|scope| {
            let first = scope.spawn(|| _ = build().prints("b"));
            sleep.wait_until(true);
            host.change("ln -sfn b now");
            sleep.end();
            first.join().unwrap();
        });
        host.change("ln -sfn a now");
        build().prints("a");
    }
}

#[test]
fn a_change_through_a_mapping_is_noticed() {
    let host = Host::new(STRICT, "printf a >f");
    host.describe("cat $T/f >out");
    // The second write finds its page dirty, and leaves the file's times as they are.
    let writer = "import mmap, sys\nfile = open(sys.argv[1], 'r+b'); mapped = mmap.mmap(file.fileno(), 0)\n\
                  mapped[:] = b'b'; print(flush=True); sys.stdin.read(); mapped[:] = b'c'";
    let mut command = Command::new("python3");
    command.args(["-c", writer, &host.user.outside("tools/f")]);
    let mut writer = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    writer.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    std::thread::sleep(Duration::from_millis(2100));
    host.runs("b");
    assert!(writer.wait().unwrap().success());
    host.runs("c");
    host.recalls("c");
}

#[test]
fn an_action_that_used_an_exposed_socket_or_pipe_is_not_cached() {
    let host = Host::new(STRICT, "mkfifo -m 666 pipe");
    let _server = UnixListener::bind(host.user.outside("tools/socket")).unwrap();
    host.change("chmod 666 socket");
    for script in
        [": <>$T/pipe", "python3 -c 'from socket import *; socket(AF_UNIX).connect(\"$T/socket\")'"]
    {
        host.describe(&format!("{script}; printf ran >out"));
        host.runs("ran");
        host.runs("ran");
    }
}

#[test]
fn an_action_that_cannot_be_watched_runs_and_is_not_cached() {
    let host = Host::new(STRICT, ":");
    let listener = "#include <linux/filter.h>\n#include <linux/seccomp.h>
        #include <sys/syscall.h>\n#include <unistd.h>
        int main(void) {
          struct sock_filter allow = BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW);
          struct sock_fprog filter = {1, &allow};
          return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &filter) < 0;
        }";
    host.user.project.write("../tools/main.c", listener);
    host.change("cc main.c");
    host.describe("$T/a.out; printf ran >out");
    host.runs("ran");
    host.build(&[]).logs("0 cache hits").logs("is not cached: it could not be watched");
}

#[test]
fn upgrading_the_compiler_reruns_the_compiles_and_nothing_else() {
    as_each_user(|user| {
        let compile =
            |name| generic(&format!("echo 'int {name};' | cc -xc -c -o out -"), json!([]));
        let targets = json!({
            "": generic("cat a b c >out", json!(["parts"])),
            "parts": {"type": "install", "files": {"a": "a", "b": "b", "c": "text"}},
            "a": compile("a"), "b": compile("b"), "text": generic("echo text >out", json!([])),
        });
        user.project.write("TARGETS", targets.to_string());
        let build_after = |change: &str| {
            let find = "cc=$(realpath /usr/bin/cc)";
            user.in_namespace(&format!("{find}; {change}; sleep 0.02; \"$0\" build {STRICT}"))
                .succeeds()
        };
        build_after(":").logs("4 actions, 0 cache hits");
        build_after("cp $cc ~/cc; mount --bind ~/cc $cc").logs("4 actions, 4 cache hits");
        build_after("echo >>~/cc; mount --bind ~/cc $cc").logs("4 actions, 2 cache hits");
        build_after(":").logs("4 actions, 4 cache hits");
    });
}

#[test]
fn of_the_loaders_cache_only_the_libraries_in_use_count() {
    let host = Host::new(
        STRICT,
        "library() { mkdir $1; echo \"int n = $3;\" | cc -xc -shared -fPIC -Wl,-soname,$2 -o $1/$2 -; }
         library old libused.so.1 1; library new libused.so.1 2; library other libother.so.1 3
         echo 'extern int n; int main(void) { return n; }' >main.c; cc main.c old/libused.so.1",
    );
    host.describe("$T/a.out || printf $? >out");
    let build_with = |directories: &str| {
        // The mounts are the test's own, and keep `ldconfig` from writing to the machine's files.
        let script = format!(
            "mount -t tmpfs - /var/cache; (cd ../tools; /sbin/ldconfig -X -C ~/cache {directories})
             mount --bind ~/cache /etc/ld.so.cache; sleep 0.02
             \"$0\" build -p {STRICT} --expose ../tools"
        );
        host.user.in_namespace(&script).succeeds()
    };
    build_with("$PWD/old").prints("1").logs("0 cache hits");
    build_with("$PWD/old $PWD/other").prints("1").logs("1 cache hits");
    build_with("$PWD/new $PWD/old").prints("2").logs("0 cache hits");
}

/// Makes `targets` a content-fixed repository, and gives its root.
fn fixed_root(host: &Host, targets: &Value) -> Value {
    host.user.project.write("fixed/TARGETS", targets.to_string());
    let tree = host.user.project.shell("git init -q; git add fixed; git write-tree --prefix=fixed");
    json!(["git tree", tree, "."])
}

fn configure(host: &Host, repositories: Value) {
    host.user.project.write("config.json", json!({"repositories": repositories}).to_string());
}

#[test]
fn an_export_target_rests_on_the_host_files_of_all_below_it() {
    let host = Host::new(STRICT, "printf a >lower; printf x >upper; printf 1 >beside");
    let export = |target| json!({"type": "export", "target": target});
    let root = fixed_root(
        &host,
        &json!({
            "lower": export("read lower"), "upper": export("read upper"), "beside": export("read beside"),
            "read lower": host.target("cat $T/lower >out", json!([])),
            "read beside": host.target("cat $T/beside >out", json!([])),
            "read upper": host.target("cat in $T/upper >out", json!(["in"])),
            "in": {"type": "install", "files": {"in": "lower"}},
            "all": {"type": "install", "files": {"1": "upper", "2": "beside"}},
        }),
    );
    configure(&host, json!({"": {"workspace_root": root}}));
    let build = |target| host.build(&["-C", "config.json", target]);
    // The upper one is first built on a cached lower one, and then together with it.
    build("lower").prints("a");
    build("all").logs("1 cached, 2 uncached");
    build("upper").logs("1 cached, 0 uncached").prints("ax");
    for (lower, output) in [("b", "bx"), ("c", "cx")] {
        host.change(&format!("printf {lower} >lower"));
        build("lower").prints(lower);
        build("upper").logs("1 cached, 1 uncached").prints(output);
    }
    host.change("printf d >lower");
    build("all").logs("1 cached, 2 uncached");
    host.change("printf e >lower");
    build("lower").prints("e");
    build("upper").prints("ex");
    host.change("printf y >upper");
    build("upper").logs("1 cached, 1 uncached").prints("ey");
    host.change("printf d >lower; printf x >upper; printf 2 >beside");
    build("upper").logs("1 cached, 0 uncached").prints("dx");

    for _ in 0..2 {
        host.build(&["-C", "config.json", "--allow-network", "upper"]).logs("0 cached, 2 uncached");
    }
}

#[test]
fn a_computed_root_follows_the_host_files_that_it_was_made_from() {
    let host = Host::new(STRICT, "printf a >f");
    let script =
        r#"printf '{"": {"type": "file_gen", "name": "x", "data": "%s"}}' $(cat $T/f) >out"#;
    let base = fixed_root(
        &host,
        &json!({
            "": {"type": "export", "target": "placed"},
            "placed": {"type": "install", "files": {"TARGETS": "made"}},
            "made": host.target(script, json!([])),
        }),
    );
    let computed = json!(["computed", "base", "", "", {}]);
    configure(&host, json!({"": {"workspace_root": computed}, "base": {"workspace_root": base}}));
    let build = || host.build(&["-C", "config.json", "--log-limit", "4"]);
    build().logs("evaluated to").prints("a");
    build().logs("taken from cache to be").prints("a");
    host.change("printf b >f");
    build().logs("evaluated to").prints("b");
}

#[test]
fn facts_are_kept_for_as_long_as_their_result_is_used() {
    let host = Host::new(STRICT, "printf a >f");
    host.describe("cat $T/f >out");
    host.runs("a");
    for _ in 0..3 {
        host.user.belljar(&["gc"]).succeeds();
        host.recalls("a");
    }
}
