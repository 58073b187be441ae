//! Reruns one real action on its original inputs, and examines the runs for the search.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use belljar_base::{parallel, path};
use belljar_build::{ActionRun, RunConditions, Runner, StagedContent};
use belljar_diff::{ClueKind, DiffInput, Difference, explain};
use belljar_executor::{ActionExit, UnappliedVariation, Variation, Variations};
use belljar_graph::Action;

use crate::cause::{FlawCause, clue, varied_values};
use crate::culprit::{self, Diagnosis, RecordedRuns, StepKind};
use crate::sample::{self, OutputFile, RunSample, Spots};
use crate::search::Evidence;
use crate::trials::{Contrast, Rerunnable};
use crate::verdict::Flaw;

/// A rerun counts as hung after this time, and `SLOWDOWN` times what the action usually takes.
/// One that waits for a pinned clock to move may never end.
const GRACE: Duration = Duration::from_secs(30);
const SLOWDOWN: u32 = 20;
/// This limit holds while the usual time is not known. Reruns that reach it are lost, and a whole
/// build is far more often slow than hung.
const FIRST_LIMIT: Duration = Duration::from_mins(15);

/// A difference of so many lines reorders more things than chance would put back in place.
const LINES_OF_A_LONG_LIST: usize = 6;

pub struct ActionReruns<'a> {
    pub runner: &'a Runner,
    pub action: &'a Action,
    pub inputs: StagedContent,
    pub judged: Vec<usize>,
    pub day: u32,
    /// The time is not known if the build took the result from the cache.
    pub usual_time: Option<Duration>,
    pub runs: Vec<ActionRun>,
}

impl ActionReruns<'_> {
    pub fn unapplied(&self) -> Vec<UnappliedVariation> {
        let mut all: Vec<_> = self.runs.iter().flat_map(|run| run.unapplied.clone()).collect();
        all.sort_by_key(|unapplied| unapplied.variation);
        all.dedup_by_key(|unapplied| unapplied.variation);
        all
    }

    /// Turns evidence into what is kept of it.
    pub fn flaw(&self, evidence: Evidence) -> Result<Flaw> {
        let mut culprits = self.diagnose(&evidence)?.culprits;
        let steps = culprits.iter_mut().flat_map(|culprit| &mut culprit.through);
        for file in steps.filter(|it| it.kind == StepKind::File).flat_map(|it| &mut it.name) {
            *file = seen_from(&self.action.cwd, file);
        }
        let products = match self.action.setting.products() {
            Some(_) => self.changed_files(&evidence.contrast, &[0])?,
            None => Vec::new(),
        };
        let Evidence { cause, contrast: Contrast { settings, samples, .. }, outputs } = evidence;
        Ok(Flaw {
            cause,
            settings: settings.map(|setting| setting.map(|it| it.dated(self.day))),
            samples: samples.map(|sample| RunSample { processes: None, ..sample }),
            outputs,
            products,
            culprits,
        })
    }

    fn execute(&self, conditions: RunConditions) -> Result<ActionRun> {
        Ok(self.runner.execute(self.action, self.inputs.clone(), conditions)?)
    }

    fn diagnose(&self, evidence: &Evidence) -> Result<Diagnosis> {
        let Contrast { samples, repeat, .. } = &evidence.contrast;
        let [Some(first), Some(second)] = samples.each_ref().map(|it| it.processes.as_deref())
        else {
            return Ok(Diagnosis::default());
        };
        let repeat = repeat.as_ref().and_then(|it| it.processes.as_deref());
        let runs = RecordedRuns { first, second, repeat };
        // A product of a checkout has its name from the working directory, or from one above it.
        let files = self.changed_files(&evidence.contrast, &evidence.outputs)?;
        let starts = Path::new(&self.action.cwd).ancestors();
        let paths = starts.flat_map(|start| files.iter().map(|file| start.join(file)));
        let paths: Vec<_> = paths.map(|path| path.to_string_lossy().into()).collect();
        Ok(culprit::diagnose(evidence.cause, runs, &paths))
    }

    /// Returns the paths of the files that a cause changes, as they stand among the outputs.
    fn changed_files(&self, contrast: &Contrast, outputs: &[usize]) -> Result<Vec<String>> {
        let mut paths = Vec::new();
        for &output in outputs {
            let files = OutputFile::all(self.runner.store(), &contrast.samples, output)?;
            let changed = files.iter().filter(|file| file.has_any(&contrast.spots));
            let top = self.action.output(output as u32);
            paths.extend(changed.filter_map(|file| path::inside(&path::join(top, &file.path))));
        }
        Ok(paths)
    }

    fn differences(
        &self,
        Evidence { contrast, outputs, .. }: &Evidence,
    ) -> Result<Vec<Difference>> {
        let Some(&output) = outputs.first() else { return Ok(Vec::new()) };
        let versions = contrast.samples.each_ref().map(|sample| sample.outputs[output]);
        let versions = versions.map(|version| DiffInput::Stored(self.runner.store(), version));
        Ok(explain(versions, &varied_values(contrast.settings))?.differences)
    }
}

impl Rerunnable for ActionReruns<'_> {
    fn run(&mut self, settings: &[Variations]) -> Result<Vec<RunSample>> {
        let timeout = Some(self.usual_time.map_or(FIRST_LIMIT, |usual| GRACE + SLOWDOWN * usual));
        let runs = parallel::try_map(self.runner.jobs(), settings, |setting| {
            let variations = Some(setting.dated(self.day));
            self.execute(RunConditions { variations, timeout, ..RunConditions::default() })
        })?;
        let samples: Vec<_> = runs.iter().map(|run| RunSample::of(self.action, run)).collect();
        self.runs.extend(runs);
        if self.usual_time.is_some() || samples.iter().all(|it| it.exit != ActionExit::TimedOut) {
            return Ok(samples);
        }
        // The action may just be slow, so its usual time is measured before it counts as hung.
        let usual = self.execute(RunConditions::default())?;
        self.usual_time = Some(self.runs.push_mut(usual).took.unwrap_or_default());
        self.run(settings)
    }

    fn changes(&self, first: &RunSample, second: &RunSample) -> Result<Spots> {
        sample::changes(self.runner.store(), &self.judged, first, second)
    }

    fn lists_directories(&self) -> bool {
        self.runs.iter().flat_map(|run| &run.processes).any(|record| record.reordered)
    }

    fn met(&self) -> Variations {
        self.runs.iter().flat_map(|run| &run.processes).flat_map(|it| it.met.iter()).collect()
    }

    /// Either chance had no way into the difference, or its bytes are what the variation leaves.
    fn corroborates(&self, variation: Variation, contrast: &Contrast) -> Result<bool> {
        let evidence = Evidence::new(FlawCause::Varied(variation), contrast.clone());
        let Diagnosis { is_free_of_races, involves_random_bytes, .. } = self.diagnose(&evidence)?;
        if is_free_of_races && !involves_random_bytes {
            return Ok(true);
        }
        let shows = |difference: &Difference| {
            difference.clues.iter().any(|found| match found.meaning {
                // Another order is also what a race leaves, and a random one of a short list recurs.
                ClueKind::Order
                    if !is_free_of_races || difference.lines.len() < LINES_OF_A_LONG_LIST =>
                {
                    false
                }
                ClueKind::Time if variation == Variation::Timezone => true,
                meaning => clue(variation) == Some(meaning),
            })
        };
        Ok(self.differences(&evidence)?.iter().any(shows))
    }
}

/// Returns the path by which a command in `directory` knows a file. Both start at the action's root,
/// unless the file lies outside it.
fn seen_from(directory: &str, file: &str) -> String {
    let mut starts = Path::new(directory).ancestors().enumerate();
    let found =
        starts.find_map(|(up, start)| Some((up, Path::new(file).strip_prefix(start).ok()?)));
    match found {
        Some((up, rest)) if rest.is_relative() => "../".repeat(up) + &rest.to_string_lossy(),
        _ => file.into(),
    }
}
