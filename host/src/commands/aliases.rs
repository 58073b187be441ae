//! `aliases`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use belljar_driver::Error;
use belljar_report::Diagnostic;

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::output::to_stdout;
use crate::persona::{jsts_names, justbuilds_names};

#[derive(clap::Args)]
pub struct AliasesCommand {
    /// Where the links go; it is created if need be, and only links to a belljar are replaced
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// Take the names of jst's programs instead
    #[arg(long)]
    jst: bool,
}

impl AliasesCommand {
    pub fn run(&self, _: &Context) -> Outcome {
        let names: Vec<_> =
            if self.jst { jsts_names().collect() } else { justbuilds_names().collect() };
        let links: Vec<_> = names.iter().map(|name| self.directory.join(name)).collect();
        self.make(&links).map_err(Error::input)?;
        to_stdout(|out| links.iter().try_for_each(|it| Ok(writeln!(out, "{}", it.display())?)))
    }

    fn make(&self, links: &[PathBuf]) -> Result<()> {
        let program = std::env::current_exe().context("cannot find belljar's own file")?;
        let is_ours =
            |path: &Path| path.read_link().is_ok_and(|it| it == program || it.ends_with("belljar"));
        // `just` is also the name of a command runner.
        if let Some(path) = links.iter().find(|it| it.symlink_metadata().is_ok() && !is_ours(it)) {
            let error = Diagnostic::new(format!("{} is no link to belljar", path.display()));
            bail!(error.help("no link was made; remove it, or name another directory"));
        }
        fs::create_dir_all(&self.directory)
            .with_context(|| format!("cannot make {}", self.directory.display()))?;
        links.iter().try_for_each(|link| {
            let removed = if is_ours(link) { fs::remove_file(link) } else { Ok(()) };
            removed
                .and_then(|()| symlink(&program, link))
                .with_context(|| format!("cannot make {}", link.display()))
        })
    }
}
