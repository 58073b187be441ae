//! An executor on a temporary directory, and shell scripts as actions.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use belljar_executor::{
    ActionExit, ActionOutcome, ActionSpec, AttachedStreams, Executor, ExecutorError,
    ExecutorSettings, SandboxLevel, Variations,
};
use tempfile::TempDir;

use crate::store::{TestId, TestStore};

pub struct Rig {
    pub executor: Executor<TestStore>,
    pub store: Arc<TestStore>,
    pub level: SandboxLevel,
    pub scratch: PathBuf,
    directory: TempDir,
}

impl Rig {
    pub fn new(level: SandboxLevel) -> Self {
        Self::with(level, |_, _| {})
    }

    /// Creates a rig whose settings `adjust` may change. It also gets a directory for its own
    /// files.
    pub fn with(level: SandboxLevel, adjust: impl FnOnce(&mut ExecutorSettings, &Path)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(TestStore::new(&directory.path().join("store")));
        // Mount options give a meaning to most of these characters.
        let scratch = directory.path().join("a, b:c\\d=\"é\n");
        fs::create_dir(&scratch).unwrap();
        let mut settings = ExecutorSettings {
            level,
            launcher: vec!["env".into(), "--".into()],
            scratch: scratch.clone(),
            masked: vec![directory.path().join("store")],
            exposed: Vec::new(),
            shims: Vec::new(),
            network: false,
            rootfs: None,
            root: None,
            limits: Default::default(),
        };
        adjust(&mut settings, directory.path());
        let executor = Executor::new(settings, store.clone());
        Self { executor, store, level, scratch, directory }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Makes an action of a script, which stops at the first command that fails.
    pub fn sh(&self, script: &str) -> TestAction<'_> {
        self.command(&["sh", "-ec", script])
    }

    pub fn python(&self, code: &str) -> TestAction<'_> {
        self.command(&["python3", "-Sc", code])
    }

    /// Compiles a C program with these flags, and runs it.
    pub fn c(&self, flags: &str, source: &str) -> TestAction<'_> {
        self.sh(&format!("cc {flags} main.c -o main; ./main")).inputs(&[format!("main.c={source}")])
    }

    pub fn command(&self, words: &[&str]) -> TestAction<'_> {
        TestAction {
            rig: self,
            command: owned(words),
            cwd: "",
            environment: vec![("PATH".into(), "/usr/bin:/bin".into())],
            inputs: self.store.tree(&[""]),
            files: Vec::new(),
            directories: Vec::new(),
            timeout: None,
            variations: None,
        }
    }

    /// Returns what was printed to a stream.
    pub fn text(&self, id: Option<TestId>) -> String {
        id.map(|id| self.store.text(id)).unwrap_or_default()
    }

    /// Drops the executor, which must leave the store intact and the scratch directory empty.
    pub fn finish(self) {
        drop(self.executor);
        self.store.assert_intact();
        assert_eq!(fs::read_dir(&self.scratch).unwrap().count(), 0);
    }
}

pub struct TestAction<'a> {
    rig: &'a Rig,
    command: Vec<String>,
    files: Vec<String>,
    directories: Vec<String>,
    pub cwd: &'a str,
    pub environment: Vec<(String, String)>,
    pub inputs: TestId,
    pub timeout: Option<Duration>,
    pub variations: Option<Variations>,
}

impl TestAction<'_> {
    pub fn inputs(mut self, entries: &[impl AsRef<str>]) -> Self {
        self.inputs = self.rig.store.tree(entries);
        self
    }

    pub fn files(mut self, paths: &[&str]) -> Self {
        self.files = owned(paths);
        self
    }

    pub fn directories(mut self, paths: &[&str]) -> Self {
        self.directories = owned(paths);
        self
    }

    pub fn run(&self) -> Result<ActionOutcome<TestId>, ExecutorError> {
        self.rig.executor.run(&self.action())
    }

    pub fn attach(&self, streams: AttachedStreams) -> Result<ActionExit, ExecutorError> {
        self.rig.executor.attach(&self.action(), streams)
    }

    fn action(&self) -> ActionSpec<'_, TestId> {
        ActionSpec {
            command: &self.command,
            cwd: self.cwd,
            environment: &self.environment,
            inputs: self.inputs,
            output_files: &self.files,
            output_directories: &self.directories,
            outputs_of_any_kind: false,
            timeout: self.timeout,
            variations: self.variations,
            checkout_date: None,
            products: None,
            echo: None,
        }
    }

    #[track_caller]
    pub fn succeed(&self) -> ActionOutcome<TestId> {
        let outcome = self.run().unwrap_or_else(|error| panic!("{error}"));
        let printed = [outcome.stdout, outcome.stderr].map(|id| self.rig.text(id)).concat();
        assert_eq!(outcome.exit, ActionExit::Code(0), "{:?} printed:\n{printed}", self.command);
        outcome
    }

    #[track_caller]
    pub fn stdout(&self) -> String {
        self.rig.text(self.succeed().stdout)
    }

    /// Runs a command that must fail, and returns its standard error.
    #[track_caller]
    pub fn failure_stderr(&self) -> String {
        let outcome = self.run().unwrap();
        assert_ne!(outcome.exit, ActionExit::Code(0), "{:?}", self.command);
        self.rig.text(outcome.stderr)
    }

    /// Returns the outputs in the notation of [`TestStore::tree`], or their errors.
    #[track_caller]
    pub fn outputs(&self) -> Vec<String> {
        let paths = self.files.iter().chain(&self.directories);
        let describe = |(path, output): (&String, _)| match output {
            Ok((kind, id)) => self.rig.store.describe(path, kind, id),
            Err(error) => vec![format!("{path}: {error}")],
        };
        paths.zip(self.succeed().outputs).flat_map(describe).collect()
    }

    #[track_caller]
    pub fn error(&self) -> String {
        self.run().unwrap_err().to_string()
    }
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.into()).collect()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
