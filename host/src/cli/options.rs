//! The groups of options that several subcommands share.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use belljar_store::{Scheme, Store};
use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::exit::{Exit, OrExit, Outcome};
use belljar_analysis::{Limits, Settings};
use belljar_roots::Overrides;

#[derive(Args, Clone)]
pub struct StoreOptions {
    /// Where the store is kept [default: $XDG_CACHE_HOME/belljar]
    // As in justbuild, the empty path is the working directory.
    #[arg(long, value_name = "PATH", value_parser = OsStringValueParser::new().map(PathBuf::from))]
    pub local_build_root: Option<PathBuf>,

    /// Name content by SHA-256, as the Remote Execution API does, and not by git's ids
    #[arg(long)]
    pub compatible: bool,

    #[arg(skip)]
    opened: OnceLock<Arc<Store>>,
}

impl StoreOptions {
    pub fn build_root(&self) -> Result<PathBuf> {
        if let Some(path) = &self.local_build_root {
            return Ok(PathBuf::from(".").join(path).components().collect());
        }
        super::repos::users_build_root()?.map_or_else(default_build_root, Ok)
    }

    pub fn scheme(&self) -> Scheme {
        if self.compatible { Scheme::Compatible } else { Scheme::Git }
    }

    pub fn open(&self) -> Outcome<Arc<Store>> {
        self.build_root()
            .and_then(|root| Store::open_as(&root, self.scheme()))
            .map(Arc::new)
            .or_exit(Exit::Environment)
    }

    /// The same store each time, which so remembers the damage that it has met.
    pub fn shared(&self) -> Outcome<Arc<Store>> {
        let store = self.opened.get().cloned().map_or_else(|| self.open(), Ok)?;
        Ok(self.opened.get_or_init(|| store).clone())
    }
}

pub fn default_build_root() -> Result<PathBuf> {
    let cache =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(cache
        .context("there is no home directory for the store; name one with --local-build-root")?
        .join("belljar"))
}

#[derive(Args)]
#[command(next_help_heading = "Repositories")]
pub struct RepositoryOptions {
    /// The file that defines the repositories and their bindings
    #[arg(short = 'C', long, value_name = "PATH")]
    pub repository_config: Option<PathBuf>,

    /// The repository that the target is in
    #[arg(long, value_name = "NAME")]
    pub main: Option<String>,

    /// The main repository's sources [default: the nearest directory with ROOT, WORKSPACE or .git]
    #[arg(short, long, value_name = "PATH")]
    pub workspace_root: Option<PathBuf>,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Repositories")]
pub struct DescriptionOptions {
    /// Where the main repository's targets files are [default: the workspace root]
    #[arg(long, value_name = "PATH")]
    target_root: Option<PathBuf>,

    /// Where its rules files are [default: the target root]
    #[arg(long, value_name = "PATH")]
    rule_root: Option<PathBuf>,

    /// Where its expressions files are [default: the rule root]
    #[arg(long, value_name = "PATH")]
    expression_root: Option<PathBuf>,

    /// What its targets files are called [default: TARGETS]
    #[arg(long, value_name = "NAME")]
    target_file_name: Option<String>,

    /// What its rules files are called [default: RULES]
    #[arg(long, value_name = "NAME")]
    rule_file_name: Option<String>,

    /// What its expressions files are called [default: EXPRESSIONS]
    #[arg(long, value_name = "NAME")]
    expression_file_name: Option<String>,
}

impl DescriptionOptions {
    /// Of targets, rules and expressions, for where no flag names them.
    pub fn default_file_names(&mut self, names: [Option<String>; 3]) {
        let own =
            [&mut self.target_file_name, &mut self.rule_file_name, &mut self.expression_file_name];
        own.into_iter().zip(names).for_each(|(own, name)| *own = own.take().or(name));
    }
}

impl RepositoryOptions {
    pub fn overrides(&self, descriptions: &DescriptionOptions) -> Overrides {
        let DescriptionOptions { target_root, rule_root, expression_root, .. } = descriptions;
        let DescriptionOptions { target_file_name, rule_file_name, expression_file_name, .. } =
            descriptions;
        Overrides {
            main: self.main.clone(),
            root_places: Vec::new(),
            workspace_root: self.workspace_root.clone(),
            roots: [target_root, rule_root, expression_root].map(Clone::clone),
            file_names: [target_file_name, rule_file_name, expression_file_name].map(Clone::clone),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Evaluation")]
pub struct EvaluationOptions {
    /// Show every step that led to an error in a rule, with its variables
    #[arg(long)]
    full_trace: bool,

    /// How many characters of a value an error shows
    #[arg(long, value_name = "NUM", default_value_t = 320)]
    expression_log_limit: u32,

    /// How many steps (about a machine instruction each) the analysis of one target may take
    #[arg(long, value_name = "NUM", default_value_t = 75_000_000_000)]
    evaluator_step_limit: u64,

    /// How much memory an analysis may use
    #[arg(long, value_name = "MIB", default_value_t = 2048, value_parser = clap::value_parser!(u32).range(128..))]
    evaluator_memory_limit: u32,

    /// How many configured targets an analysis may have
    #[arg(long, value_name = "NUM", default_value_t = 2_000_000)]
    evaluator_target_limit: u32,
}

impl EvaluationOptions {
    pub fn settings(&self) -> Settings {
        let limits = Limits {
            steps: self.evaluator_step_limit,
            memory_bytes: (self.evaluator_memory_limit as usize) << 20,
            targets: self.evaluator_target_limit,
        };
        Settings { limits, value_limit: self.expression_log_limit, full_trace: self.full_trace }
    }
}
