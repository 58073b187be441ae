//! `diff`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_diff::{DiffInput, Explanation, explain};
use belljar_store::Store;
use serde_json::json;

use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::options::store::{StoreOptions, parse_object_id};
use crate::output::{print, print_json};

const FORMAT: u32 = 1;

#[derive(clap::Args)]
pub struct DiffCommand {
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

impl DiffCommand {
    pub fn run(&self, _: &Context) -> Outcome {
        let trouble = |failure| Failure::CannotCompare(Box::new(failure));
        let explanation = self.explain().map_err(trouble)?;
        self.print(&explanation).map_err(trouble)?;
        if explanation.is_empty() { Ok(()) } else { Err(Failure::FilesDiffer) }
    }

    fn explain(&self) -> Outcome<Explanation> {
        let operands = [&*self.first, &*self.second];
        let needs_store = operands.iter().any(|operand| as_object_id(operand).is_some());
        let store = needs_store.then(|| self.store.open_with_roots()).transpose()?;
        let [first, second] = operands.map(|it| artifact(it, store.as_deref()));
        Ok(explain([first?, second?], &[])?)
    }

    fn print(&self, explanation: &Explanation) -> Outcome {
        if !self.json {
            return print(explanation);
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
