//! What `--provenance` and `verify` both do with a finished build.

use std::path::Path;

use belljar_report::{Diagnostic, Log};

use super::build::Job;
use super::exit::{Exit, OrExit, Outcome};
use super::output::{pretty, to_file_or_stdout};
use super::remote::RemoteOptions;
use belljar_build::Finished;
use belljar_provenance::Recorded;

pub fn require_local(options: &RemoteOptions, log: &dyn Log) -> Outcome {
    let backend = options.backend(log).or_exit(Exit::Failure)?;
    if backend.address.is_none() && backend.dispatch.is_empty() {
        return Ok(());
    }
    let refusal = Diagnostic::new("provenance is written and verified only by local builds")
        .note("an endpoint does not tell how it confines actions, or which tools they use")
        .help(
            "leave out -r, -R and --endpoint-configuration; --norc leaves out those of the rc file",
        );
    Err(refusal).or_exit(Exit::Usage)
}

impl Job {
    /// The job must not have read the target-level cache, which hides actions and sources.
    pub fn record(&self, finished: &Finished) -> Outcome<Recorded> {
        let outputs = self.artifacts.iter().chain(&self.runfiles);
        let subjects = outputs.map(|(path, it)| (path.as_str(), finished.get(*it).object));
        let (session, parameters) = (&self.session, self.parameters.clone());
        let recorded = session.ledger.record(
            parameters,
            subjects,
            &session.repositories,
            &session.runner,
            belljar_analysis::EVALUATOR_SHA256,
        );
        recorded.or_exit(Exit::Environment)
    }

    pub fn write_provenance(&self, finished: &Finished, path: &Path) -> Outcome {
        if self.artifacts.is_empty() && self.runfiles.is_empty() {
            let refusal = "the target has no artifacts, so there is no provenance to write";
            return Err(Diagnostic::new(refusal)).or_exit(Exit::Failure);
        }
        to_file_or_stdout(path, pretty(&self.record(finished)?.provenance.to_statement()))
    }
}
