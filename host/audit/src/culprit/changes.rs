//! Tells which writes and commands of one run the other run does not have.
//!
//! Processes are not paired up, since their order and their temporary names differ between runs.
//! A write is the same if the same program wrote the same bytes as often in the other run.

use std::hash::{BuildHasher, Hash};

use belljar_executor::{Channel, ProcessRecord, RecordedProcess, RecordedWrite, Variations};
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{RecordedRuns, program};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Same,
    /// It differs even between two runs of one setting.
    Noisy,
    Changed,
}

/// How what a process got and gave compares with the other run.
pub struct ProcessChanges {
    pub arguments: Change,
    pub environment: Change,
    /// These are in the order of the process's writes.
    pub writes: Vec<Change>,
}

pub struct RecordChanges {
    pub processes: Vec<ProcessChanges>,
    /// What each program met in the second run, by the hash of its name.
    met_in_second: FxHashMap<u64, Variations>,
}

/// How often a run has each of its facts.
type FactCounts = FxHashMap<u64, usize>;

impl RecordChanges {
    pub fn new(RecordedRuns { first, second, repeat }: RecordedRuns) -> Self {
        let ([own, other], again) = ([first, second].map(count_facts), repeat.map(count_facts));
        let change = |fact: u64| {
            let lacks = |counts: &FactCounts| counts.get(&fact) < own.get(&fact);
            match (again.as_ref().is_some_and(lacks), lacks(&other)) {
                (true, _) => Change::Noisy,
                (false, true) => Change::Changed,
                (false, false) => Change::Same,
            }
        };
        // A temporary name counts only if a repeat shows that it is not made up anew in each run.
        let if_steady = |fact| match change(fact) {
            Change::Changed if again.is_some() => Change::Changed,
            _ => Change::Same,
        };
        let compare = |process: &RecordedProcess| {
            let [exact, lasting, environment] = start_facts(process);
            let write = |write| {
                let [bytes, name] = write_facts(first, process, write);
                change(bytes).max(if_steady(name))
            };
            ProcessChanges {
                arguments: change(lasting).max(if_steady(exact)),
                environment: change(environment),
                writes: process.writes.iter().map(write).collect(),
            }
        };
        let mut met_in_second = FxHashMap::default();
        for process in &second.processes {
            *met_in_second.entry(hash(program(&process.command))).or_default() |= process.met;
        }
        Self { processes: first.processes.iter().map(compare).collect(), met_in_second }
    }

    pub fn met_in_second(&self, command: &[String]) -> Variations {
        self.met_in_second.get(&hash(program(command))).copied().unwrap_or_default()
    }
}

fn count_facts(record: &ProcessRecord) -> FactCounts {
    let mut counts = FactCounts::default();
    for process in &record.processes {
        let writes = process.writes.iter().flat_map(|write| write_facts(record, process, write));
        for fact in start_facts(process).into_iter().chain(writes) {
            *counts.entry(fact).or_default() += 1;
        }
    }
    counts
}

/// The facts are the arguments, the same without temporary names, and the environment.
fn start_facts(process: &RecordedProcess) -> [u64; 3] {
    [
        hash(("arguments", process.arguments)),
        hash(("lasting arguments", process.lasting_arguments)),
        hash(("environment", program(&process.command), process.environment)),
    ]
}

/// The facts are the bytes, and the name of the file.
fn write_facts(
    record: &ProcessRecord,
    process: &RecordedProcess,
    write: &RecordedWrite,
) -> [u64; 2] {
    let name = match &record.channels[write.channel] {
        Channel::File(path) => hash(("file", path)),
        Channel::Pipe => hash(("pipe", write.digest)),
    };
    [hash(("bytes", program(&process.command), write.digest)), name]
}

fn hash(fact: impl Hash) -> u64 {
    FxBuildHasher.hash_one(fact)
}
