//! The options of the commands that look back at a workspace's builds.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_driver::targets::label::has_form;
use belljar_history::History;
use belljar_report::Diagnostic;
use belljar_store::Store;

use super::store::StoreOptions;
use super::working_directory;
use super::workspace::RepositoryOptions;
use crate::exit::{Outcome, refuse};

#[derive(clap::Args)]
pub struct HistoryOptions {
    /// Look at the builds of this Ninja build directory, and not at those of the workspace
    #[arg(long, value_name = "DIR")]
    ninja: Option<PathBuf>,

    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    pub repository: RepositoryOptions,

    // These are accepted so that one set of options serves a build and what follows it.
    #[arg(short, long, hide = true)]
    config: Option<PathBuf>,
    #[arg(short = 'D', long, hide = true)]
    defines: Vec<String>,
}

/// The targets that a label stands for. Nothing is analysed, so this goes by their labels.
pub enum TargetFilter {
    One(String),
    /// A label matches if it begins with one of these.
    Starting(Vec<String>),
}

impl HistoryOptions {
    pub fn targets(&self, label: &str) -> Outcome<TargetFilter> {
        if self.ninja.is_some() && !label.starts_with("//") {
            return Ok(TargetFilter::One(format!("//:{}", label.trim_start_matches(':'))));
        }
        if label.starts_with(':') {
            let module = self.current_module().unwrap_or_default();
            return Ok(TargetFilter::One(format!("//{module}{label}")));
        }
        if !has_form(label) {
            let error = Diagnostic::new(format!("{label:?} is not a label"));
            return refuse(error.help("give //MODULE:TARGET, :TARGET or //DIRECTORY/..."));
        }
        Ok(match label.strip_suffix("/...") {
            _ if label.contains(':') => TargetFilter::One(label.into()),
            Some(above) => TargetFilter::Starting(vec![format!("{above}/"), format!("{above}:")]),
            None => TargetFilter::Starting(vec![format!("{label}:")]),
        })
    }

    fn current_module(&self) -> Option<String> {
        let (top, cwd) = (self.repository.workspace().ok()?, working_directory().ok()?);
        let mut modules = cwd.strip_prefix(&top).ok()?.ancestors();
        modules.find(|module| top.join(module).join("TARGETS").exists())?.to_str().map(Into::into)
    }

    pub fn open(&self) -> Outcome<(Arc<Store>, History)> {
        let store = self.store.open()?;
        let directory = match &self.ninja {
            Some(path) => belljar_driver::workspace_root(&working_directory()?, Some(path)),
            None => self.repository.workspace()?,
        };
        Ok((store.clone(), History::new(store, &directory)))
    }
}

impl TargetFilter {
    pub fn has(&self, target: &str) -> bool {
        match self {
            Self::One(label) => target == label,
            Self::Starting(starts) => starts.iter().any(|start| target.starts_with(start)),
        }
    }
}
