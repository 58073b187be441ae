use std::collections::BTreeMap;

use belljar_base::bisimulation::{LabelledNode, classes};

/// Follows the definition: splits classes by what their edges lead to, until nothing changes.
fn by_definition(nodes: &[LabelledNode<u8, u8>]) -> Vec<usize> {
    let mut classes = vec![0; nodes.len()];
    loop {
        let mut numbers = BTreeMap::new();
        let number = |node: &LabelledNode<u8, u8>| {
            let edges: Vec<_> = node.edges.iter().map(|(name, to)| (*name, classes[*to])).collect();
            let next = numbers.len();
            *numbers.entry((node.label, edges)).or_insert(next)
        };
        let refined: Vec<_> = nodes.iter().map(number).collect();
        if refined == classes {
            return classes;
        }
        classes = refined;
    }
}

#[test]
fn random_graphs_agree_with_the_definition() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let (size, density) = (random.usize(0..25), random.u8(5..=10));
        let node = |_| LabelledNode {
            label: u8::from(random.u8(..8) == 0),
            edges: (0..2)
                .map(|name| (name, random.usize(..size), random.u8(..10) < density))
                .filter_map(|(name, target, exists)| exists.then_some((name, target)))
                .collect(),
        };
        let nodes: Vec<_> = (0..size).map(node).collect();
        assert_eq!(classes(&nodes), by_definition(&nodes), "{nodes:?}");
    }
}

#[test]
fn two_long_chains_merge_link_by_link() {
    const LENGTH: usize = 50_000;
    let link = |index| LabelledNode {
        label: (),
        edges: (index % LENGTH > 0).then(|| ("next", index - 1)).into_iter().collect(),
    };
    let nodes: Vec<_> = (0..2 * LENGTH).map(link).collect();
    assert!(classes(&nodes).into_iter().eq((0..LENGTH).chain(0..LENGTH)));
}
