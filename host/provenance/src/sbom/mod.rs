//! Measures a software bill of materials: the packages that own the files which a build read.
//!
//! Invariant: it is made from the facts that results rest on, so it is the same whether an action
//! ran or was cached.

mod cyclonedx;
mod dpkg;
mod inventory;
mod rpm;
mod system;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_base::text::{count, printable};
use belljar_build::host_files::{HostFact, HostFacts, HostQuery, HostState, hash_open_file};
use belljar_build::{Runner, RunnerSettings};
use belljar_executor::{HOST_PATHS, ViewAccess};
use belljar_report::{Diagnostic, Level, Log};
use belljar_repos::PinnedRoot;

use self::inventory::{Inventory, UsedFile};
use self::system::System;
use crate::collector::RecordedProvenance;

const PATHS_SHOWN: usize = 3;

pub struct Sbom<'a> {
    product: String,
    build: &'a RecordedProvenance,
    pins: &'a [PinnedRoot],
    /// There is one for the pinned root file system and one for the host, as far as each was used.
    inventories: Vec<Inventory>,
    /// These are the reasons why packages may be missing.
    gaps: Vec<String>,
}

impl<'a> Sbom<'a> {
    /// `product` is the name of what was built. `pins` say where the build's repositories came
    /// from, and `runner` is the one that it had. The host's files in `source_tree` are the project
    /// itself, and no part of a system.
    pub fn measure(
        product: String,
        build: &'a RecordedProvenance,
        pins: &'a [PinnedRoot],
        source_tree: Option<&Path>,
        runner: &Runner,
        log: &Arc<dyn Log>,
    ) -> Result<Self> {
        let mut sbom = Self { product, build, pins, inventories: Vec::new(), gaps: Vec::new() };
        if !build.provenance.confinement.host_is_recorded {
            let gap = "an action had no sandbox, had the network or could not be watched, so what it used is not known";
            sbom.gaps.push(gap.into());
        }
        let facts = HostFacts::union(build.steps.iter().filter_map(|step| step.facts.as_ref()));
        let mut host_runner = None;
        if let Some(unpacked) = runner.unpacked_rootfs()? {
            let system = System::open(unpacked.path(), "root file system")?;
            sbom.add(&system, files_of_rootfs(&facts, &system)?, runner)?;
            let settings = RunnerSettings { rootfs: None, ..runner.settings().clone() };
            host_runner = Some(Runner::new(runner.store().clone(), settings, log.clone())?);
        }
        let host = System::open(Path::new("/"), "host")?;
        let mut files = files_of_host(&facts);
        files.retain(|path, _| source_tree.is_none_or(|tree| !path.starts_with(tree)));
        sbom.add(&host, files, host_runner.as_ref().unwrap_or(runner))?;
        sbom.report(log);
        Ok(sbom)
    }

    /// Looks up who owns the files of a system. The actions of `runner` see that system.
    fn add(
        &mut self,
        system: &System,
        mut files: BTreeMap<PathBuf, UsedFile>,
        runner: &Runner,
    ) -> Result<()> {
        // A link that was only looked at, or that leads to a directory, shows no use of its package.
        let is_read = |path: &Path| matches!(files.get(path), Some(UsedFile::Regular(_)));
        let idle = files.keys().filter(|it| !is_read(it));
        let idle = idle.filter(|link| !system.resolve(link).is_ok_and(|it| is_read(&it)));
        for link in idle.cloned().collect::<Vec<_>>() {
            files.remove(&link);
        }
        if files.is_empty() {
            return Ok(());
        }
        let mut inventory = Inventory::new(system, files);
        let outcomes =
            [dpkg::claim(system, &mut inventory), rpm::claim(system, &mut inventory, runner)];
        if outcomes.iter().all(|it| matches!(it, Ok(false))) {
            self.gaps.push(format!("the {} has no database of dpkg or rpm", system.label));
        }
        self.gaps.extend(outcomes.into_iter().filter_map(|it| Some(format!("{:#}", it.err()?))));
        self.inventories.push(inventory);
        Ok(())
    }

    fn report(&self, log: &dyn Log) {
        let some = |paths: Vec<&Path>| {
            let first: Vec<_> =
                paths.iter().take(PATHS_SHOWN).map(|it| it.to_string_lossy()).collect();
            let more = if paths.len() > PATHS_SHOWN { ", ..." } else { "" };
            let (all, first) = (count(paths.len(), "file"), printable(&first.join(", ")));
            (!paths.is_empty()).then(|| format!("{all} ({first}{more})"))
        };
        let all = || self.inventories.iter();
        let packages = count(all().map(|it| it.packages.len()).sum(), "package");
        let unowned = all().flat_map(Inventory::unowned);
        let unowned = unowned.filter(|(_, file)| matches!(file, UsedFile::Regular(_)));
        let unowned = some(unowned.map(|(path, _)| path).collect());
        let unowned = unowned.map(|it| format!(", and {it} that no package owns"));
        log.info(&format!("The SBOM has {packages}{}.", unowned.unwrap_or_default()));
        if let Some(modified) = some(all().flat_map(|it| &it.modified).map(AsRef::as_ref).collect())
        {
            log.warn(&format!("The build used {modified} whose package had other content."));
        }
        for gap in &self.gaps {
            let warning = Diagnostic::new("the SBOM is marked as incomplete").note(gap);
            log.diagnostic(Level::Warning, &warning);
        }
    }
}

fn files_of_host(facts: &HostFacts) -> BTreeMap<PathBuf, UsedFile> {
    let file = |HostFact { question, answer }: &HostFact| {
        let file = match answer {
            HostState::File { content: Some(hash), .. } => UsedFile::Regular(Some(*hash)),
            HostState::Unreadable(_) => UsedFile::Regular(None),
            HostState::Link(target) => UsedFile::Link(target.into()),
            _ => return None,
        };
        Some((question.subject().into(), file))
    };
    facts.all().filter_map(file).collect()
}

/// The facts have only the paths of a root file system, since its hash stands for their content.
fn files_of_rootfs(facts: &HostFacts, system: &System) -> Result<BTreeMap<PathBuf, UsedFile>> {
    let mut files = BTreeMap::new();
    for HostFact { question, .. } in facts.all() {
        let HostQuery::View(path, access) = question else { continue };
        let path = Path::new(path);
        if *access == ViewAccess::Missed || HOST_PATHS.is_made_up(path) {
            continue;
        }
        if let Ok(target) = system.read_link(path) {
            files.insert(path.into(), UsedFile::Link(target));
        } else if *access == ViewAccess::Read {
            let hash = system.open_file(path).and_then(|mut file| hash_open_file(&mut file));
            let hash =
                hash.with_context(|| format!("cannot read {path:?} in the root file system"))?;
            files.insert(path.into(), UsedFile::Regular(Some(hash)));
        }
    }
    Ok(files)
}
