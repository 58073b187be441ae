//! `graph`: what depends on what, for Graphviz or for a script.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use belljar_diff::escape;
use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use super::console::Console;
use super::exit::{Exit, OrExit, Outcome};
use super::label;
use super::output::{print_json, to_stdout};
use super::persona::Persona;
use super::profile::Profile;
use super::request::{Analysis, Request};
use super::session::Caches;
use super::witness::no_trace;
use belljar_analysis::Report;
use belljar_base::json::reparse;
use belljar_graph::{ActionIndex, Origin};

const OUTPUTS_SHOWN: usize = 3;

#[derive(clap::Args)]
#[command(mut_arg("trace", no_trace))]
pub struct Picture {
    /// Show actions instead of targets
    #[arg(long)]
    actions: bool,

    /// Print JSON instead of DOT
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    pub request: Request,
}

struct Node {
    /// The lines of its text in a picture.
    caption: Vec<String>,
    /// A JSON object.
    details: Value,
    /// Positions among the nodes.
    needs: Vec<usize>,
}

impl Picture {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        Profile::around("graph", &self.request, |profile| {
            // The picture is not to depend on what is cached.
            let caches = Caches { reads_targets: false, ..Caches::ALL };
            let prepared = self.request.prepare(console, Persona::Belljar, caches)?;
            let analysis = self.request.analyse(prepared, profile)?;
            let (kind, nodes) = match self.actions {
                true => ("actions", actions(&analysis)),
                false => ("targets", targets(analysis)?),
            };
            if !self.json {
                return to_stdout(|out| write_dot(kind, &nodes, out));
            }
            let entries = nodes.into_iter().map(|Node { mut details, needs, .. }| {
                details["needs"] = json!(needs);
                details
            });
            print_json(&json!({"format": 1, kind: entries.collect::<Value>()}))
        })
    }
}

/// The configured targets, sorted by name. Sources are left out.
fn targets(mut analysis: Analysis) -> Outcome<Vec<Node>> {
    let report = analysis.evaluator.report(&analysis.result, Report::TargetsGraph);
    let (report, repositories) = (report.or_exit(Exit::Analysis)?, &analysis.session.repositories);
    // Each key is the text of `[target, configuration]`.
    let edges = report.as_object().expect("this report is an object");
    let positions: FxHashMap<_, _> = edges.keys().map(String::as_str).zip(0..).collect();
    let configured = edges.keys().map(|key| reparse(key));
    let configured: Vec<_> =
        configured.map(|it| (label::show_json(&it[0], repositories), it[1].clone())).collect();
    let names = label::tell_apart(&configured);
    let node = |((name, (label, configuration)), kinds): ((String, (String, Value)), &Value)| {
        let keys = kinds.as_object().into_iter().flatten().filter_map(|(_, it)| it.as_array());
        let needs = keys.flatten().filter_map(|key| positions.get(key.as_str()?).copied());
        let details = json!({"label": label, "configuration": configuration});
        Node { caption: vec![name], details, needs: sorted(needs) }
    };
    Ok(names.into_iter().zip(configured).zip(edges.values()).map(node).collect())
}

/// Those that a build would need, each after all that it needs.
fn actions(analysis: &Analysis) -> Vec<Node> {
    let (graph, result) = (analysis.evaluator.graph(), &analysis.result);
    let goals = result.artifacts.values().chain(result.runfiles.values()).copied();
    let needed = graph.actions_behind(goals);
    let positions: FxHashMap<_, _> = needed.iter().copied().zip(0..).collect();
    let configured = |origin: &Origin| {
        let label = label::show_json(&reparse(&origin.target), &analysis.session.repositories);
        (label, reparse(&origin.configuration))
    };
    let configured: Vec<_> = graph.origins().iter().map(configured).collect();
    let names = label::tell_apart(&configured);
    // Of several targets that declare an action, the first is named.
    let origins = graph.origins().iter().enumerate().rev();
    let owners: FxHashMap<_, _> =
        origins.flat_map(|(at, it)| it.actions.iter().map(move |action| (*action, at))).collect();
    let node = |index: ActionIndex| {
        let (action, owner) = (graph.action(index), owners[&index]);
        let (label, configuration) = &configured[owner];
        let outputs: Vec<_> = action.outputs().cloned().collect();
        let id = graph.action_id(index).to_string();
        let details = json!({
            "id": id, "label": label, "configuration": configuration,
            "command": action.command, "outputs": outputs,
        });
        let more = outputs.len().saturating_sub(OUTPUTS_SHOWN);
        let caption = std::iter::once(names[owner].clone())
            .chain(outputs.into_iter().take(OUTPUTS_SHOWN))
            .chain((more > 0).then(|| format!("and {more} more")));
        let needs = sorted(graph.producers_for(index).iter().map(|need| positions[need]));
        Node { caption: caption.collect(), details, needs }
    };
    needed.iter().copied().map(node).collect()
}

fn sorted(positions: impl Iterator<Item = usize>) -> Vec<usize> {
    BTreeSet::from_iter(positions).into_iter().collect()
}

fn write_dot(kind: &str, nodes: &[Node], out: &mut dyn Write) -> Result<()> {
    writeln!(out, "digraph {kind} {{\n  rankdir=LR\n  node [shape=box]")?;
    for (number, Node { caption, needs, .. }) in nodes.iter().enumerate() {
        let quoted = |line: &String| {
            escape(line.as_bytes()).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
        };
        let lines: Vec<_> = caption.iter().map(quoted).collect();
        writeln!(out, "  n{number} [label=\"{}\"]", lines.join("\\n"))?;
        needs.iter().try_for_each(|need| writeln!(out, "  n{number} -> n{need}"))?;
    }
    Ok(writeln!(out, "}}")?)
}
