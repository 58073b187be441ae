//! `init`.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use belljar_driver::Error;
use belljar_report::{Diagnostic, Log};

use crate::exit::Outcome;
use crate::invocation::Context;

/// The rules are the example's.
const FILES: [(&str, &str); 6] = [
    ("ROOT", ""),
    ("TARGETS", include_str!("../../template/TARGETS")),
    ("hello.c", include_str!("../../template/hello.c")),
    ("test.sh", include_str!("../../template/test.sh")),
    ("c/RULES", include_str!("../../../examples/roman/c/RULES")),
    ("c/EXPRESSIONS", include_str!("../../../examples/roman/c/EXPRESSIONS")),
];

#[derive(clap::Args)]
pub struct InitCommand {
    /// Where the project goes; it is created if need be, and no file in it is replaced
    #[arg(value_name = "DIR", default_value = ".")]
    directory: PathBuf,
}

impl InitCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        self.write().map_err(Error::input)?;
        let names = FILES.map(|(name, _)| name).join(", ");
        console.info(&format!(
            "Wrote {names} to {}\nTry `belljar run` and `belljar test` there.",
            self.directory.join("").display()
        ));
        Ok(())
    }

    fn write(&self) -> Result<()> {
        let files = FILES.map(|(name, content)| (self.directory.join(name), content));
        if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
            let error = Diagnostic::new(format!("{} exists already", path.display()));
            return Err(error.help("nothing was written; name a new directory").into());
        }
        // First, so that a file in the way of a directory leaves no half of a project.
        let rules = self.directory.join("c");
        fs::create_dir_all(&rules).with_context(|| format!("cannot make {}", rules.display()))?;
        files.iter().try_for_each(|(path, content)| {
            File::create_new(path)
                .and_then(|mut file| file.write_all(content.as_bytes()))
                .with_context(|| format!("cannot write {}", path.display()))
        })
    }
}
