//! `eval`.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use belljar_analysis::{DescriptionKind, TranslationGoal, translate};
use belljar_base::json::reparse;
use belljar_driver::Error;
use belljar_report::{MAX_FILE_BYTES, read_limited};
use belljar_roots::{DirectoryRoot, Root, RootBacking, find_workspace};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::request::read_configuration;
use crate::options::{read_stdin, working_directory};
use crate::output::print_json;

#[derive(clap::Args)]
pub struct EvalCommand {
    /// A file in jst's language, or - for stdin
    file: PathBuf,

    /// A file with the configuration, a JSON object
    #[arg(short, long, value_name = "PATH")]
    config: Option<PathBuf>,

    /// A JSON object to lay over the configuration; may be given several times
    #[arg(short = 'D', long, value_name = "JSON")]
    defines: Vec<String>,

    /// Print the JSON expression that it stands for, and not its value
    #[arg(long)]
    ir: bool,

    /// Read it as a targets file, and print that as JSON
    #[arg(long, group = "kind")]
    targets: bool,

    /// The same for a rules file
    #[arg(long, group = "kind")]
    rules: bool,

    /// The same for an expressions file
    #[arg(long, group = "kind")]
    expressions: bool,
}

impl EvalCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        let kinds = [
            (self.targets, DescriptionKind::Targets),
            (self.rules, DescriptionKind::Rules),
            (self.expressions, DescriptionKind::Expressions),
        ];
        let goal = match kinds.into_iter().find(|(is_given, _)| *is_given) {
            Some((_, kind)) => TranslationGoal::Definitions(kind),
            None if self.ir => TranslationGoal::Expression,
            None => {
                TranslationGoal::Value(read_configuration(&self.config, &self.defines, console)?)
            }
        };
        let (root, path, content) = self.read().map_err(Error::input)?;
        let json = translate(&root, &path, content, &goal, console).map_err(Error::analysis)?;
        print_json(&reparse(&json))
    }

    /// Returns the root for the file's imports, its path in there, and its content. The root is its
    /// workspace, or else its directory.
    fn read(&self) -> Result<(Arc<Root>, String, Vec<u8>)> {
        let here = working_directory()?;
        let (content, path) = if self.file.as_os_str() == "-" {
            (read_stdin()?, here.join("<stdin>"))
        } else {
            let content = File::open(&self.file).and_then(|it| read_limited(it, MAX_FILE_BYTES));
            let cannot = || format!("cannot read {}", self.file.display());
            (content.with_context(cannot)?, here.join(&self.file))
        };
        let directory = path.parent().unwrap_or(&here).canonicalize()?;
        let top = find_workspace(&directory).unwrap_or_else(|_| directory.clone());
        let path = directory.strip_prefix(&top)?.join(path.file_name().unwrap_or_default());
        let root = Root::new(RootBacking::Directory(DirectoryRoot::new(&top, &here, None)), false);
        Ok((root, path.to_string_lossy().into_owned(), content))
    }
}
