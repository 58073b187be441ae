//! The search, on actions that are only a function of the machine.

use belljar_executor::ActionExit;
use belljar_executor::Variation::*;
use belljar_store::{Kind, Object};
use fastrand::Rng;

use super::*;
use crate::sample::Spots;
use crate::trials::RunVariations;

/// This is all that a fake action can see.
struct FakeMachine {
    setting: RunVariations,
    random: Rng,
    /// This is what the record of a real action would show.
    has_drawn: bool,
}

impl FakeMachine {
    fn has(&self, variation: Variation) -> bool {
        self.setting.is_some_and(|set| set.contains(variation))
    }

    fn value(&self, variation: Variation) -> u32 {
        self.has(variation).into()
    }

    fn draw(&mut self, values: u32) -> u32 {
        self.has_drawn = true;
        self.random.u32(..values)
    }
}

/// A fake action gives a number for each output, or none if it fails.
struct FakeAction<F> {
    action: F,
    world: FakeMachine,
    met: Variations,
    runs: usize,
}

impl<F: Fn(&mut FakeMachine) -> Vec<u32>> FakeAction<F> {
    fn sample(&mut self, setting: RunVariations) -> RunSample {
        self.world.setting = setting;
        let object = |number: u32| Object::of(Kind::File, &number.to_le_bytes());
        let outputs = (self.action)(&mut self.world).into_iter().map(object).collect();
        RunSample { exit: ActionExit::Code(0), outputs, stderr: object(0), processes: None }
    }
}

impl<F: Fn(&mut FakeMachine) -> Vec<u32>> Rerunnable for FakeAction<F> {
    fn run(&mut self, settings: &[Variations]) -> Result<Vec<RunSample>> {
        self.runs += settings.len();
        Ok(settings.iter().map(|setting| self.sample(Some(*setting))).collect())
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

    fn met(&self) -> Variations {
        self.met
    }

    fn corroborates(&self, _: Variation, _: &Contrast) -> Result<bool> {
        Ok(!self.world.has_drawn)
    }
}

#[derive(Clone, Copy)]
struct FakeAudit {
    seed: u64,
    plan: SearchPlan,
    met: Variations,
}

const PLAN: SearchPlan = SearchPlan {
    varied: Variations::ALL,
    reruns: 1,
    max_reruns: None,
    is_quick: false,
    expects_listings: false,
};

/// The search has most to do if the record rules nothing out.
const AUDIT: FakeAudit = FakeAudit { seed: 0, plan: PLAN, met: Variations::ALL };

struct Outcome {
    causes: String,
    undecided: Variations,
    runs: usize,
}

impl FakeAudit {
    fn of(self, action: impl Fn(&mut FakeMachine) -> Vec<u32>) -> Outcome {
        let world =
            FakeMachine { setting: None, random: Rng::with_seed(self.seed), has_drawn: false };
        let mut subject = FakeAction { action, world, met: self.met, runs: 0 };
        let built = subject.sample(None);
        let SearchResult { evidence, undecided } =
            investigate(&mut subject, &built, self.plan).unwrap();
        let names: Vec<_> = evidence.iter().map(|it| it.cause.name()).collect();
        Outcome { causes: names.join(" "), undecided, runs: subject.runs }
    }

    /// Audits an action whose one output shows each of the variations.
    #[track_caller]
    fn cost(self, used: Variations) -> usize {
        let outcome =
            self.of(|world| vec![used.iter().fold(0, |sum, it| 2 * sum + world.value(it))]);
        assert_eq!(outcome.causes, names(used));
        outcome.runs
    }
}

fn names(set: Variations) -> String {
    Vec::from_iter(set.iter().map(|it| FlawCause::Varied(it).name())).join(" ")
}

#[track_caller]
fn check(expected: &str, action: impl Fn(&mut FakeMachine) -> Vec<u32>) {
    assert_eq!(AUDIT.of(action).causes, expected);
}

/// Checks an action that flips coins. The search may err, but only as rarely as it promises.
#[track_caller]
fn check_often(expected: &str, most_errors: usize, action: impl Fn(&mut FakeMachine) -> Vec<u32>) {
    let plan = SearchPlan { reruns: 40, ..PLAN };
    let results = (0..200).map(|seed| FakeAudit { seed, plan, ..AUDIT }.of(&action).causes);
    let errors: Vec<_> = results.filter(|causes| causes != expected).collect();
    assert!(errors.len() <= most_errors, "{errors:?}");
}

#[test]
fn a_clean_action_is_rerun_once() {
    assert_eq!(AUDIT.cost(Variations::NONE), 1);
}

#[test]
fn one_cause_takes_at_most_ten_runs() {
    for variation in Variation::ALL {
        let runs = AUDIT.cost(variation.into());
        assert!(runs <= 10, "{runs} runs for {variation:?}");
    }
    let address = |it: &mut FakeMachine| it.random.u32(..) * it.value(AddressLayout);
    let is_today = |it: &FakeMachine| it.setting.is_none_or(|set| set == Variations::TODAY);
    for (cause, outcome) in [
        ("address-layout", AUDIT.of(|world| vec![address(world)])),
        ("random", AUDIT.of(|world| vec![world.draw(u32::MAX)])),
        ("random", AUDIT.of(|world| vec![world.setting.is_none().into()])),
        ("clock", AUDIT.of(|world| vec![is_today(world).into()])),
        ("clock", AUDIT.of(|world| if is_today(world) { vec![1] } else { vec![] })),
    ] {
        assert_eq!(outcome.causes, cause);
        assert!(outcome.runs <= 10, "{} runs for {cause}", outcome.runs);
    }
}

#[test]
fn any_three_causes_take_at_most_twenty_runs() {
    for (index, first) in Variation::ALL.into_iter().enumerate() {
        for (index, second) in Variation::ALL.into_iter().enumerate().skip(index + 1) {
            for third in Variation::ALL.into_iter().skip(index + 1) {
                let used = Variations::from_iter([first, second, third]);
                // The test of addresses that others merely move has this case.
                if used.contains(AddressLayout)
                    && (used.contains(Locale) || used.contains(Environment))
                {
                    continue;
                }
                let runs = AUDIT.cost(used);
                assert!(runs <= 20, "{runs} runs for {}", names(used));
            }
        }
    }
}

#[test]
fn the_record_saves_runs_and_hides_no_cause() {
    let used = Variations::from_iter([Clock, Umask, CpuModel]);
    assert!(FakeAudit { met: used, ..AUDIT }.cost(used) + 3 <= AUDIT.cost(used));
    for variation in Variation::ALL {
        FakeAudit { met: used, ..AUDIT }.cost(variation.into());
    }
}

#[test]
fn exactly_the_variations_in_a_formula_are_found() {
    let mut random = Rng::with_seed(1);
    for _ in 0..100 {
        let mut all = Vec::from_iter((Variations::ALL - AddressLayout).iter());
        random.shuffle(&mut all);
        let used = &all[..random.usize(1..=6)];
        let groups: Vec<_> = used.chunks(random.usize(1..=3)).collect();
        check(&names(used.iter().copied().collect()), |world| {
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
fn addresses_are_not_blamed_on_what_merely_moves_them() {
    let address = |it: &FakeMachine| {
        4 * it.value(AddressLayout) + 2 * it.value(Locale) + it.value(Environment)
    };
    check("address-layout", |it| vec![address(it)]);
    check("address-layout locale", |it| vec![address(it), it.value(Locale)]);
}

#[test]
fn what_is_not_to_be_varied_is_no_finding() {
    let audit = FakeAudit { plan: SearchPlan { varied: Variations::ALL - Clock, ..PLAN }, ..AUDIT };
    let date = |it: &FakeMachine| if it.setting.is_none() { 2 } else { it.value(Clock) };
    assert_eq!(audit.of(|it| vec![date(it)]).causes, "");
    assert_eq!(audit.of(|it| vec![date(it) + 4 * it.value(User)]).causes, "user");
}

#[test]
fn a_search_that_ends_early_says_what_is_undecided() {
    let used = Variations::from_iter([Clock, User]);
    let action = |it: &mut FakeMachine| vec![2 * it.value(Clock) + it.value(User)];
    let quick = FakeAudit { plan: SearchPlan { is_quick: true, ..PLAN }, ..AUDIT }.of(action);
    assert_eq!((&*quick.causes, quick.undecided, quick.runs), ("unknown", Variations::ALL, 1));
    for limit in 1..AUDIT.cost(used) {
        let plan = SearchPlan { max_reruns: Some(limit), ..PLAN };
        let Outcome { causes, undecided, runs } = FakeAudit { plan, ..AUDIT }.of(action);
        assert_eq!(runs, limit);
        assert!(causes.ends_with("unknown"), "{causes}");
        assert!(used.iter().all(|it| undecided.contains(it) != causes.contains(&names(it.into()))));
    }
}

#[test]
fn a_coin_is_not_blamed_on_a_variation() {
    check_often("random", 0, |world| vec![world.draw(2)]);
    check_often("random", 1, |world| vec![(world.draw(5) == 0).into()]);
    check_often("random", 0, |it| if it.draw(2) == 0 { vec![] } else { vec![1] });
    check_often("random", 0, |world| (0..30).map(|_| world.draw(2)).collect());
}

#[test]
fn noise_hides_no_cause_of_another_spot() {
    check_often("pid random", 0, |world| vec![world.draw(u32::MAX), world.value(Pid)]);
    check_often("pid random", 2, |world| vec![world.draw(2), world.value(Pid)]);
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
