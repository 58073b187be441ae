//! Defines the result of one run, and the spots in which two results differ.
//!
//! Spots are as small as a word, so that what is random in a file does not hide the causes
//! of the rest of it.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use belljar_build::ActionRun;
use belljar_executor::{ActionExit, ProcessRecord};
use belljar_graph::Action;
use belljar_store::{Hash, Kind, Object, Store};
use rustc_hash::FxBuildHasher;

/// A larger file is one spot.
const MAX_SPLIT_BYTES: u64 = 64 << 10;

/// This step leads from a directory to the spot that is the list of its names.
const NAMES: u64 = 0;

/// In these outputs, justbuild's rules have a test write about its own run.
const TEST_LOGS: [&str; 5] = ["stdout", "stderr", "time-start", "time-stop", "pwd"];

#[derive(Clone)]
pub struct RunSample {
    pub exit: ActionExit,
    /// There are no outputs if a build could not go on with them.
    pub outputs: Vec<Object>,
    pub stderr: Object,
    pub processes: Option<Arc<ProcessRecord>>,
}

/// A spot is the number of an output, then the hashes of the names that lead into it, then the
/// number of a word. The empty spot is whether the action succeeds.
pub type Spot = Vec<u64>;
pub type Spots = BTreeSet<Spot>;

impl RunSample {
    pub fn of(action: &Action, run: &ActionRun) -> Self {
        let outputs = run.usable_outputs(action).unwrap_or_default();
        Self { exit: run.exit, outputs, stderr: run.stderr, processes: run.processes.clone() }
    }

    pub fn succeeded(&self) -> bool {
        self.exit == ActionExit::Code(0) && !self.outputs.is_empty()
    }

    /// Returns whether both runs succeeded, or both failed and left equally many outputs.
    pub fn ends_like(&self, other: &Self) -> bool {
        self.succeeded() == other.succeeded() && self.outputs.len() == other.outputs.len()
    }
}

/// Returns the numbers of the outputs that have to be reproducible: all but a test's logs.
pub fn judged_outputs(action: &Action) -> Vec<usize> {
    let has = |name: &&str| action.output_files.iter().any(|path| path == name);
    // The action that sums up the runs of a test may not fail, but keeps the same logs.
    let is_test =
        action.may_fail.is_some() || ["result", "time-start", "time-stop"].iter().all(has);
    let is_log = |path: &str| TEST_LOGS.contains(&path) || path.ends_with(".log");
    let is_judged = |(_, path): &(usize, &String)| !(is_test && is_log(path));
    action.outputs().enumerate().filter(is_judged).map(|(number, _)| number).collect()
}

pub fn changes(
    store: &Store,
    judged: &[usize],
    first: &RunSample,
    second: &RunSample,
) -> Result<Spots> {
    if !first.ends_like(second) {
        return Ok([Spot::new()].into());
    }
    let mut spots = Spots::new();
    for &number in judged.iter().filter(|number| **number < first.outputs.len()) {
        let pair = [first, second].map(|it| (it.outputs[number].hash, it.outputs[number].kind));
        descend(store, pair, vec![number as u64], &mut spots)?;
    }
    Ok(spots)
}

fn descend(store: &Store, pair: [(Hash, Kind); 2], at: Spot, spots: &mut Spots) -> Result<()> {
    let below = |step| [&at[..], &[step]].concat();
    match pair {
        [first, second] if first == second => {}
        [(first, Kind::Tree), (second, Kind::Tree)] => {
            let (first, second) = (entries(store, first)?, entries(store, second)?);
            // Names that are made up anew in each run must still come to the same spot.
            if !first.keys().eq(second.keys()) {
                spots.insert(below(NAMES));
            }
            for (name, entry) in first {
                if let Some(other) = second.get(&name) {
                    descend(store, [entry, *other], below(name), spots)?;
                }
            }
        }
        _ => match changed_words(store, pair)?.as_slice() {
            [] => drop(spots.insert(at)),
            words => spots.extend(words.iter().copied().map(below)),
        },
    }
    Ok(())
}

/// A file that an output has in at least one of two runs.
pub struct OutputFile {
    /// The path starts inside the output, so it is empty if the output is the file.
    pub path: String,
    pub versions: [Option<(Hash, Kind)>; 2],
    spot: Spot,
}

impl OutputFile {
    /// Lists the files of the output with this number.
    pub fn all(store: &Store, samples: &[RunSample; 2], number: usize) -> Result<Vec<Self>> {
        let versions =
            samples.each_ref().map(|it| it.outputs.get(number).map(|it| (it.hash, it.kind)));
        let mut waiting = vec![Self { path: String::new(), versions, spot: vec![number as u64] }];
        let mut files = Vec::new();
        while let Some(next) = waiting.pop() {
            let children = next.children(store)?;
            if children.is_empty() {
                files.push(next);
            }
            waiting.extend(children.into_iter().rev());
        }
        Ok(files)
    }

    pub fn has_any(&self, spots: &Spots) -> bool {
        let next = spots.range(self.spot.clone()..).next();
        next.is_some_and(|it| it.starts_with(&self.spot)) || is_within(&self.spot, spots)
    }

    fn children(&self, store: &Store) -> Result<Vec<Self>> {
        let mut by_name = BTreeMap::<_, [_; 2]>::new();
        for (side, version) in self.versions.into_iter().enumerate() {
            match version {
                Some((tree, Kind::Tree)) => {
                    for entry in store.read_tree(tree)?.entries {
                        by_name.entry(entry.name).or_default()[side] =
                            Some((entry.hash, entry.kind));
                    }
                }
                Some(_) => return Ok(Vec::new()),
                None => {}
            }
        }
        let children = by_name.into_iter().map(|(name, versions)| {
            let is_in_both = !versions.contains(&None);
            let step = if is_in_both { FxBuildHasher.hash_one(&name) } else { NAMES };
            let path = Path::new(&self.path).join(name).to_string_lossy().into();
            Self { path, versions, spot: [&self.spot[..], &[step]].concat() }
        });
        Ok(children.collect())
    }
}

pub fn is_within(spot: &Spot, spots: &Spots) -> bool {
    (0..=spot.len()).any(|length| spots.contains(&spot[..length]))
}

fn entries(store: &Store, tree: Hash) -> Result<BTreeMap<u64, (Hash, Kind)>> {
    let entries = store.read_tree(tree)?.entries.into_iter();
    Ok(entries.map(|it| (FxBuildHasher.hash_one(&it.name), (it.hash, it.kind))).collect())
}

/// Returns the numbers of the words that differ, if both objects are small files with equally many
/// words.
fn changed_words(store: &Store, pair: [(Hash, Kind); 2]) -> Result<Vec<u64>> {
    let mut contents = Vec::new();
    for (hash, kind) in pair {
        if pair[0].1 != pair[1].1 || store.require(hash, kind)?.size > MAX_SPLIT_BYTES {
            return Ok(Vec::new());
        }
        contents.push(store.read(hash, kind)?);
    }
    let [first, second] = [0, 1].map(|side| {
        let pieces = contents[side].split(|byte| *byte <= b' ');
        pieces.filter(|word| !word.is_empty()).collect::<Vec<_>>()
    });
    if first.len() != second.len() {
        return Ok(Vec::new());
    }
    let pairs = (0..).zip(first.iter().zip(second));
    Ok(pairs.filter(|(_, (one, other))| *one != other).map(|(number, _)| number).collect())
}
