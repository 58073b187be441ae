//! The `git` program, for everything that needs a network or that libgit2 cannot read.
//!
//! Invariant: an address or a branch from a project's file is only ever data. It cannot
//! become an option, or pick a transport that runs a command of its choosing.

mod checkout;
mod listing;
mod sha256;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Seek;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use belljar_report::{MAX_FILE_BYTES, read_limited};
use belljar_store::{Hash, Scheme};

use crate::command::{self, CommandEnvironment};
pub(crate) use checkout::GitCheckout;
pub use listing::CheckoutListing;

/// What git needs in order to find its helpers, the user's settings, proxies and certificates.
const ALWAYS_INHERITED: &str = "PATH HOME XDG_CONFIG_HOME GIT_EXEC_PATH SUDO_UID \
    GIT_CONFIG_COUNT GIT_CONFIG_GLOBAL GIT_CONFIG_SYSTEM GIT_CONFIG_NOSYSTEM GIT_TERMINAL_PROMPT \
    http_proxy https_proxy HTTPS_PROXY all_proxy ALL_PROXY no_proxy NO_PROXY \
    GIT_SSL_CAINFO GIT_SSL_CAPATH GIT_SSL_NO_VERIFY SSL_CERT_FILE SSL_CERT_DIR";

/// These settings override the user's.
const SETTINGS: &str = "'protocol.ext.allow=never' 'protocol.fd.allow=never' \
    'core.fsmonitor=' 'gc.auto=0' 'maintenance.auto=false' \
    'http.lowSpeedLimit=1' 'http.lowSpeedTime=300'";

/// Git runs in one of these.
#[derive(Clone, Copy)]
pub(crate) enum GitDirectory<'a> {
    /// This bare repository is our own.
    Scratch(&'a Path),
    /// This directory is in somebody's checkout, which git may only read.
    Checkout(&'a Path),
}

#[derive(Clone, Debug)]
pub struct GitProgram {
    /// The program is a name in `PATH`, or an absolute path.
    pub program: PathBuf,
    /// These words go before the program.
    pub launcher: Vec<String>,
    /// Git may see these variables too.
    pub inherit: Vec<String>,
}

impl Default for GitProgram {
    fn default() -> Self {
        Self { program: "git".into(), launcher: Vec::new(), inherit: Vec::new() }
    }
}

impl GitProgram {
    /// Takes `program` as a user writes it: a name in `PATH`, or a path that may be relative to
    /// `base`. Git runs in other directories, where a relative path would mean something else.
    pub fn with_program(self, program: PathBuf, base: &Path) -> Self {
        let is_path = program.components().count() > 1;
        Self { program: if is_path { base.join(program) } else { program }, ..self }
    }

    /// Fetches a branch, a tag or a commit into the repository at `directory`, as `FETCH_HEAD`.
    /// A `shallow` fetch leaves out the history, which not every server can do.
    pub(crate) fn fetch(
        &self,
        directory: &Path,
        url: &str,
        what: &str,
        shallow: bool,
    ) -> Result<()> {
        let mut arguments = vec!["fetch", "--quiet", "--no-tags", "--no-recurse-submodules"];
        arguments.extend(shallow.then_some("--depth=1"));
        arguments.extend(["--", url, what]);
        self.run(GitDirectory::Scratch(directory), &arguments).map(drop)
    }

    /// Returns the commit of `branch`, or else of the tag of that name. `url` must be absolute.
    pub(crate) fn head_of(&self, url: &str, branch: &str) -> Result<Hash> {
        let tag = format!("refs/tags/{branch}");
        let names = [format!("refs/heads/{branch}"), format!("{tag}^{{}}"), tag];
        let listing = self.list_remote(&["--", url, &names[0], &names[1], &names[2]])?;
        let lines = || listing.lines().filter_map(|line| line.split_once('\t'));
        let found = names.iter().find_map(|name| lines().find(|(_, listed)| listed == name));
        parse_id(found.with_context(|| format!("it has no branch {branch:?}, and no such tag"))?.0)
    }

    /// Returns the branch that a clone would check out. `url` must be absolute.
    pub(crate) fn default_branch(&self, url: &str) -> Result<String> {
        let listing = self.list_remote(&["--symref", "--", url, "HEAD"])?;
        let mut lines = listing.lines().filter_map(|line| line.strip_prefix("ref: refs/heads/"));
        let branch = lines.find_map(|line| line.strip_suffix("\tHEAD"));
        Ok(branch.context("it has no default branch; name one with --branch")?.into())
    }

    fn list_remote(&self, arguments: &[&str]) -> Result<String> {
        // Git runs in a repository of our own, so that it reads the settings of no other.
        let scratch = tempfile::tempdir()?;
        init_bare(scratch.path())?;
        let arguments = [&["ls-remote"], arguments].concat();
        let listing = self.run(GitDirectory::Scratch(scratch.path()), &arguments)?;
        Ok(String::from_utf8_lossy(&listing).into_owned())
    }

    /// Returns the id of the object that a revision such as `HEAD^{tree}` names.
    pub(crate) fn resolve(&self, at: GitDirectory, revision: &str) -> Result<Hash> {
        parse_id(&self.line(at, &["rev-parse", "--verify", revision])?)
    }

    fn line(&self, at: GitDirectory, arguments: &[&str]) -> Result<String> {
        Ok(String::from_utf8(self.run(at, arguments)?)?.trim_end_matches('\n').to_owned())
    }

    fn run(&self, at: GitDirectory, arguments: &[&str]) -> Result<Vec<u8>> {
        let output = self.output(at, arguments, Stdio::null())?;
        read_limited(output, MAX_FILE_BYTES).context("cannot read what git printed")
    }

    /// Runs git and returns its standard output. An error has git's own words.
    fn output(&self, at: GitDirectory, arguments: &[&str], stdin: Stdio) -> Result<File> {
        let mut argv: Vec<OsString> = self.launcher.iter().map(Into::into).collect();
        argv.push(self.program.clone().into());
        argv.extend(arguments.iter().map(Into::into));
        let (GitDirectory::Scratch(directory) | GitDirectory::Checkout(directory)) = at;
        let mut finished = command::run(&argv, self.environment(at), directory, stdin)?;
        if !finished.status.success() {
            let said = [command::excerpt(&finished.stderr)?, command::excerpt(&finished.stdout)?];
            bail!("git failed ({}): {}", finished.status, said.join("\n").trim());
        }
        finished.stdout.rewind()?;
        Ok(finished.stdout)
    }

    fn environment(&self, at: GitDirectory) -> CommandEnvironment {
        let names = ALWAYS_INHERITED.split(' ').chain(self.inherit.iter().map(String::as_str));
        let mut environment = command::inherited(names);
        environment.extend(std::env::vars_os().filter(|(name, _)| {
            let name = name.to_string_lossy();
            name.starts_with("GIT_CONFIG_KEY_") || name.starts_with("GIT_CONFIG_VALUE_")
        }));
        let always = [
            ("GIT_CONFIG_PARAMETERS", SETTINGS),
            // A repository on this machine could otherwise have git fetch by a command of its own.
            ("GIT_NO_LAZY_FETCH", "1"),
            ("GIT_NO_REPLACE_OBJECTS", "1"),
        ];
        let here: &[_] = match at {
            // With `safe.bareRepository=explicit`, git uses a bare repository only if it is named.
            GitDirectory::Scratch(_) => &[("GIT_DIR", ".")],
            GitDirectory::Checkout(_) => &[
                ("GIT_DISCOVERY_ACROSS_FILESYSTEM", "1"),
                ("GIT_OPTIONAL_LOCKS", "0"),
                ("GIT_ALLOW_PROTOCOL", ""),
            ],
        };
        environment
            .extend(always.iter().chain(here).map(|(name, value)| (name.into(), value.into())));
        environment
    }
}

fn as_path(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

/// Reads an id in either of git's formats.
pub fn parse_id(text: &str) -> Result<Hash> {
    if text.len() == 64 { Scheme::Compatible.parse(text) } else { text.parse() }
}

/// Makes an empty repository without hooks or templates, or completes one.
pub fn init_bare(path: &Path) -> std::io::Result<()> {
    init_bare_with(path, "repositoryformatversion = 0")
}

/// Makes an empty repository that can hold the object `id`.
pub(crate) fn init_bare_for(path: &Path, id: Hash) -> std::io::Result<()> {
    match id {
        Hash::Git(_) => init_bare(path),
        Hash::Sha256(_) => init_bare_with(
            path,
            "repositoryformatversion = 1\n[extensions]\n\tobjectformat = sha256",
        ),
    }
}

fn init_bare_with(path: &Path, format: &str) -> std::io::Result<()> {
    for directory in ["objects/pack", "refs"] {
        std::fs::create_dir_all(path.join(directory))?;
    }
    std::fs::write(path.join("config"), format!("[core]\n\tbare = true\n\t{format}\n"))?;
    std::fs::write(path.join("HEAD"), "ref: refs/heads/main\n")
}
