//! What an audit tells CI, what it remembers, and what it lets pass.

use serde_json::{Value, json};

use super::{audit, causes, finding, project, script};
use crate::project::Project;

fn stamped() -> Project {
    let targets = json!({
        "stamp": script("cat a > out; echo built by $(id -un) on $(uname -n) >> out", &["a"]),
        "copy": script("cat b > out", &["b"]),
    });
    project(&[("a", "a\n"), ("b", "b\n")], targets)
}

#[test]
fn a_clean_action_is_rerun_once() {
    let (ran, report) = audit(&stamped(), &["copy"]);
    ran.succeeds().logs("No flaw found in 1 action (1 rerun, 0 verdicts from cache).");
    assert_eq!((&report["format"], &report["findings"]), (&json!(1), &json!([])));
    let files = report["host_files"].as_array().unwrap();
    assert!(files.iter().any(|file| file["path"].as_str().unwrap().ends_with("/bin/cat")));
}

#[test]
fn an_allowance_for_chance_still_covers_inode_numbers() {
    let project = project(&[], json!({"numbered": script(": > new; stat -c %i new > out", &[])}));
    let entry = json!({"target": "numbered", "causes": ["random"]});
    project.write("allow.json", json!({"format": 1, "allow": [entry]}).to_string());
    let (ran, report) = audit(&project, &["--allow-list", "allow.json"]);
    ran.succeeds();
    assert_eq!(report["allowed"][0]["causes"], json!(["inode"]));
}

#[test]
fn few_causes_take_few_reruns() {
    let targets = json!({
        "one": script("date +%s > out", &[]),
        "three": script("echo $(id -un)$(uname -n)$(umask) > out", &[]),
    });
    let project = project(&[], targets);
    for (target, causes, most) in [("one", 1, 10), ("three", 3, 20)] {
        let (_, report) = audit(&project, &[target]);
        assert_eq!(finding(&report, target)["causes"].as_array().unwrap().len(), causes);
        assert!(report["summary"]["reruns"].as_u64().unwrap() <= most, "{}", report["summary"]);
    }
}

#[test]
fn a_search_that_is_cut_short_says_what_is_unknown_and_is_not_cached() {
    let project = stamped();
    let (ran, report) = audit(&project, &["--quick"]);
    ran.exits(3).logs("(2 reruns, 0 verdicts").logs("+built by auditor on elsewhere");
    assert_eq!(causes(&report), json!({"stamp": ["unknown"]}));

    let (ran, report) = audit(&project, &["stamp", "--max-reruns", "4"]);
    ran.exits(3).logs("(4 reruns, 0 verdicts").logs("neither blamed nor cleared: ");
    assert!(report["findings"][0]["undecided"].as_array().unwrap().contains(&json!("hostname")));
    assert_eq!(causes(&audit(&project, &[]).1), json!({"stamp": ["user", "hostname"]}));
}

#[test]
fn a_finding_names_its_target_action_and_outputs_and_both_versions_are_kept() {
    let project = stamped();
    let (ran, report) = audit(&project, &["--keep", "kept", "--dump-graph", "graph.json"]);
    ran.exits(3).logs("+built by auditor on localhost").logs("sandbox hides this");
    let finding = finding(&report, "stamp");
    assert_eq!(finding["target"], json!(["@", "", "", "stamp"]));
    assert_eq!(finding["outputs"], json!(["out"]));
    let action = finding["action"].as_str().unwrap();
    assert_eq!(project.read_json("graph.json")["actions"][action]["command"], finding["command"]);

    let kept = |path| project.read(format!("kept/{action}/{path}/out"));
    assert_eq!(kept("hostname/first"), "a\nbuilt by build on localhost\n");
    assert_eq!(kept("hostname/second"), "a\nbuilt by build on elsewhere\n");
    // No rerun has entered the cache.
    project.belljar(&["build", "stamp", "-P", "out"]).prints(&kept("user/first"));
}

#[test]
fn only_what_changed_is_audited_again() {
    let project = stamped();
    let (_, first) = audit(&project, &[]);
    let (ran, second) = audit(&project, &[]);
    ran.exits(3).logs("(0 reruns, 2 verdicts from cache)");
    assert_eq!(first["findings"], second["findings"]);

    project.write("b", "edited\n");
    audit(&project, &[]).0.exits(3).logs("(1 rerun, 1 verdict from cache)");
    audit(&project, &["copy", "--reruns", "2"]).0.logs("(2 reruns, 0 verdicts from cache)");
}

#[test]
fn a_changed_tool_is_audited_again() {
    let project = Project::new(&[]);
    let tool = project.top().join("tool");
    let run = script(&format!("sh {} > out", tool.display()), &[]);
    project.write("TARGETS", json!({"run": run}).to_string());
    let expose = ["--expose", tool.to_str().unwrap()];
    std::fs::write(&tool, "echo build").unwrap();
    audit(&project, &expose).0.succeeds();
    // The build's result stays the same.
    std::fs::write(&tool, "id -un").unwrap();
    assert_eq!(causes(&audit(&project, &expose).1), json!({"run": ["user"]}));
}

#[test]
fn a_cached_export_target_is_audited_through() {
    let targets =
        json!({"": {"type": "export", "target": "host"}, "host": script("uname -n > out", &[])});
    let project = Project::with_targets(&targets.to_string());
    let tree = project.shell("git init -q . && git add . && git write-tree");
    let root = json!({"workspace_root": ["git tree", tree, project.path("")]});
    project.write("config.json", json!({"repositories": {"": root}}).to_string());
    project.belljar(&["build", "-C", "config.json"]).succeeds();
    project.belljar(&["build", "-C", "config.json"]).logs("1 cached");
    assert_eq!(causes(&audit(&project, &["-C", "config.json"]).1), json!({"host": ["hostname"]}));
}

#[test]
fn a_variation_that_could_not_be_applied_is_reported() {
    let project = stamped();
    let (ran, report) = audit(&project, &["copy", "--expose", "/sys/devices/system/cpu"]);
    ran.succeeds().logs("Could not vary cpu-count for 1 action: the host's /sys/devices/");
    assert_eq!(report["not_varied"][0]["targets"], json!([["@", "", "", "copy"]]));
}

#[test]
fn auditing_nothing_or_without_the_sandbox_is_no_success() {
    let project = stamped();
    project.belljar(&["audit", "a"]).exits(1).logs("nothing to audit");
    project.belljar(&["audit", "--sandbox", "off"]).exits(16).logs("needs the strict sandbox");
}

#[test]
fn the_logs_of_a_test_are_no_findings() {
    let rule = json!({"test": {"tainted": ["test"], "string_fields": ["script"], "expression": {
        "type": "RESULT", "artifacts": {
            "type": "ACTION", "may_fail": ["test"],
            "outs": ["result", "stdout", "stderr", "time-start", "time-stop", "pwd", "test.log"],
            "cmd": {"type": "++", "$1": [["sh", "-c"], {"type": "FIELD", "name": "script"}]}}}}});
    let logs = "pwd > pwd; date | tee time-start time-stop test.log > stdout; echo $$ > stderr";
    let test = |rest| json!({"type": "test", "script": [format!("{logs}; {rest}")]});
    let mut targets = json!({
        "passing": test("echo PASS > result"),
        "failing": test("echo FAIL > result; exit 1"),
        "picky": test("echo PASS > result; test $(umask) = 0022"),
        "no test": script("id -un > stdout", &[]),
    });
    targets["no test"]["outs"] = json!(["stdout"]);
    let project = project(&[("RULES", &rule.to_string())], targets);
    assert_eq!(causes(&audit(&project, &[]).1), json!({"picky": ["umask"], "no test": ["user"]}));
    audit(&project, &["passing"]).0.succeeds();
    audit(&project, &["failing"]).0.exits(2);
}

fn allowing(project: &Project, entries: Value) -> [&'static str; 2] {
    project.write("allow.json", json!({"format": 1, "allow": entries}).to_string());
    ["--allow-list", "allow.json"]
}

#[test]
fn the_allow_list_must_cover_all_of_a_finding() {
    let project = stamped();
    let user = json!({"target": "stamp", "causes": ["user"], "reason": "the banner"});
    let host = json!({"target": ["", "stamp"], "causes": ["hostname"], "outputs": ["./out"]});
    let other =
        json!({"target": ["@", "", "", "stamp"], "causes": ["hostname"], "outputs": ["log"]});

    let (ran, report) = audit(&project, &allowing(&project, json!([user, other])));
    ran.exits(3).logs("covers nothing");
    assert_eq!(causes(&report), json!({"stamp": ["user", "hostname"]}));
    assert_eq!(report["unused_allowances"].as_array().unwrap().len(), 1);

    let (ran, report) = audit(&project, &allowing(&project, json!([user, host])));
    ran.succeeds().logs("No flaw found in 2 actions, besides 1 allowed");
    assert_eq!(report["allowed"][0]["reasons"], json!(["the banner"]));
    assert_eq!((&report["findings"], &report["unused_allowances"]), (&json!([]), &json!([])));
}

#[test]
fn a_mistake_in_the_allow_list_is_pointed_at_before_anything_is_built() {
    let project = stamped();
    let refuses = |arguments: [&str; 2], message| {
        let ran = project.belljar(&[&["audit"], &arguments[..]].concat()).exits(1);
        assert!(!ran.logs(message).logs("allow.json:1:").stderr.contains("Processed"));
    };
    let entry = |entry| allowing(&project, json!([entry]));
    refuses(entry(json!({"target": "stamp", "causes": ["clok"]})), r#"did you mean "clock"?"#);
    refuses(
        entry(json!({"target": "stamp", "causes": [], "output": []})),
        r#"did you mean "outputs"?"#,
    );
    refuses(entry(json!({"target": 3, "causes": []})), "a target is written as");
    refuses(entry(json!({"target": "stamp"})), r#"the key "causes" is missing"#);
    project.write("allow.json", r#"{"format": 2, "allow": []}"#);
    refuses(["--allow-list", "allow.json"], "allow-lists of format 1");
}
