//! Connects the evaluator to the component's exports. It decides nothing.

use crate::host::bindings::belljar::build::build_directory::read_file;
use crate::host::bindings::exports::belljar::build::{analysis, ninja};
use crate::host::*;
use crate::ninja::{Dyndep, Limits, Manifest};
use crate::{Evaluator, FinishedAnalysis};

thread_local! {
    /// An instance has one evaluator, so that no request reads a file that an earlier one has read.
    static EVALUATOR: Evaluator = Evaluator::new(std::rc::Rc::new(WitHost));
}

struct WitGuest;

#[allow(unsafe_code, clippy::undocumented_unsafe_blocks, reason = "wit-bindgen generates it")]
const _: () = {
    bindings::export!(WitGuest with_types_in bindings);
};

impl analysis::Guest for WitGuest {
    type Analysed = FinishedAnalysis;

    fn default_target(repository: RepositoryId, module: String) -> Result<String, Diagnostic> {
        EVALUATOR.with(|evaluator| evaluator.default_target(repository, &module))
    }

    fn analyse(
        target: Name,
        configuration: String,
        options: Options,
    ) -> Result<analysis::Analysed, Diagnostic> {
        EVALUATOR
            .with(|evaluator| evaluator.analyse(&target, &configuration, options))
            .map(analysis::Analysed::new)
    }

    fn describe(name: Name, subject: Subject, format: Format) -> Result<String, Diagnostic> {
        EVALUATOR.with(|evaluator| evaluator.describe(&name, subject, format))
    }

    fn translate(file: Description, goal: Goal) -> Result<String, Diagnostic> {
        EVALUATOR.with(|evaluator| evaluator.translate(&file, &goal))
    }
}

impl ninja::Guest for WitGuest {
    fn parse_manifest(path: String) -> Result<Manifest, Diagnostic> {
        crate::ninja::parse_manifest(&path, &read_file, Limits::default())
    }

    fn parse_dyndep(path: String) -> Result<Vec<Dyndep>, Diagnostic> {
        crate::ninja::parse_dyndep(&path, &read_file, Limits::default())
    }

    fn parse_depfile(path: String) -> Result<Vec<String>, Diagnostic> {
        crate::ninja::parse_depfile(&path, &read_file)
    }
}

impl analysis::GuestAnalysed for FinishedAnalysis {
    fn summary(&self) -> Summary {
        FinishedAnalysis::summary(self)
    }

    fn report(&self, report: Report) -> String {
        FinishedAnalysis::report(self, report)
    }
}
