//! Has the component turn one file in jst's language into JSON, outside of any analysis.
//!
//! Invariant: this instance can only read the file's imports, and warn. It needs no store, and
//! leaves no trace in what an analysis records of its inputs.

use std::sync::Arc;

use belljar_report::{Diagnostic, JsonFile, Level, Log, MAX_FILE_BYTES, Silent};
use belljar_roots::Root;
use wasmtime::component::HasSelf;

use crate::evaluator::EvaluatorSettings;
use crate::files::{FileLocation, FileTable};
use crate::imports::WARNINGS_SHOWN;
use crate::instance;
use crate::limits::EvaluatorBudget;
use crate::wit::belljar::build::{imports, roots, supervisor, types};
use crate::wit::exports::belljar::build::analysis::Goal;

struct TranslationHost {
    files: FileTable,
    budget: EvaluatorBudget,
    warnings: Vec<Diagnostic>,
}

/// Reads a targets file as JSON, whichever language it is in. Its warnings are left to an analysis.
pub fn read_targets(root: &Arc<Root>, path: &str) -> Result<JsonFile, Diagnostic> {
    let content = root.read(path, MAX_FILE_BYTES).map_err(|it| Diagnostic::new(it.into_cause()))?;
    JsonFile::parse(root.name_of(path), &content, &Silent).or_else(|_| {
        let goal = Goal::Definitions(roots::DescriptionKind::Targets);
        let json = translate(root, path, content, &goal, &Silent)?;
        JsonFile::parse(root.name_of(path), json.as_bytes(), &Silent)
    })
}

/// Translates `content`, whose imports are found as if it were at `path` in `root`.
pub fn translate(
    root: &Arc<Root>,
    path: &str,
    content: Vec<u8>,
    goal: &Goal,
    log: &dyn Log,
) -> Result<String, Diagnostic> {
    let (mut files, limits) = (FileTable::default(), EvaluatorSettings::default().limits);
    let location = FileLocation { owner: None, root: root.clone(), path: path.into() };
    let file = files.add(location, content);
    let host =
        TranslationHost { files, budget: EvaluatorBudget::new(limits), warnings: Vec::new() };
    let link = |linker: &mut _| {
        imports::add_to_linker::<_, HasSelf<_>>(linker, |host| host)?;
        supervisor::add_to_linker::<_, HasSelf<_>>(linker, |host| host)
    };
    let (mut store, bindings) = instance::start(host, |host| &mut host.budget, limits, link)
        .map_err(|error| Diagnostic::new(error.to_string()))?;
    let outcome = bindings.belljar_build_analysis().call_translate(&mut store, &file, goal);
    let TranslationHost { files, budget, warnings } = store.data();
    for warning in warnings {
        log.diagnostic(Level::Warning, warning);
    }
    let reading = || format!("while reading {}", root.name_of(path));
    let outcome = outcome.map_err(|trap| budget.explain(&trap).note(reading()))?;
    outcome.map_err(|error| files.diagnostic(error))
}

impl imports::Host for TranslationHost {
    fn read_import(
        &mut self,
        importer: u32,
        path: String,
    ) -> wasmtime::Result<Result<roots::Description, String>> {
        let read = self.files.import(importer, &path)?;
        self.budget.spend_memory(read.as_ref().map_or(0, |file| file.content.len()))?;
        Ok(read)
    }
}

impl supervisor::Host for TranslationHost {
    fn enter_target(&mut self, _: String, _: Option<types::Span>) -> wasmtime::Result<()> {
        wasmtime::bail!("a translation has no targets")
    }

    fn warn(&mut self, warning: types::Diagnostic) -> wasmtime::Result<()> {
        if self.warnings.len() < WARNINGS_SHOWN {
            self.warnings.push(self.files.diagnostic(warning));
        }
        Ok(())
    }
}
