//! Has the component parse the files of a Ninja build directory.
//!
//! Invariant: this instance can call nothing but `read-file`. It needs no store and no repository,
//! so a tool that only lists targets starts at once.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use belljar_json::{SourceText, TextRange};
use belljar_report::{Diagnostic, Place, SourceFile};
use wasmtime::component::HasSelf;

use crate::limits::{EvaluatorBudget, EvaluatorLimits};
use crate::wit::belljar::build::{build_directory, roots, types};
pub use crate::wit::exports::belljar::build::ninja::{
    Dyndep, Manifest, Node, Pool, Rule, Span, Step,
};
use crate::{instance, wit};

const MAX_FILE_BYTES: u64 = 256 << 20;

pub struct NinjaParser {
    store: wasmtime::Store<DirectoryReader>,
    bindings: wit::Evaluator,
    limits: EvaluatorLimits,
}

struct DirectoryReader {
    directory: PathBuf,
    /// Messages call the directory this.
    shown: PathBuf,
    files: Vec<Arc<SourceFile>>,
    budget: EvaluatorBudget,
}

impl NinjaParser {
    /// Prepares to parse files in `directory`, which messages call `shown`.
    pub fn new(directory: &Path, shown: &Path, limits: EvaluatorLimits) -> Result<Self> {
        let (directory, shown) = (directory.to_owned(), shown.to_owned());
        let budget = EvaluatorBudget::new(limits);
        let reader = DirectoryReader { directory, shown, files: Vec::new(), budget };
        let link =
            |linker: &mut _| build_directory::add_to_linker::<_, HasSelf<_>>(linker, |it| it);
        let (store, bindings) = instance::start(reader, |it| &mut it.budget, limits, link)?;
        Ok(Self { store, bindings, limits })
    }

    pub fn manifest(&mut self, path: &str) -> Result<Manifest, Diagnostic> {
        let guest = self.bindings.belljar_build_ninja();
        let outcome = guest.call_parse_manifest(&mut self.store, path);
        self.conclude(outcome)
    }

    pub fn dyndep(&mut self, path: &str) -> Result<Vec<Dyndep>, Diagnostic> {
        let outcome = self.bindings.belljar_build_ninja().call_parse_dyndep(&mut self.store, path);
        self.conclude(outcome)
    }

    pub fn depfile(&mut self, path: &str) -> Result<Vec<String>, Diagnostic> {
        let outcome = self.bindings.belljar_build_ninja().call_parse_depfile(&mut self.store, path);
        self.conclude(outcome)
    }

    pub fn place(&self, Span { file, start, end }: Span) -> Option<Place> {
        let source = self.store.data().files.get(file as usize)?.clone();
        Some(Place { source, span: TextRange { start, end } })
    }

    pub fn diagnostic(&self, diagnostic: types::Diagnostic) -> Diagnostic {
        let types::Diagnostic { message, labels, notes, help } = diagnostic;
        let labels = labels.into_iter().filter_map(|it| Some((self.place(it.span)?, it.text)));
        Diagnostic { message, labels: labels.collect(), notes, help, output: None }
    }

    /// Explains a failure, and refills the fuel for the next file.
    fn conclude<T>(
        &mut self,
        outcome: wasmtime::Result<Result<T, types::Diagnostic>>,
    ) -> Result<T, Diagnostic> {
        let outcome = self.store.set_fuel(self.limits.steps).and(outcome);
        let outcome = outcome.map_err(|trap| self.store.data().budget.explain(&trap))?;
        outcome.map_err(|diagnostic| self.diagnostic(diagnostic))
    }
}

impl build_directory::Host for DirectoryReader {
    fn read_file(&mut self, path: String) -> wasmtime::Result<Result<roots::Description, String>> {
        let name = self.shown.join(&path).to_string_lossy().into_owned();
        let content = match read_regular_file(&self.directory.join(&path)) {
            Ok(content) => content,
            Err(error) => return Ok(Err(format!("loading '{name}': {error}"))),
        };
        self.budget.spend_memory(content.len())?;
        self.files.push(Arc::new(SourceFile { name, text: SourceText::decode(&content) }));
        Ok(Ok(roots::Description { id: self.files.len() as u32 - 1, content }))
    }
}

/// A pipe in the file's place is an error, and not a wait without end.
fn read_regular_file(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    belljar_report::read_limited(file, MAX_FILE_BYTES)
}
