//! Lists, dumps and prints what a build has made.

use std::path::Path;

use anyhow::Result;
use belljar_build::cas::Cas;
use belljar_build::{BuiltArtifact, Progress};
use belljar_driver::Build;
use belljar_remote::client::DownloadOptions;
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::{Kind, Object};

use crate::exit::{Failure, Outcome};
use crate::options::results::{Destination, ResultOptions};
use crate::output::{artifact_map, object_entry, to_file_or_stdout, to_stdout};

/// A terse log lists at most so many artifacts, and fewer if no action had to run.
const ARTIFACTS_SHOWN: usize = 50;
const ARTIFACTS_OF_A_NO_OP: usize = 5;

pub struct Results<'a> {
    pub build: &'a Build,
    pub cas: &'a Cas,
    pub options: &'a ResultOptions,
    pub log: &'a dyn Log,
    /// Whether the list may be cut short.
    pub is_terse: bool,
}

impl Results<'_> {
    /// Installs if there is a `destination`, and then lists, dumps and prints.
    pub fn present(&self, destination: Option<&Destination>) -> Outcome {
        let install = |to: &Destination| {
            self.build.install_with(&to.output_dir, DownloadOptions { splits: to.remember })
        };
        let prefix = destination.map(install).transpose()?;
        let runfiles = self.build.runfiles.iter().filter(|_| self.options.show_runfiles);
        let listed: Vec<_> = self.build.artifacts.iter().chain(runfiles).collect();
        self.list(&listed, prefix.as_deref());

        let printed = self.to_print()?;
        for path in &self.options.dump_artifacts {
            let entries = listed
                .iter()
                .map(|(path, built)| (name(prefix.as_deref(), path), object_entry(&built.object)));
            to_file_or_stdout(path, artifact_map(&entries.collect()))?;
        }
        printed.map_or(Ok(()), |object| to_stdout(|mut out| self.cas.print(object, &mut out)))
    }

    fn list(&self, listed: &[&(String, BuiltArtifact)], prefix: Option<&Path>) {
        let line = |(path, BuiltArtifact { object, failed }): &(String, BuiltArtifact)| {
            format!("\n  {} {object}{}", name(prefix, path), if *failed { " FAILED" } else { "" })
        };
        let mut text = String::from(match prefix {
            Some(_) => "Artifacts can be found in:",
            None => "Artifacts built, logical paths are:",
        });
        let Progress { needed, executed, .. } = self.build.progress();
        let most = if executed == 0 { ARTIFACTS_OF_A_NO_OP } else { ARTIFACTS_SHOWN };
        let may_cut = self.is_terse && needed > 0 && !self.options.show_runfiles;
        let is_cut = may_cut && listed.len() > most;
        let shown = if is_cut { most - 1 } else { listed.len() };
        text.extend(listed[..shown].iter().copied().map(line));
        if is_cut {
            text += &format!("\n  and {} more, which -s lists", listed.len() - shown);
        }
        if let omitted @ 1.. = self.build.products().count() - listed.len() {
            text += &format!("\n({omitted} runfiles omitted.)");
        }
        self.log.info(&text);
        let failed: String =
            self.build.products().filter(|(_, built)| built.failed).map(line).collect();
        if !failed.is_empty() {
            self.log.info(&format!("Failed artifacts:{failed}"));
        }
    }

    /// The object is checked here, so that nothing has gone to stdout if the build must start over.
    fn to_print(&self) -> Result<Option<Object>> {
        let (options, log) = (self.options, self.log);
        let wanted = match (&options.print_to_stdout, &self.build.artifacts[..]) {
            (Some(wanted), _) => wanted,
            (None, _) if !options.print_unique_artifact => return Ok(None),
            (None, [(only, _)]) => only,
            (None, artifacts) => {
                log.info(&format!("Target has {} artifacts, so none is printed", artifacts.len()));
                return Ok(None);
            }
        };
        let Some((holder, built, inner)) = self.build.product_holding(wanted) else {
            let paths = self.build.products().map(|(path, _)| path.as_str());
            let warning =
                Diagnostic::new(format!("{wanted} not a logical path of the specified target"));
            log.diagnostic(Level::Warning, &warning.suggest(wanted, paths));
            return Ok(None);
        };
        if !inner.is_empty() {
            let not_direct =
                format!("'{wanted}' not a direct logical path of the specified target");
            log.info(&format!("{not_direct}; will take subobject '{inner}' of '{holder}'"));
        }
        let Some(object) = self.cas.descend(built.object, &inner)? else {
            log.warn(&format!("'{holder}' has no entry '{inner}'"));
            return Ok(None);
        };
        // A tree is only listed, so what is in it can stay at an endpoint.
        if object.kind != Kind::Tree {
            self.cas.fetch(&[object], DownloadOptions::default())?;
            self.cas.store.file(object.hash, object.kind)?;
        }
        Ok(Some(object))
    }
}

/// Fails, with a warning, if a product comes from an action that was allowed to fail and did.
pub fn require_sound(build: &Build, log: &dyn Log) -> Outcome {
    if build.has_failed_products() {
        log.warn("Build result contains failed artifacts.");
        return Err(Failure::FailedArtifacts);
    }
    Ok(())
}

fn name(prefix: Option<&Path>, path: &str) -> String {
    prefix.map_or(path.into(), |prefix| prefix.join(path).display().to_string())
}
