//! A project in a temporary directory, opened through the library.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use belljar_driver::{Level, Log, Result, Settings, Store, Workspace, with_evaluator_stack};
use parking_lot::Mutex;

pub struct Project {
    top: tempfile::TempDir,
    log: Arc<Warnings>,
}

#[derive(Default)]
struct Warnings(Mutex<String>);

impl Log for Warnings {
    fn message(&self, level: Level, text: &str) {
        if level <= Level::Warning {
            *self.0.lock() += &format!("{}: {text}\n", level.tag());
        }
    }
}

impl Project {
    pub fn new(files: &[(&str, &str)]) -> Self {
        let project = Self { top: tempfile::tempdir().unwrap(), log: Arc::default() };
        for (path, content) in [("ROOT", "")].iter().chain(files) {
            project.write(path, content);
        }
        project
    }

    /// Returns a path in the workspace.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.top.path().join("work").join(path)
    }

    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Opens the workspace at its top, and does `work` with it.
    pub fn with<T: Send>(
        &self,
        settings: &Settings,
        work: impl FnOnce(&Workspace) -> Result<T> + Send,
    ) -> Result<T> {
        self.with_in("", settings, work)
    }

    pub fn with_in<T: Send>(
        &self,
        directory: &str,
        settings: &Settings,
        work: impl FnOnce(&Workspace) -> Result<T> + Send,
    ) -> Result<T> {
        let store = Arc::new(Store::open(&self.top.path().join("store"))?);
        with_evaluator_stack(|| {
            work(&Workspace::open(&self.path(directory), store, settings, self.log.clone())?)
        })?
    }

    /// Returns the warnings and errors that have been logged since the last call.
    pub fn warnings(&self) -> String {
        std::mem::take(&mut self.log.0.lock())
    }
}
