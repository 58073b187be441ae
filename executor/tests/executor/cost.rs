//! What the executor adds to an action: `cargo bench -p belljar-executor`.

use std::process::Command;
use std::time::Instant;

use belljar_base::parallel;
use belljar_executor::{ObjectStore, SandboxLevel};

use crate::rig::Rig;
use crate::store::{TestId, TestStore};

const JOBS: usize = 2;
const COMPILES: usize = 3000;

/// Prints the cost of each scenario whose name contains `filter`.
pub fn measure(filter: &str) {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("source"), "text").unwrap();
    let start = Instant::now();
    parallel::map(JOBS, 0..COMPILES, |index| {
        let mut command = Command::new("/usr/bin/env");
        command.args(["--", "/bin/cp", "source", &format!("out{index}")]).env_clear();
        assert!(command.current_dir(&directory).status().unwrap().success());
    });
    report("no executor", COMPILES, start);

    type Scenario = (&'static str, fn(&TestStore) -> Vec<TestId>);
    let scenarios: [Scenario; 2] = [("200 inputs", libraries), ("50,000 inputs", large_tree)];
    for level in [SandboxLevel::Strict, SandboxLevel::Off] {
        for (name, store_trees) in scenarios {
            let name = format!("{level:?}, {name}");
            if !name.contains(filter) {
                continue;
            }
            let rig = Rig::new(level);
            let (trees, start) = (store_trees(&rig.store), Instant::now());
            parallel::map(JOBS, &trees, |tree| {
                let mut action = rig.command(&["cp", "own/source", "own/out"]).files(&["own/out"]);
                action.inputs = *tree;
                assert!(action.succeed().outputs[0].is_ok());
            });
            drop(rig.executor);
            report(&name, trees.len(), start);
        }
    }
}

/// Ten compiles for each of 300 libraries, which see the headers of 50 libraries each.
fn libraries(store: &TestStore) -> Vec<TestId> {
    let compile = |index: usize| {
        let headers = (0..200).map(|n| (index / 10 + n / 4, n % 4));
        let headers = headers.map(|(library, n)| format!("lib{library}/h{n}={library} {n}"));
        stored(store, &headers.chain([format!("own/source={index}")]).collect::<Vec<_>>())
    };
    (0..COMPILES).map(compile).collect()
}

/// Twenty actions that share a large tree.
fn large_tree(store: &TestStore) -> Vec<TestId> {
    let shared: Vec<_> = (0..50_000).map(|n| format!("sdk/d{}/f{n}={n}", n / 100)).collect();
    let shared = store.list(&stored(store, &shared)).unwrap();
    let reader = |index| {
        let own = store.list(&stored(store, &[format!("own/source={index}")])).unwrap();
        store.put_directory([own, shared.clone()].concat()).unwrap()
    };
    (0..20).map(reader).collect()
}

/// A tree whose files are on disk already, so that writing them is not measured.
fn stored(store: &TestStore, entries: &[String]) -> TestId {
    for (_, content) in entries.iter().filter_map(|entry| entry.split_once('=')) {
        store.file(&store.blob(content), false).unwrap();
    }
    store.tree(entries)
}

fn report(name: &str, actions: usize, start: Instant) {
    let total = start.elapsed().as_secs_f64();
    let each = 1000.0 * total * JOBS as f64 / actions as f64;
    println!("{name:24} {actions:5} actions, {JOBS} at once: {total:6.2} s, {each:7.2} ms each");
}
