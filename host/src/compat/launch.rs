//! just-mr as a launcher: sets up, and then becomes the build tool.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use belljar_report::{Diagnostic, JsonFile, Level, Log, Silent};
use belljar_repos::{RepositorySelection, SetupResult};
use serde_json::json;

use super::invocation_log::InvocationLog;
use crate::commands::repos::tasks::ReposContext;
use crate::exit::{During, Outcome, ReposStage};
use crate::options::logging::LogOptions;
use crate::options::rc::{FILES, PROGRAM};
use crate::options::rc_arguments::ArgumentList;
use crate::options::set_up::DEFAULT_LAUNCHER;
use crate::persona::Dialect;

/// Which options a subcommand of the build tool takes. Each takes those of the ones before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum OptionLevel {
    Logging,
    BuildRoot,
    Remote,
    Configuration,
    Analysis,
    Results,
}

const SUBCOMMANDS: [(&str, OptionLevel); 9] = [
    ("version", OptionLevel::Logging),
    ("gc", OptionLevel::BuildRoot),
    ("install-cas", OptionLevel::Remote),
    ("add-to-cas", OptionLevel::Remote),
    ("describe", OptionLevel::Configuration),
    ("analyse", OptionLevel::Analysis),
    ("build", OptionLevel::Results),
    ("install", OptionLevel::Results),
    ("rebuild", OptionLevel::Results),
];

/// jst knows these too. The servers have their own settings for remote execution.
const JSTS_SUBCOMMANDS: [(&str, OptionLevel); 3] = [
    ("eval", OptionLevel::Logging),
    ("serve", OptionLevel::Logging),
    ("execute", OptionLevel::BuildRoot),
];

#[derive(clap::Args)]
#[command(next_help_heading = "Passed on to the build tool")]
pub struct LaunchOptions {
    /// The build tool [default: this program, as `just`]
    #[arg(long, visible_alias = "backend", value_name = "PATH")]
    just: Option<PathBuf>,

    /// A JSON object to lay over the build's configuration; may be given several times
    #[arg(short = 'D', long, value_name = "JSON")]
    defines: Vec<String>,
}

pub struct Launch<'a> {
    pub tasks: &'a ReposContext<'a>,
    pub flags: &'a LaunchOptions,
    pub log_options: &'a LogOptions,
    pub own_name: &'a str,
}

impl Launch<'_> {
    /// Returns only if the build tool could not be started.
    pub fn run(&self, words: &[OsString]) -> Outcome {
        let ReposContext { inputs, log, .. } = self.tasks;
        let dialect = inputs.rc.dialect;
        let (subcommand, rest) = split(words, dialect).during(ReposStage::Arguments)?;
        let name = subcommand.and_then(|name| name.to_str()).unwrap_or_default();
        let takes = takes(name, dialect).unwrap_or(OptionLevel::Logging);
        let defines = self.defines(takes >= OptionLevel::Configuration || name == "eval");
        let defines = defines.during(ReposStage::Arguments)?;
        let tool = self.tool().during(ReposStage::Configuration)?;
        let selection = RepositorySelection {
            main: inputs.flags.main.clone(),
            ..RepositorySelection::default()
        };
        // jst builds a lone workspace as it is.
        let has_repositories = dialect != Dialect::Jst
            || inputs.has_configuration().during(ReposStage::Configuration)?;
        let set_up = (takes >= OptionLevel::Configuration && has_repositories)
            .then(|| self.tasks.set_up(&selection))
            .transpose()?;
        if let Some(done) = &set_up {
            self.warn_of_imports(done, tool.as_ref());
        }

        let mut argv = ArgumentList(match &tool {
            Some(tool) => vec![tool.into()],
            None => vec![
                std::env::current_exe().during(ReposStage::Launch)?.into(),
                "as".into(),
                if dialect == Dialect::Jst { "jst_backend" } else { "just" }.into(),
            ],
        });
        argv.0.extend(subcommand.cloned());
        argv.option("-C", set_up.as_ref().map(|done| &done.path));
        self.pass_on(name, takes, defines, tool.is_none(), &mut argv)
            .during(ReposStage::Configuration)?;
        let record = InvocationLog::start(inputs, takes, &mut argv, *log);
        argv.0.extend_from_slice(rest);
        if let Some(record) = record.during(ReposStage::Configuration)? {
            record.finish(&argv, set_up.map(|done| done.id), *log);
        }

        log.info(&format!("Setup finished, exec {}", argv.to_json()));
        let error = Command::new(&argv.0[0]).args(&argv.0[1..]).exec();
        Err(error).with_context(|| format!("cannot run {:?}", argv.0[0])).during(ReposStage::Launch)
    }

    /// Returns the build tool, unless that is this very program.
    fn tool(&self) -> Result<Option<PathBuf>> {
        match &self.flags.just {
            Some(tool) => Ok(Some(tool.clone())),
            None => self.tasks.inputs.program(self.tasks.inputs.rc.key(PROGRAM), self.tasks.log),
        }
    }

    fn warn_of_imports(&self, done: &SetupResult, tool: Option<&PathBuf>) {
        let tool =
            tool.and_then(|path| path.file_name()).map_or("belljar".into(), OsStr::to_string_lossy);
        for path in &done.imported {
            self.tasks.log.warn(&format!(
                "{} is not under git, so it is read in full for every build.\n\
                 Commit it, or run `{} setup` once and pass the result to `{tool} build -C`.",
                path.display(),
                self.own_name
            ));
        }
    }

    fn defines(&self, are_taken: bool) -> Result<Option<String>> {
        let mut variables = BTreeMap::new();
        for text in self.flags.defines.iter().filter(|_| are_taken) {
            let layer = JsonFile::parse("--defines", text.as_bytes(), self.tasks.log)?;
            for (name, value) in layer.root().members()? {
                variables.insert(name.to_owned(), value.to_json());
            }
        }
        Ok((!variables.is_empty()).then(|| json!(variables).to_string()))
    }

    fn pass_on(
        &self,
        subcommand: &str,
        takes: OptionLevel,
        defines: Option<String>,
        is_belljar: bool,
        argv: &mut ArgumentList,
    ) -> Result<()> {
        let (inputs, rc) = (self.tasks.inputs, &self.tasks.inputs.rc);
        if takes >= OptionLevel::BuildRoot {
            // belljar would otherwise look in the usual rc file, which may not be the one in use.
            let ours = is_belljar.then(|| self.tasks.build_root.clone());
            let root = inputs.named_build_root(&inputs.trusted_rc)?;
            argv.option("--local-build-root", root.or(ours));
        }
        let launcher = inputs.launcher(rc)?;
        let runs_actions = takes >= OptionLevel::Analysis
            || (subcommand, takes) == ("execute", OptionLevel::BuildRoot);
        if runs_actions && launcher != DEFAULT_LAUNCHER {
            argv.option("--local-launcher", [json!(launcher).to_string()]);
        }
        self.pass_logging(argv);
        if takes >= OptionLevel::Configuration {
            argv.option("-c", rc.first_file(&[rc.key(FILES), "config"])?);
        }
        argv.option("-D", defines);
        if takes >= OptionLevel::Remote {
            inputs.pass_endpoint(argv, self.tasks.log)?;
        }
        if takes >= OptionLevel::Configuration {
            // The set-up has given the warnings.
            argv.option("-R", inputs.serve(&Silent)?.remote_serve_address);
        }
        if takes >= OptionLevel::Analysis {
            inputs.pass_dispatch(argv, self.tasks.log)?;
        }
        let defaults = inputs.arguments_for(subcommand, self.tasks.log)?;
        argv.0.extend(defaults.into_iter().map(Into::into));
        Ok(())
    }

    fn pass_logging(&self, argv: &mut ArgumentList) {
        let log = self.log_options;
        argv.flag("--log-append", !log.log_file.is_empty());
        argv.option("-f", &log.log_file);
        argv.number("--log-limit", log.log_limit.filter(|limit| *limit != Level::Progress as u32));
        argv.number("--restrict-stderr-log-limit", log.restrict_stderr_log_limit);
        argv.flag("--plain-log", log.plain_log);
    }
}

fn subcommands<'a>(dialect: Dialect) -> impl Iterator<Item = (&'a str, OptionLevel)> {
    SUBCOMMANDS
        .into_iter()
        .chain(JSTS_SUBCOMMANDS.into_iter().filter(move |_| dialect == Dialect::Jst))
}

fn takes(subcommand: &str, dialect: Dialect) -> Option<OptionLevel> {
    subcommands(dialect).find(|(name, _)| subcommand == *name).map(|(_, takes)| takes)
}

/// Returns the build tool's subcommand, and its arguments.
fn split(
    words: &[OsString],
    dialect: Dialect,
) -> Result<(Option<&OsString>, &[OsString]), Diagnostic> {
    match words {
        [first, rest @ ..] if first == "do" || first == "backend" && dialect == Dialect::Jst => {
            Ok((rest.first(), rest.get(1..).unwrap_or_default()))
        }
        [first, rest @ ..] if takes(&first.to_string_lossy(), dialect).is_some() => {
            Ok((Some(first), rest))
        }
        _ => {
            let name = words.first().map(|word| word.to_string_lossy()).unwrap_or_default();
            let own = ["setup", "setup-env", "fetch", "update", "gc-repo", "mrversion"];
            let error = Diagnostic::new(format!("there is no subcommand {name:?}"));
            Err(error.suggest(&name, subcommands(dialect).map(|(name, _)| name).chain(own)))
        }
    }
}
