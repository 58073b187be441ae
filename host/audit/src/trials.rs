//! Keeps all runs of one action, and compares them.

use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;

use anyhow::Result;
use belljar_executor::{Variation, Variations};

use crate::sample::{RunSample, Spots, is_within};

/// An action is run under these variations. With `None` it runs as in a build, by the real clock.
pub type RunVariations = Option<Variations>;

pub const BASELINE: Variations = Variations::NONE;

/// This is an action that can be run again.
pub trait Rerunnable {
    /// Makes one run for each setting, as many at a time as the machine allows.
    fn run(&mut self, settings: &[Variations]) -> Result<Vec<RunSample>>;
    fn changes(&self, first: &RunSample, second: &RunSample) -> Result<Spots>;
    /// Returns whether any run so far has listed a directory whose order could matter.
    fn lists_directories(&self) -> bool;
    /// Returns the variations that some process of a run so far was seen to meet.
    fn met(&self) -> Variations;
    /// Returns whether there is more than statistics to say that the variation made the difference.
    fn corroborates(&self, variation: Variation, contrast: &Contrast) -> Result<bool>;
}

/// A contrast is two runs that differ, with the spots in which that is not chance.
#[derive(Clone)]
pub struct Contrast {
    pub settings: [RunVariations; 2],
    pub samples: [RunSample; 2],
    /// Another run like the first shows what differs anyway.
    pub repeat: Option<RunSample>,
    pub spots: Spots,
}

/// The search has made as many runs as it was allowed.
#[derive(Debug)]
pub struct OutOfReruns;

impl fmt::Display for OutOfReruns {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("no reruns are left")
    }
}

/// The index of a run, in the order in which they were made.
pub type RunIndex = usize;

pub struct Trials<'a, S> {
    pub subject: &'a mut S,
    /// No more runs than this are made.
    pub limit: usize,
    runs: Vec<(Variations, RunSample)>,
    changes: HashMap<[RunIndex; 2], Rc<Spots>>,
}

impl<'a, S: Rerunnable> Trials<'a, S> {
    pub fn new(subject: &'a mut S, limit: usize) -> Self {
        Self { subject, limit, runs: Vec::new(), changes: HashMap::new() }
    }

    /// Makes, all at once, the runs that are lacking for each setting to have so many.
    pub fn ensure(&mut self, wanted: impl IntoIterator<Item = (Variations, usize)>) -> Result<()> {
        let mut batch = Vec::new();
        for (setting, count) in wanted {
            let planned = batch.iter().filter(|it| **it == setting).count();
            let lacking = count.saturating_sub(self.under(setting).len() + planned);
            batch.extend(std::iter::repeat_n(setting, lacking));
        }
        let room = self.limit.saturating_sub(self.runs.len());
        let allowed = &batch[..batch.len().min(room)];
        self.runs.extend(allowed.iter().copied().zip(self.subject.run(allowed)?));
        if batch.len() > room { Err(anyhow::Error::msg(OutOfReruns)) } else { Ok(()) }
    }

    pub fn count(&self) -> usize {
        self.runs.len()
    }

    pub fn sample(&self, run: RunIndex) -> &RunSample {
        &self.runs[run].1
    }

    pub fn setting(&self, run: RunIndex) -> Variations {
        self.runs[run].0
    }

    pub fn under(&self, setting: Variations) -> Vec<RunIndex> {
        (0..self.count()).filter(|run| self.setting(*run) == setting).collect()
    }

    pub fn changes(&mut self, first: RunIndex, second: RunIndex) -> Result<Rc<Spots>> {
        if let Some(spots) = self.changes.get(&[first, second]) {
            return Ok(spots.clone());
        }
        let spots = Rc::new(self.subject.changes(self.sample(first), self.sample(second))?);
        self.changes.insert([first, second], spots.clone());
        Ok(spots)
    }

    /// Returns the spots in which any of the `others` differs from the run `first`.
    pub fn spread(&mut self, first: RunIndex, others: &[RunIndex]) -> Result<Spots> {
        let mut spots = Spots::new();
        for other in others {
            spots.extend(self.changes(first, *other)?.iter().cloned());
        }
        Ok(spots)
    }

    /// Returns the spots in which the runs under one setting have differed among themselves.
    pub fn noise(&mut self, setting: Variations) -> Result<Spots> {
        match self.under(setting).split_first() {
            Some((first, others)) => self.spread(*first, others),
            None => Ok(Spots::new()),
        }
    }

    /// Returns the two runs under one setting that show most of its noise, if it has any.
    pub fn noisy_pair(&mut self, setting: Variations) -> Result<Option<Contrast>> {
        let (spots, runs) = (self.noise(setting)?, self.under(setting));
        let mut widest = (0, 0);
        for run in &runs {
            widest = widest.max((self.changes(runs[0], *run)?.len(), *run));
        }
        let contrast = || Contrast { repeat: None, ..self.contrast([runs[0], widest.1], spots) };
        Ok((widest.0 > 0).then(contrast))
    }

    /// Returns whether any of at least `runs` runs under `treated` differs where `control` and the
    /// baseline have been steady.
    pub fn seems_to_differ(
        &mut self,
        control: Variations,
        treated: Variations,
        runs: usize,
    ) -> Result<bool> {
        self.ensure([(control, 1), (treated, runs)])?;
        let noise = &self.noise(control)? | &self.noise(BASELINE)?;
        let spots = self.spread(self.under(control)[0], &self.under(treated))?;
        Ok(spots.iter().any(|spot| !is_within(spot, &noise)))
    }

    pub fn contrast(&self, runs: [RunIndex; 2], spots: Spots) -> Contrast {
        let repeat = self.under(self.setting(runs[0])).into_iter().find(|run| *run != runs[0]);
        Contrast {
            settings: runs.map(|run| Some(self.setting(run))),
            samples: runs.map(|run| self.sample(run).clone()),
            repeat: repeat.map(|run| self.sample(run).clone()),
            spots,
        }
    }
}
