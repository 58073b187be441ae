//! Keeps all runs of one action, and tells whether two settings really give different results.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use anyhow::Result;
use belljar_executor::Variations;

use crate::sample::{RunSample, Spot, Spots};

/// An action is run under these variations. With `None` it runs as in a build, by the real clock.
pub type RunVariations = Option<Variations>;

pub const BASELINE: RunVariations = Some(Variations::NONE);

/// A difference counts once chance alone would sort the runs that well only so rarely.
/// Seven runs on each side are enough for a difference that always shows.
const SIGNIFICANCE: f64 = 1.0 / 3000.0;
/// Each side gets at most this many runs. That is enough for a difference that shows in every other
/// run.
const MAX_RUNS: usize = 24;
/// A difference that does not come back within so many runs was chance.
const RUNS_TO_RECUR: usize = 8;

/// This is an action that can be run again.
pub trait Rerunnable {
    fn run(&mut self, setting: RunVariations) -> Result<RunSample>;
    fn changes(&self, first: &RunSample, second: &RunSample) -> Result<Spots>;
    /// Returns whether any run so far has listed a directory whose order could matter.
    fn lists_directories(&self) -> bool;
}

/// A contrast is two runs that differ, with the spots in which that is not chance.
pub struct Contrast {
    pub settings: [RunVariations; 2],
    pub samples: [RunSample; 2],
    pub spots: Spots,
}

pub struct Trials<'a, S> {
    pub subject: &'a mut S,
    samples: HashMap<RunVariations, Vec<RunSample>>,
    /// This says, for two settings, how each run of the second differs from the first run of the
    /// first.
    changes: HashMap<[RunVariations; 2], Vec<Rc<Spots>>>,
}

impl<'a, S: Rerunnable> Trials<'a, S> {
    pub fn new(subject: &'a mut S) -> Self {
        Self { subject, samples: HashMap::new(), changes: HashMap::new() }
    }

    /// Returns the runs under a setting, after making more if there are fewer than `count`.
    pub fn samples(&mut self, setting: RunVariations, count: usize) -> Result<&[RunSample]> {
        let samples = self.samples.entry(setting).or_default();
        while samples.len() < count {
            samples.push(self.subject.run(setting)?);
        }
        Ok(samples)
    }

    /// Returns the spots in which the runs under one setting have differed among themselves.
    pub fn noise(&mut self, setting: RunVariations) -> Result<Spots> {
        let changes = self.changes(setting, setting, 2)?;
        Ok(changes.iter().flat_map(|spots| spots.iter().cloned()).collect())
    }

    /// Returns the two runs under one setting that show most of its noise, if it has any.
    pub fn noisy_pair(&mut self, setting: RunVariations) -> Result<Option<Contrast>> {
        let spots = self.noise(setting)?;
        let changes = self.changes(setting, setting, 2)?;
        let widest = (0..changes.len()).max_by_key(|run| changes[*run].len());
        Ok(widest
            .filter(|_| !spots.is_empty())
            .map(|run| self.contrast(setting, setting, run, spots)))
    }

    /// Returns whether any of at least `runs` runs under `treated` differs where `control` has been
    /// steady.
    pub fn seems_to_differ(
        &mut self,
        control: RunVariations,
        treated: RunVariations,
        runs: usize,
    ) -> Result<bool> {
        let noise = self.noise(control)?;
        let changes = self.changes(control, treated, runs)?;
        Ok(changes.iter().any(|spots| spots.iter().any(|spot| !is_within(spot, &noise))))
    }

    /// Runs both settings until it is clear whether they differ by more than chance.
    pub fn confirm(
        &mut self,
        control: RunVariations,
        treated: RunVariations,
    ) -> Result<Option<Contrast>> {
        for runs in 2..=MAX_RUNS {
            let controls = self.samples(control, runs)?.len();
            let noise = self.noise(control)?;
            let changes = self.changes(control, treated, runs)?;
            let mut counts = BTreeMap::<&Spot, usize>::new();
            for spot in changes.iter().flat_map(|spots| spots.iter()) {
                if !is_within(spot, &noise) {
                    *counts.entry(spot).or_default() += 1;
                }
            }
            // Each noisy spot had its own chance to look steady by luck.
            let limit = SIGNIFICANCE / (noise.len() + 1) as f64;
            let is_significant = |count| by_chance(count, changes.len(), controls) < limit;
            let significant = counts.iter().filter(|(_, count)| is_significant(**count));
            let spots: Spots = significant.map(|(spot, _)| (*spot).clone()).collect();
            if let Some(run) = changes.iter().position(|changed| !changed.is_disjoint(&spots)) {
                return Ok(Some(self.contrast(control, treated, run, spots)));
            }
            let most = counts.values().max().copied().unwrap_or(0);
            if most == 0 || (most == 1 && runs >= RUNS_TO_RECUR) {
                break;
            }
        }
        Ok(None)
    }

    fn changes(
        &mut self,
        control: RunVariations,
        treated: RunVariations,
        runs: usize,
    ) -> Result<Vec<Rc<Spots>>> {
        self.samples(control, 1)?;
        self.samples(treated, runs)?;
        let known = self.changes.entry([control, treated]).or_default();
        for sample in &self.samples[&treated][known.len()..] {
            known.push(self.subject.changes(&self.samples[&control][0], sample)?.into());
        }
        Ok(known.clone())
    }

    fn contrast(
        &self,
        control: RunVariations,
        treated: RunVariations,
        run: usize,
        spots: Spots,
    ) -> Contrast {
        let samples = [self.samples[&control][0].clone(), self.samples[&treated][run].clone()];
        Contrast { settings: [control, treated], samples, spots }
    }
}

fn is_within(spot: &Spot, spots: &Spots) -> bool {
    (0..=spot.len()).any(|length| spots.contains(&spot[..length]))
}

/// Returns the probability that `changed` runs, picked blindly, are all among the treated ones.
/// This is Fisher's exact test.
fn by_chance(changed: usize, treated: usize, controls: usize) -> f64 {
    (0..changed)
        .map(|picked| (treated - picked) as f64 / (treated + controls - picked) as f64)
        .product()
}
