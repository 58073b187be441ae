//! `--command`: a build that has no description.

mod products;
mod recipes;
mod sources;
mod verbs;

use crate::project::{Project, Ran};

/// Returns a git checkout with one commit, of 2024-03-01 12:00 UTC.
fn checkout(files: &[(&str, &str)]) -> Project {
    let project = Project::new(files);
    project.shell("rm ROOT; git init -q; git add .");
    project.shell("GIT_COMMITTER_DATE='1709294400 +0100' git commit -qm first");
    project
}

fn build(project: &Project, script: &str, options: &[&str]) -> Ran {
    project.belljar(&[&["build", "--command", script], options].concat())
}

/// Returns what a script prints in the sandbox.
#[track_caller]
fn printed(project: &Project, script: &str, options: &[&str]) -> String {
    let script = format!("{{ {script}\n}} >../printed");
    let options = [&["--produces", "../printed", "-P", "printed"], options].concat();
    build(project, &script, &options).succeeds().stdout
}

#[track_caller]
fn products(project: &Project, script: &str, options: &[&str]) -> Vec<String> {
    let ran = build(project, script, &[&["--dump-artifacts", "-"], options].concat()).succeeds();
    ran.json().as_object().into_iter().flat_map(|all| all.keys().cloned()).collect()
}
