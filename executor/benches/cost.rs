//! What the executor adds to an action: `cargo bench -p belljar-executor`.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/executor/store.rs"]
mod store;

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use belljar_executor::{
    ActionExit, ActionSpec, Executor, ExecutorSettings, ObjectStore, SandboxLevel,
};
use store::{Id, Store};

const JOBS: usize = 2;

fn main() {
    belljar_executor::serve_if_worker();
    let chosen = std::env::args().nth(1).filter(|word| !word.starts_with('-')).unwrap_or_default();
    let directory = tempfile::tempdir().unwrap();
    let store = Arc::new(Store::new(&directory.path().join("store")));
    let (small, large) = (libraries(&store), large_tree(&store));

    std::fs::write(directory.path().join("source"), "text").unwrap();
    let start = Instant::now();
    in_parallel(small.len(), |index| {
        let mut command = Command::new("/usr/bin/env");
        command.args(["--", "/bin/cp", "source", &format!("out{index}")]).env_clear();
        assert!(command.current_dir(&directory).status().unwrap().success());
    });
    report("no executor", small.len(), start);

    for level in [SandboxLevel::Strict, SandboxLevel::Off] {
        for (name, trees) in [("200 inputs", &small), ("50,000 inputs", &large)] {
            let name = format!("{level:?}, {name}");
            if name.contains(&chosen) {
                let settings = ExecutorSettings {
                    level,
                    launcher: vec!["env".into(), "--".into()],
                    scratch: directory.path().into(),
                    masked: Vec::new(),
                    exposed: Vec::new(),
                    network: false,
                    rootfs: None,
                    limits: Default::default(),
                };
                let start = Instant::now();
                run_all(Executor::new(settings, store.clone()), trees);
                report(&name, trees.len(), start);
            }
        }
    }
}

/// Ten compiles for each of 300 libraries, which see the headers of 50 libraries each.
fn libraries(store: &Store) -> Vec<Id> {
    let compile = |index: usize| {
        let headers = (0..200).map(|n| (index / 10 + n / 4, n % 4));
        let headers = headers.map(|(library, n)| format!("lib{library}/h{n}={library} {n}"));
        stored(store, &headers.chain([format!("own/source={index}")]).collect::<Vec<_>>())
    };
    (0..3000).map(compile).collect()
}

/// Twenty actions that share a large tree.
fn large_tree(store: &Store) -> Vec<Id> {
    let shared: Vec<_> = (0..50_000).map(|n| format!("sdk/d{}/f{n}={n}", n / 100)).collect();
    let shared = store.list(&stored(store, &shared)).unwrap();
    let reader = |index| {
        let own = store.list(&stored(store, &[format!("own/source={index}")])).unwrap();
        store.put_directory([own, shared.clone()].concat()).unwrap()
    };
    (0..20).map(reader).collect()
}

/// A tree whose files are on disk already, so that writing them is not measured.
fn stored(store: &Store, entries: &[String]) -> Id {
    for (_, content) in entries.iter().filter_map(|entry| entry.split_once('=')) {
        store.file(&store.blob(content), false).unwrap();
    }
    store.tree(entries)
}

fn run_all(executor: Executor<Store>, trees: &[Id]) {
    in_parallel(trees.len(), |index| {
        let action = ActionSpec {
            command: &["/bin/cp", "own/source", "own/out"].map(String::from),
            cwd: "",
            environment: &[],
            inputs: trees[index],
            output_files: &["own/out".into()],
            output_directories: &[],
            outputs_of_any_kind: false,
            timeout: None,
            variations: None,
        };
        let outcome = executor.run(&action).unwrap();
        assert!(outcome.exit == ActionExit::Code(0) && outcome.outputs[0].is_ok());
    });
}

fn in_parallel(count: usize, job: impl Fn(usize) + Sync) {
    let next = AtomicUsize::new(0);
    let indices = || std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
    std::thread::scope(|scope| {
        for _ in 0..JOBS {
            scope.spawn(|| indices().take_while(|&index| index < count).for_each(&job));
        }
    });
}

fn report(name: &str, actions: usize, start: Instant) {
    let total = start.elapsed().as_secs_f64();
    let each = 1000.0 * total * JOBS as f64 / actions as f64;
    println!("{name:24} {actions:5} actions, {JOBS} at once: {total:6.2} s, {each:7.2} ms each");
}
