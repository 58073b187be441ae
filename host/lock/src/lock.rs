//! The two ways to import: all that a `repos.in.json` lists, or one git repository.

use anyhow::Result;
use belljar_base::parallel;
use belljar_report::{Diagnostic, Field, Place};
use belljar_repos::config::{ReposConfig, RepositoryConfig, RootDescription, WorkspaceRoot};
use serde_json::Value;

use crate::checkout::Checkout;
use crate::deduplicate::merge;
use crate::import::import;
use crate::source::{ImportSource, ImportStep};
use crate::{CloneRequest, ConfigLocation, GitImport, ImportRequest, Importer};

const SOURCES_AT_ONCE: usize = 8;

impl Importer<'_> {
    /// Returns the `repos.json` for a `repos.in.json`.
    pub fn lock(&self, input: Field, clones: &[CloneRequest]) -> Result<Value> {
        let mut config = ReposConfig::read(input)?;
        if config.repositories.is_empty() {
            let here = WorkspaceRoot::Described(RootDescription::of_directory("."));
            config.repositories.insert(String::new(), RepositoryConfig::new(here));
        }
        let mut keep = input.strings_at("keep")?;
        let steps = input.optional("imports", Field::items)?.into_iter().flatten();
        let steps = steps.filter_map(|step| ImportStep::read(step).transpose());
        let steps = steps.collect::<Result<Vec<_>, _>>()?;
        // What is bound to fail does so before anything is fetched or run.
        for command in steps.iter().filter_map(ImportStep::command) {
            command.check_allowed(self.settings)?;
        }
        clones.iter().try_for_each(CloneRequest::check_destination)?;

        let mut checkouts = self.check_out_all(&steps)?.into_iter();
        for step in &steps {
            match step {
                ImportStep::Import(source) => {
                    let checkout = checkouts.next().expect("each source has been checked out");
                    self.import_all(source, &checkout, &mut config)?;
                }
                ImportStep::Filter { command, directory } => {
                    let input = config.to_json().to_string();
                    let cwd = self.base.join(directory);
                    let read = |it: Field| it.require("repositories").and(ReposConfig::read(it));
                    config = command.run_for_json(&cwd, &input, self.settings, self.log, read)?;
                }
            }
        }
        keep.extend(self.clone_all(clones, &mut config)?);
        Ok(merge(&config, &keep)?.to_json())
    }

    /// Returns `input` with the repositories that `request` asks of a git repository.
    pub fn import_git(
        &self,
        input: Field,
        branch: &GitImport,
        file: &ConfigLocation,
        request: &ImportRequest,
    ) -> Result<Value> {
        let present = input.optional("repositories", |all| all.members().map(|_| all.node))?;
        let checkout = self.branch(branch)?;
        let imported = import(
            checkout.config(file, self)?.root(),
            request,
            |name| present.is_some_and(|present| present.get(name).is_some()),
            |root| checkout.relocate(root, self),
        )?;
        let mut output = input.to_json();
        for (name, repository) in imported {
            output["repositories"][name] = repository.to_json();
        }
        Ok(output)
    }

    fn check_out_all(&self, steps: &[ImportStep]) -> Result<Vec<Checkout>> {
        let sources = steps.iter().filter_map(|step| match step {
            ImportStep::Import(source) => Some(source),
            ImportStep::Filter { .. } => None,
        });
        Ok(parallel::try_map(SOURCES_AT_ONCE, sources, |source| {
            self.check_out(&source.origin).map_err(|error| in_import(error, &source.place))
        })?)
    }

    fn import_all(
        &self,
        source: &ImportSource,
        checkout: &Checkout,
        config: &mut ReposConfig,
    ) -> Result<()> {
        let locate = |error| in_import(error, &source.place);
        let foreign = checkout.config(&source.config, self).map_err(locate)?;
        for request in &source.requests {
            let taken = |name: &str| config.repositories.contains_key(name);
            let imported = import(foreign.root(), request, taken, |it| checkout.relocate(it, self));
            config.repositories.extend(imported.map_err(locate)?);
        }
        Ok(())
    }
}

/// Points at the source that an error is about, unless the error points into that already.
fn in_import(error: anyhow::Error, source: &Place) -> Diagnostic {
    let error = Diagnostic::from_error(&error);
    let points_there =
        error.labels.iter().any(|(place, _)| place.source.name == source.source.name);
    error.label((!points_there).then(|| source.clone()), "in this import")
}
