//! Each flaw is reported with exactly its causes.

use serde_json::{Map, Value, json};

use super::{audit, causes, finding, project, script, unapplied};
use crate::isolation::users::as_each_user;

const FILES: &[(&str, &str)] = &[
    ("a", "first\n"),
    ("d/one", "1"),
    ("d/two", "2"),
    ("d/three", "3"),
    ("dated.c", "const char built[] = __DATE__ __TIME__;\n"),
    ("plain.c", "int answer = 42;\n"),
    ("probe.c", PROBE),
];

/// Prints one thing that it can find out about the machine.
const PROBE: &str = r#"
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
int main(int count, char **words) {
    const char *what = words[1];
    if (!strcmp(what, "time")) printf("%ld\n", (long)time(0));
    if (!strcmp(what, "pid")) printf("%d\n", getpid());
    if (!strcmp(what, "heap")) printf("%p\n", malloc(1));
    if (!strcmp(what, "stack")) printf("%p\n", (void *)&count);
}
"#;

const OWNER: &str = "--owner=0 --group=0 --numeric-owner";

fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Each flaw's causes and script. The target's name is its causes and its number.
fn flaws() -> Vec<(&'static str, String)> {
    let tar = |options: &str| format!("tar -cf out {options}");
    vec![
        ("clock", "TZ=UTC0 cc -c dated.c -o out".into()),
        ("clock", "./probe time > out".into()),
        ("clock", "echo new > new; gzip < new > out".into()),
        ("clock", "date +%N > out".into()),
        // It stops working in a year, as a test with a certificate does.
        ("clock", format!("test $(date +%s) -lt {}; : > out", now() + 365 * 24 * 3600)),
        ("build-path", "cc -g -c plain.c -o out".into()),
        ("build-path", "realpath a > out".into()),
        ("user", tar("--mtime=@0 a")),
        ("user", "id -un > out".into()),
        ("hostname", "uname -n > out".into()),
        ("hostname", "cat /proc/sys/kernel/hostname > out".into()),
        ("kernel", "uname -r > out".into()),
        ("kernel", "cat /proc/version > out".into()),
        ("umask", format!("echo new > new; {}", tar(&format!("--mtime=@0 {OWNER} new")))),
        ("umask", "mkdir new; stat -c %A new > out".into()),
        ("timezone", "date -d @1000000000 > out".into()),
        ("timezone", format!("tar -c --mtime=@1000000000 {OWNER} a | tar -tv > out")),
        ("directory-order", "find d > out".into()),
        ("directory-order", tar(&format!("--mtime=@0 --mode=755 {OWNER} d"))),
        ("directory-order", "mkdir new; touch new/x new/y; ls -U new > out".into()),
        ("cpu-count", "nproc > out".into()),
        ("cpu-count", "getconf _NPROCESSORS_ONLN > out".into()),
        ("pid", "echo temporary.$$ > out".into()),
        ("pid", "./probe pid > out".into()),
        // It warns of a date of 0.
        ("input-mtime", "gzip -c a > out || test $? = 2".into()),
        ("input-mtime", tar(&format!("{OWNER} a"))),
        // No run sees that the one before it has read them.
        ("input-mtime", "stat -c %X a d > out; cat a d/*".into()),
        ("address-layout", "./probe heap > out".into()),
        ("address-layout", "./probe stack > out".into()),
        ("inode", "echo new > new; stat -c %i new > out".into()),
        ("inode", "ls -i d > out".into()),
        ("random", "head -c 16 /dev/urandom > out".into()),
        ("random", "mktemp > out".into()),
        ("user input-mtime", "ar rcU out a".into()),
        // The compiler gives the local date.
        ("clock timezone", "cc -c dated.c -o out".into()),
        ("hostname random", "echo $(uname -n) $(mktemp) > out".into()),
        // Neither makes a difference alone.
        (
            "user umask",
            "test $(id -u) = 1000 -o $(umask) = 0022 && echo yes > out || : > out".into(),
        ),
    ]
}

/// The same tools, used well, and what comes after a flaw.
const CLEAN: &[&str] = &[
    "cc -g -ffile-prefix-map=$(pwd)=. -c plain.c -o out",
    "PWD=/proc/self/cwd cc -g -c plain.c -o out",
    "SOURCE_DATE_EPOCH=1000000000 cc -c dated.c -o out",
    "tar -c --sort=name --mtime=@0 --mode=755 --owner=0 --group=0 --numeric-owner d | gzip -n > out",
    "ar rcD out a",
    "date; uname -a >&2; sleep 0.01; find d | sort > out",
    "touch old; sleep 1; touch new; find new -newer old > out",
];

#[test]
fn each_planted_flaw_is_reported_with_exactly_its_causes() {
    let sources = ["a", "d/one", "d/two", "d/three", "dated.c", "plain.c", "probe"];
    let mut targets = json!({"probe": script("cc -static -o probe probe.c", &["probe.c"])});
    targets["probe"]["outs"] = json!(["probe"]);
    let mut expected = Map::new();
    for (number, (causes, flaw)) in flaws().into_iter().enumerate() {
        let name = format!("{causes} {number}");
        targets[&name] = script(&flaw, &sources);
        expected.insert(name, causes.split(' ').collect());
    }
    for (number, clean) in CLEAN.iter().enumerate() {
        targets[format!("clean {number}")] = script(clean, &sources);
    }
    let clamp = format!(
        "touch new; tar -cf out --mode=644 {OWNER} --clamp-mtime --mtime=@{} new",
        now() - 60
    );
    targets["clamped to the last commit"] = script(&clamp, &[]);
    let (ran, report) = audit(&project(FILES, targets), &[]);
    assert!(ran.stderr.matches("actions audited").count() < 30, "{}", ran.stderr);
    assert_eq!(causes(&report), Value::Object(expected), "{}", ran.stderr);
    ran.exits(3);
    assert!(unapplied(&report).is_empty(), "{report}");

    let hidden = ["build-path", "user", "hostname", "umask", "timezone", "pid", "input-mtime"];
    for finding in report["findings"].as_array().unwrap() {
        let mut causes = finding["causes"].as_array().unwrap().iter();
        assert_eq!(finding["hidden"], causes.all(|it| hidden.contains(&it.as_str().unwrap())));
    }
}

#[test]
fn the_locale_and_the_environment_of_a_described_action_are_varied_only_on_request() {
    let targets = json!({
        "sort": script("printf 'a\\nB\\n' | sort > out", &[]),
        "number": script("env printf %.1f 1 > out", &[]),
        "month": script("date -u -d @0 +%B > out", &[]),
        "fixed": script("printf 'a\\nB\\n' | LC_COLLATE=C sort > out; LC_ALL=C date -ud @0 >> out", &[]),
        "path": script("echo $PATH > out", &[]),
        "stack": script("cc -o probe probe.c; ./probe stack > out", &["probe.c"]),
    });
    let project = project(FILES, targets);
    let (ran, report) = audit(&project, &["--no-vary", "address-layout"]);
    ran.succeeds().logs("Not varied: address-layout, locale, environment");
    assert_eq!(report["not_varied"][1]["cause"], "locale");

    let (_, report) = audit(&project, &["--vary", "all"]);
    let expected = json!({"sort": ["locale"], "number": ["locale"], "month": ["locale"],
                          "path": ["environment"], "stack": ["address-layout"]});
    assert_eq!((causes(&report), &report["not_varied"]), (expected, &json!([])));

    let (_, report) = audit(&project, &["path", "--no-vary", "all", "--vary", "clock,environment"]);
    assert_eq!(causes(&report), json!({"path": ["environment"]}));
    assert_eq!(report["not_varied"].as_array().unwrap().len(), 14);
    project.belljar(&["audit", "--vary", "clok"]).exits(32).logs("choose `all`, or from clock");
}

#[test]
fn code_for_this_very_processor_is_not_called_clean() {
    let option = if cfg!(target_arch = "x86_64") { "-march=native" } else { "-mcpu=native" };
    let compile = script(&format!("cc {option} -dM -E - < /dev/null | sort > out"), &[]);
    let (_, report) = audit(&project(&[], json!({"native": compile})), &[]);
    let can_pose = std::fs::read_to_string("/proc/cpuinfo").unwrap().contains("cpuid_fault");
    if can_pose {
        assert_eq!(causes(&report), json!({"native": ["cpu-model"]}));
        assert_eq!(report["findings"][0]["culprits"][0]["command"][0], "cc");
    } else {
        assert_eq!(unapplied(&report), ["cpu-model"]);
    }
}

#[test]
#[ignore = "needs java, node, perl and python3"]
fn each_runtime_sees_the_time_zone_and_the_locale() {
    let java = r#"class Z { public static void main(String[] none) {
        System.out.printf("%tH %.1f", new java.util.Date(0), 1.5); } }"#;
    let programs = [
        ("java", "java -Xint -XX:+UseSerialGC -cp . Z"),
        ("node", "node -p 'new Date(0).getHours() + (1.5).toLocaleString()'"),
        ("perl", "perl -MPOSIX -e 'print strftime(\"%H %A\", localtime 0)'"),
        (
            "python",
            "python3 -c 'import locale, time; locale.setlocale(locale.LC_ALL, \"\"); \
                    print(time.localtime(0).tm_hour, locale.str(1.5))'",
        ),
    ];
    let targets = programs.map(|(name, it)| (name, script(&format!("{it} > out"), &["Z.class"])));
    let project = project(&[("Z.java", java)], targets.into_iter().collect());
    project.shell("javac Z.java");
    let (_, report) = audit(&project, &["--no-vary", "all", "--vary", "timezone,locale"]);
    let expected = programs.map(|(name, _)| (name, json!(["timezone", "locale"])));
    assert_eq!(causes(&report), expected.into_iter().collect::<Value>());
}

#[test]
#[ignore = "needs python3 and zip"]
fn the_known_flaws_of_other_tools_get_their_causes() {
    let targets = json!({
        "set": script("python3 -c 'print(set(\"abcdefghijklmnop\"))' > out", &[]),
        "object": script("python3 -c 'print(object())' > out", &[]),
        "bytecode": script("python3 -m py_compile a; cp __pycache__/* out", &["a"]),
        "zip": script("zip -q out.zip a; mv out.zip out", &["a"]),
    });
    let expected = json!({
        "set": ["random"],
        "object": ["address-layout"],
        "bytecode": ["input-mtime"],
        "zip": ["user", "timezone", "input-mtime"],
    });
    assert_eq!(causes(&audit(&project(FILES, targets), &[]).1), expected);
}

#[test]
fn a_flaw_is_reported_where_it_starts_and_later_actions_are_still_checked() {
    let mut targets = json!({
        "stamp": script("date +%s > stamp; echo same > steady", &[]),
        "copy": script("cat stamp > copy", &["stamp"]),
        "signed": script("cat copy > out; id -un >> out", &["copy"]),
    });
    (targets["stamp"]["outs"], targets["copy"]["outs"]) =
        (json!(["stamp", "steady"]), json!(["copy"]));
    let (_, report) = audit(&project(&[], targets), &["signed"]);
    assert_eq!(causes(&report), json!({"stamp": ["clock"], "signed": ["user"]}));

    let stamp = finding(&report, "stamp");
    assert_eq!(stamp["outputs"], json!(["stamp"]));
    let stops = stamp["routes"][0]["through"].as_array().unwrap();
    assert_eq!(stops.iter().map(|it| &it["output"]).collect::<Vec<_>>(), ["stamp", "copy", "out"]);
}

#[test]
fn an_action_that_fails_under_a_variation_is_a_finding() {
    let picky = "test $(id -un) = build || { echo wrong user >&2; exit 7; }; uname -n > out";
    let (ran, report) = audit(&project(&[], json!({"picky": script(picky, &[])})), &[]);
    assert_eq!(causes(&report), json!({"picky": ["user", "hostname"]}));
    let failure = json!({"run": 1, "ending": "exit code 7", "stderr": ["wrong user"]});
    assert_eq!(report["findings"][0]["evidence"][0]["failure"], failure);
    ran.exits(3).logs("it fails with exit code 7 (as auditor (4321))");
}

#[test]
fn archiving_equal_inputs_is_blamed_on_no_variation() {
    // Whether they are links to one file depends on how they are staged.
    let archive = script(&format!("tar -cf out --mtime=@0 {OWNER} a b"), &["a", "b"]);
    let project = project(&[("a", "same"), ("b", "same")], json!({"archive": archive}));
    let found = causes(&audit(&project, &[]).1);
    assert!(found == json!({}) || found == json!({"archive": ["random"]}), "{found}");
}

#[test]
fn every_variation_is_applied_without_privileges() {
    as_each_user(|user| {
        user.describe("echo $(date -u +%Y) $$ > out", &[]);
        let report = user.belljar(&["audit", "--json", "-"]).exits(3).json();
        assert_eq!(causes(&report), json!({"": ["clock", "pid"]}));
        assert!(unapplied(&report).is_empty(), "{report}");
    });
}

#[test]
fn a_date_that_comes_before_both_pinned_clocks_is_blamed_on_the_clock() {
    let expiry = script(&format!("echo $(($(date +%s) > {})) > out", now() + 3600), &[]);
    let (_, report) = audit(&project(&[], json!({"expiry": expiry})), &[]);
    assert_eq!(causes(&report), json!({"expiry": ["clock"]}));
}
