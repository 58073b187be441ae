//! Choosing a sandbox and what it lets through, and the advice when that is not enough.

use std::net::TcpListener;

use serde_json::{Value, json};

use super::users::{LANDLOCK, OFF, STRICT, User, as_each_user, generic};
use crate::project::{Project, Ran};

/// The limit belongs to the namespace that the test has made.
fn without_user_namespaces(user: &User, arguments: &str) -> Ran {
    user.in_namespace(&format!("echo 0 >/proc/sys/user/max_user_namespaces; \"$0\" {arguments}"))
}

fn new_user(files: &[(&str, &str)]) -> User {
    User::current(Project::new(files))
}

#[test]
fn denied_user_namespaces_never_silently_mean_less_isolation() {
    as_each_user(|user| {
        user.project.write("../secret", "secret");
        user.describe(&format!("cat {} >out || echo confined >out", user.outside("secret")), &[]);
        let build = |level| without_user_namespaces(user, &format!("build -p {level}"));
        let explains = |ran: Ran| {
            ran.logs("cannot create a user namespace").logs("sysctl user.max_user_namespaces")
        };
        explains(build(STRICT)).exits(16).prints("");
        for hits in ["0 cache hits", "1 cache hits"] {
            let ran = explains(build("")).succeeds().prints("confined\n").logs(hits);
            assert_eq!(ran.stderr.matches("falling back to the weaker landlock").count(), 1);
        }
        assert!(!build(LANDLOCK).succeeds().logs("1 cache hits").stderr.contains("falling back"));
        build(OFF).succeeds().prints("secret");

        // The weaker results do not answer for strict. A strict one needs no sandbox to be used.
        user.belljar(&["build"]).succeeds().logs("0 cache hits");
        assert!(!build("").succeeds().logs("1 cache hits").stderr.contains("falling back"));
    });
}

#[test]
fn with_no_sandbox_to_be_had_a_build_refuses() {
    let user = new_user(&[]);
    // As on a kernel without Landlock, whose calls have the same numbers on all machines.
    let without_landlock = "#include <linux/filter.h>\n#include <linux/seccomp.h>
        #include <sys/prctl.h>\n#include <errno.h>\n#include <unistd.h>
        int main(int n, char **v) {
          struct sock_filter code[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
            BPF_JUMP(BPF_JMP | BPF_JEQ, 444, 0, 1), BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | ENOSYS),
            BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)};
          struct sock_fprog filter = {4, code};
          return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) ? 9 : execv(v[1], v + 1);
        }";
    user.project.write("old.c", without_landlock);
    user.project.shell("cc -o old old.c");
    user.describe("", &[]);
    let run = |arguments| {
        let deny = "echo 0 >/proc/sys/user/max_user_namespaces";
        user.in_namespace(&format!("{deny}; ./old \"$0\" {arguments}"))
    };
    run("build").exits(16).logs("cannot be confined").logs("user namespace").logs("no Landlock");
    run("analyse").succeeds();
    assert!(run("doctor").exits(16).stdout.contains("By default, builds refuse"));
}

#[test]
fn the_doctor_says_what_works_and_how_to_get_strict() {
    let verdicts = |ran: &Ran| {
        let lines = ran.stdout.lines().filter(|line| line.starts_with(char::is_alphabetic));
        lines.collect::<Vec<_>>().join("\n")
    };
    as_each_user(|user| {
        assert_eq!(
            verdicts(&user.belljar(&["doctor"]).succeeds()),
            "strict: works\nlandlock: works\noff: works\nBy default, builds use strict."
        );
        let denied = without_user_namespaces(user, "doctor").succeeds();
        assert_eq!(
            verdicts(&denied),
            "strict: does not work\nlandlock: works\noff: works\n\
             By default, builds use landlock.\nTo get strict:"
        );
        for advice in ["cannot create a user namespace", "seccomp=unconfined", "apparmor_parser"] {
            assert!(denied.stdout.contains(advice), "{advice}");
        }
        let profile = user.belljar(&["doctor", "--apparmor-profile"]).succeeds().stdout;
        let program = user.belljar.canonicalize().unwrap().display().to_string();
        let program = program.replace(user.project.top().to_str().unwrap(), "$TOP");
        assert!(profile.contains(&format!("profile belljar \"{program}\" flags")), "{profile}");
    });
}

fn settings(user: &User, mut settings: Value) {
    settings["version"] = 1.into();
    user.project.write("../home/.config/belljar/settings.json", format!("{settings:#}"));
}

#[test]
fn the_network_can_be_allowed_and_then_nothing_is_cached() {
    let user = new_user(&[]);
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    user.describe(&format!("bash -c ': >/dev/tcp/127.0.0.1/{port}' && echo up >out || true"), &[]);
    for level in [STRICT, LANDLOCK] {
        let build = |flags: &[&str]| user.belljar(&[&["build", "-p", level], flags].concat());
        settings(&user, json!({}));
        build(&[]).succeeds().prints("");
        build(&["--allow-network"]).succeeds().prints("up\n");
        settings(&user, json!({"allow network": true}));
        build(&[]).succeeds().prints("up\n").logs("0 cache hits");
        let here = user.outside("work");
        settings(
            &user,
            json!({"allow network": true, "workspaces": {here: {"allow network": false}}}),
        );
        build(&[]).succeeds().prints("").logs("1 cache hits");
    }
}

#[test]
fn the_settings_expose_paths_everywhere_or_to_one_workspace() {
    let user = new_user(&[("../home/a", "a"), ("../b", "b"), ("../c", "c"), ("inner/ROOT", "")]);
    let paths = ["home/a", "b", "c"].map(|name| user.outside(name));
    user.describe(&format!("cat {} >out || true", paths.join(" ")), &[]);
    user.project.shell("cp TARGETS inner; ln -s work ../alias");
    let workspaces = json!({
        user.outside("alias/"): {"expose": [paths[1]]},
        "~/elsewhere": {"expose": [paths[2], "/gone"]},
    });
    settings(&user, json!({"expose": ["~/a"], "workspaces": workspaces}));
    user.belljar(&["build", "-p"]).succeeds().prints("ab");
    user.belljar(&["build", "-p", "--expose", "../c"]).succeeds().prints("abc");
    user.belljar(&["build", "-p", "-w", "inner"]).succeeds().prints("a");

    // A project does not get another's grants by naming it as its root.
    let root = |path| json!(["file", user.outside(path)]);
    let claim = json!({"": {"workspace_root": root("work"), "target_root": root("work/inner")}});
    user.project.write("inner/config.json", json!({"repositories": claim}).to_string());
    let mut build = user.command(&user.belljar);
    build.current_dir(user.project.path("inner")).args(["build", "-pC", "config.json", "", ""]);
    user.project.run(&mut build).succeeds().prints("a");
}

#[test]
fn a_mistake_in_the_settings_is_shown_in_its_place() {
    let user = new_user(&[]);
    user.describe("", &[]);
    for (wrong, code, message) in [
        (json!({"exposed": []}), 0, "there is no setting"),
        (json!({"expose": "/usr"}), 1, "expected a list"),
        (json!({"expose": ["tools"]}), 1, "starts with `/` or `~/`"),
        (json!({"expose": ["~/gone"]}), 1, "cannot expose $TOP/home/gone"),
        (json!({"allow network": "yes"}), 1, "expected `true` or `false`"),
        (json!({"workspaces": {".": {}}}), 1, "starts with `/` or `~/`"),
        (json!({"workspaces": {"/a": {"exposed": []}}}), 0, "did you mean \"expose\"?"),
    ] {
        settings(&user, wrong);
        user.belljar(&["build"]).exits(code).logs(message).logs("settings.json:");
    }
}

/// The advice in the error of a build that fails, with `bin` beside the workspace on our `PATH`.
fn advice(user: &User, arguments: &[&str]) -> Vec<String> {
    let mut build = user.command(&user.belljar);
    build.env("PATH", format!("{}:/usr/bin:/bin", user.outside("bin")));
    let ran = user.project.run(build.arg("build").args(arguments)).exits(1);
    let notes = ran.stderr.lines().filter_map(|line| line.trim().strip_prefix("= note: "));
    let usual = ["requested by", "command "];
    notes.filter(|note| !usual.iter().any(|it| note.starts_with(it))).map(String::from).collect()
}

#[test]
fn a_failed_action_is_told_what_it_missed_and_nothing_else() {
    let tool = ("../bin/tool", "#!/bin/sh\nexec \"$@\"");
    let user = new_user(&[tool, ("../sdk/a b.h", ""), ("lib/a.h", ""), ("out", "stale")]);
    user.project.shell("chmod +x ../bin/tool");
    let top = user.outside("");
    for level in [STRICT, LANDLOCK] {
        let check = |script: &str, expected: &[&str]| {
            user.describe(&script.replace("$TOP/", &top), &[]);
            assert_eq!(advice(&user, &[level]), expected, "{script} with {level}");
        };
        check(
            "cat '$TOP/sdk/a b.h'",
            &[
                "it looked for $TOP/sdk/a b.h, which the sandbox hides; `--expose '$TOP/sdk/a b.h'` would supply it",
            ],
        );
        check(
            "$TOP/bin/tool",
            &[
                "it looked for $TOP/bin/tool, which the sandbox hides; `--expose $TOP/bin/tool` would supply it",
            ],
        );
        check(
            "tool",
            &[
                "it did not find `tool`, which is $TOP/bin/tool on your PATH; it takes `--tool tool`, and that directory on the action's own PATH",
            ],
        );
        check(
            "echo '#include \"lib/a.h\"' | cc -E -",
            &[
                "it looked for lib/a.h, which is not among its inputs; a dependency on lib/a.h would supply it",
            ],
        );
        check(
            "cat $TOP/work/lib/a.h",
            &[
                "it looked for $TOP/work/lib/a.h, which is a source; a dependency would supply it as an input",
            ],
        );
        check("cat $TOP/nowhere nothing", &[]);
        check("rm out; cat out", &[]);
        check("date; id; ls -l; echo error | LANG=de_DE.UTF-8 cc -xc -", &[]);

        let on_its_path = json!(["env", format!("PATH={top}bin:/usr/bin:/bin")]).to_string();
        user.describe("tool", &[]);
        let expected = "it looked for $TOP/bin/tool, which the sandbox hides; `--expose $TOP/bin/tool` would supply it";
        assert_eq!(advice(&user, &["-L", &on_its_path, level]), [expected]);

        let launcher = ["-L", r#"["tool"]"#, level];
        user.describe("", &[]);
        let expected = "the sandbox hides $TOP/bin/tool; `--expose $TOP/bin` would supply it";
        assert_eq!(advice(&user, &launcher), [expected]);
        user.describe("exit 3", &[]);
        assert_eq!(advice(&user, &[&launcher[..], &["--expose", "../bin"]].concat()), [""; 0]);
    }
}

#[test]
fn a_missing_input_is_found_in_the_targets_module_though_a_rule_staged_it_elsewhere() {
    let target = generic("mkdir work; cat work/a.h", json!([]));
    let user = new_user(&[("lib/a.h", ""), ("lib/TARGETS", &json!({"x": target}).to_string())]);
    let expected = "it looked for work/a.h, which is not among its inputs; \
                    a dependency on lib/a.h would supply it";
    assert_eq!(advice(&user, &["lib", "x"]), [expected]);
}
