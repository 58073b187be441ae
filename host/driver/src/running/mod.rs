//! Finds the program among a build's products, and lays its sources out for a debugger.

mod test_program;

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use belljar_base::path;
use belljar_report::Diagnostic;
use belljar_store::Kind;

pub use self::test_program::TestProgram;
use crate::build::Build;
use crate::editors::CompiledSources;
use crate::plan::Plan;

/// This directory among the program's files has the sources as the compiler saw them.
pub const SOURCES: &str = ".belljar-sources";

/// Returns the `wanted` program, or else the target's own, among the files that were installed to
/// `directory`.
pub fn program(
    wanted: Option<&str>,
    label: &str,
    name: &str,
    build: &Build,
    directory: &Path,
) -> Result<PathBuf, Diagnostic> {
    let program = wanted.map_or_else(|| choose(label, name, build), |it| Ok(it.into()))?;
    let is_runnable = |it: Metadata| it.is_file() && it.mode() & 0o100 != 0;
    if !directory.join(&program).metadata().is_ok_and(is_runnable) {
        let paths = build.products().map(|(path, _)| path.as_str());
        let error = Diagnostic::new(format!("{label} has no executable file {program:?}"));
        return Err(error.suggest(&program, paths));
    }
    Ok(directory.join(program))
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

/// Has the plan put the sources that are not the user's own files into [`SOURCES`].
pub fn add_stored_sources(plan: &mut Plan, sources: &CompiledSources) {
    let stored = sources.stored.iter();
    plan.runfiles.extend(stored.map(|(path, artifact)| (path::join(SOURCES, path), *artifact)));
}

/// Links the user's own files into `directory`. A debugger shows a file by where its link leads.
pub fn link_own_sources(directory: &Path, sources: &CompiledSources) -> Result<()> {
    for (path, (_, file)) in &sources.own {
        let link = directory.join(path);
        fs::create_dir_all(link.with_file_name(""))
            .and_then(|()| std::os::unix::fs::symlink(file, &link))
            .with_context(|| format!("cannot make {}", link.display()))?;
    }
    Ok(())
}
