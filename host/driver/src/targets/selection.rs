//! Which targets the words of a request name.
//!
//! Invariant: words that name a target for justbuild name the same one here, even if they look
//! like labels.

use std::path::Path;

use belljar_analysis::{Evaluator, TargetName};
use belljar_base::path;
use belljar_report::Diagnostic;
use belljar_roots::{Repositories, RepositoryId};
use rustc_hash::FxHashSet;

use super::label::{self, Label, LabelTargets};
use super::listing;
use crate::request::TargetNames;

struct Selector<'a> {
    repositories: &'a Repositories,
    evaluator: &'a mut Evaluator,
    /// The module of the working directory.
    here: String,
}

/// Returns at least one target, and none twice.
pub(crate) fn select(
    names: &TargetNames,
    repositories: &Repositories,
    evaluator: &mut Evaluator,
) -> Result<Vec<TargetName>, Diagnostic> {
    let selector = Selector { repositories, evaluator, here: current_module(repositories) };
    match names {
        TargetNames::Words(words) => selector.select(words, true),
        TargetNames::Positional(words) => selector.select(words, false),
        TargetNames::Exact([repository, module, name]) => {
            let repository = repositories.find(repository).ok_or_else(|| {
                Diagnostic::new(format!(
                    "the repository {repository:?} of the statement is not defined"
                ))
                .help("run this in a checkout of the project, with -C if it was built with that")
            })?;
            let module = label::checked_module(module)?;
            Ok(vec![TargetName { repository, module, name: name.clone() }])
        }
    }
}

impl Selector<'_> {
    fn select(
        mut self,
        words: &[String],
        takes_labels: bool,
    ) -> Result<Vec<TargetName>, Diagnostic> {
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        if words.is_empty() {
            return Ok(vec![self.first_of(self.repositories.main, self.here.clone())?]);
        }
        if !takes_labels || !self.are_labels(&words) {
            return Ok(vec![self.positional(&words)?]);
        }
        let mut targets = Vec::new();
        for word in words {
            targets.extend(self.expand(word)?);
        }
        let mut seen = FxHashSet::default();
        targets.retain(|it| seen.insert((it.repository, it.module.clone(), it.name.clone())));
        Ok(targets)
    }

    fn are_labels(&self, words: &[&str]) -> bool {
        let main = &self.repositories[self.repositories.main];
        match *words {
            [first, ..] if !label::has_form(first) => false,
            [name] => {
                let source = path::inside(name).map(|name| path::join(&self.here, &name));
                !self.defines(self.repositories.main, &self.here, name)
                    && source.is_none_or(|source| main.workspace.entry(&source).is_err())
            }
            [module, _] => path::inside(module).is_none_or(|it| !listing::is_module(main, &it)),
            _ => true,
        }
    }

    fn expand(&mut self, word: &str) -> Result<Vec<TargetName>, Diagnostic> {
        let Label { repository, module, targets } = label::parse(word)?;
        let repository = label::find_repository(repository, self.repositories)?;
        let module = module.unwrap_or_else(|| self.here.clone());
        let namesake = path::split(&module).1.to_owned();
        Ok(match targets {
            LabelTargets::Target(name) => {
                vec![TargetName { repository, module, name: name.into() }]
            }
            LabelTargets::Default if self.defines(repository, &module, &namesake) => {
                vec![TargetName { repository, module, name: namesake }]
            }
            LabelTargets::Default => vec![self.first_of(repository, module)?],
            LabelTargets::AllBelow => {
                let found = listing::targets_below(self.repositories, repository, &module);
                let found = found.map_err(|error| error.note(format!("while expanding {word}")))?;
                if found.is_empty() {
                    return Err(Diagnostic::new(format!("{word} matches no target")));
                }
                found
            }
        })
    }

    /// The words are a name as a targets file would spell it.
    fn positional(&self, words: &[&str]) -> Result<TargetName, Diagnostic> {
        let main = self.repositories.main;
        let (repository, module, name) = match *words {
            [name] => (main, self.here.clone(), name),
            [module, name] => (main, module.to_owned(), name),
            ["./", relative, name] => (main, path::join(&self.here, relative), name),
            ["@", open, module, name] => {
                (label::bound_to(open, self.repositories)?, module.to_owned(), name)
            }
            _ => {
                return Err(Diagnostic::new(format!(
                    "{words:?} does not name a target; give TARGET, or MODULE TARGET"
                )));
            }
        };
        Ok(TargetName { repository, module: label::checked_module(&module)?, name: name.into() })
    }

    fn first_of(
        &mut self,
        repository: RepositoryId,
        module: String,
    ) -> Result<TargetName, Diagnostic> {
        let name = self.evaluator.default_target(repository, &module)?;
        Ok(TargetName { repository, module, name })
    }

    /// What is wrong with the file is said when a target of it is analysed.
    fn defines(&self, repository: RepositoryId, module: &str, name: &str) -> bool {
        listing::targets_file(&self.repositories[repository], module)
            .is_ok_and(|file| file.root().node.get(name).is_some())
    }
}

/// Returns the nearest module at or above the working directory, or else the top one.
pub fn current_module(repositories: &Repositories) -> String {
    let main = &repositories[repositories.main];
    let nearest = |root: &Path| {
        let mut modules = repositories.working_directory.strip_prefix(root).ok()?.ancestors();
        modules
            .find(|module| root.join(module).join(&main.targets.file_name).exists())?
            .to_str()
            .map(String::from)
    };
    [&main.workspace, &main.targets.root]
        .iter()
        .find_map(|root| nearest(root.directory()?.path()))
        .unwrap_or_default()
}
