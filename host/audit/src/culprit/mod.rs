//! Finds the process that let a cause in, from the records of two runs.
//!
//! The culprit met the varied thing, and its output differs though its inputs do not. `changes`
//! tells what differs, `flow` follows that back from the product, and `remedy` knows the tools.

mod changes;
mod flow;
mod remedy;

use belljar_executor::{Channel, ProcessRecord, RecordedProcess, Variation};
use serde::{Deserialize, Serialize};

use self::changes::RecordChanges;
use self::flow::{FlowGraph, Lead, Node};
use crate::cause::FlawCause;

/// A cause names at most this many culprits, and a culprit this many parents.
const MAX_CULPRITS: usize = 5;
const MAX_PARENTS: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub struct Culprit {
    pub command: Vec<String>,
    /// The process had this id in the first of the two runs.
    pub pid: i32,
    /// The commands of its parent, of that one's parent, and so on.
    pub parents: Vec<Vec<String>>,
    /// The difference took this way from the culprit to an output. It is empty if that is not known.
    pub through: Vec<FlowStep>,
    pub remedy: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct FlowStep {
    pub kind: StepKind,
    /// This is the path of a file or the name of a program. A pipe has none.
    pub name: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StepKind {
    File,
    Pipe,
    /// A process reads what came before, or is started with it.
    Process,
}

/// The records of the runs that show a cause.
#[derive(Clone, Copy)]
pub struct RecordedRuns<'a> {
    pub first: &'a ProcessRecord,
    pub second: &'a ProcessRecord,
    /// This is another run like the first.
    pub repeat: Option<&'a ProcessRecord>,
}

/// What the records say of a difference.
#[derive(Default)]
pub struct Diagnosis {
    /// The likeliest comes first.
    pub culprits: Vec<Culprit>,
    /// Whether the difference starts in a process that met the varied thing, and none that it
    /// starts in ran beside another or had an input that is random.
    pub is_free_of_races: bool,
    /// Whether a process that it starts in drew random bytes.
    pub involves_random_bytes: bool,
}

/// Examines two runs whose `products` differ. Those are paths from the action's root.
pub fn diagnose(cause: FlawCause, runs: RecordedRuns, products: &[String]) -> Diagnosis {
    // One write may hold both noise and the difference, and one process may run only when varied.
    let mixed = RecordedRuns { repeat: None, ..runs };
    let swapped = RecordedRuns { first: runs.second, second: runs.first, repeat: None };
    for (runs, products) in [(runs, products), (mixed, products), (swapped, products), (runs, &[])]
    {
        let diagnosis = Examination::new(cause, runs).diagnose(products);
        if !diagnosis.culprits.is_empty() {
            return diagnosis;
        }
    }
    Diagnosis::default()
}

struct Examination<'a> {
    cause: FlawCause,
    runs: RecordedRuns<'a>,
    changes: RecordChanges,
}

impl<'a> Examination<'a> {
    fn new(cause: FlawCause, runs: RecordedRuns<'a>) -> Self {
        Self { cause, runs, changes: RecordChanges::new(runs) }
    }

    fn diagnose(&self, products: &[String]) -> Diagnosis {
        let record = self.runs.first;
        let graph = FlowGraph::new(record, &self.changes, products);
        let rank = |lead: &Lead| (!self.has_met(lead.process), !lead.is_origin, lead.is_indirect);
        let mut leads = graph.leads();
        leads.sort_by_cached_key(|lead| (rank(lead), record.processes[lead.process].started));
        let Some(best) = leads.first().map(rank) else { return Diagnosis::default() };

        let mut origins = leads.iter().filter(|lead| lead.is_origin).map(|lead| lead.process);
        let is_complete = self.runs.repeat.is_some() && !record.is_truncated;
        let is_free_of_races = is_complete
            && (best.0, best.1) == (false, false)
            && origins.clone().all(|it| !graph.has_noisy_input(it) && !self.may_race(it));
        let involves_random_bytes = origins.any(|it| record.processes[it].draws_random_bytes);

        let (mut programs, mut downstream) = (Vec::new(), Vec::new());
        leads.retain(|lead| {
            // Each of many compilers would be mended in the same way, so the first stands for all.
            let name = program(&record.processes[lead.process].command);
            let is_new = rank(lead) == best && !programs.contains(&name);
            // One that got another culprit's difference through its environment only passes it on.
            let is_kept = is_new && !downstream.contains(&Node::Process(lead.process));
            if is_kept && programs.len() < MAX_CULPRITS {
                programs.push(name);
                downstream.extend(graph.route(lead));
            }
            is_kept
        });
        let culprits = leads.iter().take(MAX_CULPRITS).map(|lead| self.culprit(lead, &graph));
        Diagnosis { culprits: culprits.collect(), is_free_of_races, involves_random_bytes }
    }

    fn has_met(&self, process: usize) -> bool {
        let process = &self.runs.first.processes[process];
        match self.cause.variation() {
            // A process is seen to ask for these only while they are varied.
            Some(variation @ (Variation::Locale | Variation::CpuModel)) => {
                process.met.contains(variation)
                    || self.changes.met_in_second(&process.command).contains(variation)
            }
            Some(variation) => process.met.contains(variation),
            None => process.draws_random_bytes || process.has_threads || process.runs_jobs,
        }
    }

    fn may_race(&self, process: usize) -> bool {
        self.lineage(process).any(|it| it.has_threads || it.runs_jobs)
    }

    /// Returns a process and then its ancestors.
    fn lineage(&self, process: usize) -> impl Iterator<Item = &RecordedProcess> {
        let processes = &self.runs.first.processes;
        std::iter::successors(Some(&processes[process]), |it| Some(&processes[it.parent?]))
    }

    fn culprit(&self, lead: &Lead, graph: &FlowGraph) -> Culprit {
        let record = self.runs.first;
        let step = |node| match node {
            Node::Process(index) => {
                let name = program(&record.processes[index].command);
                FlowStep { kind: StepKind::Process, name: Some(name.into()) }
            }
            Node::Channel(index) => match &record.channels[index] {
                Channel::File(path) => FlowStep { kind: StepKind::File, name: Some(path.clone()) },
                Channel::Pipe => FlowStep { kind: StepKind::Pipe, name: None },
            },
        };
        let RecordedProcess { command, pid, .. } = &record.processes[lead.process];
        let parents = self.lineage(lead.process).skip(1).take(MAX_PARENTS);
        let parents: Vec<_> = parents.map(|parent| parent.command.clone()).collect();
        Culprit {
            command: command.clone(),
            pid: *pid,
            remedy: remedy::for_process(self.cause, command, &parents).map(String::from),
            parents,
            through: graph.route(lead).map(step).collect(),
        }
    }
}

/// Returns the name by which a user knows a command: that of a script, and not of its interpreter.
pub fn program(command: &[String]) -> &str {
    let [first, arguments @ ..] = command else { return "" };
    let name = file_name(first);
    let is_inline =
        |word: &String| word.starts_with('-') && word.ends_with(['c', 'e']) && word != "-e";
    let is_interpreter =
        is_shell(name) || ["perl", "python", "node", "ruby"].iter().any(|it| name.starts_with(it));
    let options = arguments.iter().take_while(|word| word.starts_with('-'));
    let has_no_script = options.clone().any(|it| is_inline(it) || (it == "-e" && !is_shell(name)));
    match arguments.get(options.count()) {
        Some(script) if is_interpreter && !has_no_script => file_name(script),
        _ => name,
    }
}

pub fn is_shell(program: &str) -> bool {
    ["sh", "bash", "dash"].contains(&program)
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
