//! `belljar as just-mr`, and `as jst`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_report::{Log, Silent};

use super::launch::{Launch, LaunchOptions};
use crate::commands::repos::sandbox_is_off;
use crate::commands::repos::tasks::{self, ReposContext};
use crate::commands::version;
use crate::exit::{During, Outcome, ReposStage};
use crate::options::enclosing_workspace;
use crate::options::logging::LogOptions;
use crate::options::set_up::{SetUpInputs, SetUpOptions};
use crate::output::{pretty, to_file};
use crate::persona::CommandLine;
use crate::ui::console::Console;

/// Sets up the repositories of a project, and launches the build tool on them.
#[derive(clap::Parser)]
#[command(args_override_self = true)]
#[command(
    after_help = "These go to the build tool, with all that follows them, after a set-up if they need \
    one: analyse, build, install, rebuild, describe, install-cas, add-to-cas, gc, version, and `do` with any other. \
    As jst, so do eval, serve and execute, and `backend` stands for `do`."
)]
struct JustMr {
    #[command(subcommand)]
    command: JustMrCommand,

    /// Write the rc file with its overlays applied
    #[arg(long, value_name = "PATH")]
    dump_rc: Option<PathBuf>,

    #[command(flatten)]
    flags: SetUpOptions,
    #[command(flatten)]
    launch: LaunchOptions,
    #[command(flatten)]
    log: LogOptions,
}

#[derive(clap::Subcommand)]
enum JustMrCommand {
    /// Fetch what is needed, and print the path of a configuration for the build tool
    Setup(tasks::MainRepository),
    /// The same, but without the roots of the main repository
    SetupEnv(tasks::MainRepository),
    /// Put the archives into a distdir, for building offline
    Fetch(tasks::Fetch),
    /// Print the configuration, with git repositories at the heads of their branches
    Update(tasks::Update),
    /// Remove the roots that were not used since the last collection
    GcRepo(tasks::Collect),
    /// Print the version as JSON
    Mrversion,
    #[command(external_subcommand)]
    Launch(Vec<OsString>),
}

pub fn run(line: &CommandLine) -> Outcome {
    let mut cli: JustMr = line.parse()?;
    cli.flags.dialect = line.dialect;
    // The rc file says where to log, so it is read once before there is a log.
    let logging = cli.inputs(&Silent).and_then(|inputs| cli.log_options(&inputs));
    let logging = logging.during(ReposStage::Configuration)?;
    let console = Arc::new(Console::new(&logging).during(ReposStage::Other)?);
    console.report(cli.run(line, &logging, &(console.clone() as _)))
}

impl JustMr {
    fn inputs(&self, log: &dyn Log) -> Result<SetUpInputs> {
        let rc = self.flags.read_rc(enclosing_workspace(), log)?;
        SetUpInputs::new(self.flags.clone(), rc, self.sandbox_is_off(), log)
    }

    fn log_options(&self, inputs: &SetUpInputs) -> Result<LogOptions> {
        let (flags, rc) = (self.log.clone(), &inputs.rc);
        let restriction =
            flags.restrict_stderr_log_limit.or(rc.count(&["restrict stderr log limit"])?);
        Ok(LogOptions {
            log_file: [flags.log_file, inputs.trusted_rc.paths(&["log files"])?].concat(),
            log_limit: flags.log_limit.or(rc.count(&["log limit"])?),
            restrict_stderr_log_limit: restriction,
            ..flags
        })
    }

    fn run(&self, line: &CommandLine, log_options: &LogOptions, log: &Arc<dyn Log>) -> Outcome {
        let inputs = self.inputs(log).during(ReposStage::Configuration)?;
        if let Some(path) = &self.dump_rc {
            to_file(path, pretty(&inputs.rc.merged()))?;
        }
        let build_root = inputs
            .trusted_for(&["log files"], log)
            .and_then(|_| inputs.build_root(inputs.trusted_for(&["local build root"], log)?))
            .during(ReposStage::Configuration)?;
        let tasks = ReposContext { inputs: &inputs, build_root, log };
        match &self.command {
            JustMrCommand::Setup(which) => tasks.print_set_up(which, false),
            JustMrCommand::SetupEnv(which) => tasks.print_set_up(which, true),
            JustMrCommand::Fetch(fetch) => tasks.fetch(fetch),
            JustMrCommand::Update(update) => tasks.update(update),
            JustMrCommand::GcRepo(collect) => tasks.collect(collect),
            JustMrCommand::Mrversion => version::print(line.persona),
            JustMrCommand::Launch(words) => {
                Launch { tasks: &tasks, flags: &self.launch, log_options, own_name: &line.name }
                    .run(words)
            }
        }
    }

    /// Whether the build tool will run without a sandbox: the last flag decides, and else the environment.
    fn sandbox_is_off(&self) -> bool {
        let JustMrCommand::Launch(words) = &self.command else { return sandbox_is_off() };
        let named =
            words.windows(2).rev().find_map(|pair| match (pair[0].to_str(), pair[1].to_str()?) {
                (Some("--sandbox"), level) => Some(level),
                (_, word) => word.strip_prefix("--sandbox="),
            });
        named.map_or_else(sandbox_is_off, |level| level == "off")
    }
}
