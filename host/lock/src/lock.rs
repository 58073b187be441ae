//! The two ways to import: all that a `repos.in.json` lists, or one git repository.

use std::panic::resume_unwind;
use std::path::Path;
use std::thread;

use anyhow::Result;
use belljar_report::{Diagnostic, Field, Place};
use serde_json::Value;

use crate::checkout::Checkout;
use crate::config::{ReposConfig, RepositoryConfig, RootDescription, WorkspaceRoot};
use crate::deduplicate::merge;
use crate::import::import;
use crate::source::{ImportSource, ImportStep, strings};
use crate::{CloneRequest, ConfigLocation, GitImport, ImportRequest, Importer};

const SOURCES_AT_ONCE: usize = 8;
/// Enough to import the deepest directory that a tree may have.
const STACK_BYTES: usize = 8 << 20;

impl Importer<'_> {
    /// Returns the `repos.json` for a `repos.in.json`.
    pub fn lock(&self, input: Field, clones: &[CloneRequest]) -> Result<Value> {
        let mut config = ReposConfig::read(input)?;
        if config.repositories.is_empty() {
            let here = WorkspaceRoot::Described(RootDescription::of_directory("."));
            config.repositories.insert(String::new(), RepositoryConfig::new(here));
        }
        let mut keep = strings(input, "keep")?;
        let steps = input.optional("imports", Field::items)?.into_iter().flatten();
        let steps = steps.filter_map(|step| ImportStep::read(step).transpose());
        let steps = steps.collect::<Result<Vec<_>, _>>()?;
        // What is bound to fail does so before anything is fetched or run.
        steps
            .iter()
            .filter_map(ImportStep::command)
            .try_for_each(|it| it.check_allowed(self.options))?;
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
                    config =
                        command.run_for_json(Path::new(directory), &input, self, |output| {
                            output.require("repositories").and_then(|_| ReposConfig::read(output))
                        })?;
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
        let check_out = |source: &&ImportSource| {
            self.check_out(&source.origin).map_err(|error| in_import(error, &source.place))
        };
        let sources: Vec<_> = sources.collect();
        let mut checkouts = Vec::new();
        for sources in sources.chunks(SOURCES_AT_ONCE) {
            thread::scope(|scope| {
                let start = |source| {
                    let thread = thread::Builder::new().stack_size(STACK_BYTES);
                    thread.spawn_scoped(scope, move || check_out(source))
                };
                for thread in sources.iter().map(start).collect::<Vec<_>>() {
                    checkouts.push(thread?.join().unwrap_or_else(|panic| resume_unwind(panic))?);
                }
                anyhow::Ok(())
            })?;
        }
        Ok(checkouts)
    }

    fn import_all(
        &self,
        source: &ImportSource,
        checkout: &Checkout,
        config: &mut ReposConfig,
    ) -> Result<()> {
        let in_import = |error| in_import(error, &source.place);
        let foreign = checkout.config(&source.config, self).map_err(in_import)?;
        for request in &source.requests {
            let taken = |name: &str| config.repositories.contains_key(name);
            let imported = import(foreign.root(), request, taken, |it| checkout.relocate(it, self));
            config.repositories.extend(imported.map_err(in_import)?);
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
