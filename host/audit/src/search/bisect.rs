//! Finds suspects, by adding variations one after another and looking for the steps at which the
//! result changes. Where both ends of a stretch give the same, nothing between them is run.

use std::ops::Range;

use anyhow::Result;
use belljar_executor::{Variation, Variations};

use super::RUNS_FOR_NOISE;
use crate::trials::{BASELINE, Rerunnable, Trials};

/// A stretch of at most so many likely variations is cut in three, if it is the only one. That takes
/// no more runs than halving the longest, and keeps two processors busy.
const MOST_FOR_THIRDS: usize = 9;

/// Adding the variation to those `below` it seemed to change the result.
#[derive(Clone, Copy)]
pub struct Step {
    pub variation: Variation,
    pub below: Variations,
}

/// Returns the steps on the way from `base` to `base` with all `candidates`, of which the caller
/// has seen that they differ. Each setting is run at least `runs` times.
pub fn steps<S: Rerunnable>(
    trials: &mut Trials<S>,
    base: Variations,
    candidates: Variations,
    runs: usize,
) -> Result<Vec<Step>> {
    let likely = trials.subject.met();
    let mut order: Vec<_> = candidates.iter().collect();
    // A time zone shows only on top of a date, and addresses make all above them look random.
    let lateness =
        |it| [Variation::Timezone, Variation::AddressLayout].iter().position(|late| *late == it);
    order.sort_by_key(|it| (lateness(*it), likely.contains(*it)));
    let setting = |length: usize| base | Variations::from_iter(order[..length].iter().copied());

    let mut found = Vec::new();
    let mut open = Vec::from_iter((!order.is_empty()).then_some(0..order.len()));
    loop {
        found.extend(open.extract_if(.., |stretch| stretch.len() == 1).map(|it| it.start));
        if open.is_empty() {
            break;
        }
        let is_alone = open.len() == 1;
        let parts = open.drain(..).flat_map(|it| split(it, &order, likely, is_alone));
        let parts: Vec<_> = parts.collect();
        trials.ensure(parts.iter().map(|part| (setting(part.end), runs)).chain([(BASELINE, 2)]))?;
        // A cause seldom undoes what another did, but chance often returns to where it began.
        for part in parts.iter().filter(|part| part.start > 0) {
            if trials.seems_to_differ(base, setting(part.start), runs)?
                && !trials.seems_to_differ(base, setting(part.end), runs)?
            {
                trials.ensure([(base, RUNS_FOR_NOISE)])?;
            }
        }
        for part in parts {
            if trials.seems_to_differ(setting(part.start), setting(part.end), runs)? {
                open.push(part);
            }
        }
    }
    let mut steps = Vec::new();
    for place in found {
        // What has turned out to be noise since is no step.
        if trials.seems_to_differ(setting(place), setting(place + 1), runs)? {
            steps.push(Step { variation: order[place], below: setting(place) });
        }
    }
    Ok(steps)
}

/// Cuts a stretch into parts with equally many likely variations. So one that no process was seen
/// to meet costs no run, unless the difference lies beside it.
fn split(
    stretch: Range<usize>,
    order: &[Variation],
    likely: Variations,
    is_alone: bool,
) -> Vec<Range<usize>> {
    let mut places: Vec<_> = stretch.clone().filter(|it| likely.contains(order[*it])).collect();
    let cuts = match places[..] {
        [only] if only == stretch.start => vec![only + 1],
        [only] => vec![only],
        _ => {
            if places.is_empty() {
                places.extend(stretch.clone());
            }
            let count = places.len();
            let parts = if is_alone && (3..=MOST_FOR_THIRDS).contains(&count) { 3 } else { 2 };
            (1..parts).map(|part| places[part * count / parts]).collect()
        }
    };
    let bounds = [&[stretch.start], &cuts[..], &[stretch.end]].concat();
    bounds.windows(2).map(|pair| pair[0]..pair[1]).collect()
}
