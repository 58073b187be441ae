//! `verify`: checks a statement's signature and the files in hand, builds what it describes, and
//! compares the two.

use std::path::PathBuf;

use belljar_driver::ninja::NinjaRequest;
use belljar_driver::{Caches, Error, Plan, Workspace, provenance};
use belljar_provenance::{
    Envelope, FileVerdict, Provenance, ProvenanceComparison, PublicKeys, SandboxParameters,
    check_files,
};
use belljar_report::{Diagnostic, JsonFile, Level, Log};

use crate::exit::{Failure, Outcome, refuse};
use crate::invocation::{Context, Invocation};
use crate::options::command::CommandOptions;
use crate::options::ninja::NinjaOptions;
use crate::options::workspace::WorkspaceOptions;
use crate::ui::verify::{Verification, advise_on_sandbox, announce_command, show_file_checks};

const MAX_STATEMENT_BYTES: u64 = 512 << 20;

#[derive(clap::Args)]
// A rebuild uses no cache, so the option for the cache's keys gives up its name.
#[command(mut_arg("key", |option| option.long("cache-key").hide(true)))]
pub struct VerifyCommand {
    /// What a build with --provenance has written
    #[arg(value_name = "FILE")]
    statement: PathBuf,

    /// Files that must be among the statement's, or a directory that must have them all
    #[arg(value_name = "PATH")]
    files: Vec<PathBuf>,

    /// Go on only if the statement is signed with this public key, in PEM
    #[arg(long = "key", value_name = "FILE")]
    public_key: Option<PathBuf>,

    /// Check only the signature and the files that are named
    #[arg(long)]
    no_build: bool,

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
        let log = &context.console;
        if !self.no_build {
            self.workspace.remote.require_local_for_provenance(log)?;
        } else if self.public_key.is_none() && self.files.is_empty() {
            let refusal = Diagnostic::new("--no-build leaves nothing to check");
            return refuse(refusal.help("give --key, or name files"));
        }
        let stated = self.read_statement(log)?;
        if !self.defines.is_empty() {
            let refusal = "the statement says what to build, so -c, -D and --request-action-input do not apply";
            return refuse(Diagnostic::new(refusal));
        }
        if !self.files.is_empty() {
            self.check_files(&stated, log)?;
        } else if self.no_build {
            log.info("No file was checked. To check a download, name it after the statement.");
        }
        if self.no_build {
            return Ok(());
        }
        let (scheme, words) =
            (provenance::scheme_for(&stated.parameters), &stated.parameters.target[1..]);
        context.invoke_as(scheme, "verify", words, &self.workspace, |invocation| {
            let (workspace, plan) = self.plan(&stated, invocation)?;
            verify(&stated, &workspace, &plan, invocation)
        })
    }

    /// Of an envelope, nothing is parsed as a statement until its signature has been checked.
    fn read_statement(&self, log: &dyn Log) -> Outcome<Provenance> {
        let keys = self.public_key.as_deref().map(|path| Ok((path, PublicKeys::read(path)?)));
        let keys = keys.transpose().map_err(|error: Diagnostic| Error::input(error))?;
        let file = JsonFile::read_up_to(MAX_STATEMENT_BYTES, &self.statement, log);
        let mut file = file.map_err(Error::input)?;
        let envelope = Envelope::read(file.root()).map_err(Error::input)?;
        let name = self.statement.display();
        let reject = |cause: Diagnostic| {
            log.diagnostic(Level::Error, &cause);
            Err(Failure::Findings)
        };
        match (&envelope, keys) {
            (None, None) => {}
            (None, Some(_)) => return reject(Diagnostic::new(format!("{name} is not signed"))),
            (Some(_), None) => log.warn("The statement's signature is not checked without --key."),
            (Some(envelope), Some((path, keys))) if envelope.is_signed_by(&keys) => {
                log.info(&format!("The statement is signed with the key {}.", path.display()));
            }
            (Some(_), Some((path, _))) => {
                let cause = format!("{name} is not signed with the key {}", path.display());
                let note = "it was signed with another key, or has been changed since";
                return reject(Diagnostic::new(cause).note(note));
            }
        }
        if let Some(Envelope { payload, .. }) = envelope {
            let name = format!("the payload of {name}");
            file = JsonFile::parse(name, &payload, log).map_err(Error::input)?;
        }
        Ok(Provenance::from_statement(file.root()).map_err(Error::input)?)
    }

    fn check_files(&self, stated: &Provenance, log: &dyn Log) -> Outcome {
        let mut checks = Vec::new();
        for path in &self.files {
            checks.extend(check_files(stated, path).map_err(Error::input)?);
        }
        // The statement often lies beside its subjects.
        let own = self.statement.canonicalize().ok();
        checks.retain(|it| it.verdict != FileVerdict::Extra || it.path.canonicalize().ok() != own);
        if show_file_checks(&checks, log) { Ok(()) } else { Err(Failure::Findings) }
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
            return refuse(Diagnostic::new(refusal));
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
            return refuse(Diagnostic::new(refusal));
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
    let (found, store) = (&rebuilt.provenance, invocation.store);
    Verification { stated, found, comparison: &comparison, store }.show(log);
    if comparison.subjects.is_empty() { Ok(()) } else { Err(Failure::Findings) }
}
