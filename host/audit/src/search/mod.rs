//! Finds the causes for which an action's results differ.
//!
//! Invariant: a variation is blamed only with two settings that differ in nothing else, and
//! whose results differ by more than chance. `bisect` only finds suspects, and `significance` judges.

mod bisect;
mod significance;
#[cfg(test)]
mod tests;

use anyhow::Result;
use belljar_executor::{Variation, Variations};

use self::bisect::Step;
use self::significance::{Hypothesis, confirm};
use crate::cause::FlawCause;
use crate::sample::{RunSample, is_within};
use crate::trials::{BASELINE, Contrast, OutOfReruns, Rerunnable, Trials};

/// This many runs tell the noisy spots from the steady ones, once there is a sign of noise.
const RUNS_FOR_NOISE: usize = 12;
/// A difference that the first pass misses is looked for in this many runs of each setting.
const RUNS_FOR_RARE: usize = 6;
/// Both sides are run this often before a difference that has gone is taken for an interaction.
const RUNS_BEFORE_INTERACTION: usize = 4;

/// The baseline differs from the build in what these variations change.
const PINNED: [Variation; 4] =
    [Variation::Clock, Variation::DirectoryOrder, Variation::AddressLayout, Variation::Inode];

/// What a search varies, and how far it goes.
#[derive(Clone, Copy)]
pub struct SearchPlan {
    pub varied: Variations,
    /// This many runs with everything varied have to give what the build gave.
    pub reruns: usize,
    pub max_reruns: Option<usize>,
    /// The search ends as soon as it is known whether the action is clean.
    pub is_quick: bool,
    /// The baseline is likely to be needed, so it is run beside the first rerun.
    pub expects_listings: bool,
}

/// What a search has come to. A clean action has no evidence.
#[derive(Default)]
pub struct SearchResult {
    pub evidence: Vec<Evidence>,
    /// The search ended before it had blamed or cleared these.
    pub undecided: Variations,
}

/// A piece of evidence is two runs that show a cause.
pub struct Evidence {
    pub cause: FlawCause,
    pub contrast: Contrast,
    /// The cause changes the outputs with these numbers. The list is empty if the cause decides
    /// whether the action succeeds.
    pub outputs: Vec<usize>,
}

impl Evidence {
    pub fn new(cause: FlawCause, contrast: Contrast) -> Self {
        let mut outputs: Vec<_> =
            contrast.spots.iter().filter_map(|it| Some(*it.first()? as usize)).collect();
        outputs.dedup();
        outputs.retain(|_| contrast.samples[0].ends_like(&contrast.samples[1]));
        Self { cause, contrast, outputs }
    }
}

pub fn investigate(
    subject: &mut impl Rerunnable,
    built: &RunSample,
    plan: SearchPlan,
) -> Result<SearchResult> {
    let trials = Trials::new(subject, plan.max_reruns.unwrap_or(usize::MAX));
    let mut search =
        CauseSearch { trials, plan, deviant: None, evidence: Vec::new(), open: plan.varied };
    match search.run(built) {
        Err(error) if error.is::<OutOfReruns>() => search.give_up(),
        finished => search.open = finished.map(|()| Variations::NONE)?,
    }
    search.evidence.sort_by_key(|evidence| evidence.cause);
    Ok(SearchResult { undecided: search.open - search.blamed(), evidence: search.evidence })
}

struct CauseSearch<'a, S> {
    trials: Trials<'a, S>,
    plan: SearchPlan,
    /// The first rerun that differed, with the spots that have no cause yet.
    deviant: Option<Contrast>,
    evidence: Vec<Evidence>,
    /// These variations have not been cleared.
    open: Variations,
}

impl<S: Rerunnable> CauseSearch<'_, S> {
    fn run(&mut self, built: &RunSample) -> Result<()> {
        self.screen(built)?;
        if self.deviant.is_none() {
            return Ok(());
        }
        self.open = self.plan.varied;
        if self.plan.is_quick {
            return Err(anyhow::Error::msg(OutOfReruns));
        }
        self.pass(1)?;
        // Both pinned clocks may be on one side of a date that matters, and today on the other.
        if self.is_unexplained() && self.plan.varied.contains(Variation::Clock) {
            let (variation, treated) = (Variation::Clock, Variations::TODAY);
            let suspects = self.blamed() | treated;
            let today = Hypothesis { variation, control: BASELINE, treated };
            if let Some(mut contrast) = confirm(&mut self.trials, today, suspects)? {
                remove_explained(&mut contrast, &self.evidence);
                self.blame(FlawCause::Varied(variation), contrast);
            }
        }
        // What is still not accounted for may show only sometimes.
        if self.is_unexplained() {
            self.pass(RUNS_FOR_RARE)?;
        }
        // The difference happened once, and nothing makes it happen again.
        self.blame_the_rest(FlawCause::Random);
        Ok(())
    }

    /// Looks for a rerun that differs from the build.
    fn screen(&mut self, built: &RunSample) -> Result<()> {
        let SearchPlan { varied, reruns, expects_listings, .. } = self.plan;
        // What the user does not want varied must not differ between the two runs either.
        if PINNED.iter().any(|it| !varied.contains(*it)) {
            self.trials.ensure([(BASELINE, 1), (varied, 1 + usize::from(varied.is_empty()))])?;
            return self.compare(Some(BASELINE), &self.trials.sample(0).clone(), varied, reruns);
        }
        if expects_listings && self.trials.limit > 1 {
            self.trials.ensure([(varied, 1), (BASELINE, 1)])?;
        }
        self.compare(None, built, varied, reruns)?;
        // The build's order is the file system's, and for a few entries that is often the
        // varied one. It cannot also be the sorted one.
        if self.deviant.is_none() && (expects_listings || self.trials.subject.lists_directories()) {
            self.open = Variation::DirectoryOrder.into();
            self.compare(None, built, BASELINE, 1)?;
        }
        Ok(())
    }

    /// Compares at least `runs` runs under a setting with the `reference`, until one differs.
    fn compare(
        &mut self,
        reference_setting: Option<Variations>,
        reference: &RunSample,
        setting: Variations,
        runs: usize,
    ) -> Result<()> {
        for index in 0..runs.max(self.trials.under(setting).len()) {
            self.trials.ensure([(setting, index + 1)])?;
            let sample = self.trials.sample(self.trials.under(setting)[index]).clone();
            let spots = self.trials.subject.changes(reference, &sample)?;
            if !spots.is_empty() {
                let (settings, samples) =
                    ([reference_setting, Some(setting)], [reference.clone(), sample]);
                self.deviant = Some(Contrast { settings, samples, repeat: None, spots });
                break;
            }
        }
        Ok(())
    }

    /// Blames all that shows within `runs` runs.
    fn pass(&mut self, runs: usize) -> Result<()> {
        self.trials.ensure([(BASELINE, 2)])?;
        let (hypotheses, suspects) = self.find_suspects(runs)?;
        self.open = suspects;
        for hypothesis in hypotheses {
            if let Some(contrast) = confirm(&mut self.trials, hypothesis, suspects)? {
                self.blame(FlawCause::Varied(hypothesis.variation), contrast);
            }
            self.open = self.open - hypothesis.variation;
        }
        if let Some(noise) = self.trials.noisy_pair(BASELINE)? {
            self.blame(FlawCause::Random, noise);
        }
        Ok(())
    }

    /// Gathers suspects until the other variations change nothing, with or without them.
    fn find_suspects(&mut self, runs: usize) -> Result<(Vec<Hypothesis>, Variations)> {
        let (mut hypotheses, mut suspects) = (Vec::new(), self.blamed());
        while let Some(base) = self.base_with_difference(suspects, runs)? {
            let mut steps =
                bisect::steps(&mut self.trials, base, self.plan.varied - suspects, runs)?;
            if steps.is_empty() {
                break;
            }
            suspects |= Variations::from_iter(steps.iter().map(|step| step.variation));
            let alone = steps.iter().map(|step| step.variation.into());
            self.trials.ensure(alone.chain([self.plan.varied - suspects]).map(|it| (it, runs)))?;
            while let Some(step) = steps.pop() {
                hypotheses.extend(self.isolate(step, &mut suspects, &mut steps, runs)?);
            }
        }
        // What addresses explain is then known in time for the variations that merely move them.
        hypotheses.sort_by_key(|it: &Hypothesis| it.variation != Variation::AddressLayout);
        Ok((hypotheses, suspects))
    }

    /// Returns a setting whose result the variations other than `suspects` seem to change.
    fn base_with_difference(
        &mut self,
        suspects: Variations,
        runs: usize,
    ) -> Result<Option<Variations>> {
        let rest = self.plan.varied - suspects;
        // A variation may matter only on top of another, as the time zone does to an input's
        // date once that is later than 1980, where zip starts counting.
        // Nothing is looked for on top of random addresses, where any two runs may differ.
        for base in
            [BASELINE, suspects - Variation::AddressLayout].into_iter().filter(|_| !rest.is_empty())
        {
            if !self.trials.seems_to_differ(base, base | rest, runs)? {
                continue;
            }
            self.trials.ensure([(base, 2)])?;
            let is_noisy = runs > 1 || !self.trials.noise(base)?.is_empty();
            if is_noisy && self.trials.seems_to_differ(base, base | rest, runs)? {
                self.trials.ensure([(base, RUNS_FOR_NOISE)])?;
            }
            if self.trials.seems_to_differ(base, base | rest, runs)? {
                return Ok(Some(base));
            }
        }
        Ok(None)
    }

    /// Finds what else must be varied for a step to show. Any new suspect that this takes is added
    /// to `suspects` and to `more`.
    fn isolate(
        &mut self,
        Step { variation, below }: Step,
        suspects: &mut Variations,
        more: &mut Vec<Step>,
        runs: usize,
    ) -> Result<Option<Hypothesis>> {
        loop {
            let known = below & *suspects;
            for control in [BASELINE, known] {
                let treated = control | variation;
                if self.trials.seems_to_differ(control, treated, runs)? {
                    return Ok(Some(Hypothesis { variation, control, treated }));
                }
            }
            // Before a partner is looked for, chance gets its turn to show on either side.
            self.trials.ensure([(BASELINE, RUNS_BEFORE_INTERACTION)])?;
            if !self.trials.seems_to_differ(below, below | variation, runs)? {
                return Ok(None);
            }
            let sometimes = Hypothesis { variation, control: known, treated: known | variation };
            if self.trials.seems_to_differ(known, sometimes.treated, RUNS_BEFORE_INTERACTION)? {
                return Ok(Some(sometimes));
            }
            let partners = bisect::steps(&mut self.trials, sometimes.treated, below - known, runs)?;
            if partners.is_empty() {
                return Ok(Some(sometimes));
            }
            *suspects |= Variations::from_iter(partners.iter().map(|step| step.variation));
            more.extend(partners);
        }
    }

    /// Accounts for a search that has ended early.
    fn give_up(&mut self) {
        if let Ok(Some(noise)) = self.trials.noisy_pair(BASELINE) {
            self.blame(FlawCause::Random, noise);
        }
        // A known cause does not explain all of an output while other variations are open.
        match self.deviant.take() {
            Some(deviant) if !(self.open - self.blamed()).is_empty() => {
                self.blame(FlawCause::Unknown, deviant);
            }
            deviant => {
                self.deviant = deviant;
                self.blame_the_rest(FlawCause::Unknown);
            }
        }
    }

    fn blame_the_rest(&mut self, cause: FlawCause) {
        if self.is_unexplained()
            && let Some(deviant) = self.deviant.take()
        {
            self.blame(cause, deviant);
        }
    }

    /// Records a cause. Each has one piece of evidence, which names all outputs that it was seen to
    /// change.
    fn blame(&mut self, cause: FlawCause, mut contrast: Contrast) {
        // More variables move the stack, and a locale moves the heap.
        if let FlawCause::Varied(Variation::Environment | Variation::Locale) = cause
            && let Some(addresses) = self
                .evidence
                .iter()
                .find(|it| it.cause == FlawCause::Varied(Variation::AddressLayout))
        {
            contrast.spots.retain(|spot| !is_within(spot, &addresses.contrast.spots));
        }
        if contrast.spots.is_empty() {
            return;
        }
        let new = Evidence::new(cause, contrast);
        match self.evidence.iter_mut().find(|known| known.cause == cause) {
            None => self.evidence.push(new),
            Some(known) if known.outputs.is_empty() || new.outputs.is_empty() => *known = new,
            Some(known) => {
                known.contrast.spots.extend(new.contrast.spots);
                known.outputs.extend(new.outputs);
                known.outputs.sort_unstable();
                known.outputs.dedup();
            }
        }
    }

    /// Returns whether an output differed from the build that has no cause yet.
    fn is_unexplained(&mut self) -> bool {
        self.deviant.as_mut().is_some_and(|deviant| {
            remove_explained(deviant, &self.evidence);
            !deviant.spots.is_empty()
        })
    }

    fn blamed(&self) -> Variations {
        self.evidence.iter().filter_map(|evidence| evidence.cause.variation()).collect()
    }
}

/// Takes the outputs that have a cause out of `contrast`.
fn remove_explained(contrast: &mut Contrast, evidence: &[Evidence]) {
    let explains = |evidence: &Evidence, output: Option<&u64>| {
        evidence.outputs.is_empty()
            || output.is_some_and(|output| evidence.outputs.contains(&(*output as usize)))
    };
    contrast.spots.retain(|spot| !evidence.iter().any(|it| explains(it, spot.first())));
}
