//! `repos lock`, `repos import-git` and `repos deduplicate`, which compose a `repos.json`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use belljar_driver::Error;
use belljar_lock::{CloneRequest, ConfigLocation, GitImport, ImportRequest, Importer};
use belljar_report::{Diagnostic, JsonFile, Log};
use belljar_repos::{FetchSettings, GitProgram, replace_file};
use belljar_store::Store;
use clap::{Args, Subcommand};
use serde_json::Value;

use crate::exit::Outcome;
use crate::options::execution::Sandbox;
use crate::options::rc::RcFile;
use crate::options::set_up::usual_configurations;
use crate::options::store::StoreOptions;
use crate::options::user_settings::UserSettings;
use crate::options::{enclosing_workspace, read_stdin, working_directory};
use crate::output;
use crate::persona::{Dialect, Persona};

#[derive(Subcommand, Clone)]
pub enum Compose {
    /// Write repos.json from repos.in.json, with every import pinned
    Lock(Lock),
    /// Print a configuration with one more git repository, and all that it needs
    ImportGit(ImportGit),
    /// Merge the equal repositories of the configuration on stdin, and print it
    Deduplicate(Deduplicate),
}

impl Compose {
    pub fn run(self, log: &dyn Log, persona: Persona, dialect: Dialect) -> Outcome {
        let printed = match self {
            Self::Lock(command) => command.run(log, persona, dialect),
            Self::ImportGit(command) => command.run(log, dialect).map(Some),
            Self::Deduplicate(command) => command.run(log).map(Some),
        };
        printed.map_err(Error::input)?.as_ref().map_or(Ok(()), output::print_json)
    }
}

/// Write repos.json from repos.in.json, with every import pinned
#[derive(Args, Clone)]
pub struct Lock {
    /// The file to read [default: repos.in.json or etc/repos.in.json in the workspace]
    #[arg(short = 'C', value_name = "PATH")]
    input: Option<PathBuf>,

    /// The file to write [default: the workspace's repos.json, or a new one beside the input]
    #[arg(short = 'o', value_name = "PATH")]
    output: Option<PathBuf>,

    /// Copy repositories and use the copies: {"DIRECTORY": ["REPOSITORY", ["BINDING", ...]]}
    #[arg(long, value_name = "JSON", default_value = "{}", hide_default_value = true)]
    clone: String,

    /// The git program
    #[arg(long, value_name = "PATH", default_value = "git")]
    git: PathBuf,

    /// A JSON list of words to put before each command
    #[arg(short = 'L', long, alias = "launcher", value_name = "JSON", default_value = "[]")]
    local_launcher: String,

    /// Run the commands of "generic" and "git tree" sources, outside the sandbox
    #[arg(long)]
    allow_fetch_commands: bool,

    /// With `off`, commands are allowed too
    #[arg(long, value_name = "LEVEL", env = "BELLJAR_SANDBOX", default_value = "auto")]
    sandbox: Sandbox,

    /// justbuild's script launches this program to reach the store.
    #[arg(long = "just", alias = "backend", hide = true)]
    _just: Option<PathBuf>,

    #[command(flatten)]
    store: StoreOptions,
}

impl Lock {
    /// Returns the configuration if it is to be printed.
    fn run(self, log: &dyn Log, persona: Persona, dialect: Dialect) -> Result<Option<Value>> {
        let input = self.input.clone().or_else(|| in_workspace("repos.in.json"));
        let input = input.ok_or_else(|| not_found("repos.in.json"))?;
        let output = match self.output.clone() {
            Some(output) => output,
            None if dialect == Dialect::Jst => output_named_after(&input)?,
            None => default_output(&input)?,
        };
        let file = read_json(&input, log)?;
        let clones = JsonFile::parse("--clone", self.clone.as_bytes(), log)?;
        let launcher = JsonFile::parse("--local-launcher", self.local_launcher.as_bytes(), log)?;
        let here = working_directory()?;
        let git = GitProgram { launcher: launcher.root().strings()?, ..users_git() };
        let options = FetchSettings {
            git: git.with_program(self.git, &here),
            allow_commands: persona != Persona::Belljar
                || self.allow_fetch_commands
                || self.sandbox == Sandbox::Off
                || UserSettings::read(log)?.allow_fetch_commands,
            ..FetchSettings::default()
        };
        let store = Store::open(&self.store.build_root()?)?;
        let importer = Importer::new(&store, &options, &here, log);
        let config = importer.lock(file.root(), &CloneRequest::read_all(clones.root(), &here)?)?;
        if output.as_os_str() == "-" {
            return Ok(Some(config));
        }
        replace_file(&output, format!("{config:#}\n").as_bytes())?;
        log.info(&format!("Wrote {}", output.display()));
        Ok(None)
    }
}

/// Print a configuration with one more git repository, and all that it needs
#[derive(Args, Clone)]
pub struct ImportGit {
    /// The git repository
    url: String,

    /// The repository to take from its configuration [default: its main one]
    repository: Option<String>,

    /// The configuration to add to, or - for stdin [default: the workspace's repos.json]
    #[arg(short = 'C', value_name = "PATH")]
    input: Option<PathBuf>,

    /// The branch to take and to follow
    #[arg(short, default_value = "master")]
    branch: String,

    /// Its configuration file [default: repos.json or etc/repos.json]
    #[arg(short = 'R', value_name = "PATH")]
    foreign_config: Option<String>,

    /// Take it as a single repository, without a configuration
    #[arg(long)]
    plain: bool,

    /// The name to give it [default: the one that it has]
    #[arg(long = "as", value_name = "NAME")]
    alias: Option<String>,

    /// Use a repository of ours in place of one of theirs; may be given several times
    #[arg(long, num_args = 2, value_names = ["THEIRS", "OURS"])]
    map: Vec<String>,

    /// Mark all that is imported as absent
    #[arg(long)]
    absent: bool,

    /// Record another address for it; may be given several times
    #[arg(long, value_name = "URL")]
    mirror: Vec<String>,

    /// Record a variable that git needs to fetch it; may be given several times
    #[arg(long, value_name = "NAME")]
    inherit_env: Vec<String>,
}

impl ImportGit {
    fn run(self, log: &dyn Log, dialect: Dialect) -> Result<Value> {
        let elsewhere = || {
            let rc = RcFile::empty(None, dialect);
            usual_configurations(&rc).into_iter().map(|it| it.path).find(|path| path.is_file())
        };
        let input = self.input.or_else(|| in_workspace("repos.json")).or_else(elsewhere);
        let input = read_json(&input.ok_or_else(|| not_found("repos.json"))?, log)?;
        let Self { url, branch, mirror: mirrors, inherit_env: inherit, .. } = self;
        let branch = GitImport { url, branch, commit: None, mirrors, inherit };
        // For justbuild, an empty one of these is as good as none.
        let [repository, config] =
            [self.repository, self.foreign_config].map(|it| it.filter(|it| !it.is_empty()));
        let file = match self.plain {
            true => ConfigLocation::Plain { special: None },
            false => config.map_or(ConfigLocation::Usual, ConfigLocation::At),
        };
        let request = ImportRequest {
            repository,
            alias: self.alias,
            map: self.map.as_chunks().0.iter().cloned().map(Into::into).collect(),
            absent: self.absent,
            ..ImportRequest::default()
        };
        // This is a filter in a pipe, and leaves nothing behind.
        let root = tempfile::tempdir().context("cannot make a temporary directory")?;
        let (store, here) = (Store::open(root.path())?, working_directory()?);
        let options = FetchSettings { git: users_git(), ..FetchSettings::default() };
        let importer = Importer::new(&store, &options, &here, log);
        importer.import_git(input.root(), &branch, &file, &request)
    }
}

/// Merge the equal repositories of the configuration on stdin, and print it
#[derive(Args, Clone)]
pub struct Deduplicate {
    /// Repositories that keep their names, as the main one does
    #[arg(value_name = "REPOSITORY")]
    keep: Vec<String>,
}

impl Deduplicate {
    fn run(self, log: &dyn Log) -> Result<Value> {
        Ok(belljar_lock::deduplicate(read_json("-".as_ref(), log)?.root(), &self.keep)?)
    }
}

/// Returns git as the user would run it, with credentials and all. Only what points it at a
/// repository is left out, as that is set when a hook runs us.
fn users_git() -> GitProgram {
    const LOCAL: &str = "GIT_DIR GIT_COMMON_DIR GIT_WORK_TREE GIT_INDEX_FILE GIT_SHALLOW_FILE \
        GIT_OBJECT_DIRECTORY GIT_ALTERNATE_OBJECT_DIRECTORIES GIT_QUARANTINE_PATH GIT_NAMESPACE";
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let inherit = names.filter(|name| !LOCAL.split(' ').any(|local| local == name));
    GitProgram { inherit: inherit.collect(), ..GitProgram::default() }
}

fn in_workspace(name: &str) -> Option<PathBuf> {
    let workspace = enclosing_workspace()?;
    [workspace.join(name), workspace.join("etc").join(name)].into_iter().find(|path| path.is_file())
}

fn not_found(name: &str) -> Diagnostic {
    match enclosing_workspace() {
        Some(workspace) => Diagnostic::new(format!("{} has no {name}", workspace.display())),
        None => Diagnostic::new(format!("there is no workspace here to look for {name} in")),
    }
    .help("name the file with -C")
}

fn default_output(input: &Path) -> Result<PathBuf> {
    let output = in_workspace("repos.json").unwrap_or_else(|| input.with_file_name("repos.json"));
    if output.canonicalize().is_ok_and(|output| input.canonicalize().ok() == Some(output)) {
        let error = Diagnostic::new(format!("the output would replace {}", input.display()));
        bail!(error.help("name the output with -o"));
    }
    Ok(output)
}

/// For jst, `NAME.in.json` gives `NAME.json`.
fn output_named_after(input: &Path) -> Result<PathBuf, Diagnostic> {
    let name = input.file_name().and_then(|name| name.to_str()?.strip_suffix(".in.json"));
    name.map(|name| input.with_file_name(format!("{name}.json"))).ok_or_else(|| {
        Diagnostic::new(format!("{} does not end in .in.json", input.display()))
            .help("name the output with -o")
    })
}

/// Here `-` means stdin.
fn read_json(path: &Path, log: &dyn Log) -> Result<JsonFile> {
    if path.as_os_str() != "-" {
        return JsonFile::read(path, log);
    }
    Ok(JsonFile::parse("<stdin>", &read_stdin()?, log)?)
}
