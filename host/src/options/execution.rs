//! The options that say how actions are run, and how much an analysis may cost.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use belljar_analysis::{EvaluatorLimits, EvaluatorSettings};
use belljar_base::size::parse_size;
use belljar_build::RunnerSettings;
use belljar_build::reads::KeyPolicy;
use belljar_driver::Error;
use belljar_driver::tools::ToolFinder;
use belljar_executor::{ActionLimits, SandboxLevel};
use belljar_report::{Diagnostic, Log};
use clap::{Args, ValueEnum};

use super::user_settings::UserSettings;
use super::{first_given, search_path};
use crate::exit::Outcome;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Sandbox {
    /// Strict; failing that landlock, with a warning; failing that, refuse
    Auto,
    /// An action sees its inputs and the system's tools, and nothing else
    Strict,
    /// An action can open only those, but sees what else there is; needs no namespaces
    Landlock,
    /// An action sees the host, as under justbuild
    Off,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum KeyOption {
    /// Only what the action read of its inputs, which needs a sandbox
    Read,
    /// All of its inputs, as under justbuild
    Declared,
}

#[derive(Args)]
#[command(next_help_heading = "Running actions")]
pub struct ExecutionOptions {
    /// How actions are confined
    #[arg(long, value_name = "LEVEL", env = "BELLJAR_SANDBOX", default_value = "auto")]
    pub sandbox: Sandbox,

    /// What must be unchanged for an action's cached result to be used [default: read]
    #[arg(long, value_name = "INPUTS")]
    key: Option<KeyOption>,

    /// Let confined actions read this file or directory; may be given several times
    #[arg(long, value_name = "PATH")]
    expose: Vec<PathBuf>,

    /// Let confined actions use this program from your PATH, with its installation; may be given several times
    #[arg(long, value_name = "PROGRAM")]
    tool: Vec<PathBuf>,

    /// Let confined actions use the network; their results are then not cached
    #[arg(long)]
    allow_network: bool,

    /// Show actions this root file system in place of the host's: an archive, a directory, or an image from `docker save` or in an OCI layout
    #[arg(long, value_name = "PATH[:IMAGE]", overrides_with = "no_rootfs")]
    rootfs: Option<PathBuf>,

    /// Show actions the host's root file system, though your settings or repos.json name another
    #[arg(long, overrides_with = "rootfs")]
    pub no_rootfs: bool,

    /// A JSON list of words to put before each action's command
    #[arg(short = 'L', long, value_name = "JSON", default_value = r#"["env", "--"]"#, value_parser = launcher)]
    local_launcher: Launcher,

    /// End an action after this time, times its own scaling [default: no limit]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    action_timeout: Option<u32>,

    /// End an action whose processes together use more memory (500M, 1.5G) [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    action_memory_limit: Option<u64>,

    /// End an action that has more processes and threads at one time
    #[arg(long, value_name = "NUM", default_value_t = ActionLimits::default().processes)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    action_process_limit: u32,

    /// End an action that writes more to its standard output and error [default: 4G]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    action_output_limit: Option<u64>,

    /// After a failure, go on with all that does not need what failed
    #[arg(short, long)]
    keep_going: bool,

    /// How many things to do at once [default: the number of cores]
    #[arg(short, long, value_name = "NUM")]
    jobs: Option<u16>,

    /// How many actions to run at once [default: --jobs]
    #[arg(short = 'J', long, value_name = "NUM")]
    build_jobs: Option<u16>,
}

#[derive(Clone)]
pub struct Launcher(pub Vec<String>);

pub fn launcher(text: &str) -> Result<Launcher> {
    let words = serde_json::from_str(text)
        .map_err(|error| anyhow!("expected a JSON list of strings: {error}"))?;
    Ok(Launcher(words))
}

impl ExecutionOptions {
    pub fn jobs(&self) -> usize {
        self.jobs
            .filter(|jobs| *jobs > 0)
            .map_or_else(belljar_base::parallel::processors, usize::from)
    }

    /// Returns the flags, with what the user's settings grant everywhere and to `workspace`.
    pub fn settings(&self, workspace: Option<&Path>, log: &dyn Log) -> Outcome<RunnerSettings> {
        let grants = UserSettings::read(log).and_then(|settings| settings.grants_for(workspace));
        let grants = grants.map_err(Error::input)?;
        let existing = |path: &PathBuf| {
            let absolute = path.metadata().and_then(|_| std::path::absolute(path));
            absolute.with_context(|| format!("cannot expose {}", path.display()))
        };
        let exposed = self.expose.iter().map(existing).chain(grants.exposed.into_iter().map(Ok));
        let rootfs = self.rootfs.clone().or(grants.rootfs).filter(|_| !self.no_rootfs);
        let usual = ActionLimits::default();
        let mut settings = RunnerSettings {
            level: self.level(rootfs.is_some()).map_err(Error::request)?,
            may_fall_back: self.sandbox == Sandbox::Auto && rootfs.is_none(),
            launcher: self.local_launcher.0.clone(),
            exposed: exposed.collect::<Result<_>>()?,
            network: self.allow_network || grants.network,
            rootfs,
            failure_limit: if self.keep_going { usize::MAX } else { 1 },
            key: match self.key.or(grants.key) {
                Some(KeyOption::Read) | None => KeyPolicy::Read,
                Some(KeyOption::Declared) => KeyPolicy::Declared,
            },
            limits: ActionLimits {
                memory_bytes: self.action_memory_limit,
                processes: self.action_process_limit,
                output_bytes: self.action_output_limit.unwrap_or(usual.output_bytes),
            },
            timeout: self.action_timeout.map(|seconds| Duration::from_secs(seconds.into())),
            jobs: self.build_jobs.filter(|jobs| *jobs > 0).map_or_else(|| self.jobs(), usize::from),
            ..RunnerSettings::default()
        };
        for tool in grants.tools {
            tool.show_to(&mut settings);
        }
        for name in &self.tool {
            let tool = ToolFinder::new(&search_path()).find(name, workspace);
            tool.map_err(Error::input)?.show_to(&mut settings);
        }
        Ok(settings)
    }

    /// Refuses the options that would have no effect, for a build in which no action runs here.
    pub fn refuse_local_options(&self) -> Result<(), Diagnostic> {
        let usual = ActionLimits::default();
        let given = first_given([
            ("--expose", !self.expose.is_empty()),
            ("--tool", !self.tool.is_empty()),
            ("--allow-network", self.allow_network),
            ("--rootfs", self.rootfs.is_some()),
            ("--action-memory-limit", self.action_memory_limit.is_some()),
            ("--action-process-limit", self.action_process_limit != usual.processes),
            ("--action-output-limit", self.action_output_limit.is_some()),
        ]);
        let Some(option) = given else { return Ok(()) };
        Err(Diagnostic::new(format!("{option} has no say over actions that run remotely"))
            .help("set it where the service is started, or build without -r"))
    }

    fn level(&self, has_rootfs: bool) -> Result<SandboxLevel, Diagnostic> {
        match self.sandbox {
            Sandbox::Auto | Sandbox::Strict => Ok(SandboxLevel::Strict),
            _ if self.rootfs.is_some() => Err(Diagnostic::new("--rootfs needs the strict sandbox")
                .help("leave out --sandbox and BELLJAR_SANDBOX, or give --sandbox=strict")),
            _ if has_rootfs => {
                Err(Diagnostic::new(r#"your setting "rootfs" needs the strict sandbox"#)
                    .help("leave out --sandbox and BELLJAR_SANDBOX, or give --no-rootfs"))
            }
            Sandbox::Landlock => Ok(SandboxLevel::Landlock),
            Sandbox::Off => Ok(SandboxLevel::Off),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Evaluation")]
pub struct EvaluationOptions {
    /// Show every step that led to an error in a rule, with its variables
    #[arg(long)]
    full_trace: bool,

    /// How many characters of a value an error shows
    #[arg(long, value_name = "NUM", default_value_t = usual().value_limit)]
    expression_log_limit: u32,

    /// How many steps (about a machine instruction each) the analysis of one target may take
    #[arg(long, value_name = "NUM", default_value_t = usual().limits.steps)]
    evaluator_step_limit: u64,

    /// How much memory an analysis may use
    #[arg(long, value_name = "MIB", default_value_t = (usual().limits.memory_bytes >> 20) as u32, value_parser = clap::value_parser!(u32).range(128..))]
    evaluator_memory_limit: u32,

    /// How many configured targets an analysis may have
    #[arg(long, value_name = "NUM", default_value_t = usual().limits.targets)]
    evaluator_target_limit: u32,
}

impl EvaluationOptions {
    pub fn settings(&self) -> EvaluatorSettings {
        let limits = EvaluatorLimits {
            steps: self.evaluator_step_limit,
            memory_bytes: (self.evaluator_memory_limit as usize) << 20,
            targets: self.evaluator_target_limit,
        };
        EvaluatorSettings {
            limits,
            value_limit: self.expression_log_limit,
            full_trace: self.full_trace,
        }
    }
}

fn usual() -> EvaluatorSettings {
    EvaluatorSettings::default()
}
