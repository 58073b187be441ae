//! `rebuild`: runs every action again, and compares its result with the cached one.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_report::{Level, Log};
use belljar_store::Object;
use serde_json::{Value, json};

use super::build::Build;
use super::console::Console;
use super::exit::{Exit, OrExit, Outcome};
use super::output::{object_entry, pretty, to_file};
use super::persona::Persona;
use super::profile::Profile;
use super::remote::parse_address;
use super::session::{Caches, Session};
use belljar_build::{Backend, Finished, Remote, Run, Runner, RunnerSettings};
use belljar_graph::{ActionIndex, Graph};

#[derive(clap::Args)]
pub struct Rebuild {
    /// The cache to compare with: `local`, or HOST:PORT [default: where the actions run]
    #[arg(long, value_name = "CACHE")]
    vs: Option<String>,

    /// Write the flaky actions, and those that could not be compared, as JSON
    #[arg(long, value_name = "PATH")]
    dump_flaky: Option<PathBuf>,

    #[command(flatten)]
    pub build: Build,
}

#[derive(Default)]
struct Comparison {
    compared: usize,
    misses: Vec<ActionIndex>,
    flaky: Vec<(ActionIndex, Vec<Flake>)>,
}

struct Flake {
    output: String,
    rebuilt: Object,
    cached: Object,
}

impl Rebuild {
    pub fn run(&self, console: &Arc<Console>, persona: Persona) -> Outcome {
        Profile::around("rebuild", &self.build.request, |profile| {
            // Cached, a rebuilt export target could disagree with the action cache.
            let caches = Caches { writes_targets: false, ..Caches::ALL };
            let mut job = self.build.analyse(console, persona, profile, caches)?;
            job.session.caches.actions = false;
            let cache = self.cache(&job.session).or_exit(Exit::Failure)?;
            let finished = job.build("Rebuilding", profile)?;
            let comparison = Comparison::of(&finished, |action| finished.recall(action, &cache));
            let comparison = comparison.or_exit(Exit::Environment)?;
            comparison.show(finished.graph(), &*job.session.log);
            if let Some(path) = &self.dump_flaky {
                to_file(path, pretty(&comparison.to_json(finished.graph())))?;
            }
            self.build.present(&job, &finished, None)
        })
    }

    /// A runner whose cache is the one to compare with.
    fn cache(&self, Session { runner, store, log, .. }: &Session) -> Result<Arc<Runner>> {
        let remote = match self.vs.as_deref() {
            None => return Ok(runner.clone()),
            Some("local") => None,
            Some(address) => {
                let options = &self.build.request.remote;
                let address = Some(parse_address(address)?);
                let backend = Backend { address, dispatch: Vec::new(), ..options.backend(&**log)? };
                Some(Arc::new(Remote::new(
                    backend,
                    &options.endpoint.access()?,
                    store.clone(),
                    log.clone(),
                )?))
            }
        };
        let settings = RunnerSettings { remote, ..runner.settings().clone() };
        Runner::new(store.clone(), settings, log.clone()).map(Arc::new)
    }
}

impl Comparison {
    fn of(
        finished: &Finished,
        cached: impl Fn(ActionIndex) -> Result<Option<Run>>,
    ) -> Result<Self> {
        let mut comparison = Self::default();
        for index in finished.actions() {
            let action = finished.graph().action(index);
            let Some(cached) = cached(index)?.and_then(|run| run.usable_outputs(action)) else {
                comparison.misses.push(index);
                continue;
            };
            let rebuilt = finished.result(index).usable_outputs(action).unwrap_or_default();
            let pairs = action.outputs().zip(rebuilt.into_iter().zip(cached));
            let flakes: Vec<_> = pairs
                .filter(|(_, (rebuilt, cached))| rebuilt != cached)
                .map(|(output, (rebuilt, cached))| Flake {
                    output: output.clone(),
                    rebuilt,
                    cached,
                })
                .collect();
            comparison.compared += 1;
            comparison.flaky.extend((!flakes.is_empty()).then_some((index, flakes)));
        }
        Ok(comparison)
    }

    /// In justbuild's words, which scripts look for.
    fn show(&self, graph: &Graph, log: &dyn Log) {
        let mut tainted = 0;
        for (index, flakes) in &self.flaky {
            let (action, id) = (graph.action(*index), graph.action_id(*index));
            let mut text =
                format!("Found flaky action:\n - id: {id}\n - cmd: {}", json!(action.command));
            for Flake { output, rebuilt, cached } in flakes {
                let output = belljar_diff::escape(output.as_bytes());
                text += &format!("\n - output '{output}' differs:");
                text += &format!("\n   - {rebuilt} (rebuilt)\n   - {cached} (cached)");
            }
            // A test's logs always differ.
            tainted += usize::from(action.may_fail.is_some());
            log.message(
                if action.may_fail.is_some() { Level::Debug } else { Level::Warning },
                &text,
            );
        }
        let mut summary = format!("{} actions compared with cache", self.compared);
        if let flaky @ 1.. = self.flaky.len() {
            summary += &format!(", {flaky} flaky actions found ({tainted} of which tainted)");
        }
        if let misses @ 1.. = self.misses.len() {
            summary += &format!(", no cache entry found for {misses} actions");
        }
        log.info(&format!("{summary}."));
    }

    fn to_json(&self, graph: &Graph) -> Value {
        let id = |action: &ActionIndex| graph.action_id(*action).to_string();
        let versions = |Flake { output, rebuilt, cached }: &Flake| {
            (
                output.clone(),
                json!({"cached": object_entry(cached), "rebuilt": object_entry(rebuilt)}),
            )
        };
        let flaky = self.flaky.iter();
        let flaky = flaky
            .map(|(action, flakes)| (id(action), flakes.iter().map(versions).collect::<Value>()));
        json!({
            "cache misses": self.misses.iter().map(id).collect::<Value>(),
            "flaky actions": flaky.collect::<Value>(),
        })
    }
}
