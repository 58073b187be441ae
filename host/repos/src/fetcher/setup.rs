//! Turns a `repos.json` into the repository configuration that a build reads.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use belljar_base::parallel;
use belljar_report::Place;
use belljar_store::{Hash, Kind, SymlinkPolicy};
use serde_json::{Map, Value, json};

use super::trees::{DistfileEntry, LocatedTree};
use super::{all_or_report, distfile};
use crate::cache::RepositoryCache;
use crate::config::plan::{RootDefinition, RootUse, SetupPlan, in_repository};
use crate::config::source::RootOrigin;
use crate::config::{FILE_NAMES, rootfs};
use crate::url::without_password;
use crate::{CacheLease, Checksums, Fetcher, ReposFile, RepositorySelection, RootfsPin};

pub struct SetupResult {
    /// The repository configuration is at this path in the store.
    pub path: PathBuf,
    pub id: Hash,
    /// The configuration has this many repositories.
    pub repositories: usize,
    /// The repositories whose roots are absent, though there is no serve endpoint.
    pub absent: Vec<String>,
    /// The directories that have to be read in full at every set-up.
    pub imported: Vec<PathBuf>,
    /// The computed and tree-structure roots, each with where it is written.
    pub derived: Vec<(Value, Place)>,
    /// The roots that come from archives, files and commits.
    pub pins: Vec<PinnedRoot>,
    /// The caller holds this for as long as it reads the roots.
    pub lease: Option<CacheLease>,
}

/// This says where the content of a root comes from.
#[derive(Clone)]
pub struct PinnedRoot {
    /// This is the repository that describes the archive, file or commit.
    pub name: String,
    /// This is the git id of the root.
    pub tree: String,
    /// The address has no password.
    pub url: String,
    /// This is the git id of the file or the commit.
    pub id: String,
    pub is_commit: bool,
    pub checksums: Checksums,
}

/// The repository that describes a root, and whether that root is to be absent.
type RootJob<'a> = (&'a str, bool);

struct ResolvedRoot {
    description: Value,
    imported: Option<PathBuf>,
}

impl Fetcher<'_> {
    /// Sets the repositories up, and does so once more if damage in the cache has made that fail.
    pub fn set_up(
        &self,
        repos: &ReposFile,
        selection: &RepositorySelection,
    ) -> Result<SetupResult> {
        self.try_set_up(repos, selection, true)
    }

    fn try_set_up(
        &self,
        repos: &ReposFile,
        selection: &RepositorySelection,
        may_retry: bool,
    ) -> Result<SetupResult> {
        let plan = repos.plan(selection, self.log)?;
        self.warn_of_live_directories(&plan);
        let uses = plan.repositories.values().flat_map(|planned| &planned.roots);
        let jobs = Vec::from_iter(uses.map(|root| self.job(&plan, root)).collect::<BTreeSet<_>>());
        let is_live = |(owner, _): &RootJob| plan.sources[owner].source.is_live_directory();
        let threads = self.settings.jobs().min(jobs.iter().filter(|job| !is_live(job)).count());
        let outcomes = parallel::map(threads, &jobs, |(owner, absent)| {
            let definition = &plan.sources[owner];
            let root = self.root(&plan, definition, *absent, &repos.base);
            root.map_err(|error| in_repository(owner, definition.place.clone(), error))
        });
        if may_retry
            && outcomes.iter().any(Result::is_err)
            && let Some(damage) = self.cache.get().and_then(RepositoryCache::find_damage)
        {
            self.log.warn(&format!("Setting up again, because the cache is damaged: {damage:#}"));
            let fresh = Fetcher::new(self.store, self.settings, self.log);
            let fresh = fresh.with_endpoint(self.endpoint).with_serve(self.serve);
            return fresh.try_set_up(repos, selection, false);
        }
        let roots: BTreeMap<_, _> =
            jobs.into_iter().zip(all_or_report(outcomes, self.log)?).collect();
        let mut description = self.describe(&plan, &roots)?;
        if let Some(pin) = repos.file.root().get(rootfs::KEY)? {
            description[rootfs::KEY] = pin.to_json();
        }
        if !selection.without_rootfs
            && let Some(pin) = RootfsPin::read(repos.file.root(), self.log)?
        {
            self.rootfs(&pin)?;
        }
        let text = serde_json::to_vec_pretty(&description)?;
        let id = self.store.put(Kind::File, &text)?.hash;
        let absent = roots.keys().filter(|job| job.1 && !is_live(job) && self.serve.is_none());
        let sources = roots.iter().map(|((owner, _), root)| (&plan.sources[owner], root));
        let derived = sources.filter(|(definition, _)| definition.source.is_derived());
        Ok(SetupResult {
            path: self.store.file(id, Kind::File)?,
            id,
            repositories: plan.repositories.len(),
            pins: roots.iter().flat_map(|((owner, _), root)| pins(&plan, owner, root)).collect(),
            absent: absent.map(|job| job.0.into()).collect(),
            derived: derived
                .map(|(it, root)| (root.description.clone(), it.place.clone()))
                .collect(),
            imported: roots.into_values().filter_map(|root| root.imported).collect(),
            lease: self.cache.get().map(|cache| cache.young.lease.clone()),
        })
    }

    fn job<'a>(&self, plan: &SetupPlan<'a>, root: &RootUse<'a>) -> RootJob<'a> {
        let source = &plan.sources[root.owner].source;
        let absent = match &self.settings.absent {
            _ if self.settings.fetch_absent && !source.is_derived() => false,
            Some(names) => names.contains(root.owner),
            None => source.absent,
        };
        (root.owner, absent)
    }

    /// An absent main repository is built elsewhere, where this machine's directories are not.
    fn warn_of_live_directories(&self, plan: &SetupPlan) {
        let Some(main) = plan.main else { return };
        if !plan.repositories[main].roots.iter().any(|root| self.job(plan, root).1) {
            return;
        }
        for (name, _) in plan.sources.iter().filter(|(_, root)| root.source.is_live_directory()) {
            self.log.warn(&format!(
                "The repository {name:?} is not content-fixed, but the absent repository {main:?} needs it"
            ));
        }
    }

    fn root(
        &self,
        plan: &SetupPlan,
        definition: &RootDefinition,
        absent: bool,
        base: &Path,
    ) -> Result<ResolvedRoot> {
        let (origin, links) = (&definition.source.origin, definition.source.links);
        // These types keep their tree, and leave it to the build to overlook what is special.
        let keeps_tree = matches!(origin, RootOrigin::Commit(_) | RootOrigin::ExportedTree(_))
            || definition.source.is_live_directory();
        let suffix =
            if keeps_tree && links == SymlinkPolicy::Drop { " ignore-special" } else { "" };
        let tag = format!("git tree{suffix}");
        let by_id = |tree: Hash| json!([tag, tree.to_string()]);
        let located = |found: LocatedTree| match absent {
            true => Ok(by_id(found.tree)),
            false => anyhow::Ok(json!([tag, found.tree.to_string(), text_of(&found.repository)?])),
        };
        let collection = |files: &[DistfileEntry]| match absent {
            true => Ok(by_id(self.absent_collection(files)?)),
            false => located(self.collection(files)?),
        };
        let mut imported = None;
        let description = match origin {
            RootOrigin::Directory { path, to_git: false } => {
                json!([format!("file{suffix}"), text_of(path)?])
            }
            RootOrigin::Directory { path, to_git: true } => {
                let found = match self.committed(path, links)? {
                    Some(found) => found,
                    None => self.imported(imported.insert(path.clone()), links)?,
                };
                // A serve endpoint has no other way to get it.
                self.ensure_root(&found)?;
                located(found)?
            }
            RootOrigin::Archive { file, packing, subdir } if absent => {
                by_id(self.absent_archive(file, *packing, subdir, links)?)
            }
            RootOrigin::Archive { file, subdir, .. } => {
                located(self.archive(file, subdir, links)?)?
            }
            RootOrigin::ForeignFile { file, name, executable } => {
                let (path, kind) = (Path::new(name), Kind::of_file(*executable));
                collection(&[DistfileEntry { path, file, kind }])?
            }
            RootOrigin::Distdir { .. } => collection(&distdir(plan, &definition.members)?)?,
            RootOrigin::Commit(commit) if absent => by_id(self.absent_commit(commit, base)?),
            RootOrigin::Commit(commit) => located(self.commit(commit, base)?)?,
            RootOrigin::ExportedTree(tree) if absent => by_id(self.absent_tree(tree)?),
            RootOrigin::ExportedTree(tree) => {
                self.exported_tree(tree)?;
                located(self.cached(tree.id)?)?
            }
            RootOrigin::Derived(parts) => {
                parts.iter().cloned().chain(absent.then(|| json!({"absent": true}))).collect()
            }
        };
        Ok(ResolvedRoot { description, imported })
    }

    fn describe(&self, plan: &SetupPlan, roots: &BTreeMap<RootJob, ResolvedRoot>) -> Result<Value> {
        let mut repositories = Map::new();
        for (name, planned) in &plan.repositories {
            let mut description = Map::new();
            for key in FILE_NAMES.map(|(key, _)| key).into_iter().chain(["bindings"]) {
                let value = planned.description.get(key)?;
                description.extend(value.map(|value| (key.into(), value.to_json())));
            }
            for root in &planned.roots {
                description
                    .insert(root.key.into(), roots[&self.job(plan, root)].description.clone());
            }
            repositories.insert((*name).into(), description.into());
        }
        Ok(match plan.named_main {
            Some(main) => json!({"main": main, "repositories": repositories}),
            None => json!({"repositories": repositories}),
        })
    }
}

/// Lists the origin of a root or, for a distdir, those of its archives.
fn pins(plan: &SetupPlan, owner: &str, root: &ResolvedRoot) -> Vec<PinnedRoot> {
    let pin = |name: &str| {
        let source = &plan.sources[name].source;
        let (url, id, checksums) = match (&source.origin, source.distfile()) {
            (RootOrigin::Commit(commit), _) => (commit.url, commit.id, None),
            (_, file) => {
                file.map(|it| (it.url.as_str(), it.content, Some(it.checksums.clone())))?
            }
        };
        Some(PinnedRoot {
            name: name.into(),
            tree: root.description[1].as_str()?.into(),
            url: without_password(url),
            id: id.to_string(),
            is_commit: checksums.is_none(),
            checksums: checksums.unwrap_or_default(),
        })
    };
    let is_archive =
        |name: &&str| matches!(plan.sources[name].source.origin, RootOrigin::Archive { .. });
    let members = plan.sources[owner].members.iter().copied().filter(is_archive);
    [owner].into_iter().chain(members).filter_map(pin).collect()
}

fn text_of(path: &Path) -> Result<&str> {
    path.to_str().with_context(|| format!("the path {path:?} is not UTF-8"))
}

/// Lists the archives among the repositories of a distdir. Other roots are ignored.
fn distdir<'a>(plan: &'a SetupPlan<'a>, members: &[&str]) -> Result<Vec<DistfileEntry<'a>>> {
    let members = members.iter().map(|name| &plan.sources[*name]);
    let archives = members.filter(|it| matches!(it.source.origin, RootOrigin::Archive { .. }));
    let files = distfile::by_name(archives)?.into_iter();
    Ok(files.map(|file| DistfileEntry { path: &file.name, file, kind: Kind::File }).collect())
}
