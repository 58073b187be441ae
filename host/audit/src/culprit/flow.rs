//! Follows a difference back from the products, through files, pipes and the commands of children.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use belljar_executor::{Channel, ProcessRecord, Tick};
use rustc_hash::{FxHashMap, FxHashSet};

use super::changes::{Change, RecordChanges};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    Channel(usize),
    Process(usize),
}

/// A process whose output differs, and can reach a product.
pub struct Lead {
    pub process: usize,
    /// Whether all that it got before it wrote that output was the same in both runs.
    pub is_origin: bool,
    /// Whether the way to the product has a step at which no bytes differ. A difference can still
    /// pass there, as when a shell runs the same commands in another order.
    pub is_indirect: bool,
    /// The output went to this channel or child.
    target: Node,
}

/// The length of a way to a product. The fields are in the order of their weight.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Distance {
    same: usize,
    noisy: usize,
    steps: usize,
}

/// A process gives something to a channel or to a child.
#[derive(Clone, Copy)]
struct Output {
    process: usize,
    change: Change,
    first: Tick,
    last: Tick,
}

pub struct FlowGraph<'a> {
    record: &'a ProcessRecord,
    changes: &'a RecordChanges,
    /// The outputs that went into each channel.
    writers: Vec<Vec<Output>>,
    /// Each node that reaches a product has its distance, and the next node on the way.
    ways: FxHashMap<Node, (Distance, Option<Node>)>,
}

impl<'a> FlowGraph<'a> {
    /// Without `products`, every channel counts as one.
    pub fn new(record: &'a ProcessRecord, changes: &'a RecordChanges, products: &[String]) -> Self {
        let mut writers = vec![Vec::new(); record.channels.len()];
        for (process, (recorded, changes)) in
            record.processes.iter().zip(&changes.processes).enumerate()
        {
            for (write, &change) in recorded.writes.iter().zip(&changes.writes) {
                writers[write.channel].push(Output {
                    process,
                    change,
                    first: write.first,
                    last: write.last,
                });
            }
        }
        let mut graph = Self { record, changes, writers, ways: FxHashMap::default() };
        graph.find_ways(&products.iter().collect());
        graph
    }

    /// This is Dijkstra's algorithm, against the direction of the data.
    fn find_ways(&mut self, products: &FxHashSet<&String>) {
        let is_product = |(_, channel): &(usize, &Channel)| {
            products.is_empty() || matches!(channel, Channel::File(path) if products.contains(path))
        };
        let goals = self.record.channels.iter().enumerate().filter(is_product);
        let goals =
            goals.map(|(index, _)| Reverse((Distance::default(), Node::Channel(index), None)));
        let mut queue: BinaryHeap<_> = goals.collect();
        while let Some(Reverse((distance, node, next))) = queue.pop() {
            if self.ways.contains_key(&node) {
                continue;
            }
            self.ways.insert(node, (distance, next));
            let further = |change| Distance {
                same: distance.same + usize::from(change == Change::Same),
                noisy: distance.noisy + usize::from(change == Change::Noisy),
                steps: distance.steps + 1,
            };
            for Output { process, change, .. } in self.outputs_into(node) {
                queue.push(Reverse((further(change), Node::Process(process), Some(node))));
            }
            if let Node::Process(process) = node {
                for (channel, _) in &self.record.processes[process].reads {
                    queue.push(Reverse((
                        further(Change::Changed),
                        Node::Channel(*channel),
                        Some(node),
                    )));
                }
            }
        }
    }

    fn outputs_into(&self, node: Node) -> Vec<Output> {
        match node {
            // Unchanged writes make a changed file only if their order changes.
            Node::Channel(channel) => match self.writers[channel][..] {
                [Output { change: Change::Same, .. }] => Vec::new(),
                ref writers => writers.to_vec(),
            },
            Node::Process(child) => {
                let (child, changes) =
                    (&self.record.processes[child], &self.changes.processes[child]);
                let (change, first) = (changes.arguments.max(changes.environment), child.started);
                Vec::from_iter(child.parent.map(|process| Output {
                    process,
                    change,
                    first,
                    last: first,
                }))
            }
        }
    }

    /// Returns each process with a changed output that reaches a product, by its best way.
    pub fn leads(&self) -> Vec<Lead> {
        let mut best = BTreeMap::new();
        for (&target, &(distance, _)) in &self.ways {
            for output in self.outputs_into(target) {
                if output.change == Change::Changed && !self.only_passes_on(output.process, target)
                {
                    let way = (distance, target, output.last);
                    best.entry(output.process).and_modify(|it| *it = way.min(*it)).or_insert(way);
                }
            }
        }
        let lead = |(process, (distance, target, until)): (usize, (Distance, Node, Tick))| Lead {
            process,
            is_origin: self.changes.processes[process].arguments != Change::Changed
                && !self.has_input(process, Change::Changed, until),
            is_indirect: distance.same > 0,
            target,
        };
        best.into_iter().map(lead).collect()
    }

    /// Whether all that differs for a child is the environment, as it did for the process itself.
    fn only_passes_on(&self, process: usize, target: Node) -> bool {
        matches!(target, Node::Process(child) if self.changes.processes[child].arguments != Change::Changed)
            && self.changes.processes[process].environment == Change::Changed
    }

    pub fn has_noisy_input(&self, process: usize) -> bool {
        let changes = &self.changes.processes[process];
        [changes.arguments, changes.environment].contains(&Change::Noisy)
            || self.has_input(process, Change::Noisy, Tick::MAX)
    }

    fn has_input(&self, process: usize, change: Change, until: Tick) -> bool {
        let reads =
            self.record.processes[process].reads.iter().filter(|(_, since)| *since <= until);
        let mut inputs = reads.flat_map(|(channel, _)| &self.writers[*channel]);
        inputs.any(|it| it.change == change && it.process != process && it.first < until)
    }

    /// Returns the nodes from a lead's output to the product.
    pub fn route(&self, lead: &Lead) -> impl Iterator<Item = Node> {
        std::iter::successors(Some(lead.target), |node| self.ways[node].1)
    }
}
