//! `compile-commands`.

use std::path::PathBuf;

use belljar_driver::Caches;
use belljar_driver::editors::{CompilationDatabase, InputMirrors};
use belljar_remote::client::DownloadOptions;
use belljar_report::Log;

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::request::{RequestOptions, all_by_default};
use crate::output::to_file_or_stdout;

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
pub struct CompileCommandsCommand {
    /// The file to write; - is stdout
    #[arg(short, long, value_name = "FILE", default_value = "compile_commands.json")]
    output: PathBuf,

    #[command(flatten)]
    pub request: RequestOptions,
}

impl CompileCommandsCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("compile-commands", &self.request, |invocation| {
            let (workspace, selection) = invocation.select(&self.request, Caches::ACTIONS)?;
            let mut plan = invocation.analyse(&workspace, selection)?.into_plan();
            let database = CompilationDatabase::of(&plan.graph, workspace.repositories());

            let needs = database.needs();
            plan.artifacts = needs.iter().map(|need| (need.0.to_string(), *need)).collect();
            plan.runfiles.clear();
            let build =
                invocation.build("Building what the compiler reads for", &workspace, &plan)?;
            let built = |artifact| build.finished.get(artifact).object;
            workspace
                .cas()
                .fetch(&Vec::from_iter(needs.into_iter().map(built)), DownloadOptions::default())?;

            let roots = workspace.repositories().directories();
            let mut mirrors = InputMirrors::open(invocation.store, &roots, &plan.title)?;
            let commands = database.commands(&mut mirrors, &built)?;
            to_file_or_stdout(&self.output, |out| {
                serde_json::to_writer_pretty(&mut *out, &commands).map_err(std::io::Error::from)?;
                Ok(writeln!(out)?)
            })?;
            match commands.len() {
                0 => context.console.warn("No action calls a C or C++ compiler."),
                count => context.console.info(&format!("Compile commands written: {count}.")),
            }
            Ok(mirrors.sweep()?)
        })
    }
}
