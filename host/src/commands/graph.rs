//! `graph`: what depends on what, for Graphviz or for a script.

use std::io::Write;

use anyhow::Result;
use belljar_diff::escape;
use belljar_driver::Caches;
use belljar_driver::ninja::NinjaRequest;
use belljar_driver::queries::{self, DependencyNode};
use serde_json::{Value, json};

use crate::exit::Outcome;
use crate::invocation::{Context, Invocation};
use crate::options::ninja::NinjaOptions;
use crate::options::request::RequestOptions;
use crate::options::workspace::no_trace;
use crate::output::{print_json, to_stdout};

#[derive(clap::Args)]
#[command(mut_arg("trace", no_trace))]
pub struct GraphCommand {
    /// Show actions instead of targets
    #[arg(long)]
    actions: bool,

    /// Print JSON instead of DOT
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    pub request: RequestOptions,
    #[command(flatten)]
    ninja: NinjaOptions,
}

impl GraphCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("graph", &self.request, |invocation| {
            let (kind, nodes) = self.nodes(invocation)?;
            if !self.json {
                return to_stdout(|out| write_dot(kind, &nodes, out));
            }
            let entries = nodes.into_iter().map(|DependencyNode { mut details, needs, .. }| {
                details["needs"] = json!(needs);
                details
            });
            print_json(&json!({"format": 1, kind: entries.collect::<Value>()}))
        })
    }

    /// Returns what the nodes are, and the nodes.
    fn nodes(&self, invocation: &Invocation) -> Outcome<(&str, Vec<DependencyNode>)> {
        // The picture is not to depend on what is cached.
        let caches = Caches { reads_targets: false, ..Caches::TARGETS };
        // Naming `install` is no request to run it.
        let request = NinjaRequest {
            confines_targets: true,
            ..self.ninja.steps.request(&self.request.words)
        };
        if let Some((workspace, plan)) = invocation.plan_ninja(&self.ninja, &request, caches)? {
            let nodes =
                queries::actions_behind(&plan.graph, plan.goals(), workspace.repositories());
            return Ok(("actions", nodes));
        }
        let (workspace, selection) = invocation.select(&self.request, caches)?;
        let mut analysis = invocation.analyse(&workspace, selection)?;
        Ok(match self.actions {
            true => ("actions", queries::action_dependencies(&analysis)),
            false => ("targets", queries::target_dependencies(&mut analysis)?),
        })
    }
}

fn write_dot(kind: &str, nodes: &[DependencyNode], out: &mut dyn Write) -> Result<()> {
    writeln!(out, "digraph {kind} {{\n  rankdir=LR\n  node [shape=box]")?;
    for (number, DependencyNode { caption, needs, .. }) in nodes.iter().enumerate() {
        let quoted = |line: &String| {
            escape(line.as_bytes()).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
        };
        let lines: Vec<_> = caption.iter().map(quoted).collect();
        writeln!(out, "  n{number} [label=\"{}\"]", lines.join("\\n"))?;
        needs.iter().try_for_each(|need| writeln!(out, "  n{number} -> n{need}"))?;
    }
    Ok(writeln!(out, "}}")?)
}
