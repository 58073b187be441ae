//! Tells whether a variation really changes the result, or only seemed to by chance.
//!
//! No ten runs can rule out a coin. So there are two ways to a verdict: a short one for a difference
//! that other evidence bears out, and Fisher's exact test for the rest.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use belljar_executor::{Variation, Variations};

use crate::sample::{Spot, Spots, is_within};
use crate::trials::{BASELINE, Contrast, Rerunnable, RunIndex, Trials};

/// A difference counts once chance alone would sort the runs that well only so rarely.
/// Eight runs on each side are enough for a difference that always shows.
const SIGNIFICANCE: f64 = 1.0 / 10_000.0;
/// Where there is other evidence, it is enough that so many runs have repeated an earlier one.
const REPEATS_IF_CORROBORATED: usize = 7;
/// Each side gets at most this many runs. That is enough for a difference that shows in every other
/// run.
const MAX_RUNS: usize = 28;
/// A difference that does not come back within so many runs was chance.
const RUNS_TO_RECUR: usize = 8;

/// The claim that the result under `treated` is not that under `control`.
#[derive(Clone, Copy)]
pub struct Hypothesis {
    pub variation: Variation,
    pub control: Variations,
    pub treated: Variations,
}

/// Makes runs until it is clear whether the hypothesis holds. The variations outside `suspects`
/// have been seen to change nothing.
pub fn confirm<S: Rerunnable>(
    trials: &mut Trials<S>,
    hypothesis: Hypothesis,
    suspects: Variations,
) -> Result<Option<Contrast>> {
    trials.ensure([(hypothesis.control, 1), (hypothesis.treated, 1)])?;
    let reference = trials.under(hypothesis.control)[0];
    let mut test = HypothesisTest { trials, hypothesis, suspects, reference };
    match test.by_repetition()? {
        None => test.by_significance(),
        confirmed => Ok(confirmed),
    }
}

struct HypothesisTest<'a, 'b, S> {
    trials: &'a mut Trials<'b, S>,
    hypothesis: Hypothesis,
    suspects: Variations,
    /// All runs are compared with this control.
    reference: RunIndex,
}

impl<S: Rerunnable> HypothesisTest<'_, '_, S> {
    /// Confirms a corroborated difference that shows in every run. Runs that agree in all suspects
    /// count as runs of one setting here, so those of the search are evidence too.
    fn by_repetition(&mut self) -> Result<Option<Contrast>> {
        let Hypothesis { variation, control, treated } = self.hypothesis;
        // Random addresses let chance into any process, and leave no trace of that in its record.
        if control.contains(Variation::AddressLayout) {
            return Ok(None);
        }
        for round in 0..MAX_RUNS {
            let groups = self.groups();
            let [controls, treateds] = [control, treated].map(|it| &groups[&(it & self.suspects)]);
            let counts = self.count_changes(treateds)?;
            let Some(contrast) = self.find_contrast(counts, |count| count == treateds.len())?
            else {
                break;
            };
            if round == 0 && !self.trials.subject.corroborates(variation, &contrast)? {
                break;
            }
            let (agreeing, fewest) =
                (1 + self.repeats([treateds])?, controls.len().min(treateds.len()));
            if fewest >= 2 && self.repeats(groups.values())? >= REPEATS_IF_CORROBORATED {
                return Ok(Some(contrast));
            }
            let is_treated_next = treateds.len() < controls.len() && agreeing == treateds.len();
            let next = if is_treated_next { treated } else { control };
            self.trials.ensure([(next, self.trials.under(next).len() + 1)])?;
        }
        Ok(None)
    }

    /// Only runs of exactly the two settings count here. The search has chosen its suspects to fit
    /// the others, which would therefore agree even with a coin.
    fn by_significance(&mut self) -> Result<Option<Contrast>> {
        let Hypothesis { control, treated, .. } = self.hypothesis;
        loop {
            let runs = self.trials.under(treated);
            let (controls, treateds) = (self.trials.under(control).len(), runs.len());
            let counts = self.count_changes(&runs)?;
            let most = counts.values().max().copied().unwrap_or(0);
            // Each noisy spot had its own chance to look steady by luck.
            let limit = SIGNIFICANCE / (self.noise()?.len() + 1) as f64;
            let contrast =
                self.find_contrast(counts, |count| by_chance(count, treateds, controls) < limit)?;
            let is_gone = most == 0 || (most == 1 && treateds >= RUNS_TO_RECUR);
            if contrast.is_some() || is_gone || treateds.min(controls) >= MAX_RUNS {
                return Ok(contrast);
            }
            // Runs in pairs keep two processors busy.
            self.trials.ensure(match treateds.cmp(&controls) {
                Ordering::Less => vec![(treated, treateds + 2)],
                Ordering::Equal => vec![(treated, treateds + 1), (control, controls + 1)],
                Ordering::Greater => vec![(control, controls + 2)],
            })?;
        }
    }

    /// Groups the runs by the suspects that they vary.
    fn groups(&self) -> HashMap<Variations, Vec<RunIndex>> {
        let mut groups = HashMap::<_, Vec<_>>::new();
        for run in 0..self.trials.count() {
            groups.entry(self.trials.setting(run) & self.suspects).or_default().push(run);
        }
        groups
    }

    /// Returns the spots that have differed without the variation.
    fn noise(&mut self) -> Result<Spots> {
        let controls = &self.groups()[&(self.hypothesis.control & self.suspects)];
        Ok(&self.trials.spread(self.reference, controls)? | &self.trials.noise(BASELINE)?)
    }

    /// Counts, for each spot that is steady in the controls, the runs that differ in it.
    fn count_changes(&mut self, runs: &[RunIndex]) -> Result<BTreeMap<Spot, usize>> {
        let (noise, mut counts) = (self.noise()?, BTreeMap::new());
        for run in runs {
            let changes = self.trials.changes(self.reference, *run)?;
            for spot in changes.iter().filter(|spot| !is_within(spot, &noise)) {
                *counts.entry(spot.clone()).or_default() += 1;
            }
        }
        Ok(counts)
    }

    /// Counts the runs that gave what the first of their group gave, apart from the baseline's noise.
    fn repeats<'g>(
        &mut self,
        groups: impl IntoIterator<Item = &'g Vec<RunIndex>>,
    ) -> Result<usize> {
        let (noise, mut repeats) = (self.trials.noise(BASELINE)?, 0);
        for group in groups {
            for run in &group[1..] {
                let changes = self.trials.changes(group[0], *run)?;
                repeats += usize::from(changes.iter().all(|spot| is_within(spot, &noise)));
            }
        }
        Ok(repeats)
    }

    /// Finds a treated run that differs in one of the spots whose count `is_enough`.
    fn find_contrast(
        &mut self,
        counts: BTreeMap<Spot, usize>,
        is_enough: impl Fn(usize) -> bool,
    ) -> Result<Option<Contrast>> {
        let spots = counts.into_iter().filter(|(_, count)| is_enough(*count));
        let spots: Spots = spots.map(|(spot, _)| spot).collect();
        for run in self.trials.under(self.hypothesis.treated) {
            if !self.trials.changes(self.reference, run)?.is_disjoint(&spots) {
                return Ok(Some(self.trials.contrast([self.reference, run], spots)));
            }
        }
        Ok(None)
    }
}

/// Returns the probability that `changed` runs, picked blindly, are all among the treated ones.
/// This is Fisher's exact test.
fn by_chance(changed: usize, treated: usize, controls: usize) -> f64 {
    (0..changed)
        .map(|picked| (treated - picked) as f64 / (treated + controls - picked) as f64)
        .product()
}
