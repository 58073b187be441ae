//! After each of many random edits, a build gives what a clean build gives.
//!
//! A step that runs is a clean build of itself, so each edit costs one run: either the incremental
//! build runs the step, or it has a cache hit and a clean build runs the step to check that.
//! `EDITS_SEED=NUMBER` tries other edits, and `EDITS_THOROUGH=1` makes a thousand through each front
//! end. This program is its own worker, so it has its own `main`.

mod files;
mod front_ends;
mod steps;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use belljar_driver::{Event, Graph, Observer, Result, Settings, with_evaluator_stack};
use belljar_executor::{ActionExit, SandboxLevel};
use belljar_store::Object;
use fastrand::Rng;
use libtest_mimic::{Arguments, Trial};
use parking_lot::Mutex;

use files::Files;
use front_ends::{BuildKind, Descriptions, FrontEnd, Graphs, Manifests, Sources};
use steps::Step;

const EDITS_PER_RANDOM_STEP: usize = 8;

/// This says how many edits a test makes.
#[derive(Clone, Copy)]
struct Effort {
    edits_per_chosen_step: usize,
    random_steps: usize,
}

fn main() -> Result {
    let thorough = Effort { edits_per_chosen_step: 20, random_steps: 35 };
    let brief = match std::env::var_os("EDITS_THOROUGH") {
        Some(_) => thorough,
        None => Effort { edits_per_chosen_step: 2, random_steps: 0 },
    };
    let trials = vec![
        trial::<Graphs>("graphs_under_strict", SandboxLevel::Strict, thorough),
        trial::<Graphs>("graphs_under_landlock", SandboxLevel::Landlock, thorough),
        trial::<Descriptions>("descriptions", SandboxLevel::Strict, brief),
        trial::<Manifests<true>>("manifests_on_plain_files", SandboxLevel::Strict, brief),
        trial::<Manifests<false>>("manifests_on_a_source_tree", SandboxLevel::Strict, brief),
    ];
    belljar_driver::run(|| libtest_mimic::run(&Arguments::from_args(), trials).exit())
}

fn trial<F: FrontEnd>(name: &'static str, level: SandboxLevel, effort: Effort) -> Trial {
    let seed = std::env::var("EDITS_SEED").map_or(0, |seed| seed.parse().unwrap());
    let random = Rng::with_seed(
        name.bytes().fold(seed, |seed: u64, it| seed.rotate_left(7) ^ u64::from(it)),
    );
    Trial::test(name, move || Ok(with_evaluator_stack(|| check::<F>(name, level, effort, random))?))
}

fn check<F: FrontEnd>(name: &str, level: SandboxLevel, effort: Effort, mut random: Rng) {
    let top = tempfile::tempdir().unwrap();
    let calls = compile_calls(top.path());
    let mut settings = Settings::default().with_exposed(&calls);
    (settings.execution.level, settings.execution.may_fall_back) = (level, false);
    let front_end = F::new(top.path(), settings);
    let mut session = Session { front_end, random: random.fork(), builds: 0, edits: 0, hits: 0 };
    for step in Step::chosen(&calls) {
        session.edit_and_compare(&step, effort.edits_per_chosen_step);
    }
    for _ in 0..effort.random_steps {
        session.edit_and_compare(&Step::random(&calls, &mut random), EDITS_PER_RANDOM_STEP);
    }
    let Session { edits, hits, .. } = session;
    println!("{name}: {hits} of {edits} edits were cache hits");
    assert!(hits > edits / 5, "too few hits were checked");
}

fn compile_calls(directory: &Path) -> PathBuf {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/edits/calls.c");
    let program = directory.join("calls");
    assert!(Command::new("cc").arg(source).arg("-o").arg(&program).status().unwrap().success());
    program
}

struct Session<F> {
    front_end: F,
    random: Rng,
    builds: usize,
    edits: usize,
    hits: usize,
}

impl<F: FrontEnd> Session<F> {
    fn edit_and_compare(&mut self, step: &Step, edits: usize) {
        let mut files = Files::initial();
        self.compare(step, &files);
        for _ in 0..edits {
            // Most steps do little once the files have drifted far from those that they expect.
            if self.random.bool() {
                files = Files::initial();
            }
            files.edit(&mut self.random, &step.words());
            self.edits += 1;
            self.hits += usize::from(self.compare(step, &files));
        }
    }

    /// Builds, and returns whether that was a cache hit.
    fn compare(&mut self, step: &Step, files: &Files) -> bool {
        self.builds += 1;
        let build = |kind| {
            let observer = Arc::new(LastRun::default());
            let sources = Sources { files, serial: self.builds };
            self.front_end.build(step, &sources, kind, observer.clone());
            observer.0.lock().take()
        };
        let Some((cached, Origin::Cache)) = build(BuildKind::Incremental) else { return false };
        let clean = build(BuildKind::Clean);
        assert_eq!(clean, Some((cached, Origin::Run)), "a stale hit for {step:?} on {files:?}");
        true
    }
}

#[derive(Debug, PartialEq, Eq)]
struct StepResult {
    exit: ActionExit,
    outputs: Vec<std::result::Result<Object, String>>,
    streams: [Object; 2],
}

#[derive(Debug, PartialEq, Eq)]
enum Origin {
    Cache,
    Run,
}

/// This stays empty if the step cannot be started.
#[derive(Default)]
struct LastRun(Mutex<Option<(StepResult, Origin)>>);

impl Observer for LastRun {
    fn observe(&self, _: &Graph, event: &Event) {
        if let Event::Ran { run, .. } = event {
            let (outputs, streams) = (run.outputs.clone(), [run.stdout, run.stderr]);
            let origin = if run.took.is_some() { Origin::Run } else { Origin::Cache };
            *self.0.lock() = Some((StepResult { exit: run.exit, outputs, streams }, origin));
        }
    }
}
