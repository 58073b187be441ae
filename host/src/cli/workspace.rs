//! The options of the subcommands that look back at a workspace's builds.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_report::Diagnostic;
use belljar_store::Store;

use super::exit::{Exit, OrExit, Outcome};

use super::label::has_form;
use super::options::{RepositoryOptions, StoreOptions};
use belljar_history::History;

#[derive(clap::Args)]
pub struct WorkspaceOptions {
    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    repository: RepositoryOptions,

    // So that one set of options serves a build and what follows it. The build has recorded these.
    #[arg(short, long, hide = true)]
    config: Option<PathBuf>,
    #[arg(short = 'D', long, hide = true)]
    defines: Vec<String>,
}

/// The targets that a label stands for. Nothing is analysed, so this goes by their labels.
pub enum Targets {
    One(String),
    /// The ways in which their labels may begin.
    Starting(Vec<String>),
}

impl WorkspaceOptions {
    pub fn targets(&self, label: &str) -> Outcome<Targets> {
        if label.starts_with(':') {
            return Ok(Targets::One(format!(
                "//{}{label}",
                self.current_module().unwrap_or_default()
            )));
        }
        if !has_form(label) {
            let error = Diagnostic::new(format!("{label:?} is not a label"));
            return Err(error.help("give //MODULE:TARGET, :TARGET or //DIRECTORY/..."))
                .or_exit(Exit::Usage);
        }
        Ok(match label.strip_suffix("/...") {
            _ if label.contains(':') => Targets::One(label.into()),
            Some(above) => Targets::Starting(vec![format!("{above}/"), format!("{above}:")]),
            None => Targets::Starting(vec![format!("{label}:")]),
        })
    }

    fn current_module(&self) -> Option<String> {
        let (top, cwd) = (self.repository.workspace(), std::env::current_dir().ok()?);
        let mut modules = cwd.strip_prefix(&top).ok()?.ancestors();
        modules.find(|module| top.join(module).join("TARGETS").exists())?.to_str().map(Into::into)
    }

    pub fn open(&self) -> Outcome<(Arc<Store>, History)> {
        let store = self.store.open()?;
        Ok((store.clone(), History::new(store, &self.repository.workspace())))
    }
}

impl Targets {
    pub fn has(&self, target: &str) -> bool {
        match self {
            Self::One(label) => target == label,
            Self::Starting(starts) => starts.iter().any(|start| target.starts_with(start)),
        }
    }
}

impl RepositoryOptions {
    /// Whose history a build belongs to. Outside of any workspace, that of the working directory.
    pub fn workspace(&self) -> PathBuf {
        let found = self.workspace_root.clone().or_else(|| belljar_roots::find_workspace().ok());
        let path = PathBuf::from(".").join(found.unwrap_or_default());
        path.canonicalize().unwrap_or(path)
    }
}
