//! Finds the nodes of a graph that cannot be told apart.
//!
//! Two nodes are bisimilar if they have equal labels, and edges of the same names that lead
//! to bisimilar nodes. Cycles are allowed. This is Hopcroft's minimisation of an automaton:
//! an edge is looked at O(log nodes) times, and nothing recurses.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Debug)]
pub struct LabelledNode<Label, Name> {
    pub label: Label,
    /// Each edge has a name, and leads to the node with this index.
    pub edges: BTreeMap<Name, usize>,
}

/// Returns the class of each node. Classes are numbered from 0, in the order of their first nodes.
///
/// Panics if an edge leads to no node.
pub fn classes<Label: Ord, Name: Ord>(nodes: &[LabelledNode<Label, Name>]) -> Vec<usize> {
    let mut incoming = vec![Vec::new(); nodes.len()];
    for (source, node) in nodes.iter().enumerate() {
        // The nodes of a block have the same edge names, so a position can stand for a name.
        for (position, target) in node.edges.values().enumerate() {
            incoming[*target].push((position, source));
        }
    }

    let mut partition = Partition::by_label_and_edge_names(nodes);
    // Every block splits the others once. When a block is split, the smaller part is the
    // new one, and the larger part can then tell nothing more.
    let mut splitter = 0;
    while let Some(block) = partition.blocks.get(splitter) {
        let members = &partition.order[block.range.clone()];
        let mut edges: Vec<_> = members.iter().flat_map(|node| &incoming[*node]).collect();
        edges.sort_unstable();
        for same_name in edges.chunk_by(|a, b| a.0 == b.0) {
            partition.split_off(same_name.iter().map(|(_, source)| *source));
        }
        splitter += 1;
    }

    let mut numbers = BTreeMap::new();
    let number = |block| {
        let next = numbers.len();
        *numbers.entry(block).or_insert(next)
    };
    partition.block_of.into_iter().map(number).collect()
}

struct Partition {
    /// This lists all nodes, with those of one block side by side.
    order: Vec<usize>,
    /// This says where each node is in `order`.
    position: Vec<usize>,
    block_of: Vec<usize>,
    blocks: Vec<Block>,
}

struct Block {
    range: Range<usize>,
    /// During a split, this many nodes at the start of the range are about to leave the block.
    marked: usize,
}

impl Partition {
    fn by_label_and_edge_names<Label: Ord, Name: Ord>(nodes: &[LabelledNode<Label, Name>]) -> Self {
        let compare = |a: &usize, b: &usize| {
            let (a, b) = (&nodes[*a], &nodes[*b]);
            a.label.cmp(&b.label).then_with(|| a.edges.keys().cmp(b.edges.keys()))
        };
        let mut order: Vec<_> = (0..nodes.len()).collect();
        order.sort_by(compare);
        let (mut position, mut block_of) = (vec![0; nodes.len()], vec![0; nodes.len()]);
        let mut blocks = Vec::new();
        let mut start = 0;
        for members in order.chunk_by(|a, b| compare(a, b).is_eq()) {
            for (offset, node) in members.iter().enumerate() {
                position[*node] = start + offset;
                block_of[*node] = blocks.len();
            }
            blocks.push(Block { range: start..start + members.len(), marked: 0 });
            start += members.len();
        }
        Self { order, position, block_of, blocks }
    }

    /// Separates `nodes`, of which none occurs twice, from the other nodes of their blocks.
    fn split_off(&mut self, nodes: impl Iterator<Item = usize>) {
        let mut touched = Vec::new();
        for node in nodes {
            let block = &mut self.blocks[self.block_of[node]];
            if block.marked == 0 {
                touched.push(self.block_of[node]);
            }
            let (from, to) = (self.position[node], block.range.start + block.marked);
            block.marked += 1;
            self.position.swap(node, self.order[to]);
            self.order.swap(from, to);
        }
        for index in touched {
            let block = &mut self.blocks[index];
            let middle = block.range.start + std::mem::take(&mut block.marked);
            let mut parts = [block.range.start..middle, middle..block.range.end];
            parts.sort_by_key(Range::len);
            let [smaller, larger] = parts;
            if !smaller.is_empty() {
                block.range = larger;
                for node in &self.order[smaller.clone()] {
                    self.block_of[*node] = self.blocks.len();
                }
                self.blocks.push(Block { range: smaller, marked: 0 });
            }
        }
    }
}
