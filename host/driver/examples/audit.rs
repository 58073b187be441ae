//! Builds a project, installs it and audits it: `audit WORKSPACE STORE OUTPUT [LABEL]...`

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use belljar_driver::{AuditSettings, Level, Log, Request, Result, Settings, Store, Workspace};

struct Warnings;

impl Log for Warnings {
    fn message(&self, level: Level, text: &str) {
        if level <= Level::Warning {
            eprintln!("{text}");
        }
    }
}

fn build_and_audit([directory, store, output]: [&Path; 3], labels: &[String]) -> Result<bool> {
    let store = Arc::new(Store::open(store)?);
    let workspace = Workspace::open(directory, store, &Settings::default(), Arc::new(Warnings))?;
    let plan = workspace.analyse(&Request::new(labels))?.merged()?;
    let build = workspace.build(&plan, Arc::new(()))?;
    println!("Installed into {}", build.install(output)?.display());

    let report = belljar_driver::audit(&build, AuditSettings::default())?;
    for finding in &report.findings {
        println!("{:?} of {} depends on {:?}", finding.outputs, finding.target, finding.causes);
    }
    println!("{}", report.headline());
    Ok(report.findings.is_empty())
}

fn main() -> Result<ExitCode> {
    belljar_driver::run(|| {
        let arguments: Vec<_> = std::env::args().skip(1).collect();
        let (paths, labels) = arguments.split_first_chunk().expect("three paths are needed");
        let is_reproducible = build_and_audit(paths.each_ref().map(Path::new), labels)?;
        Ok(if is_reproducible { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    })?
}
