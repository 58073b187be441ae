//! `analyse`, and its dumps.

use std::path::PathBuf;

use belljar_analysis::ReportKind;
use belljar_driver::{Analysis, Caches, Result};
use belljar_graph::{Origin, Staged};
use belljar_report::Log;
use serde_json::{Value, json};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::first_given;
use crate::options::request::RequestOptions;
use crate::options::results::GraphDumps;
use crate::options::workspace::no_trace;
use crate::output::{pretty, to_file, to_file_or_stdout, verbatim};

#[derive(clap::Args)]
#[command(mut_arg("trace", no_trace))]
pub struct AnalyseCommand {
    #[command(flatten)]
    pub request: RequestOptions,
    #[command(flatten)]
    graph_dumps: GraphDumps,
    #[command(flatten)]
    dumps: TargetDumps,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Dumps of the target (- is stdout)")]
struct TargetDumps {
    /// Write its artifacts, runfiles and provided values
    #[arg(long, value_name = "PATH")]
    dump_result: Option<PathBuf>,

    /// Write its own actions
    #[arg(long, value_name = "PATH")]
    dump_actions: Option<PathBuf>,

    /// Write its own blobs
    #[arg(long, value_name = "PATH")]
    dump_blobs: Option<PathBuf>,

    /// Write its own trees
    #[arg(long, value_name = "PATH")]
    dump_trees: Option<PathBuf>,

    /// Write its provided values
    #[arg(long, value_name = "PATH")]
    dump_provides: Option<PathBuf>,

    /// Write the configuration variables that it depends on
    #[arg(long, value_name = "PATH")]
    dump_vars: Option<PathBuf>,

    /// Write all targets that were analysed, with their configurations
    #[arg(long, value_name = "PATH")]
    dump_targets: Option<PathBuf>,

    /// Write the export targets among them
    #[arg(long, value_name = "PATH")]
    dump_export_targets: Option<PathBuf>,

    /// Write which of them depends on which (always to a file)
    #[arg(long, value_name = "PATH")]
    dump_targets_graph: Option<PathBuf>,

    /// Write the nodes and rule maps of all anonymous targets
    #[arg(long, value_name = "PATH")]
    dump_anonymous: Option<PathBuf>,

    /// Write the nodes that it provides
    #[arg(long, value_name = "PATH")]
    dump_nodes: Option<PathBuf>,
}

impl AnalyseCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        let log = &*context.console;
        context.invoke("analyse", &self.request, |invocation| {
            let (workspace, selection) = invocation.select(&self.request, Caches::TARGETS)?;
            selection
                .require_one(self.dumps.for_one_target().or(self.graph_dumps.for_one_target()))?;
            let mut analysis = invocation.analyse(&workspace, selection)?;
            log_result(&mut analysis, log)?;
            self.dumps.write(&mut analysis)?;
            self.graph_dumps.write(&analysis, log)?;
            if let Some(notice) = analysis.taint_notice() {
                log.info(&notice);
            }
            Ok(())
        })
    }
}

type Dump = fn(&mut Analysis) -> Result<Value>;
type JsonLayout = fn(&Value) -> String;

impl TargetDumps {
    /// Returns an option that was given, and that cannot serve several targets.
    fn for_one_target(&self) -> Option<&'static str> {
        first_given([
            ("--dump-result", self.dump_result.is_some()),
            ("--dump-actions", self.dump_actions.is_some()),
            ("--dump-blobs", self.dump_blobs.is_some()),
            ("--dump-trees", self.dump_trees.is_some()),
            ("--dump-provides", self.dump_provides.is_some()),
            ("--dump-vars", self.dump_vars.is_some()),
            ("--dump-nodes", self.dump_nodes.is_some()),
        ])
    }

    fn write(&self, analysis: &mut Analysis) -> Outcome {
        // Scripts rely on justbuild's order, and compare two of these as one line of text.
        let (one_line, indented): (JsonLayout, JsonLayout) =
            (Value::to_string, |it| format!("{it:#}"));
        let dumps: [(_, _, Dump); _] = [
            (&self.dump_result, one_line, result),
            (&self.dump_actions, indented, |it| Ok(actions(it))),
            (&self.dump_blobs, indented, |it| Ok(blobs(it))),
            (&self.dump_trees, indented, |it| Ok(trees(it))),
            (&self.dump_provides, indented, provides),
            (&self.dump_vars, one_line, |it| it.report(ReportKind::Vars)),
            (&self.dump_targets, indented, |it| it.report(ReportKind::Targets)),
            (&self.dump_export_targets, indented, |it| it.report(ReportKind::ExportTargets)),
            (&self.dump_anonymous, indented, |it| it.report(ReportKind::Anonymous)),
            (&self.dump_nodes, indented, nodes),
        ];
        for (path, layout, dump) in dumps {
            let Some(path) = path else { continue };
            to_file_or_stdout(path, verbatim(layout(&dump(analysis)?) + "\n"))?;
        }
        let Some(path) = &self.dump_targets_graph else { return Ok(()) };
        to_file(path, pretty(&analysis.report(ReportKind::TargetsGraph)?))
    }
}

fn log_result(analysis: &mut Analysis, log: &dyn Log) -> Outcome {
    let is_action = analysis.requested_action.is_some();
    let provided = match is_action {
        true => provides(analysis)?,
        false if !analysis.has_several_targets() => analysis.report(ReportKind::ProvidesSummary)?,
        false => json!({}),
    };
    let provided = provided.as_object().into_iter().flatten().map(|(name, value)| match value {
        Value::String(text) if !is_action => (name, text.clone()),
        value => (name, value.to_string()),
    });
    let graph = analysis.graph();
    let staged = |staged: &Staged| {
        block(
            staged.iter().map(|(path, it)| (path, json!(graph.describe_artifact(*it)).to_string())),
        )
    };
    let (artifacts, runfiles) =
        (staged(&analysis.result.artifacts), staged(&analysis.result.runfiles));
    log.info(&format!(
        "Result of {}target {}: {{\n  \"artifacts\": {artifacts},\n  \"provides\": {},\n  \"runfiles\": {runfiles}\n}}",
        if is_action { "input of an action of " } else { "" },
        analysis.title,
        block(provided),
    ));
    Ok(())
}

/// Returns a JSON object with an entry on each line.
fn block<'a>(entries: impl Iterator<Item = (&'a String, String)>) -> String {
    let lines: Vec<_> = entries
        .map(|(key, value)| format!("\n    {}: {}", json!(key), value.replace('\n', "\n    ")))
        .collect();
    format!("{{{}\n  }}", lines.join(","))
}

fn provides(analysis: &mut Analysis) -> Result<Value> {
    match analysis.requested_action {
        Some(action) => Ok(analysis.graph().describe_settings(action)),
        None => analysis.report(ReportKind::Provides),
    }
}

fn nodes(analysis: &mut Analysis) -> Result<Value> {
    match analysis.requested_action {
        Some(_) => Ok(json!({})),
        None => analysis.report(ReportKind::Nodes),
    }
}

fn result(analysis: &mut Analysis) -> Result<Value> {
    let provides = provides(analysis)?;
    let describe = |staged| analysis.graph().describe_staged(staged);
    let (artifacts, runfiles) =
        (describe(&analysis.result.artifacts), describe(&analysis.result.runfiles));
    Ok(json!({"artifacts": artifacts, "provides": provides, "runfiles": runfiles}))
}

fn origin(analysis: &Analysis) -> Option<&Origin> {
    analysis.result.origin.map(|origin| analysis.graph().origin(origin))
}

fn actions(analysis: &Analysis) -> Value {
    let own = origin(analysis).map_or(&[][..], |origin| &origin.actions);
    let actions = analysis.requested_action.as_ref().map_or(own, std::slice::from_ref);
    actions.iter().map(|action| analysis.graph().describe_action(*action)).collect()
}

fn blobs(analysis: &Analysis) -> Value {
    let own = origin(analysis).into_iter().flat_map(|origin| &origin.blobs);
    own.filter_map(|hash| analysis.graph().blob(*hash)).collect()
}

fn trees(analysis: &Analysis) -> Value {
    origin(analysis).map_or(json!({}), |origin| analysis.graph().describe_trees_of(origin))
}
