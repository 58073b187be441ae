//! `audit`, on projects with planted flaws.

mod browser;
mod causes;
mod culprits;
mod lua;
mod reports;

use serde_json::{Value, json};

use crate::project::{Project, Ran};

/// A target that runs a script to make the file `out`.
fn script(script: &str, deps: &[&str]) -> Value {
    json!({"type": "generic", "cmds": ["set -e", script], "outs": ["out"], "deps": deps,
           "env": {"type": "'", "$1": {"PATH": "/usr/bin:/bin"}}})
}

/// A project with these targets, and a default one that installs each under its name.
fn project(files: &[(&str, &str)], mut targets: Value) -> Project {
    let names = targets.as_object().unwrap().keys();
    let directories: Vec<_> = names.map(|name| json!([name, name])).collect();
    targets[""] = json!({"type": "install", "dirs": directories, "tainted": ["test"]});
    let project = Project::new(files);
    project.write("TARGETS", targets.to_string());
    project
}

/// How the audit ended, and its JSON report.
fn audit(project: &Project, arguments: &[&str]) -> (Ran, Value) {
    let ran = project.belljar(&[&["audit", "--json", "-"], arguments].concat());
    assert!(!ran.stdout.is_empty(), "{}", ran.stderr);
    let report = ran.json();
    (ran, report)
}

/// The causes of each finding, by the name of its target.
fn causes(report: &Value) -> Value {
    let findings = report["findings"].as_array().unwrap().iter();
    findings.map(|it| (it["target"][3].as_str().unwrap(), it["causes"].clone())).collect()
}

/// The causes that were to be varied, and could not be.
fn unapplied(report: &Value) -> Vec<&Value> {
    let gaps = report["not_varied"].as_array().unwrap().iter();
    gaps.filter(|gap| gap["by_choice"] == false).map(|gap| &gap["cause"]).collect()
}

#[track_caller]
fn finding<'a>(report: &'a Value, target: &str) -> &'a Value {
    report["findings"].as_array().unwrap().iter().find(|it| it["target"][3] == target).unwrap()
}
