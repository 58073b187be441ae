//! `rebuild`: runs every action again, and compares its result with the cached one.

use std::path::PathBuf;

use anyhow::Result;
use belljar_driver::rebuild::{CacheLocation, FlakyOutput, RebuildReport, ReferenceCache};
use belljar_driver::{Caches, Error};
use belljar_graph::{ActionIndex, Graph};
use belljar_report::{Level, Log};
use serde_json::{Value, json};

use super::build::BuildCommand;
use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::remote::parse_address;
use crate::output::{object_entry, pretty, to_file};

#[derive(clap::Args)]
pub struct RebuildCommand {
    /// The cache to compare with: `local`, or HOST:PORT [default: where the actions run]
    #[arg(long, value_name = "CACHE")]
    vs: Option<String>,

    /// Write the flaky actions, and those that could not be compared, as JSON
    #[arg(long, value_name = "PATH")]
    dump_flaky: Option<PathBuf>,

    #[command(flatten)]
    pub build: BuildCommand,
}

impl RebuildCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("rebuild", &self.build.request, |invocation| {
            // If a rebuilt export target were cached, it could disagree with the action cache.
            let caches = Caches { writes_targets: false, ..Caches::TARGETS };
            let (mut workspace, plan) = self.build.plan(invocation, caches, None)?;
            workspace.ignore_action_cache();
            let cache = ReferenceCache::open(&workspace, self.location().map_err(Error::input)?)?;
            let build = invocation.build("Rebuilding", &workspace, &plan)?;
            let report = cache.compare(&build)?;
            show(&report, &plan.graph, &*context.console);
            if let Some(path) = &self.dump_flaky {
                to_file(path, pretty(&to_json(&report, &plan.graph)))?;
            }
            self.build.present(invocation, &workspace, &plan, &build, None)
        })
    }

    fn location(&self) -> Result<CacheLocation> {
        let endpoint = &self.build.request.workspace.remote.endpoint;
        Ok(match self.vs.as_deref() {
            None => CacheLocation::Own,
            Some("local") => CacheLocation::Local,
            Some(address) => {
                CacheLocation::Endpoint(parse_address(address)?, endpoint.access()?.into())
            }
        })
    }
}

/// Logs the report in justbuild's words, which scripts look for.
fn show(report: &RebuildReport, graph: &Graph, log: &dyn Log) {
    let mut tainted = 0;
    for (index, flakes) in &report.flaky {
        let (action, id) = (graph.action(*index), graph.action_id(*index));
        let mut text =
            format!("Found flaky action:\n - id: {id}\n - cmd: {}", json!(action.command));
        for FlakyOutput { output, rebuilt, cached } in flakes {
            let output = belljar_diff::escape(output.as_bytes());
            text += &format!("\n - output '{output}' differs:");
            text += &format!("\n   - {rebuilt} (rebuilt)\n   - {cached} (cached)");
        }
        // A test's logs always differ.
        tainted += usize::from(action.may_fail.is_some());
        log.message(if action.may_fail.is_some() { Level::Debug } else { Level::Warning }, &text);
    }
    let mut summary = format!("{} actions compared with cache", report.compared);
    if let flaky @ 1.. = report.flaky.len() {
        summary += &format!(", {flaky} flaky actions found ({tainted} of which tainted)");
    }
    if let misses @ 1.. = report.misses.len() {
        summary += &format!(", no cache entry found for {misses} actions");
    }
    log.info(&format!("{summary}."));
}

fn to_json(report: &RebuildReport, graph: &Graph) -> Value {
    let id = |action: &ActionIndex| graph.action_id(*action).to_string();
    let versions = |FlakyOutput { output, rebuilt, cached }: &FlakyOutput| {
        (output.clone(), json!({"cached": object_entry(cached), "rebuilt": object_entry(rebuilt)}))
    };
    let flaky = report.flaky.iter();
    let flaky =
        flaky.map(|(action, flakes)| (id(action), flakes.iter().map(versions).collect::<Value>()));
    json!({
        "cache misses": report.misses.iter().map(id).collect::<Value>(),
        "flaky actions": flaky.collect::<Value>(),
    })
}
