//! A project in a temporary directory, and the programs run on it as a user would run them.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

pub const BELLJAR: &str = env!("CARGO_BIN_EXE_belljar");

/// The top of belljar's own checkout.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The folder with justbuild's programs (`bin/`) and its documents and rules (`reference/`).
pub fn peers() -> PathBuf {
    std::env::var_os("PEERS").expect("this test needs justbuild: set PEERS").into()
}

/// The folder with other projects' checkers of signatures, SBOMs and workflows.
pub fn checkers() -> PathBuf {
    let advice = "set CHECKERS to what .ci/install-checkers prints";
    std::env::var_os("CHECKERS").expect(advice).into()
}

/// A workspace, with a home directory (and so a store) of its own beside it.
pub struct Project {
    top: tempfile::TempDir,
}

impl Project {
    pub fn new(files: &[(&str, &str)]) -> Self {
        let project =
            Self { top: tempfile::Builder::new().prefix("belljar-test-").tempdir().unwrap() };
        fs::create_dir(project.home()).unwrap();
        project.write("ROOT", "");
        for (path, content) in files {
            project.write(path, content);
        }
        project
    }

    pub fn with_targets(targets: &str) -> Self {
        Self::new(&[("TARGETS", targets)])
    }

    /// The directory that holds the workspace and the home directory.
    pub fn top(&self) -> &Path {
        self.top.path()
    }

    pub fn home(&self) -> PathBuf {
        self.top().join("home")
    }

    pub fn build_root(&self) -> PathBuf {
        self.home().join(".cache/belljar")
    }

    /// A path in the workspace.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.top().join("work").join(path)
    }

    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, path: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    pub fn read_json(&self, path: impl AsRef<Path>) -> Value {
        serde_json::from_str(&self.read(path)).unwrap()
    }

    /// `program`, in the workspace, with nothing of the caller's environment but `PATH`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.path("")).stdin(Stdio::null()).env_clear();
        command
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", self.home())
            .env("GIT_CONFIG_NOSYSTEM", "1");
        command
    }

    pub fn run(&self, command: &mut Command) -> Ran {
        let output =
            command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text =
            |bytes| String::from_utf8_lossy(bytes).replace(self.top().to_str().unwrap(), "$TOP");
        Ran {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    pub fn belljar(&self, arguments: &[&str]) -> Ran {
        self.run(self.command(BELLJAR).args(arguments))
    }

    /// One of justbuild's own programs. Its store is in the home directory too.
    pub fn peer(&self, program: &str, arguments: &[&str]) -> Ran {
        let mut command = self.command(peers().join("bin").join(program));
        self.run(command.env("XDG_CACHE_HOME", self.home().join("peer")).args(arguments))
    }

    /// Builds with both tools, and requires the same action graph and the same artifacts.
    pub fn builds_as_under_justbuild(&self, arguments: &[&str]) {
        let build =
            [&["build", "--dump-graph", "../graph.json", "--dump-artifacts", "-"], arguments]
                .concat();
        let dumps = |ran: Ran| (ran.succeeds().json(), self.read_json("../graph.json"));
        assert_eq!(dumps(self.belljar(&build)), dumps(self.peer("just", &build)));
    }

    /// Runs a shell script that must succeed, and gives what it printed, trimmed.
    pub fn shell(&self, script: &str) -> String {
        let mut shell = self.command("sh");
        for role in ["AUTHOR", "COMMITTER"] {
            shell
                .env(format!("GIT_{role}_NAME"), "test")
                .env(format!("GIT_{role}_EMAIL"), "test@example.invalid");
        }
        self.run(shell.args(["-ec", script])).succeeds().stdout.trim().to_owned()
    }
}

/// How a program ended. In both streams, the project's directory reads `$TOP`.
#[derive(Debug)]
pub struct Ran {
    /// None after a signal.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn logs(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "{text:?} is not in:\n{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert_eq!(self.stdout, text, "stderr:\n{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|error| panic!("{error} in:\n{}", self.stdout))
    }
}
