//! `run`: builds a target, and becomes its program.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_report::Diagnostic;
use belljar_store::Kind;
use rustix::io::{FdFlags, fcntl_setfd};

use super::build::Job;
use super::console::Console;
use super::exit::{Exit, OrExit, Outcome};
use super::healing::healing;
use super::persona::Persona;
use super::profile::Profile;
use super::request::Request;
use super::results::Results;
use super::session::Caches;
use super::{label, several};
use belljar_analysis::Name;
use belljar_base::path;
use belljar_build::Finished;

#[derive(clap::Args)]
pub struct Run {
    /// Which of the target's files to run [default: its executable artifact]
    #[arg(long, value_name = "PATH", value_parser = path::checked)]
    program: Option<String>,

    #[command(flatten)]
    pub request: Request,

    /// The program's arguments
    #[arg(last = true, value_name = "ARGUMENT", help_heading = None)]
    arguments: Vec<OsString>,
}

/// A program that is ready to start.
struct Launch {
    command: Command,
    /// Keeps its directory from being swept.
    in_use: File,
}

impl Run {
    /// Returns only if the program could not be started. It takes the place of this process, so
    /// signals, the terminal and the way it ends need no passing on.
    pub fn run(self, console: &Arc<Console>) -> Outcome {
        if self.request.follow.watch {
            let refusal = Diagnostic::new("`run` becomes the program, so it cannot --watch");
            return Err(refusal.help("`build`, `install` and `test` can")).or_exit(Exit::Usage);
        }
        let Launch { mut command, in_use } = healing(&self.request.store, console, || {
            Profile::around("run", &self.request, |profile| self.build(console, profile))
        })?;
        // This closes the store.
        drop(self);
        fcntl_setfd(&in_use, FdFlags::empty()).or_exit(Exit::Environment)?;
        let error = command.exec();
        Err(error)
            .with_context(|| format!("cannot run {}", command.get_program().display()))
            .or_exit(Exit::Failure)
    }

    fn build(&self, console: &Arc<Console>, profile: &Arc<Profile>) -> Outcome<Launch> {
        let caches = Caches { last_build: true, ..Caches::ALL };
        let prepared = self.request.prepare(console, Persona::Belljar, caches)?;
        several::require_one(&prepared.targets, Some("`run`"))?;
        let target = prepared.targets[0].clone();
        let job = Job::new(self.request.analyse(prepared, profile)?);
        let finished = job.build("Building", profile)?;
        let results = Results::new(&finished, job.artifacts.clone(), job.runfiles.clone());
        results.verdict(&job.session)?;
        let program = self.program.clone().map_or_else(|| choose(&target, &job, &finished), Ok);
        let program = program.or_exit(Exit::Failure)?;

        let (directory, in_use) =
            job.session.store.detached_directory().or_exit(Exit::Environment)?;
        let directory = results.install(&job.session, &directory, false).or_exit(Exit::Failure)?;
        let is_runnable = |it: Metadata| it.is_file() && it.mode() & 0o100 != 0;
        if !directory.join(&program).metadata().is_ok_and(is_runnable) {
            let label = label::show(&target, &job.session.repositories);
            let paths = job.artifacts.keys().chain(job.runfiles.keys()).map(String::as_str);
            let error = Diagnostic::new(format!("{label} has no executable file {program:?}"));
            return Err(error.suggest(&program, paths)).or_exit(Exit::Failure);
        }
        let mut command = Command::new(directory.join(program));
        command.args(&self.arguments).env("BELLJAR_RUNFILES", directory);
        Ok(Launch { command, in_use })
    }
}

/// The only executable artifact, or else the only one that is named as the target is.
fn choose(target: &Name, job: &Job, finished: &Finished) -> Result<String, Diagnostic> {
    let is_executable = |artifact| finished.get(artifact).object.kind == Kind::Executable;
    let all: Vec<_> =
        job.artifacts.iter().filter(|(_, it)| is_executable(**it)).map(|(path, _)| path).collect();
    let namesakes: Vec<_> = all.iter().filter(|path| path::split(path).1 == target.name).collect();
    let label = label::show(target, &job.session.repositories);
    match (&all[..], &namesakes[..]) {
        ([only], _) | (_, &[only]) => Ok((*only).clone()),
        ([], _) => Err(Diagnostic::new(format!("{label} has no executable artifact"))
            .help("--program PATH names a runfile, or a file inside a tree")),
        _ => Err(Diagnostic::new(format!("{label} has several executable artifacts: {all:?}"))
            .help("choose one with --program PATH")),
    }
}
