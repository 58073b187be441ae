//! `run`: builds a target, and becomes its program.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context as _;
use belljar_base::path;
use belljar_driver::targets::label;
use belljar_driver::{Build, Caches, Error};
use belljar_report::Diagnostic;
use belljar_store::Kind;
use rustix::io::{FdFlags, fcntl_setfd};

use crate::exit::Outcome;
use crate::invocation::{Context, Invocation};
use crate::options::request::RequestOptions;
use crate::ui::results::require_sound;

#[derive(clap::Args)]
pub struct RunCommand {
    /// Which of the target's files to run [default: its executable artifact]
    #[arg(long, value_name = "PATH", value_parser = path::checked)]
    program: Option<String>,

    #[command(flatten)]
    pub request: RequestOptions,

    /// The program's arguments
    #[arg(last = true, value_name = "ARGUMENT", help_heading = None)]
    arguments: Vec<OsString>,
}

impl RunCommand {
    /// Returns only if the program could not be started. It takes the place of this process, so
    /// signals, the terminal and the way it ends need no passing on.
    pub fn run(&self, context: &Context) -> Outcome {
        if self.request.workspace.follow.watch {
            let refusal = Diagnostic::new("`run` becomes the program, so it cannot --watch");
            return Err(Error::request(refusal.help("`build`, `install` and `test` can")).into());
        }
        // The store is closed by the time that this returns.
        let (mut command, in_use) = context.invoke("run", &self.request, |it| self.prepare(it))?;
        fcntl_setfd(&in_use, FdFlags::empty()).context("cannot hand a lock to the program")?;
        let error = anyhow::Error::from(command.exec());
        Err(Error::input(error.context(format!("cannot run {}", command.get_program().display())))
            .into())
    }

    /// Returns the program's command, and the lock that keeps its directory from being swept.
    fn prepare(&self, invocation: &Invocation) -> Outcome<(Command, File)> {
        let (workspace, selection) = invocation.select(&self.request, Caches::ALL)?;
        selection.require_one(Some("`run`"))?;
        let target = selection.targets[0].clone();
        let label = label::show(&target, workspace.repositories());
        let plan = invocation.analyse(&workspace, selection)?.into_plan();
        let build = invocation.build("Building", &workspace, &plan)?;
        require_sound(&build, invocation.console)?;
        let program = self.program.clone().map_or_else(|| choose(&label, &target.name, &build), Ok);
        let program = program.map_err(Error::input)?;

        let (directory, in_use) = invocation.store.detached_directory()?;
        let directory = build.install(&directory)?;
        let is_runnable = |it: Metadata| it.is_file() && it.mode() & 0o100 != 0;
        if !directory.join(&program).metadata().is_ok_and(is_runnable) {
            let paths = build.products().map(|(path, _)| path.as_str());
            let error = Diagnostic::new(format!("{label} has no executable file {program:?}"));
            return Err(Error::input(error.suggest(&program, paths)).into());
        }
        let mut command = Command::new(directory.join(program));
        command.args(&self.arguments).env("BELLJAR_RUNFILES", directory);
        Ok((command, in_use))
    }
}

/// Returns the only executable artifact, or else the only one that has the target's `name`.
fn choose(label: &str, name: &str, build: &Build) -> Result<String, Diagnostic> {
    let executables =
        build.artifacts.iter().filter(|(_, built)| built.object.kind == Kind::Executable);
    let all: Vec<_> = executables.map(|(path, _)| path).collect();
    let namesakes: Vec<_> = all.iter().filter(|path| path::split(path).1 == name).collect();
    match (&all[..], &namesakes[..]) {
        ([only], _) | (_, &[only]) => Ok((*only).clone()),
        ([], _) => Err(Diagnostic::new(format!("{label} has no executable artifact"))
            .help("--program PATH names a runfile, or a file inside a tree")),
        _ => Err(Diagnostic::new(format!("{label} has several executable artifacts: {all:?}"))
            .help("choose one with --program PATH")),
    }
}
