//! belljar's own commands on a build directory.

use super::{project, wait_for_the_next_tick};
use crate::project::{BELLJAR, Project};

fn two_steps() -> Project {
    let project = project(
        "build a: run\n  cmd = cat ../in > a\nbuild o/b: run a\n  cmd = cat a a > o/b\n",
        &[("in", "x")],
    );
    wait_for_the_next_tick();
    project
}

#[test]
fn build_install_and_why() {
    let project = two_steps();
    project.belljar(&["build", "--ninja", "b"]).succeeds().logs("2 actions, 0 cache hits");
    assert_eq!(project.read("b/o/b"), "xx");
    project.write("in", "y");
    project.belljar(&["install", "--ninja", "b", "a", "-o", "../out"]).succeeds();
    assert_eq!(project.shell("cd ../out; ls; cat a"), "a\ny");
    let why = project.belljar(&["why", "--ninja", "b"]).succeeds().stdout;
    assert!(why.contains("$TOP/work/in") && why.contains("//:a"), "{why}");
}

#[test]
fn the_graph_has_the_steps() {
    let graph = two_steps().belljar(&["graph", "--ninja", "b", "--json"]).succeeds().json();
    let actions = graph["actions"].as_array().unwrap();
    let shown: Vec<_> =
        actions.iter().map(|it| format!("{} {}", it["label"], it["needs"])).collect();
    assert_eq!(shown, [r#""//:a" []"#, r#""//:o/b" [0]"#]);
}

#[test]
fn a_shell_opens_where_a_step_failed() {
    let project =
        project("build a: run\n  cmd = echo made > a\nbuild b: run a\n  cmd = false\n", &[]);
    project.belljar(&["build", "--ninja", "b"]).exits(1).logs("build.ninja:6:7");
    let seen = project.shell(&format!("echo 'pwd; cat a; ls ..' | {BELLJAR} shell --ninja b"));
    assert_eq!(seen, "$TOP/work/b\nmade\nROOT\nb");
    assert_eq!(project.shell(&format!("echo 'run; cat a' | {BELLJAR} shell --ninja b a")), "made");
}

#[test]
fn an_audit_names_the_step_and_its_cause() {
    let project = project(
        "build a: run\n  cmd = pwd > a\nbuild stamp: run a\n  cmd = cat a > stamp; uname -n >> stamp\n",
        &[],
    );
    let report = project.belljar(&["audit", "--ninja", "b", "--json", "-"]).exits(3).json();
    let [finding] = &report["findings"].as_array().unwrap()[..] else { panic!("{report:#}") };
    assert_eq!([&finding["outputs"][0], &finding["causes"][0]], ["stamp", "hostname"]);
    let culprit = &finding["culprits"][0];
    assert_eq!([&culprit["command"][0], &culprit["through"][0]["name"]], ["uname", "stamp"]);
}

#[test]
fn a_verb_learns_a_missing_edge_too() {
    let project = project("build a: run\n  cmd = cat b > a\nbuild b: run\n  cmd = echo > b\n", &[]);
    let ran =
        project.belljar(&["build", "--ninja", "b", "a"]).succeeds().logs("missing dependency");
    assert!(!ran.stderr.contains("ERROR"), "{}", ran.stderr);
}

#[test]
fn provenance_is_verified() {
    let project = two_steps();
    project.belljar(&["build", "--ninja", "b", "o/b", "--provenance", "../p.json"]).succeeds();
    project.belljar(&["verify", "../p.json"]).exits(32).logs("--ninja");
    project.belljar(&["verify", "../p.json", "--ninja", "b"]).succeeds();
    project.write("in", "y");
    project.belljar(&["verify", "../p.json", "--ninja", "b"]).exits(3).logs("work/in");
}

#[test]
fn the_verbs_lead_to_the_manifest_and_take_its_names() {
    let project = project("build a: run\n  cmd = echo >a\n", &[("CMakeLists.txt", "")]);
    project.belljar(&["build"]).exits(8).logs("`--ninja DIR` builds");
    project.belljar(&["build", "--ninja", "b"]).succeeds();
    let why = project.belljar(&["why", "--ninja", "b", "a"]).succeeds().stdout;
    assert!(why.contains("1 action, because there is no earlier run"), "{why}");
}
