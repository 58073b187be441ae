//! A project directory with a build root, and short ways to set it up.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use belljar_report::{Diagnostic, JsonFile, Level, Log};
use belljar_repos::{FetchSettings, Fetcher, ReposFile, RepositorySelection, SetupResult};
use belljar_store::{Hash, Kind, Store};
use serde_json::{Value, json};

/// Nothing is ever fetched from here.
pub const NOWHERE: &str = "file:///nonexistent";

#[derive(Default)]
pub struct CollectedLog(pub Mutex<Vec<(Level, String)>>);

impl Log for CollectedLog {
    fn message(&self, level: Level, text: &str) {
        self.0.lock().unwrap().push((level, text.into()));
    }
}

pub struct RepoFixture {
    directory: tempfile::TempDir,
    pub settings: FetchSettings,
    pub log: CollectedLog,
}

impl RepoFixture {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let settings =
            FetchSettings { distdirs: vec![directory.path().into()], ..FetchSettings::default() };
        Self { directory, settings, log: CollectedLog::default() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().canonicalize().unwrap().join(name)
    }

    /// Runs a shell script in the project directory, and returns what it prints.
    pub fn sh(&self, script: &str) -> String {
        let output = Command::new("sh")
            .args(["-ec", script])
            .current_dir(self.path(""))
            .envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")])
            .envs(["AUTHOR", "COMMITTER"].map(|who| (format!("GIT_{who}_NAME"), "test")))
            .env("EMAIL", "test@example.org")
            .output()
            .unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().into()
    }

    /// Describes an "archive" root for a file in the project directory, which is a distdir.
    pub fn archive(&self, name: &str) -> Value {
        let content = Hash::of(Kind::File, &fs::read(self.path(name)).unwrap()).to_string();
        json!({"type": "archive", "content": content, "fetch": format!("{NOWHERE}/{name}")})
    }

    pub fn configuration(&self, text: &str) -> ReposFile {
        let file = JsonFile::parse("repos.json", text.as_bytes(), &self.log).unwrap();
        ReposFile { file, base: self.path("") }
    }

    pub fn with<T>(
        &self,
        work: impl FnOnce(&Fetcher<'_>) -> anyhow::Result<T>,
    ) -> Result<T, String> {
        let build_root = self.path("build");
        let store = Store::open(&build_root).unwrap();
        let outcome = work(&Fetcher::new(&store, &self.settings, &self.log));
        outcome.map_err(|error| Diagnostic::from_error(&error).to_string())
    }

    pub fn set_up_text(
        &self,
        text: &str,
        selection: &RepositorySelection,
    ) -> Result<SetupResult, String> {
        self.with(|repositories| repositories.set_up(&self.configuration(text), selection))
    }

    pub fn set_up(&self, repositories: Value) -> Result<Value, String> {
        let text = format!("{:#}", json!({"repositories": repositories}));
        let done = self.set_up_text(
            &text,
            &RepositorySelection { all: true, ..RepositorySelection::default() },
        )?;
        Ok(read_json(&done.path)["repositories"].take())
    }

    /// Sets up one repository, called "lib", and returns its root.
    pub fn root(&self, source: &Value) -> Result<Value, String> {
        Ok(self.set_up(json!({"lib": {"repository": source}}))?["lib"]["workspace_root"].take())
    }

    pub fn tree(&self, source: &Value) -> String {
        let root = self.root(source).unwrap_or_else(|error| panic!("{error}"));
        root[1].as_str().unwrap().into()
    }

    /// Lists the root's files as git reads them, each as `MODE PATH`.
    pub fn listing(&self, source: &Value) -> String {
        let root = self.root(source).unwrap_or_else(|error| panic!("{error}"));
        let (tree, repository) = (&root[1], &root[2]);
        self.sh(&format!("git -C {repository} fsck --no-dangling"));
        self.sh(&format!("git -C {repository} ls-tree -r {tree} | cut -c 1-7,54-"))
    }

    /// Checks that set-up fails with these words, naming the repository and its line.
    #[track_caller]
    pub fn refuses(&self, source: &Value, words: &[&str]) -> String {
        let error = self.root(source).unwrap_err();
        for expected in words.iter().chain(&["repository \"lib\"", "repos.json:"]) {
            assert!(error.contains(expected), "{expected:?} is not in:\n{error}");
        }
        error
    }

    /// Lists the files below a directory of the build root that hold objects or records.
    pub fn kept(&self, directory: &str) -> String {
        let kinds = "-path '*/objects/*' -o -path '*/refs/*' -o -path '*/[fxt]/??/*'";
        self.sh(&format!("cd build; find {directory} -type f \\( {kinds} \\)"))
    }
}

pub fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// Returns `value` with further keys.
pub fn with(value: &Value, more: Value) -> Value {
    let mut value = value.clone();
    value.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    value
}

pub fn special(value: &Value, treatment: &str) -> Value {
    with(value, json!({"pragma": {"special": treatment}}))
}
