//! Runs the actions that other machines send to `execute`, in the same sandbox as our own, and
//! caches their results under the same guards.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_base::path;
use belljar_build::{RunConditions, RunError, Runner, RunnerSettings, StagedContent};
use belljar_executor::{ActionExit, LimitedResource};
use belljar_graph::Action;
use belljar_remote::execute::{self, CacheInsert, ExecutionJob, JobExit, JobResult};
use belljar_remote::server::Routes;
use belljar_report::Log;
use belljar_store::{Record, Scheme, Store, Table, UpwardLinks};

/// The base-2 logarithm of how many finished operations are kept by default.
pub const KEPT_OPERATIONS: u8 = 14;

/// Returns the execution service. If there is no sandbox, this fails now and not at the first action.
pub fn routes(
    build_root: PathBuf,
    scheme: Scheme,
    settings: RunnerSettings,
    kept_operations: u8,
    accepts_results: bool,
    log: Arc<dyn Log>,
) -> Result<Routes> {
    let kept_operations = 2_usize.saturating_pow(kept_operations.into());
    let service = execute::ExecutionServerSettings {
        jobs: settings.jobs,
        kept_operations,
        upward_links: settings.upward_links,
        accepts_results,
    };
    let runners_log = log.clone();
    let open = move || -> Result<Box<dyn execute::JobRunner>> {
        let store = Arc::new(Store::open_as(&build_root, scheme)?);
        let runner = Runner::new(store, settings.clone(), runners_log.clone())?;
        runner.probe()?;
        Ok(Box::new(SandboxRunner(runner)))
    };
    execute::routes(open, &service, log)
}

struct SandboxRunner(Runner);

impl SandboxRunner {
    /// A look-up sees none of an action's inputs. So a server that refuses upward links keeps its
    /// results apart from those of one that does not.
    fn key(&self, key: &[u8]) -> Vec<u8> {
        match self.0.settings().upward_links {
            UpwardLinks::Keep => key.into(),
            UpwardLinks::Refuse => [key, b" refusing upward links"].concat(),
        }
    }
}

impl execute::JobRunner for SandboxRunner {
    fn store(&self) -> &Arc<Store> {
        self.0.store()
    }

    fn lookup(&self, key: &[u8]) -> Result<Option<Record>> {
        self.0.host_files().look_again();
        Ok(self.0.cache().lookup(Table::Actions, &self.key(key))?.map(|(record, _)| record))
    }

    fn run(&self, job: &ExecutionJob) -> Result<JobResult<'_>, execute::JobError> {
        self.0.host_files().look_again();
        if let Some(link) =
            self.0.refused_link("", job.inputs).map_err(execute::JobError::Failed)?
        {
            return Err(execute::JobError::Invalid(format!("the input {link}")));
        }
        // Our own timeout is scaled down to a client's shorter one, but never up.
        let timeouts = job.timeout.zip(self.0.settings().timeout);
        let scale = timeouts.map_or(1.0, |(theirs, ours)| theirs.div_duration_f64(ours).min(1.0));
        let conditions = RunConditions {
            variations: None,
            timeout: job.timeout,
            outputs_of_any_kind: job.any_kind,
            echoes: false,
        };
        let action = action_of(job, scale);
        let run = self.0.execute(&action, StagedContent::Stored(job.inputs), conditions);
        let run = run.and_then(|run| Ok(self.0.check_links(&action, run)?));
        let run = run.map_err(|error| match error {
            RunError::CannotStart(cause) => execute::JobError::Invalid(cause),
            RunError::Environment(error) => execute::JobError::Failed(error),
        })?;
        let insert = run.facts.map(|facts| -> CacheInsert {
            Box::new(|key, record| {
                self.0.cache().insert(Table::Actions, [(self.key(key), (record, facts))])
            })
        });
        Ok(JobResult {
            ending: ending_of(run.exit),
            outputs: run.outputs,
            stdout: run.stdout,
            stderr: run.stderr,
            took: run.took.unwrap_or_default(),
            insert,
        })
    }
}

fn action_of(job: &ExecutionJob, timeout_scale: f64) -> Action {
    // An absolute path stays one, to be refused.
    let from_top = |output: &String| {
        if output.starts_with('/') { output.clone() } else { path::join(&job.cwd, output) }
    };
    Action {
        command: job.command.clone(),
        cwd: job.cwd.clone(),
        environment: job.environment.clone(),
        inputs: Box::default(),
        output_files: job.output_files.iter().map(from_top).collect(),
        output_directories: job.output_directories.iter().map(from_top).collect(),
        may_fail: None,
        no_cache: !job.may_be_cached,
        timeout_scale,
        execution_properties: Vec::new(),
        setting: belljar_graph::Setting::Described,
    }
}

fn ending_of(exit: ActionExit) -> JobExit {
    let exceeded = |limit| JobExit::Exceeded(format!("it exceeded the server's limit on {limit}"));
    match exit {
        ActionExit::Code(code) => JobExit::Code(code),
        ActionExit::Signal(signal) => JobExit::Signal(signal),
        ActionExit::TimedOut => JobExit::TimedOut,
        ActionExit::Exceeded(LimitedResource::Memory) => exceeded("memory"),
        ActionExit::Exceeded(LimitedResource::Processes) => exceeded("processes"),
        ActionExit::Exceeded(LimitedResource::Output) => exceeded("output"),
    }
}
