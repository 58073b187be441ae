//! `verify`.

use std::path::Path;
use std::sync::Arc;

use belljar_report::{Diagnostic, JsonFile, Log};
use clap::ArgAction;

use super::build::Job;
use super::console::Console;
use super::exit::{Abort, Exit, OrExit, Outcome};
use super::healing::healing;
use super::persona::Persona;
use super::profile::Profile;
use super::provenance::require_local;
use super::request::{Prepared, Request};
use super::session::Caches;
use super::verify_log::{Verdict, advise_on_sandbox};
use belljar_analysis::Name;
use belljar_provenance::{Comparison, Confinement, Parameters, Provenance};
use belljar_roots::{Repositories, RepositoryId};

const MAX_STATEMENT_BYTES: u64 = 512 << 20;
const FILE_HELP: &str = "What a build with --provenance has written";

// The flags are those of a build, with the statement in place of what says what to build.
#[derive(clap::Args)]
#[command(
    mut_arg("words", |it| it.value_name("FILE").num_args(1).action(ArgAction::Set).required(true).help(FILE_HELP)),
    mut_arg("config", |it| it.hide(true)),
    mut_arg("defines", |it| it.hide(true)),
    mut_arg("request_action_input", |it| it.hide(true))
)]
pub struct Verify {
    #[command(flatten)]
    request: Request,
}

impl Verify {
    pub fn run(self, console: &Arc<Console>, persona: Persona) -> Outcome {
        let mut request = self.request;
        require_local(&request.remote, &**console)?;
        let file =
            JsonFile::read_up_to(MAX_STATEMENT_BYTES, Path::new(&request.words[0]), &**console);
        let stated = Provenance::from_statement(file.or_exit(Exit::Failure)?.root());
        let stated = stated.or_exit(Exit::Failure)?;
        request.restate(&stated.parameters).or_exit(Exit::Usage)?;
        let rebuild = |profile: &Arc<Profile>| {
            let prepared = request.prepare(console, persona, Caches::NONE)?;
            let repository = repository(&stated.parameters, &prepared.session.repositories)?;
            let targets = vec![Name { repository, ..prepared.targets[0].clone() }];
            let job = Job::new(request.analyse(Prepared { targets, ..prepared }, profile)?);
            check(&stated, &job, profile, &**console)
        };
        healing(&request.store, console, || Profile::around("verify", &request, rebuild))
    }
}

fn check(stated: &Provenance, job: &Job, profile: &Arc<Profile>, log: &dyn Log) -> Outcome {
    let finished = job.build("Rebuilding", profile);
    // After the build, because only then is the level known, and so that it stands by a failure.
    let runner = &job.session.runner;
    let rootfs = runner.rootfs().map(|hash| hash.to_string());
    advise_on_sandbox(stated, &Confinement::of(runner, true), rootfs.as_deref(), log);
    let rebuilt = job.record(&finished?)?;
    let comparison = Comparison::new(stated, &rebuilt);
    let store = &job.session.store;
    Verdict { stated, found: &rebuilt.provenance, comparison: &comparison, store }.show(log);
    if comparison.subjects.is_empty() { Ok(()) } else { Err(Abort::quietly(Exit::Findings)) }
}

fn repository(parameters: &Parameters, repositories: &Repositories) -> Outcome<RepositoryId> {
    let [repository, ..] = &parameters.target;
    let unknown = || {
        Diagnostic::new(format!("the repository {repository:?} of the statement is not defined"))
            .help("run this in a checkout of the project, with -C if it was built with that")
    };
    repositories.find(repository).ok_or_else(unknown).or_exit(Exit::Analysis)
}
