//! Finds the causes for which an action's results differ.
//!
//! Invariant: a variation is blamed only with two settings that differ in nothing else, and
//! whose results differ by more than chance. Halving the set of variations only finds suspects.

use anyhow::Result;
use belljar_executor::{Variation, Variations};

use crate::cause::FlawCause;
use crate::sample::RunSample;
use crate::trials::{BASELINE, Contrast, Rerunnable, RunVariations, Trials};

/// The search gives up once suspects have turned out innocent this often.
const MAX_MISTAKES: usize = 3;
/// This many runs tell the noisy spots from the steady ones, once there is any sign of noise.
const RUNS_FOR_NOISE: usize = 12;

/// A piece of evidence is two runs that show a cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Evidence {
    pub cause: FlawCause,
    pub settings: [RunVariations; 2],
    pub samples: [RunSample; 2],
    /// The cause changes the outputs with these numbers. The list is empty if the cause decides
    /// whether the action succeeds.
    pub outputs: Vec<usize>,
}

impl Evidence {
    fn new(cause: FlawCause, Contrast { settings, samples, spots }: Contrast) -> Self {
        let mut outputs: Vec<_> =
            spots.iter().filter_map(|it| Some(*it.first()? as usize)).collect();
        outputs.dedup();
        outputs.retain(|_| samples[0].ends_like(&samples[1]));
        Self { cause, settings, samples, outputs }
    }
}

/// Returns the evidence for each cause. There is none if `reruns` runs with everything varied all
/// give what the build gave.
pub fn investigate(
    subject: &mut impl Rerunnable,
    built: &RunSample,
    reruns: usize,
) -> Result<Vec<Evidence>> {
    let mut search = CauseSearch { trials: Trials::new(subject), evidence: Vec::new() };
    let Some(mut deviant) = search.screen(built, reruns)? else { return Ok(Vec::new()) };
    // A difference that the first pass does not account for shows only sometimes.
    for runs in [1, RUNS_FOR_NOISE] {
        if search.remains_unexplained(&mut deviant) {
            search.pass(runs)?;
        }
    }
    search.blame_the_rest(deviant)?;
    search.evidence.sort_by_key(|evidence| evidence.cause);
    Ok(search.evidence)
}

struct CauseSearch<'a, S> {
    trials: Trials<'a, S>,
    evidence: Vec<Evidence>,
}

impl<S: Rerunnable> CauseSearch<'_, S> {
    /// Returns a rerun that differs from the build, if there is one.
    fn screen(&mut self, built: &RunSample, reruns: usize) -> Result<Option<Contrast>> {
        for run in 0..reruns {
            if let Some(deviant) = self.against_build(built, Some(Variations::ALL), run)? {
                return Ok(Some(deviant));
            }
        }
        // The build's order is the file system's, and for a few entries that is often the
        // varied one. It cannot also be the sorted one.
        if self.trials.subject.lists_directories() {
            return self.against_build(built, BASELINE, 0);
        }
        Ok(None)
    }

    fn against_build(
        &mut self,
        built: &RunSample,
        setting: RunVariations,
        run: usize,
    ) -> Result<Option<Contrast>> {
        let sample = self.trials.samples(setting, run + 1)?[run].clone();
        let spots = self.trials.subject.changes(built, &sample)?;
        let samples = [built.clone(), sample];
        Ok((!spots.is_empty()).then_some(Contrast { settings: [None, setting], samples, spots }))
    }

    /// Blames all that shows within `runs` runs.
    fn pass(&mut self, runs: usize) -> Result<()> {
        self.trials.samples(BASELINE, runs)?;
        self.blame_variations(Variations::NONE, runs)?;
        // A variation may matter only on top of another, as the time zone does to an input's
        // date once that is later than 1980, where zip starts counting.
        let mut tried = Variations::NONE;
        while self.blamed() != tried {
            tried = self.blamed();
            self.blame_variations(tried, 1)?;
        }
        if let Some(noise) = self.trials.noisy_pair(BASELINE)? {
            self.blame(FlawCause::Random, noise);
        }
        Ok(())
    }

    /// Blames the variations that make a difference on top of `base`, a smallest set at a time.
    fn blame_variations(&mut self, base: Variations, runs: usize) -> Result<()> {
        let mut mistakes = 0;
        while mistakes < MAX_MISTAKES {
            let rest: Vec<_> = without(Variations::ALL, self.blamed()).iter().collect();
            let (control, treated) = (Some(base), Some(with(base, &rest)));
            if !self.trials.noise(control)?.is_empty() {
                self.trials.samples(control, RUNS_FOR_NOISE)?;
            }
            if rest.is_empty()
                || !self.trials.seems_to_differ(control, treated, runs)?
                || (mistakes > 0 && self.trials.confirm(control, treated)?.is_none())
            {
                break;
            }
            // After a mistake, the difference is likely one that shows only sometimes.
            let suspects = self.narrow(base, base, &rest, runs.max(1 + 4 * mistakes))?;
            mistakes += usize::from(!self.try_suspects(base, &suspects)?);
        }
        Ok(())
    }

    /// Returns the fewest of `candidates` that, with `kept`, seem to differ from `base`. The caller
    /// has seen that all of them together do.
    fn narrow(
        &mut self,
        base: Variations,
        kept: Variations,
        candidates: &[Variation],
        runs: usize,
    ) -> Result<Vec<Variation>> {
        if candidates.len() == 1 {
            return Ok(candidates.to_vec());
        }
        let (left, right) = candidates.split_at(candidates.len() / 2);
        for half in [left, right] {
            if self.trials.seems_to_differ(Some(base), Some(with(kept, half)), runs)? {
                return self.narrow(base, kept, half, runs);
            }
        }
        let left = self.narrow(base, with(kept, right), left, runs)?;
        let right = self.narrow(base, with(kept, &left), right, runs)?;
        Ok([left, right].concat())
    }

    /// Blames each suspect that the difference needs, and returns whether there was one.
    fn try_suspects(&mut self, base: Variations, suspects: &[Variation]) -> Result<bool> {
        let (treated, before) = (with(base, suspects), self.evidence.len());
        if self.trials.confirm(Some(base), Some(treated))?.is_none() {
            return Ok(false);
        }
        for &suspect in suspects {
            let control = without(treated, Variations::from_iter([suspect]));
            if let Some(contrast) = self.trials.confirm(Some(control), Some(treated))? {
                self.blame(FlawCause::Varied(suspect), contrast);
            }
        }
        Ok(self.evidence.len() > before)
    }

    /// Accounts for what differed from the build, though no variation makes it differ.
    fn blame_the_rest(&mut self, mut deviant: Contrast) -> Result<()> {
        // Both pinned clocks may be on one side of a date that matters, and today on the other.
        if self.remains_unexplained(&mut deviant)
            && let Some(mut contrast) = self.trials.confirm(BASELINE, Some(Variations::TODAY))?
            && self.remains_unexplained(&mut contrast)
        {
            self.blame(FlawCause::Varied(Variation::Clock), contrast);
        }
        // The difference happened once, and nothing makes it happen again.
        if self.remains_unexplained(&mut deviant) {
            self.blame(FlawCause::Random, deviant);
        }
        Ok(())
    }

    /// Records a cause. Each has one piece of evidence, which names all outputs that it was seen to
    /// change.
    fn blame(&mut self, cause: FlawCause, contrast: Contrast) {
        let new = Evidence::new(cause, contrast);
        match self.evidence.iter_mut().find(|known| known.cause == cause) {
            None => self.evidence.push(new),
            Some(known) if known.outputs.is_empty() || new.outputs.is_empty() => *known = new,
            Some(known) => {
                known.outputs.extend(new.outputs);
                known.outputs.sort_unstable();
                known.outputs.dedup();
            }
        }
    }

    /// Takes the outputs that have a cause out of `contrast`, and says whether any is left.
    fn remains_unexplained(&self, contrast: &mut Contrast) -> bool {
        let explains = |evidence: &Evidence, output: Option<&u64>| {
            evidence.outputs.is_empty()
                || output.is_some_and(|output| evidence.outputs.contains(&(*output as usize)))
        };
        contrast.spots.retain(|spot| !self.evidence.iter().any(|it| explains(it, spot.first())));
        !contrast.spots.is_empty()
    }

    fn blamed(&self) -> Variations {
        let variation = |evidence: &Evidence| match evidence.cause {
            FlawCause::Varied(variation) => Some(variation),
            FlawCause::Random => None,
        };
        self.evidence.iter().filter_map(variation).collect()
    }
}

fn with(set: Variations, more: &[Variation]) -> Variations {
    set.iter().chain(more.iter().copied()).collect()
}

fn without(set: Variations, fewer: Variations) -> Variations {
    set.iter().filter(|variation| !fewer.contains(*variation)).collect()
}

#[cfg(test)]
mod tests {
    use belljar_executor::ActionExit;
    use belljar_executor::Variation::*;
    use belljar_store::{Kind, Object};
    use fastrand::Rng;

    use super::super::sample::Spots;
    use super::*;

    /// This is all that a fake action can see.
    struct FakeMachine {
        setting: RunVariations,
        random: Rng,
    }

    impl FakeMachine {
        fn has(&self, variation: Variation) -> bool {
            self.setting.is_some_and(|set| set.contains(variation))
        }

        fn value(&self, variation: Variation) -> u32 {
            self.has(variation).into()
        }
    }

    /// A fake action gives a number for each output, or none if it fails.
    struct FakeAction<F> {
        action: F,
        world: FakeMachine,
        runs: usize,
    }

    impl<F: Fn(&mut FakeMachine) -> Vec<u32>> Rerunnable for FakeAction<F> {
        fn run(&mut self, setting: RunVariations) -> Result<RunSample> {
            (self.world.setting, self.runs) = (setting, self.runs + 1);
            let object = |number: u32| Object::of(Kind::File, &number.to_le_bytes());
            let outputs = (self.action)(&mut self.world).into_iter().map(object).collect();
            Ok(RunSample { exit: ActionExit::Code(0), outputs, stderr: object(0) })
        }

        fn changes(&self, first: &RunSample, second: &RunSample) -> Result<Spots> {
            if !first.ends_like(second) {
                return Ok([Vec::new()].into());
            }
            let pairs = (0..).zip(first.outputs.iter().zip(&second.outputs));
            Ok(pairs.filter(|(_, (one, other))| one != other).map(|(at, _)| vec![at]).collect())
        }

        fn lists_directories(&self) -> bool {
            false
        }
    }

    /// Returns the names of the causes, and how many reruns it took.
    fn audit(
        seed: u64,
        reruns: usize,
        action: impl Fn(&mut FakeMachine) -> Vec<u32>,
    ) -> (String, usize) {
        let world = FakeMachine { setting: None, random: Rng::with_seed(seed) };
        let mut subject = FakeAction { action, world, runs: 0 };
        let built = subject.run(None).unwrap();
        let evidence = investigate(&mut subject, &built, reruns).unwrap();
        let names: Vec<_> = evidence.iter().map(|it| it.cause.name()).collect();
        (names.join(" "), subject.runs - 1)
    }

    #[track_caller]
    fn check(expected: &str, action: impl Fn(&mut FakeMachine) -> Vec<u32>) {
        assert_eq!(audit(0, 1, action).0, expected);
    }

    /// Checks an action that flips coins. The search may err, but only as rarely as it promises.
    #[track_caller]
    fn check_often(
        expected: &str,
        most_errors: usize,
        action: impl Fn(&mut FakeMachine) -> Vec<u32>,
    ) {
        let results = (0..200).map(|seed| audit(seed, 40, &action).0);
        let errors: Vec<_> = results.filter(|causes| causes != expected).collect();
        assert!(errors.len() <= most_errors, "{errors:?}");
    }

    #[test]
    fn a_clean_action_is_rerun_once() {
        assert_eq!(audit(0, 1, |_| vec![7]), (String::new(), 1));
    }

    #[test]
    fn each_variation_is_found_alone_in_about_twenty_runs() {
        for variation in Variation::ALL {
            let (causes, runs) = audit(0, 1, |world| vec![world.value(variation)]);
            assert_eq!(causes, FlawCause::Varied(variation).name());
            assert!(runs <= 24, "{runs} runs for {causes}");
        }
    }

    #[test]
    fn exactly_the_variations_in_a_formula_are_found() {
        let mut random = Rng::with_seed(1);
        for _ in 0..100 {
            let mut all = Variation::ALL;
            random.shuffle(&mut all);
            let used = &all[..random.usize(1..=6)];
            let groups: Vec<_> = used.chunks(random.usize(1..=3)).collect();
            let names: Vec<_> = with(Variations::NONE, used)
                .iter()
                .map(|it| FlawCause::Varied(it).name())
                .collect();
            check(&names.join(" "), |world| {
                vec![groups.iter().any(|group| group.iter().all(|it| world.has(*it))).into()]
            });
        }
    }

    #[test]
    fn a_variation_that_matters_only_on_top_of_another_is_found() {
        check("timezone input-mtime", |it| vec![it.value(InputMtime) * (1 + it.value(Timezone))]);
    }

    #[test]
    fn a_failure_under_one_variation_hides_no_other() {
        check("user umask", |it| if it.has(User) { vec![] } else { vec![it.value(Umask)] });
    }

    #[test]
    fn what_only_today_gives_is_blamed_on_the_clock() {
        let is_today =
            |world: &FakeMachine| world.setting.is_none_or(|set| set == Variations::TODAY);
        check("clock", |world| vec![is_today(world).into()]);
        check("clock", |world| if is_today(world) { vec![1] } else { vec![] });
    }

    #[test]
    fn what_only_the_build_gives_is_blamed_on_no_variation() {
        check("random", |world| vec![world.setting.is_none().into()]);
    }

    #[test]
    fn a_coin_is_not_blamed_on_a_variation() {
        check_often("random", 0, |world| vec![world.random.u32(..2)]);
        check_often("random", 1, |world| vec![(world.random.u32(..5) == 0).into()]);
        check_often("random", 0, |it| if it.random.bool() { vec![] } else { vec![1] });
        check_often("random", 0, |world| (0..30).map(|_| world.random.u32(..2)).collect());
    }

    #[test]
    fn noise_hides_no_cause_of_another_spot() {
        check_often("pid random", 0, |world| vec![world.random.u32(..), world.value(Pid)]);
        check_often("pid random", 2, |world| vec![world.random.u32(..2), world.value(Pid)]);
    }

    #[test]
    fn noise_that_needs_a_variation_is_blamed_on_it() {
        let address = |world: &mut FakeMachine, values| {
            let is_random = world.setting.is_none() || world.has(AddressLayout);
            vec![if is_random { world.random.u32(..values) } else { 0 }]
        };
        check_often("address-layout", 0, |world| address(world, u32::MAX));
        check_often("address-layout", 2, |world| address(world, 4));
    }
}
