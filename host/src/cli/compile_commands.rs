//! `compile-commands`.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_remote::client::DownloadOptions;
use belljar_report::Level;

use super::build::Job;
use super::console::Console;
use super::exit::{Exit, OrExit, Outcome};
use super::output::to_file_or_stdout;
use super::persona::Persona;
use super::profile::Profile;
use super::request::Request;
use super::selection::all_by_default;
use super::session::Caches;
use crate::editors::{Database, Mirrors};

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
pub struct CompileCommands {
    /// The file to write; - is stdout
    #[arg(short, long, value_name = "FILE", default_value = "compile_commands.json")]
    output: PathBuf,

    #[command(flatten)]
    pub request: Request,
}

impl CompileCommands {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        Profile::around("compile-commands", &self.request, |profile| {
            // A cached export target would hide its actions.
            let caches = Caches { reads_targets: false, writes_targets: false, ..Caches::ALL };
            let prepared = self.request.prepare(console, Persona::Belljar, caches)?;
            let mut job = Job::new(self.request.analyse(prepared, profile)?);
            let (graph, session) = (job.graph.clone(), job.session.clone());
            let database = Database::of(&graph, &session.repositories);

            let needs = database.needs();
            job.artifacts = needs.iter().map(|need| (need.0.to_string(), *need)).collect();
            job.runfiles.clear();
            let finished = job.build("Building what the compiler reads for", profile)?;
            let built = |artifact| finished.get(artifact).object;
            let objects: Vec<_> = needs.into_iter().map(built).collect();
            session.cas.fetch(&objects, DownloadOptions::default()).or_exit(Exit::Environment)?;

            let request = (session.repositories.directories(), &job.title);
            let mut mirrors = Mirrors::open(&session.store, request).or_exit(Exit::Environment)?;
            let commands = database.commands(&mut mirrors, &built).or_exit(Exit::Environment)?;
            to_file_or_stdout(&self.output, |out| {
                serde_json::to_writer_pretty(&mut *out, &commands).map_err(std::io::Error::from)?;
                Ok(writeln!(out)?)
            })?;
            match commands.len() {
                0 => session.log.message(Level::Warning, "No action calls a C or C++ compiler."),
                count => session.log.info(&format!("Compile commands written: {count}.")),
            }
            mirrors.sweep().or_exit(Exit::Environment)
        })
    }
}
