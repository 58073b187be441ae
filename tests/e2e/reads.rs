//! Only what an action read counts. `host/driver/tests/edits` tries each way to read at random.

use std::collections::BTreeSet;

use expect_test::expect;
use serde_json::{Value, json};

use crate::project::{BELLJAR, Project, Ran};
use crate::real_projects::lua;

fn copying(from: &str, to: &str, deps: &[&str]) -> Value {
    json!({"type": "generic", "deps": deps, "outs": [to], "cmds": [format!("cat {from} > {to}")]})
}

/// `//:a` and `//:b` each get three sources, and read the one of their own name.
fn project() -> Project {
    let sources = ["a.h", "b.h", "c.h"];
    let targets = json!({
        "": {"type": "install", "dirs": [["a", "."], ["b", "."]]},
        "a": copying("a.h", "a.o", &sources),
        "b": copying("b.h", "b.o", &sources),
        "exported": {"type": "export", "target": ""},
    });
    Project::new(&[("TARGETS", &targets.to_string()), ("a.h", "a"), ("b.h", "b"), ("c.h", "c")])
}

#[track_caller]
fn runs(ran: Ran, of_two: usize) -> Ran {
    ran.succeeds().logs(&format!("Processed 2 actions, {} cache hits.", 2 - of_two))
}

#[test]
fn why_names_what_was_read_and_what_was_not() {
    let project = project();
    runs(project.belljar(&["build"]), 2);
    project.shell("echo more >> a.h; echo more >> c.h");
    runs(project.belljar(&["build", "-P", "a.o"]), 1).prints("amore\n");
    expect![[r#"
        The last build ran 1 action.

        1 action, because the source a.h changed
          //:a a.o

        These changes did not matter to actions that had not read the file:
          the source a.h changed (1 action)
          the source c.h changed (1 action)
    "#]]
    .assert_eq(&project.belljar(&["why"]).succeeds().stdout);
    let unread = &project.belljar(&["why", "--json"]).json()["unread"][1];
    assert_eq!([&unread["name"], &unread["actions"][0]["output"]], ["c.h", "b.o"]);
}

#[test]
fn all_inputs_count_if_the_user_says_so_or_nothing_is_recorded() {
    let project = project();
    let mut edits = 0;
    let mut check = |words: &[&str], reruns| {
        project.belljar(words).succeeds();
        edits += 1;
        project.write("c.h", edits.to_string());
        runs(project.belljar(words), reruns);
    };
    check(&["build", "--sandbox=strict"], 0);
    check(&["build", "--sandbox=landlock"], 0);
    check(&["build", "--sandbox=off"], 2);
    check(&["build", "--key=declared"], 2);
    check(&["as", "just", "build", "--key=read"], 2);
    let settings = "../home/.config/belljar/settings.json";
    project.write(settings, r#"{"version": 1, "key": "declared"}"#);
    check(&["build"], 2);
    check(&["build", "--key=read"], 0);
    project.write(settings, r#"{"version": 1, "key": "all"}"#);
    project.belljar(&["build"]).exits(1).logs(r#"expected "read" or "declared""#);
}

#[test]
fn exact_keys_take_over_no_hit_by_reads_from_the_last_build() {
    let project = project();
    runs(project.belljar(&["build"]), 2);
    project.write("c.h", "other");
    runs(project.belljar(&["build"]), 0);
    runs(project.belljar(&["build", "--key=declared"]), 2);
    let why = project.belljar(&["why"]).stdout;
    assert!(why.contains("2 actions, because the option --key was set to `declared`"), "{why}");
}

#[test]
fn exact_keys_take_over_no_hit_by_reads_from_an_export_target() {
    let project = project();
    let build = |key| {
        let root =
            json!(["git tree", project.shell("git init -q; git add .; git write-tree"), "."]);
        let configuration = json!({"repositories": {"": {"workspace_root": root}}});
        project.write("../config.json", configuration.to_string());
        project.belljar(&["build", "-C", "../config.json", "--key", key, "exported"])
    };
    runs(build("read"), 2);
    project.write("c.h", "other");
    runs(build("read"), 0);
    build("read").succeeds().logs("Processed 0 actions");
    runs(build("declared"), 2);
}

#[test]
fn an_action_that_is_repeated_or_may_fail_runs_for_each_unread_input() {
    let rules = json!({"test": {"tainted": ["test"], "target_fields": ["deps"], "expression": {
        "type": "RESULT", "artifacts": {
            "type": "ACTION", "cmd": ["touch", "log"], "outs": ["log"], "may_fail": ["test"],
            "inputs": {"type": "DEP_ARTIFACTS", "dep": {
                "type": "[]", "index": 0, "list": {"type": "FIELD", "name": "deps"}}}}}}});
    let targets = json!({
        "both": {"type": "install", "dirs": [["first", "1"], ["second", "2"]]},
        "first": copying("/dev/null", "out", &["one"]),
        "second": copying("/dev/null", "out", &["two"]),
        "test": {"type": "test", "deps": ["one"]},
    });
    let (rules, targets) = (rules.to_string(), targets.to_string());
    let project =
        Project::new(&[("RULES", &rules), ("TARGETS", &targets), ("one", "1"), ("two", "2")]);
    let build = |target| project.belljar(&["build", "-j1", target]).succeeds();
    build("first").logs("0 cache hits");
    build("second").logs("1 cache hits");
    runs(build("both"), 1);
    build("test").logs("0 cache hits");
    project.write("one", "again");
    build("test").logs("0 cache hits");
}

#[test]
fn read_sets_live_as_long_as_their_results_and_may_be_damaged() {
    let project = project();
    for _ in 0..3 {
        project.belljar(&["build"]).succeeds();
        project.belljar(&["gc"]).succeeds();
    }
    project.write("c.h", "other");
    runs(project.belljar(&["build"]), 0);
    project.belljar(&["fsck"]).succeeds();

    let store = project.build_root();
    let sets = format!("grep -rl '^belljar read set' {}", store.display());
    project.shell(&format!("for set in $({sets}); do chmod u+w $set; echo >> $set; done"));
    project.write("c.h", "yet another");
    runs(project.belljar(&["build", "-P", "a.o"]), 2).prints("a");
    project.write("c.h", "the last");
    runs(project.belljar(&["build"]), 0);
}

#[test]
fn a_rebuild_checks_a_hit_by_reads_and_provenance_names_todays_sources() {
    let project = project();
    runs(project.belljar(&["build"]), 2);
    project.write("c.h", "other");
    project.belljar(&["rebuild"]).succeeds().logs("2 actions compared with cache.");
    runs(project.belljar(&["build", "--provenance", "../statement.json"]), 0);
    assert!(project.read("../statement.json").contains(&project.shell("sha256sum < c.h")[..64]));
    project.belljar(&["verify", "../statement.json"]).succeeds();
    project.belljar(&["audit"]).succeeds();
}

#[test]
fn another_clone_is_a_hit_for_a_command_that_does_not_read_git() {
    let project = project();
    project.shell("git init -q; git add .; git commit -qm first; git clone -q . ../clone");
    let build = |directory, script| {
        let mut command = project.command(BELLJAR);
        command.current_dir(project.path(directory)).args(["build", "--command", script]);
        project.run(&mut command).succeeds()
    };
    for (script, hits) in [("cat *.h > all", "1 cache hits"), ("git remote > all", "0 cache hits")]
    {
        build("", script).logs("0 cache hits");
        build("../clone", script).logs(hits);
    }
}

#[test]
#[ignore = "needs justbuild's rules and third-party sources: set PEERS and THIRD_PARTY"]
fn a_header_of_lua_reruns_only_the_compiles_that_include_it() {
    let project = lua();
    // Each compile only preprocesses, which reads the same files in a fraction of the time.
    let defines = r#"{"ADD_CFLAGS": ["-MM"]}"#;
    let rebuild = || -> BTreeSet<String> {
        project
            .belljar(&["build", "-C", "config.json", "-D", defines, "src", "library"])
            .succeeds();
        let why = project.belljar(&["why", "--json"]).json();
        let actions = why["causes"].as_array().unwrap().iter();
        let actions = actions.flat_map(|cause| cause["actions"].as_array().unwrap());
        actions.map(|it| it["output"].as_str().unwrap().replace("work/", "")).collect()
    };
    assert_eq!(rebuild().len(), 33);
    let rules = project.shell("cd src; cc -MM -DLUA_USE_POSIX $(ls *.c | grep -v 'luac*\\.c')");
    let rules = rules.replace("\\\n", "");
    let edit = |file: &str| project.shell(&format!("echo '/* a remark */' >> src/{file}"));
    for header in project.shell("cd src; ls *.h").lines() {
        let includers = rules.lines().filter(|rule| rule.split(' ').any(|it| it == header));
        let objects = includers.map(|rule| rule.split(':').next().unwrap().to_owned());
        edit(header);
        assert_eq!(rebuild(), objects.collect(), "{header}");
    }
    edit("lvm.c");
    assert_eq!(rebuild(), ["lvm.o".to_owned()].into());
}
