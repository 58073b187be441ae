//! `verify`: builds what a provenance statement describes, and compares the two.

use std::path::PathBuf;

use belljar_driver::ninja::NinjaRequest;
use belljar_driver::{Caches, Error, Plan, Workspace, provenance};
use belljar_provenance::{Provenance, ProvenanceComparison, SandboxParameters};
use belljar_report::{Diagnostic, JsonFile};

use crate::exit::{Failure, Outcome};
use crate::invocation::{Context, Invocation};
use crate::options::command::CommandOptions;
use crate::options::ninja::NinjaOptions;
use crate::options::workspace::WorkspaceOptions;
use crate::ui::verify::{Verification, advise_on_sandbox, announce_command};

const MAX_STATEMENT_BYTES: u64 = 512 << 20;

#[derive(clap::Args)]
pub struct VerifyCommand {
    /// What a build with --provenance has written
    #[arg(value_name = "FILE")]
    statement: PathBuf,

    // A build's options for what to build are accepted only to say why they do not apply.
    #[arg(short = 'D', short_alias = 'c', long, aliases = ["config", "request-action-input"])]
    #[arg(hide = true, allow_negative_numbers = true)]
    defines: Vec<String>,

    #[command(flatten)]
    command: CommandOptions,
    #[command(flatten)]
    ninja: NinjaOptions,
    #[command(flatten)]
    workspace: WorkspaceOptions,
}

impl VerifyCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        self.workspace.remote.require_local_for_provenance(&context.console)?;
        let file = JsonFile::read_up_to(MAX_STATEMENT_BYTES, &self.statement, &context.console);
        let stated =
            Provenance::from_statement(file.map_err(Error::input)?.root()).map_err(Error::input)?;
        if !self.defines.is_empty() {
            let refusal = "the statement says what to build, so -c, -D and --request-action-input do not apply";
            return Err(Error::request(Diagnostic::new(refusal)).into());
        }
        let (scheme, words) =
            (provenance::scheme_for(&stated.parameters), &stated.parameters.target[1..]);
        context.invoke_as(scheme, "verify", words, &self.workspace, |invocation| {
            let (workspace, plan) = self.plan(&stated, invocation)?;
            verify(&stated, &workspace, &plan, invocation)
        })
    }

    fn plan(&self, stated: &Provenance, invocation: &Invocation) -> Outcome<(Workspace, Plan)> {
        let log = invocation.console;
        let targets = stated.parameters.ninja_targets.as_deref();
        if targets.is_some() != self.ninja.ninja.is_some() {
            let refusal = match targets {
                Some(_) => {
                    "the statement is about a build directory; configure one, and name it with --ninja"
                }
                None => "the statement is about no build directory, so --ninja does not apply",
            };
            return Err(Error::request(Diagnostic::new(refusal)).into());
        }
        let request = NinjaRequest {
            confines_targets: true,
            ..self.ninja.steps.request(targets.unwrap_or_default())
        };
        if let Some(planned) = invocation.plan_ninja(&self.ninja, &request, Caches::NONE)? {
            return Ok(planned);
        }
        if let Some(command) = &stated.parameters.command {
            let settings = invocation.directory_settings(Caches::NONE)?;
            let own = self.command.partial_request(log)?;
            let request = provenance::restate_command(command, own, &settings)?;
            announce_command(command, &request, log);
            let workspace = invocation.open(&settings)?;
            let plan = workspace.plan_command(&request)?;
            return Ok((workspace, plan));
        }
        if self.command.request(log)?.is_some() {
            let refusal = "the statement is about a target, so --command does not apply";
            return Err(Error::request(Diagnostic::new(refusal)).into());
        }
        let mut settings = invocation.settings(Caches::NONE)?;
        let request = provenance::restate(&stated.parameters, &mut settings)?;
        let (workspace, selection) = invocation.select_with(&settings, &request)?;
        let plan = invocation.analyse(&workspace, selection)?.into_plan();
        Ok((workspace, plan))
    }
}

fn verify(
    stated: &Provenance,
    workspace: &Workspace,
    plan: &Plan,
    invocation: &Invocation,
) -> Outcome {
    let build = invocation.build("Rebuilding", workspace, plan);
    // The advice comes after the build: only then is the level known, and so it stands by a failure.
    let (runner, log) = (workspace.runner(), invocation.console);
    let rootfs = runner.rootfs().map(|hash| hash.to_string());
    advise_on_sandbox(stated, &SandboxParameters::of(runner, true), rootfs.as_deref(), log);
    let rebuilt = provenance::record(&build?)?;
    let comparison = ProvenanceComparison::new(stated, &rebuilt);
    Verification {
        stated,
        found: &rebuilt.provenance,
        comparison: &comparison,
        store: invocation.store,
    }
    .show(log);
    if comparison.subjects.is_empty() { Ok(()) } else { Err(Failure::Findings) }
}
