//! `run`: builds a target, and becomes its program.

mod debugging;

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::Context as _;
use belljar_base::path;
use belljar_driver::editors::CompiledSources;
use belljar_driver::running::{self, SOURCES, TestProgram};
use belljar_driver::targets::label;
use belljar_driver::{Caches, Error};
use belljar_executor::ActionExit;
use belljar_graph::BuildStep;
use belljar_report::{Diagnostic, Log};
use rustix::io::{FdFlags, fcntl_setfd};

use self::debugging::Wrapper;
use crate::exit::{Failure, Outcome, refuse};
use crate::invocation::{Context, Invocation};
use crate::options::request::RequestOptions;
use crate::ui::results::require_sound;

#[derive(clap::Args)]
pub struct RunCommand {
    /// Which of the target's files to run [default: its executable artifact]
    #[arg(long, value_name = "PATH", value_parser = path::checked)]
    program: Option<String>,

    /// Start the program with this command, such as gdb or "valgrind -q"; gdb is led to your sources
    #[arg(long, value_name = "COMMAND", value_parser = Wrapper::parse)]
    under: Option<Wrapper>,

    #[command(flatten)]
    pub request: RequestOptions,

    /// The program's arguments
    #[arg(last = true, value_name = "ARGUMENT", help_heading = None)]
    arguments: Vec<OsString>,
}

struct PreparedProgram {
    command: Command,
    /// This lock keeps the program's directory from being swept.
    in_use: File,
    sources: CompiledSources,
}

impl RunCommand {
    /// The program takes the place of this process, so signals, the terminal and the way it ends
    /// need no passing on. Only one with a sanitizer is waited for, to mend the paths in its reports.
    pub fn run(&self, context: &Context) -> Outcome {
        if self.request.workspace.follow.watch {
            let refusal = Diagnostic::new("`run` becomes the program, so it cannot --watch");
            return refuse(refusal.help("`build`, `install` and `test` can"));
        }
        // The store is closed by the time that this returns.
        let PreparedProgram { mut command, in_use, sources } =
            context.invoke("run", &self.request, |it| self.prepare(it))?;
        fcntl_setfd(&in_use, FdFlags::empty()).context("cannot hand a lock to the program")?;
        let started = match sources.has_sanitizer && self.under.is_none() {
            true => command.stderr(Stdio::piped()).spawn(),
            false => Err(command.exec()),
        };
        let child =
            started.with_context(|| format!("cannot run {}", command.get_program().display()));
        match debugging::relay_errors(child.map_err(Error::input)?, &sources)? {
            ActionExit::Code(0) => Ok(()),
            exit => Err(Failure::Shell(exit)),
        }
    }

    fn prepare(&self, invocation: &Invocation) -> Outcome<PreparedProgram> {
        // A cached export target would hide the sources that it was compiled from.
        let caches = if self.under.is_some() { Caches::ACTIONS } else { Caches::ALL };
        let (workspace, selection) = invocation.select(&self.request, caches)?;
        selection.require_one(Some("`run`"))?;
        let target = selection.targets[0].clone();
        let label = label::show(&target, workspace.repositories());
        let mut plan = invocation.analyse(&workspace, selection)?.into_plan();
        let test = self.program.is_none().then(|| TestProgram::take_from(&mut plan)).flatten();
        let goals = plan.goals().map(BuildStep::Artifact);
        let sources = CompiledSources::behind(goals, &plan.graph, workspace.repositories());
        if self.under.is_some() {
            running::add_stored_sources(&mut plan, &sources);
            if !sources.ambiguous.is_empty() {
                let paths = &sources.ambiguous;
                invocation.console.warn(&format!(
                    "Several files were compiled as each of {paths:?}, so a debugger is not led to them"
                ));
            }
        }
        let build = invocation.build("Building", &workspace, &plan)?;
        require_sound(&build, invocation.console)?;

        let (directory, in_use) = invocation.store.detached_directory()?;
        let directory = build.install(&directory)?;
        let mut words = Vec::new();
        if let Some(wrapper) = &self.under {
            running::link_own_sources(&directory.join(SOURCES), &sources)?;
            words = wrapper.words(&directory.join(SOURCES))?;
        }
        words.extend(match &test {
            Some(test) => test.words(&directory).map_err(Error::input)?,
            None => {
                let wanted = self.program.as_deref();
                let found = running::program(wanted, &label, &target.name, &build, &directory);
                vec![found.map_err(Error::input)?.into()]
            }
        });
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(&self.arguments).env("BELLJAR_RUNFILES", &directory);
        if let Some(test) = test {
            test.surround(&mut command, &directory)?;
        }
        Ok(PreparedProgram { command, in_use, sources })
    }
}
