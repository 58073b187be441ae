//! What a caller is told of each step, so that it can show a build as Ninja does.

use belljar_history::RerunReport;

use super::manifest::{Manifest, StepId};

/// Its methods are called from many threads.
pub trait StepStatus: Send + Sync {
    /// So many steps are to come, in place of any that were expected before.
    fn expect(&self, steps: usize);

    /// One of them is up to date.
    fn skip(&self);

    /// This step is the latest of those that are `running`.
    fn progress(&self, step: &StepReport, running: usize);

    /// A confined step has run, or its result has come from the store.
    fn finish(&self, step: &StepReport);

    /// These are the causes of the confined steps that have just run, or that a dry run has listed.
    fn explain(&self, report: &RerunReport);

    /// A step is about to run on the host, with our streams.
    fn start_unconfined(&self, step: &StepReport);

    fn fail_unconfined(&self, step: &StepReport);
}

pub struct StepReport<'a> {
    pub description: &'a str,
    pub command: &'a str,
    pub outputs: Vec<&'a str>,
    pub has_failed: bool,
    /// This is the standard output, followed by the standard error.
    pub output: Vec<u8>,
    /// These say what the sandbox may have to do with a failure.
    pub hints: Vec<String>,
}

impl<'a> StepReport<'a> {
    pub(super) fn of(manifest: &'a Manifest, id: StepId) -> Self {
        let step = &manifest.steps[id];
        Self {
            description: if step.description.is_empty() {
                &step.command
            } else {
                &step.description
            },
            command: &step.command,
            outputs: step.outputs.iter().map(|output| manifest.path(*output)).collect(),
            has_failed: false,
            output: Vec::new(),
            hints: Vec::new(),
        }
    }
}
