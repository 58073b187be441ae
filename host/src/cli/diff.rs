//! `diff`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_diff::{DiffInput, Explanation, explain};
use belljar_store::Store;
use serde_json::json;

use super::exit::{Abort, OrExit, Outcome};
use super::install_cas::parse_object_id;
use super::options::StoreOptions;
use super::output::{print_json, to_stdout};

/// The exit codes of diff(1).
const DIFFERENT: u8 = 1;
const TROUBLE: u8 = 2;

const FORMAT: u32 = 1;

#[derive(clap::Args)]
pub struct Diff {
    /// A file, a directory, or [ID:SIZE:TYPE] as a build lists it
    first: PathBuf,

    /// What to compare it with
    second: PathBuf,

    /// Print the differences as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    store: StoreOptions,
}

impl Diff {
    pub fn run(&self) -> Outcome {
        let trouble = |abort| Abort { code: TROUBLE, ..abort };
        let explanation = self.explain().map_err(trouble)?;
        self.print(&explanation).map_err(trouble)?;
        if explanation.is_empty() { Ok(()) } else { Err(Abort::quietly(DIFFERENT)) }
    }

    fn explain(&self) -> Outcome<Explanation> {
        let operands = [&*self.first, &*self.second];
        let needs_store = operands.iter().any(|operand| as_object_id(operand).is_some());
        let store = needs_store.then(|| self.store.open()).transpose()?;
        if let Some(store) = &store {
            let roots = belljar_repos::cached_objects(store.build_root()).or_exit(TROUBLE)?;
            roots.into_iter().for_each(|repository| store.add_repository(repository));
        }
        let [first, second] = operands.map(|it| artifact(it, store.as_deref()).or_exit(TROUBLE));
        explain([first?, second?], &[]).or_exit(TROUBLE)
    }

    fn print(&self, explanation: &Explanation) -> Outcome {
        if !self.json {
            return to_stdout(|out| Ok(write!(out, "{explanation}")?));
        }
        let mut document = json!(explanation);
        document["format"] = FORMAT.into();
        print_json(&document)
    }
}

fn artifact<'a>(operand: &'a Path, store: Option<&'a Store>) -> Result<DiffInput<'a>> {
    let Some((id, store)) = as_object_id(operand).zip(store) else {
        return Ok(DiffInput::Path(operand));
    };
    let (hash, kind) = parse_object_id(store, id, false)?;
    Ok(DiffInput::Stored(store, store.require(hash, kind)?))
}

/// A file of that name comes first.
fn as_object_id(operand: &Path) -> Option<&str> {
    let text = operand.to_str().filter(|_| operand.symlink_metadata().is_err())?;
    let hash = text.split(':').next()?;
    let is_hash = hash.len() >= 40 && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
    (is_hash || text.starts_with('[')).then_some(text)
}
