//! Chooses the few steps that run on the host as Ninja would run them, and runs them.
//!
//! Invariant: such a step is the generator's own, or the user has named it. Each is announced.

use std::fs;
use std::process::Command;
use std::time::SystemTime;

use anyhow::{Context, Result};
use belljar_analysis::ninja::{NinjaParser, Node};
use belljar_report::Diagnostic;
use rustc_hash::FxHashSet;

use super::manifest::{Manifest, StepId};

/// Returns the generator's steps that keep the manifest `file` up to date.
pub fn generator_steps(manifest: &Manifest, file: Option<Node>) -> impl Iterator<Item = StepId> {
    let behind = manifest.behind(file.and_then(|file| manifest.producer(file)));
    behind.into_iter().filter(|step| manifest.steps[*step].is_generator)
}

/// Returns the steps that these targets stand for, and that are of no use in a sandbox: those for
/// the console, such as `install`, and those that call a tool of Ninja, such as `clean`.
pub fn requested_steps(manifest: &Manifest, named: &[Node]) -> impl Iterator<Item = StepId> {
    // A default target such as `all` is no request for any one of the steps in it.
    let named = named.iter().filter(|node| !manifest.is_default(**node));
    let steps = named.flat_map(|node| steps_named_by(manifest, *node));
    steps.filter(|step| manifest.is_console(*step) || calls_a_tool(&manifest.steps[*step].command))
}

/// Returns the step that makes a target. A phony target stands for the steps that make its inputs.
pub fn steps_named_by(manifest: &Manifest, target: Node) -> Vec<StepId> {
    let mut seen = FxHashSet::default();
    let mut steps = Vec::from_iter(manifest.producer(target));
    while let [alias] = steps[..]
        && manifest.is_phony(alias)
        && seen.insert(alias)
    {
        let inputs = manifest.steps[alias].explicit_inputs.iter();
        steps = inputs.filter_map(|input| manifest.producer(*input)).collect();
    }
    steps.retain(|step| !manifest.is_phony(*step));
    steps
}

/// Whether a command is `PROGRAM [-f FILE] -t TOOL...` and no more, where the program is Ninja or we.
fn calls_a_tool(command: &str) -> bool {
    let is_simple = !command.contains(|it| ";&|<>`$(\n".contains(it));
    let Some(words) = shlex::split(command).filter(|_| is_simple) else { return false };
    let [program, arguments @ ..] = &words[..] else { return false };
    let is_ninja = matches!(belljar_path::basename(program), "ninja" | "ninja-build");
    is_ninja && arguments.iter().any(|word| word == "-t")
}

/// Decides by the times of files, as Ninja does.
pub fn is_outdated(
    manifest: &Manifest,
    id: StepId,
    parser: &mut NinjaParser,
) -> Result<bool, Diagnostic> {
    let step = &manifest.steps[id];
    let time = |path: &str| -> Option<SystemTime> {
        manifest.directory.join(path).metadata().ok()?.modified().ok()
    };
    let times = step.outputs.iter().map(|output| time(manifest.path(*output)));
    let Some(Some(oldest)) = times.min() else { return Ok(true) };
    let is_newer = |path: &str| time(path).is_none_or(|time| time > oldest);
    if manifest.prerequisites(id).into_iter().any(|input| is_newer(manifest.path(input))) {
        return Ok(true);
    }
    Ok(match &*step.depfile {
        "" => false,
        path => time(path).is_none() || parser.depfile(path)?.iter().any(|it| is_newer(it)),
    })
}

/// Runs a step with our environment and our streams, and returns whether it has succeeded.
pub fn run(manifest: &Manifest, id: StepId) -> Result<bool> {
    let (step, directory) = (&manifest.steps[id], &manifest.directory);
    let response = (!step.response_file.is_empty()).then_some(&*step.response_file);
    for path in step.outputs.iter().map(|output| manifest.path(*output)).chain(response) {
        let path = directory.join(path);
        let parent = path.parent().unwrap_or(directory);
        fs::create_dir_all(parent)
            .with_context(|| format!("cannot create {}", parent.display()))?;
    }
    if let Some(path) = response {
        let written = fs::write(directory.join(path), &step.response_content);
        written.with_context(|| format!("cannot write {path}"))?;
    }
    let status =
        Command::new("/bin/sh").args(["-c", &step.command]).current_dir(directory).status();
    let has_succeeded = status.context("cannot start /bin/sh")?.success();
    if let Some(path) = response.filter(|_| has_succeeded) {
        _ = fs::remove_file(directory.join(path));
    }
    Ok(has_succeeded)
}
