//! What an action finds of the host by default, and that ordinary tools make the same there.

use serde_json::json;

use super::users::{LANDLOCK, STRICT, User, as_each_user, at_each_level, generic};
use crate::project::Project;

/// Requires the same output as from a plain run of the script, no warning, and then a cache hit.
#[track_caller]
fn same_as_outside(levels: &[&str], files: &[(&str, &str)], script: &str) {
    let user = User::current(Project::new(files));
    user.project.shell("cp -r . ../plain");
    let mut plain = user.command("sh");
    plain.args(["-ec", script]).current_dir(user.outside("plain"));
    user.project.run(plain.env_clear().env("PATH", "/usr/bin:/bin")).succeeds();
    let expected = user.project.read("../plain/out");
    assert_ne!(expected, "");
    user.describe(script, &files.iter().map(|(name, _)| *name).collect::<Vec<_>>());
    for level in levels {
        for hits in ["0 cache hits", "1 cache hits"] {
            let ran = user.belljar(&["build", "-p", level]).succeeds().prints(&expected).logs(hits);
            assert!(!ran.stderr.contains("WARN"), "{ran:?}");
        }
    }
}

#[test]
fn the_distribution_and_the_c_library_are_as_outside() {
    let script = "(cat /etc/os-release /etc/ld.so.conf; getent services http || true
        echo 'int main;' | cc -w -xc - && bash -c 'echo built') >out";
    same_as_outside(&[STRICT, LANDLOCK], &[], script);
}

#[test]
#[ignore = "needs cmake and meson in /usr/bin"]
fn cmake_and_meson_choose_the_hosts_library_directory() {
    let cmake = "cmake_minimum_required(VERSION 3.16)\nproject(a C)\ninclude(GNUInstallDirs)\n\
                 find_package(Threads)\nmessage(STATUS \"libdir ${CMAKE_INSTALL_LIBDIR}\")";
    let meson = "project('a', 'c')\nmessage('libdir', get_option('libdir'))";
    let script = "(cmake -B c -DCMAKE_INSTALL_PREFIX=/usr; meson setup --prefix /usr m) >log
        grep libdir log >out";
    same_as_outside(&[STRICT], &[("CMakeLists.txt", cmake), ("meson.build", meson)], script);
}

#[test]
#[ignore = "needs debhelper and fakeroot"]
fn a_debian_package_is_the_same_as_outside() {
    let control = "Source: sample\nMaintainer: A <a@example.invalid>\n\
        Build-Depends: debhelper-compat (= 13)\nRules-Requires-Root: binary-targets\n\n\
        Package: sample\nArchitecture: any\nDepends: ${shlibs:Depends}\nDescription: a\n b\n";
    let changelog = "sample (1) unstable; urgency=low\n\n  * First.\n\n \
        -- A <a@example.invalid>  Mon, 01 Jan 2024 00:00:00 +0000\n";
    let files = [
        ("p/debian/control", control),
        ("p/debian/changelog", changelog),
        ("p/debian/rules", "#!/usr/bin/make -f\n%:\n\tdh $@\n"),
        ("p/debian/install", "sample usr/bin\n"),
        ("p/Makefile", "sample:\n"),
        ("p/sample.c", "#include <stdio.h>\nint main(int n, char **v) { printf(\"%d\", n); }"),
    ];
    let script = "find p -exec touch {} +; chmod u+w -R p; chmod +x p/debian/rules
        (cd p; dpkg-buildpackage -b -uc) >log 2>&1 || cat log; sha256sum sample_*.deb >out";
    same_as_outside(&[STRICT], &files, script);
}

#[test]
#[ignore = "needs default-jdk-headless and maven"]
fn java_and_maven_find_their_settings() {
    let script = "javac A.java; (sha256sum A.class; mvn --offline --version | grep home) >out
        test ! -e /etc/maven/settings.xml || test $PWD != /action";
    same_as_outside(&[STRICT], &[("A.java", "class A {}")], script);
}

#[test]
#[ignore = "needs fakeroot"]
fn fakeroot_can_give_a_file_to_anybody() {
    let script = "fakeroot sh -ec ': >f; chown 0:50 f; install -o 7 f g; stat -c %u:%g f g' >out";
    same_as_outside(&[STRICT], &[], script);
}

#[test]
#[ignore = "needs python3 in /usr/bin"]
fn loopback_addresses_are_found_as_on_a_machine_with_a_network() {
    let code = "import ssl, tempfile\nfrom socket import *\nfor family in AF_INET, AF_UNSPEC:\n  \
        print(getaddrinfo('127.0.0.1', 80, family, SOCK_STREAM, 0, AI_ADDRCONFIG)[0][4][0])";
    let user = User::current(Project::new(&[("main.py", code)]));
    user.describe("python3 main.py >out", &["main.py"]);
    let ran = user.belljar(&["build", "-p", STRICT]).succeeds().prints("127.0.0.1\n127.0.0.1\n");
    assert!(!ran.stderr.contains("WARN"), "{ran:?}");
}

#[test]
fn root_exists_and_cannot_be_given_a_file() {
    as_each_user(|user| {
        let script =
            "tar --owner=root --group=root -c out | tar --numeric-owner -tv | cut -d' ' -f2 >log
            chown build:build log; chown root log 2>&1 | grep -o 'not permitted' >>log; cp log out";
        user.build(STRICT, script).succeeds().prints("0/0\nnot permitted\n");
    });
}

#[test]
fn any_tmpdir_can_be_written_to() {
    as_each_user(|user| {
        user.build(STRICT, "echo x >/var/tmp/f; ls /var/tmp >out").succeeds().prints("f\n");
        for level in [STRICT, LANDLOCK] {
            for directory in ["/tmp", "/var/tmp", "/tmp/a/b", "/scratch/me", "/usr"] {
                let mut target = generic("f=$(mktemp); echo x >$f; cat $f >out", json!([]));
                target["env"] = json!({"type": "'", "$1": {"TMPDIR": directory}});
                user.project.write("TARGETS", json!({"": target}).to_string());
                let ran = user.belljar(&["build", "-p", level]).succeeds().prints("x\n");
                assert!(!ran.stderr.contains("WARN"), "{ran:?}");
            }
        }
    });
}

#[test]
fn equal_inputs_are_files_of_their_own_in_a_build_and_in_its_shell() {
    at_each_level(|user, level| {
        user.project.shell("echo same >a; echo same >b");
        let script = "test ! a -ef b; stat -c %h a b >out; gzip -n a";
        user.describe(script, &["a", "b"]);
        user.belljar(&["build", "-p", level]).succeeds().prints("1\n1\n");
        let mut shell = user.command("sh");
        shell.args(["-c", "echo 'run && cat out' | \"$0\" shell //:"]).arg(&user.belljar);
        user.project.run(&mut shell).succeeds().prints("1\n1\n");
    });
}

#[test]
fn opening_a_stream_by_its_name_loses_nothing() {
    at_each_level(|user, level| {
        let script = "echo one >&2; echo two >/dev/stderr; echo three | tee /dev/stderr >/dev/null";
        user.build(level, script).succeeds().logs("one\n").logs("two\n").logs("three\n");
    });
}

#[test]
fn a_command_with_a_relative_path_is_cached_and_keeps_its_name() {
    let input = json!({"type": "DEP_ARTIFACTS", "dep": {"type": "[]", "index": 0, "list": {"type": "FIELD", "name": "tool"}}});
    let action = json!({"type": "ACTION", "cmd": ["./runner"], "outs": ["out"], "inputs": input});
    let rule =
        json!({"target_fields": ["tool"], "expression": {"type": "RESULT", "artifacts": action}});
    as_each_user(|user| {
        user.project.write("RULES", json!({"direct": rule}).to_string());
        user.project
            .write("TARGETS", json!({"": {"type": "direct", "tool": ["runner"]}}).to_string());
        user.project.shell("printf '#!/bin/sh\\necho $0 >out' >runner; chmod 755 runner");
        for flags in [[STRICT, r#"-L["env", "--"]"#], [STRICT, "-L[]"], [LANDLOCK, "-L[]"]] {
            for hits in ["0 cache hits", "1 cache hits"] {
                let ran = user.belljar(&[&["build", "-p"], &flags[..]].concat());
                ran.succeeds().prints("./runner\n").logs(hits);
            }
        }
    });
}

#[test]
fn a_root_of_the_build_may_be_usr_or_be_exposed() {
    let user = User::current(Project::new(&[("../sdk/a", "a"), ("described/TARGETS", "{}")]));
    let root = |path: &str| json!({"workspace_root": ["file", path], "target_root": ["file", user.outside("work/described")]});
    let bindings = json!({"usr": "usr", "sdk": "sdk"});
    let repositories = json!({
        "": {"workspace_root": ["file", user.outside("work")], "bindings": bindings},
        "usr": root("/usr"), "include": root("/usr/include"), "sdk": root(&user.outside("sdk")),
    });
    user.project
        .write("config.json", json!({"main": "", "repositories": repositories}).to_string());
    let script =
        format!("cmp include/stdio.h /usr/include/stdio.h; cat a {}/a >out", user.outside("sdk"));
    let inputs = json!([["@", "usr", "", "include/stdio.h"], ["@", "sdk", "", "a"]]);
    user.project.write("TARGETS", json!({"": generic(&script, inputs)}).to_string());
    for level in [STRICT, LANDLOCK] {
        user.belljar(&["build", "-pC", "config.json", level, "--expose=../sdk"])
            .succeeds()
            .prints("aa");
        user.belljar(&["build", "-C", "config.json", level]).exits(1).logs("which is a source");
    }
}
