//! The tools of `ninja -t`. They print what Ninja's do.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use belljar_driver::ninja::{BuildDirectory, Manifest, Node, StepId, clean};
use belljar_report::Diagnostic;
use belljar_store::Store;
use serde_json::json;

use super::arguments::Arguments;

type Run = fn(&mut ToolCall) -> Result<()>;

/// A tool has a name, a description, the letters of its flags, and its work if it has any.
const TOOLS: [(&str, &str, &str, Option<Run>); 12] = [
    ("clean", "clean built files", "gr", Some(clean)),
    ("commands", "list all commands required to rebuild given targets", "s", Some(commands)),
    ("inputs", "list all inputs required to rebuild given targets", "", Some(inputs)),
    ("deps", "show the dependencies that steps have written into depfiles", "", Some(deps)),
    ("graph", "output graphviz dot file for targets", "", Some(graph)),
    ("query", "show inputs/outputs for a path", "", Some(query)),
    ("targets", "list targets by their rule or depth in the DAG", "", Some(targets)),
    ("compdb", "dump JSON compilation database to stdout", "x", Some(compdb)),
    ("rules", "list all rules", "d", Some(rules)),
    (
        "cleandead",
        "clean built files that are no longer produced by the manifest",
        "",
        Some(cleandead),
    ),
    // Generators call these two to mend Ninja's logs.
    ("recompact", "does nothing, since belljar keeps no log", "", None),
    ("restat", "does nothing, since belljar keeps no log", "", None),
];

/// Runs a tool. It gets a `directory` and a `store` if it needs them.
pub fn run(
    name: &str,
    arguments: &Arguments,
    directory: Option<BuildDirectory>,
    store: Option<Arc<Store>>,
    out: &mut dyn Write,
) -> Result<()> {
    if name == "list" {
        writeln!(out, "ninja subtools:")?;
        return TOOLS
            .iter()
            .try_for_each(|(name, about, ..)| Ok(writeln!(out, "{name:>11}  {about}")?));
    }
    let (.., known, run) = TOOLS.iter().find(|tool| tool.0 == name).ok_or_else(|| unknown(name))?;
    let (flags, words): (Vec<_>, _) =
        arguments.words.iter().cloned().partition(|it| it.starts_with('-'));
    let flags = flags.concat().replace('-', "");
    if let Some(flag) = flags.chars().find(|flag| !known.contains(*flag)) {
        bail!("the tool '{name}' has no option -{flag}");
    }
    let Some((run, directory)) = run.zip(directory) else { return Ok(()) };
    let manifest = &directory.manifest();
    run(&mut ToolCall { manifest, directory, store, arguments, flags, words, out })
}

pub fn needs_manifest(name: &str) -> bool {
    TOOLS.iter().any(|(known, .., run)| *known == name && run.is_some())
}

pub fn needs_store(name: &str) -> bool {
    name == "deps"
}

fn unknown(name: &str) -> Diagnostic {
    let error = Diagnostic::new(format!("belljar has no tool '{name}'"));
    match name {
        "missingdeps" => {
            error.help("every build warns of them, and --strict-deps makes them errors")
        }
        _ => error.suggest(name, TOOLS.map(|tool| tool.0)),
    }
}

struct ToolCall<'a> {
    manifest: &'a Manifest,
    directory: BuildDirectory,
    store: Option<Arc<Store>>,
    arguments: &'a Arguments,
    flags: String,
    words: Vec<String>,
    out: &'a mut dyn Write,
}

impl ToolCall<'_> {
    fn all_steps(&self) -> std::ops::Range<StepId> {
        0..self.manifest.steps.len()
    }

    fn needed_steps(&self) -> Result<Vec<StepId>> {
        Ok(self.manifest.order(&self.manifest.targets(&self.words)?)?)
    }

    fn print_all<T: std::fmt::Display>(
        &mut self,
        lines: impl IntoIterator<Item = T>,
    ) -> Result<()> {
        lines.into_iter().try_for_each(|line| Ok(writeln!(self.out, "{line}")?))
    }

    fn remove(&mut self, paths: Vec<String>) -> Result<()> {
        let Arguments { is_verbose, is_dry_run, is_quiet, .. } = *self.arguments;
        let (mut removed, lists) = (0, is_verbose || is_dry_run);
        let mut text = String::from(if lists { "Cleaning...\n" } else { "Cleaning... " });
        for path in paths {
            if is_dry_run || clean::remove(self.manifest, &path)? {
                text.extend(lists.then(|| format!("Remove {path}\n")));
                removed += 1;
            }
        }
        self.print_all((!is_quiet).then(|| format!("{text}{removed} files.")))
    }
}

fn clean(call: &mut ToolCall) -> Result<()> {
    let (manifest, words) = (call.manifest, &call.words);
    let steps: Vec<_> = if call.flags.contains('r') {
        ensure!(!words.is_empty(), "expected a rule to clean");
        if let Some(rule) =
            words.iter().find(|word| manifest.rules.iter().all(|it| it.name != **word))
        {
            bail!("unknown rule '{rule}'");
        }
        call.all_steps()
            .filter(|step| words.iter().any(|it| it == manifest.rule_name(*step)))
            .collect()
    } else if words.is_empty() {
        let is_wanted =
            |step: &StepId| call.flags.contains('g') || !manifest.steps[*step].is_generator;
        call.all_steps().filter(is_wanted).collect()
    } else {
        call.needed_steps()?
    };
    call.remove(clean::files_of(manifest, &steps))
}

fn cleandead(call: &mut ToolCall) -> Result<()> {
    call.remove(clean::dead_files(call.manifest))
}

fn commands(call: &mut ToolCall) -> Result<()> {
    let manifest = call.manifest;
    let mut steps = if call.flags.contains('s') {
        manifest.targets(&call.words)?.into_iter().filter_map(|it| manifest.producer(it)).collect()
    } else {
        call.needed_steps()?
    };
    steps.retain(|step| !manifest.is_phony(*step));
    call.print_all(steps.into_iter().map(|step| &manifest.steps[step].command))
}

fn inputs(call: &mut ToolCall) -> Result<()> {
    let manifest = call.manifest;
    let steps = call.needed_steps()?.into_iter().filter(|step| !manifest.is_phony(*step));
    let inputs = steps.flat_map(|step| manifest.inputs(step)).map(|input| manifest.path(input));
    call.print_all(BTreeSet::from_iter(inputs))
}

fn deps(call: &mut ToolCall) -> Result<()> {
    let (manifest, is_named) = (call.manifest, !call.words.is_empty());
    let nodes = match is_named {
        true => manifest.targets(&call.words)?,
        false => manifest.steps.iter().flat_map(|step| &step.outputs).copied().collect(),
    };
    let store = call.store.as_deref().context("the store is not open")?;
    let mut discovered = call.directory.discovered_inputs(store);
    for node in nodes {
        let (path, step) = (manifest.path(node), manifest.producer(node));
        match step.filter(|step| manifest.steps[*step].has_deps).and_then(&mut discovered) {
            Some(inputs) => {
                let (time, state) = match manifest.directory.join(path).metadata() {
                    Ok(it) => (format!("{}{:09}", it.mtime(), it.mtime_nsec()), "VALID"),
                    Err(_) => ("0".into(), "STALE"),
                };
                let listed: String = inputs.iter().map(|it| format!("    {it}\n")).collect();
                let count = inputs.len();
                writeln!(call.out, "{path}: #deps {count}, deps mtime {time} ({state})\n{listed}")?;
            }
            None if is_named => writeln!(call.out, "{path}: deps not found")?,
            None => {}
        }
    }
    Ok(())
}

fn graph(call: &mut ToolCall) -> Result<()> {
    let (manifest, mut nodes) = (call.manifest, BTreeSet::new());
    let label = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"");
    let mut lines = vec![String::from(
        "digraph ninja {\nrankdir=\"LR\"\nnode [fontsize=10, shape=box, height=0.25]\nedge [fontsize=10]",
    )];
    for id in call.needed_steps()? {
        let step = &manifest.steps[id];
        lines.push(format!("s{id} [label=\"{}\", shape=ellipse]", manifest.rule_name(id)));
        lines.extend(step.outputs.iter().map(|output| format!("s{id} -> n{output}")));
        let strong = step.explicit_inputs.len() + step.implicit_inputs.len();
        for (position, input) in manifest.inputs(id).enumerate() {
            let style = if position < strong { "" } else { " style=dotted" };
            lines.push(format!("n{input} -> s{id} [arrowhead=none{style}]"));
        }
        nodes.extend(manifest.inputs(id).chain(step.outputs.iter().copied()));
    }
    lines.extend(nodes.iter().map(|it| format!("n{it} [label=\"{}\"]", label(manifest.path(*it)))));
    call.print_all(lines.into_iter().chain(["}".into()]))
}

fn query(call: &mut ToolCall) -> Result<()> {
    ensure!(!call.words.is_empty(), "expected a target to query");
    let (manifest, mut lines) = (call.manifest, Vec::new());
    let listed = |mark: &str, nodes: &[Node]| -> Vec<String> {
        nodes.iter().map(|node| format!("    {mark}{}", manifest.path(*node))).collect()
    };
    let section = |title: &str, nodes: &[Node]| {
        let title = (!nodes.is_empty()).then(|| format!("  {title}:"));
        title.into_iter().chain(listed("", nodes))
    };
    for node in manifest.targets(&call.words)? {
        lines.push(format!("{}:", manifest.path(node)));
        if let Some(id) = manifest.producer(node) {
            let step = &manifest.steps[id];
            lines.push(format!("  input: {}", manifest.rule_name(id)));
            lines.extend(listed("", &step.explicit_inputs));
            lines.extend(listed("| ", &step.implicit_inputs));
            lines.extend(listed("|| ", &step.order_only_inputs));
            lines.extend(section("validations", &step.validations));
        }
        let users = call.all_steps().filter(|step| manifest.inputs(*step).any(|it| it == node));
        lines.push("  outputs:".into());
        lines.extend(users.flat_map(|step| listed("", &manifest.steps[step].outputs)));
        let validated = manifest.steps.iter().filter(|step| step.validations.contains(&node));
        let validated: Vec<_> = validated.flat_map(|step| &step.outputs).copied().collect();
        lines.extend(section("validation for", &validated));
    }
    call.print_all(lines)
}

fn targets(call: &mut ToolCall) -> Result<()> {
    let (manifest, words) = (call.manifest, call.words.clone());
    let outputs = call.all_steps().flat_map(|id| {
        manifest.steps[id]
            .outputs
            .iter()
            .map(move |it| (manifest.path(*it), manifest.rule_name(id)))
    });
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        [] | ["depth"] => targets_by_depth(call, 1),
        ["depth", depth] => targets_by_depth(call, depth.parse().context("invalid depth")?),
        ["all"] => call.print_all(outputs.map(|(path, rule)| format!("{path}: {rule}"))),
        ["rule", rule] => {
            call.print_all(BTreeSet::from_iter(outputs.filter(|it| it.1 == rule).map(|it| it.0)))
        }
        ["rule"] => {
            let inputs = call.all_steps().flat_map(|step| manifest.inputs(step));
            let sources = inputs.filter(|input| manifest.producer(*input).is_none());
            call.print_all(sources.map(|source| manifest.path(source)))
        }
        _ => bail!("expected 'all', 'depth [N]' or 'rule [NAME]'"),
    }
}

/// A `limit` of zero is none.
fn targets_by_depth(call: &mut ToolCall, limit: usize) -> Result<()> {
    let (manifest, roots) = (call.manifest, call.manifest.roots()?);
    if limit == 0 {
        // A cycle would have no end.
        manifest.order(&roots)?;
    }
    let mut pending: Vec<_> = roots.into_iter().rev().map(|root| (root, 0)).collect();
    while let Some((node, depth)) = pending.pop() {
        let step = manifest.producer(node);
        let rule = step.map(|step| format!(": {}", manifest.rule_name(step))).unwrap_or_default();
        writeln!(call.out, "{}{}{rule}", "  ".repeat(depth), manifest.path(node))?;
        if let Some(step) = step.filter(|_| depth + 1 != limit) {
            pending.extend(manifest.inputs(step).rev().map(|input| (input, depth + 1)));
        }
    }
    Ok(())
}

fn compdb(call: &mut ToolCall) -> Result<()> {
    let (manifest, words) = (call.manifest, &call.words);
    let entry = |id: StepId| {
        let is_wanted = words.is_empty() || words.iter().any(|it| it == manifest.rule_name(id));
        let (step, file) = (&manifest.steps[id], manifest.inputs(id).next().filter(|_| is_wanted)?);
        let mut command = step.command.clone();
        if call.flags.contains('x') && !step.response_file.is_empty() {
            let content = step.response_content.replace('\n', " ");
            command = command.replacen(&format!("@{}", step.response_file), &content, 1);
        }
        let members = [
            ("directory", &*manifest.directory.to_string_lossy()),
            ("command", &command),
            ("file", manifest.path(file)),
            ("output", manifest.name(id)),
        ]
        .map(|(key, value)| format!("    \"{key}\": {}", json!(value)));
        Some(format!("\n  {{\n{}\n  }}", members.join(",\n")))
    };
    let entries: Vec<_> = call.all_steps().filter_map(entry).collect();
    call.print_all([format!("[{}\n]", entries.join(","))])
}

fn rules(call: &mut ToolCall) -> Result<()> {
    let describes = call.flags.contains('d');
    let rules = call.manifest.rules.iter().rev().map(|rule| (&rule.name, &rule.description));
    let line = |(name, description): (&String, &String)| match description.as_str() {
        description if describes && !description.is_empty() => format!("{name}: {description}"),
        _ => name.clone(),
    };
    call.print_all(BTreeMap::from_iter(rules).into_iter().map(line))
}
