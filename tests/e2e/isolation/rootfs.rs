//! `--rootfs`: a root file system takes the place of the host's.

use std::process::Stdio;

use serde_json::{Value, json};

use super::users::{LANDLOCK, OFF, Sleep, User, as_each_user};
use crate::project::{BELLJAR, Project, Ran, peers};
use crate::real_projects::lua;

/// Makes `../root.tar` of a few of the host's programs, after running `more` in its top.
pub(super) fn pack(user: &User, more: &str) {
    user.project.shell(&format!(
        "rm -rf ../root; mkdir ../root; cd ../root
         programs='/bin/sh /usr/bin/env /bin/cat /bin/sleep'
         cp -L --parents $programs $(ldd $programs | grep -o '\\s/[^ ]*' | sort -u) .
         {more}
         tar -cf ../root.tar ."
    ));
}

fn build(user: &User, script: &str) -> Ran {
    user.describe(script, &[]);
    user.belljar(&["build", "-p", "--rootfs", "../root.tar"])
}

fn unpacked(user: &User) -> usize {
    let place = user.project.build_root().join("belljar-store/unpacked");
    place.read_dir().map_or(0, Iterator::count)
}

#[test]
fn an_action_sees_the_archive_and_nothing_of_the_host() {
    as_each_user(|user| {
        pack(
            user,
            "mkdir opt; printf pinned >opt/a; ln opt/a opt/hard; ln -s /opt/a opt/absolute
             mkfifo opt/pipe; cp opt/a opt/tool; chmod 4700 opt/tool; chmod 500 opt",
        );
        let ran = build(user, "echo /opt/* /usr/* >out; cat /opt/hard /opt/absolute >>out");
        assert!(
            ran.stdout.starts_with("/opt/a /opt/absolute /opt/hard /opt/tool /usr/bin"),
            "{ran:?}"
        );
        assert!(ran.succeeds().logs("Unpacking").stdout.ends_with("\npinnedpinned"));
        build(user, "test -x /opt/tool -a ! -u /opt/tool -a ! -x /opt/a -a ! -e /usr/include")
            .succeeds();
        build(user, "echo >/opt/a").exits(1).logs("Read-only file system");
        user.project.shell("chmod 700 ../root/opt");
    });
}

#[test]
fn the_hash_stands_in_the_key_and_an_archive_is_unpacked_once() {
    let user = User::current(Project::new(&[]));
    let read = || build(&user, "cat /version >out").succeeds();
    pack(&user, "printf 1 >version");
    read().prints("1").logs("Unpacking");
    assert!(!build(&user, "true").succeeds().stderr.contains("Unpacking"));
    user.project.shell("cp ../root.tar ../first.tar");
    pack(&user, "printf 2 >version");
    read().prints("2").logs("0 cache hits");
    user.project.shell("mv ../first.tar ../root.tar");
    read().prints("1").logs("1 cache hits");
    user.project.shell("gzip -1 <../root.tar >../packed; mv ../packed ../root.tar");
    read().prints("1").logs("Unpacking");
}

#[test]
fn exposed_files_are_still_checked() {
    let user = User::current(Project::new(&[]));
    pack(&user, ":");
    user.describe(&format!("cat {} >out", user.outside("tool")), &[]);
    for (content, hits) in [("a", 0), ("a", 1), ("b", 0)] {
        user.project.shell(&format!("printf {content} >../tool; sleep 0.02"));
        let ran = user.belljar(&["build", "-p", "--rootfs=../root.tar", "--expose=../tool"]);
        ran.succeeds().prints(content).logs(&format!("{hits} cache hits"));
    }
}

#[test]
fn gc_removes_what_was_unpacked_but_not_while_it_is_in_use() {
    let user = User::current(Project::new(&[]));
    let gc = |flags: &[&str]| _ = user.belljar(&[&["gc"], flags].concat()).succeeds();
    pack(&user, "printf 1 >version");
    let sleep = Sleep::of(&user);
    user.describe(&format!("{} || cat /version", sleep.0), &[]);
    let mut running = user.command(&user.belljar);
    running.args(["build", "--rootfs=../root.tar"]).stderr(Stdio::null());
    let mut running = running.spawn().unwrap();
    sleep.wait_until(true);
    gc(&["--all", "--max-size=0"]);
    sleep.end();
    assert!(running.wait().unwrap().success());

    gc(&[]);
    build(&user, ": used again").succeeds();
    gc(&[]);
    assert_eq!(unpacked(&user), 1);
    gc(&[]);
    assert_eq!(unpacked(&user), 0);
    for flags in [&["--all"][..], &["--no-rotate", "--max-size=100K"]] {
        build(&user, &format!(": {flags:?}")).succeeds().logs("Unpacking");
        gc(flags);
        assert_eq!(unpacked(&user), 0);
    }
}

#[test]
fn a_bad_archive_is_refused_and_nothing_lands_outside() {
    let user = User::current(Project::new(&[("../outside/kept", "")]));
    let refused = |message| {
        build(&user, "")
            .exits(16)
            .logs("cannot use ../root.tar as the root file system")
            .logs(message);
        assert_eq!((unpacked(&user), &*user.project.shell("ls ../outside")), (0, "kept"));
    };
    refused("No such file");
    let append = |name: &str| {
        user.project.shell(&format!("tar -rPf ../root.tar --transform 's|.*|{name}|' ROOT"))
    };
    pack(&user, &format!("ln -s {} way", user.outside("outside")));
    append("way/new");
    refused("is not a directory");
    for name in [user.outside("outside/new"), "../new".into()] {
        pack(&user, ":");
        append(&name);
        refused("is absolute or has `..`");
    }
    user.project.shell("tar -C .. -cf ../root.tar root");
    refused("neither bin nor usr at its top");
    user.project.shell("truncate -s 100000 ../root.tar");
    refused("cut short");
    for level in [LANDLOCK, OFF] {
        let ran = user.belljar(&["build", level, "--rootfs=../root.tar"]);
        ran.exits(32).logs("--rootfs needs the strict sandbox");
    }
}

#[test]
fn a_directory_is_hashed_by_its_content_and_what_cannot_be_read_is_left_out() {
    as_each_user(|user| {
        pack(user, "printf 1 >version; mkdir proc; touch proc/mounted shadow; chmod 0 shadow");
        user.describe("cat /version >out", &[]);
        let build = |path| user.belljar(&["build", "-p", "--rootfs", path]).succeeds();
        let ran = build("../root").prints("1");
        let may_read = user.project.run(user.command("cat").arg("../root/shadow")).code == Some(0);
        assert_eq!(ran.stderr.contains("Leaving out 1 path"), !may_read, "{}", ran.stderr);
        user.project.shell("mv ../root ../moved; touch ../moved/version ../moved/proc/other");
        build("../moved").logs("1 cache hits");
        for change in
            ["printf 2 >version", "chmod +x version", "ln -s a b", "ln -sf c b", "mkdir d"]
        {
            user.project.shell(&format!("cd ../moved; {change}"));
            build("../moved").prints("2").logs("0 cache hits");
        }
        user.belljar(&["build", "--rootfs=/"]).exits(16).logs("the store lies inside it");
        user.belljar(&["build", "--rootfs=."]).exits(16).logs("neither bin nor usr");
    });
}

#[test]
fn a_setting_names_one_and_the_options_have_the_last_word() {
    let user = User::current(Project::new(&[]));
    pack(&user, "printf 1 >version");
    user.project.shell("printf 2 >../root/version; mv ../root.tar ../home");
    user.describe("cat /version >out || printf host >out", &[]);
    let set = |path: &str| {
        let settings = json!({"version": 1, "rootfs": path}).to_string();
        user.project.write("../home/.config/belljar/settings.json", settings);
    };
    set("~/root.tar");
    let build = |flags: &[&str]| user.belljar(&[&["build", "-p"], flags].concat());
    build(&[]).succeeds().prints("1");
    build(&["--rootfs=../root"]).succeeds().prints("2");
    build(&["--no-rootfs"]).succeeds().prints("host");
    build(&[OFF]).exits(32).logs("or give --no-rootfs");
    set("~/absent");
    build(&[]).exits(1).logs("settings.json:1:").logs("No such file");
}

/// Returns a `repos.json` that pins `../root.tar`.
fn pinning(user: &User) -> Value {
    let pin = json!({
        "fetch": format!("file://{}", user.outside("root.tar")),
        "content": user.project.shell("git hash-object ../root.tar"),
        "sha256": user.project.shell("sha256sum ../root.tar | cut -c-64"),
    });
    json!({"rootfs": pin, "repositories": {"": {"repository": {"type": "file", "path": "."}}}})
}

#[test]
fn a_project_pins_one_by_hash_for_every_front_end() {
    let user = User::current(Project::new(&[]));
    let project = &user.project;
    pack(&user, "printf 1 >version");
    let repos = pinning(&user);
    project.write("repos.json", repos.to_string());
    let script = "cat /version >out || printf host >out";
    user.describe(script, &[]);
    let build = |flags: &[&str]| user.belljar(&[&["build", "-p"], flags].concat());

    project.shell("mkdir ../distdir");
    user.belljar(&["repos", "fetch", "-o", "../distdir"]).succeeds();
    project.shell("rm -r ../root.tar ../home/.cache; printf 2 >../root/version");
    build(&[]).exits(71).logs("the pinned root file system: cannot fetch").logs("repos.json:1:");
    build(&["--no-rootfs"]).succeeds().prints("host");
    build(&["--rootfs=../root"]).succeeds().prints("2").logs("in place of the pinned");
    user.belljar(&["as", "just-mr", "--distdir=../distdir", "build", "-p"]).succeeds().prints("1");
    project.write("b/build.ninja", format!("rule r\n  command = {script}\nbuild out: r\n"));
    build(&["--ninja=b"]).succeeds();
    assert_eq!(project.read("b/out"), "1");
    for flags in [&[][..], &["--compatible"], &["--command", script]] {
        build(flags).succeeds().prints("1");
    }
    assert_eq!(project.shell(&format!("echo cat /version | {BELLJAR} shell --command :")), "1");
    for level in [OFF, LANDLOCK] {
        build(&[level]).exits(32).logs("needs the strict sandbox").logs("--no-rootfs");
    }
    build(&["-r", "127.0.0.1:1"]).exits(32).logs("no say over actions that run remotely");

    project.write("repos.in.json", repos.to_string());
    user.belljar(&["repos", "lock", "-o", "locked.json"]).succeeds();
    assert_eq!(project.read_json("locked.json")["rootfs"], repos["rootfs"]);

    let mut wrong = repos.clone();
    wrong["rootfs"]["sha256"] = json!("0".repeat(64));
    project.write("repos.json", wrong.to_string());
    build(&[]).exits(71).logs(r#"its "sha256" is"#);
    wrong["rootfs"] = json!("/");
    project.write("repos.json", wrong.to_string());
    build(&[]).exits(71).logs("only --rootfs takes a path");
    project.write("repos.json", "another program's");
    build(&["--command", script]).succeeds().prints("host");
}

#[test]
fn the_links_of_a_pinned_one_do_not_lead_to_the_host() {
    let user = User::current(Project::new(&[("../outside/secret", "secret")]));
    let outside = user.outside("outside");
    let build = |links: &str, script: &str| {
        pack(&user, links);
        user.project.write("repos.json", pinning(&user).to_string());
        user.describe(script, &[]);
        user.belljar(&["build"])
    };
    let links =
        format!("ln -s {outside} a; ln -s ../../../../../../..{outside} b; ln -s {outside} tmp");
    build(&links, "test -L /a -a ! -e /a/secret -a ! -e /b/secret -a ! -e /tmp/secret").succeeds();
    build(&format!("ln -s {outside} etc"), ":").exits(16).logs("its /etc is not a directory");
    assert_eq!(user.project.shell("ls ../outside"), "secret");
}

#[test]
#[ignore = "needs justbuild: set PEERS"]
fn justbuild_reads_a_repos_json_with_a_pin() {
    let user = User::current(Project::new(&[]));
    pack(&user, ":");
    user.project.write("repos.json", pinning(&user).to_string());
    user.describe("printf built >out", &[]);
    let just = peers().join("bin/just");
    let arguments = ["--norc", "--just", just.to_str().unwrap(), "build", "-p"];
    let ran = user.project.peer("just-mr", &arguments).succeeds().prints("built");
    assert!(!ran.stderr.contains("WARN"), "{}", ran.stderr);
    user.project.shell(&format!("cp $({BELLJAR} repos setup) config.json"));
    user.project.peer("just", &["build", "-p", "-C", "config.json"]).succeeds().prints("built");
}

#[test]
#[ignore = "needs root, the archive of .ci/make-rootfs, justbuild's rules and Lua: set ROOTFS, PEERS and THIRD_PARTY"]
fn lua_has_the_same_ids_on_debian_from_two_checkouts_users_and_stores() {
    let archive = std::env::var("ROOTFS").expect("this test needs a root file system: set ROOTFS");
    let checkout = || {
        let (project, rules) = (lua(), peers().join("reference/rules").display().to_string());
        // The other user may not be able to reach either of these.
        project.shell(&format!("cp -r '{rules}' ../rules; cp '{archive}' ../root.tar"));
        project.write("config.json", project.read("config.json").replace(&rules, "../rules"));
        project
    };
    let users =
        [User::current(checkout()), User::nobody(checkout()).expect("this test needs root")];
    let [first, second] = users.map(|user| {
        let flags = ["-C", "config.json", "--rootfs=../root.tar", "--dump-artifacts", "-"];
        let ran = user.belljar(&[&["build"], &flags[..]].concat()).succeeds();
        ran.logs("Processed 37 actions, 0 cache hits.").json()
    });
    assert!(first["bin/lua"]["id"].is_string(), "{first}");
    assert_eq!(first, second);
}
