//! `build`, and the parts of it that `install`, `audit` and `rebuild` share.

use std::path::Path;

use belljar_driver::{Build, Caches, Error, Plan, Workspace};
use belljar_report::{Diagnostic, Log};

use crate::exit::{Failure, Outcome};
use crate::invocation::{Context, Invocation};
use crate::options::command::CommandOptions;
use crate::options::evidence::EvidenceOptions;
use crate::options::ninja::NinjaOptions;
use crate::options::request::RequestOptions;
use crate::options::results::{Destination, GraphDumps, ResultOptions, WriteStrategy};
use crate::ui::results::{Results, require_sound};

const NOT_FOR_MANIFESTS: [&str; 6] = [
    "command",
    "config",
    "request_action_input",
    "dump_graph",
    "dump_plain_graph",
    "dump_artifacts_to_build",
];

#[derive(clap::Args)]
#[command(mut_arg("ninja", |it| it.conflicts_with_all(NOT_FOR_MANIFESTS)))]
pub struct BuildCommand {
    /// Whether export targets are added to the target-level cache
    #[arg(long, value_name = "STRATEGY", default_value = "sync")]
    target_cache_write_strategy: WriteStrategy,

    #[command(flatten)]
    pub request: RequestOptions,
    #[command(flatten)]
    command: CommandOptions,
    #[command(flatten)]
    ninja: NinjaOptions,
    #[command(flatten)]
    results: ResultOptions,
    #[command(flatten)]
    evidence: EvidenceOptions,
    #[command(flatten)]
    dumps: GraphDumps,
}

impl BuildCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("build", &self.request, |invocation| self.build(invocation, None))
    }

    pub fn build(&self, invocation: &Invocation, destination: Option<&Destination>) -> Outcome {
        let caches = self.target_cache_write_strategy.apply_to(Caches::ALL);
        let (workspace, plan) = self.plan(invocation, caches, destination)?;
        let plan = if destination.is_some() { plan.merged()? } else { plan };
        let build = invocation.build("Building", &workspace, &plan)?;
        self.present(invocation, &workspace, &plan, &build, destination)?;
        drop(build);
        // Freeing the graph is a good part of a no-op build, and an exit need not wait for it.
        _ = std::thread::Builder::new().spawn(move || drop(plan.graph));
        Ok(())
    }

    /// Has the front end that the options choose make a plan.
    pub fn plan(
        &self,
        invocation: &Invocation,
        mut caches: Caches,
        destination: Option<&Destination>,
    ) -> Outcome<(Workspace, Plan)> {
        if self.evidence.any().is_some() {
            self.evidence.load_key()?;
            self.request.workspace.remote.require_local_for_provenance(invocation.console)?;
            // A cached export target would hide its actions and sources.
            caches = Caches::ACTIONS;
        }
        if let Some(mut request) = self.command.request(invocation.console)? {
            self.refuse_descriptions().map_err(Error::request)?;
            // What an earlier `install` has left must not change the next build.
            request.left_out.extend(destination.map(|it| it.output_dir.clone()));
            let workspace = invocation.open(&invocation.directory_settings(Caches::ACTIONS)?)?;
            let plan = workspace.plan_command(&request)?;
            return Ok((workspace, plan));
        }
        let request = self.ninja.steps.request(&self.request.words);
        if let Some(planned) = invocation.plan_ninja(&self.ninja, &request, caches)? {
            return Ok(planned);
        }
        let (workspace, selection) =
            invocation.select(&self.request, caches).map_err(name_other_front_ends)?;
        let option = self.evidence.any();
        selection.require_one(
            option.or(self.results.for_one_target()).or(self.dumps.for_one_target()),
        )?;
        let analysis = invocation.analyse(&workspace, selection).map_err(name_other_front_ends)?;
        self.dumps.write(&analysis, invocation.console)?;
        Ok((workspace, analysis.into_plan()))
    }

    fn refuse_descriptions(&self) -> Result<(), Diagnostic> {
        let Some(given) = self.request.for_descriptions().or(self.dumps.any()) else {
            return Ok(());
        };
        Err(Diagnostic::new(format!("--command reads no description, so it takes no {given}"))
            .help("a command of several words needs quotes, and so does a pattern"))
    }

    /// Installs if there is a `destination`, says what was built, and writes the provenance.
    pub fn present(
        &self,
        &Invocation { console, .. }: &Invocation,
        workspace: &Workspace,
        plan: &Plan,
        build: &Build,
        destination: Option<&Destination>,
    ) -> Outcome {
        let (cas, options, is_terse) = (workspace.cas(), &self.results, console.is_terse());
        Results { build, cas, options, log: console, is_terse }.present(destination)?;
        if let Some(notice) = &plan.taint_notice {
            console.info(notice);
        }
        require_sound(build, console)?;
        self.evidence.write(build)
    }
}

/// Adds to a failure how the working directory is built, if it has another tool's files and none of ours.
fn name_other_front_ends(failure: Failure) -> Failure {
    const GENERATED: &str = "`--ninja DIR` builds what CMake or Meson has configured in DIR";
    const NOTES: [(&[&str], Option<&str>); 4] = [
        (&["TARGETS", "repos.json", "etc/repos.json"], None),
        (&["build.ninja"], Some("this is a build directory, which `--ninja .` builds")),
        (&["CMakeLists.txt", "meson.build"], Some(GENERATED)),
        (&["Makefile", "configure"], Some("`--command SCRIPT` builds a project without TARGETS")),
    ];
    let found = NOTES.iter().find(|(names, _)| names.iter().any(|name| Path::new(name).exists()));
    match (failure, found) {
        (Failure::Error(error), Some((_, Some(note)))) => error.with_note(note).into(),
        (failure, _) => failure,
    }
}
