//! Gets the file of an archive or a foreign file into the store, and from there into a distdir.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use belljar_base::parallel;
use belljar_report::Diagnostic;
use belljar_store::{Hash, Kind};

use super::all_or_report;
use crate::config::plan::{RootDefinition, in_repository};
use crate::config::source::{Distfile, RootOrigin, RootSource};
use crate::{Fetcher, ReposFile, RepositorySelection, RootfsPin};

impl Fetcher<'_> {
    /// Writes the distfiles of a selection into `distdir`, and gets its `"git tree"` roots into
    /// the cache. Returns how many repositories had either.
    pub fn fetch(
        &self,
        repos: &ReposFile,
        selection: &RepositorySelection,
        distdir: &Path,
    ) -> Result<usize> {
        let plan = repos.plan(selection, self.log)?;
        by_name(plan.sources.values())?;
        let outcomes = parallel::map(self.settings.jobs(), plan.sources.values(), |root| {
            self.fetch_one(&root.source, distdir)
                .map_err(|error| in_repository(root.owner, root.place.clone(), error))
        });
        let count = all_or_report(outcomes, self.log)?.into_iter().filter(|it| *it).count();
        if let Some(pin) = RootfsPin::read(repos.file.root(), self.log)? {
            self.save(&pin.file, distdir).map_err(|error| pin.explain(error))?;
        }
        Ok(count)
    }

    /// Returns the path of a pinned root file system's archive in the store.
    pub fn rootfs(&self, pin: &RootfsPin) -> Result<PathBuf> {
        // The checksums count also if the file was at hand, since provenance names it by one.
        let fetched = self.open_distfile(&pin.file);
        let checked = fetched.and_then(|mut file| pin.file.checksums.verify(&mut file));
        checked.map_err(|error| pin.explain(error))?;
        self.store.file(pin.content(), Kind::File)
    }

    /// Returns false for a root that has nothing to fetch.
    fn fetch_one(&self, source: &RootSource, distdir: &Path) -> Result<bool> {
        let (hash, kind) = match (source.distfile(), &source.origin) {
            (Some(file), _) => self.save(file, distdir).map(|()| (file.content, Kind::File))?,
            (_, RootOrigin::ExportedTree(tree)) => {
                self.exported_tree(tree).map(|()| (tree.id, Kind::Tree))?
            }
            _ => return Ok(false),
        };
        if self.settings.backup_to_remote {
            self.back_up(hash, kind)?;
        }
        Ok(true)
    }

    /// Opens the file. If the store lacks it, it is fetched from the nearest place that has it.
    pub(super) fn open_distfile(&self, file: &Distfile) -> Result<File> {
        let _working = self.cache()?.lock(&format!("file-{}", file.content))?;
        // A copy that is damaged, or cannot be read, is fetched like a missing one.
        if !self.store.has_intact(file.content, Kind::File).unwrap_or(false) {
            self.fetch_distfile(file)?;
        }
        Ok(File::open(self.store.file(file.content, Kind::File)?)?)
    }

    fn fetch_distfile(&self, file: &Distfile) -> Result<()> {
        if let Some(content) = self.cache()?.read_blob(file.content) {
            return self.store.put(Kind::File, &content).map(drop);
        }
        let mut failure = Diagnostic::new(format!("cannot fetch {:?}", file.name));
        for path in self.settings.distdirs.iter().map(|distdir| distdir.join(&file.name)) {
            if path.is_file() {
                let found = File::open(&path).map_err(Into::into);
                match found.and_then(|mut found| self.put_verified(&mut found, file.content)) {
                    Ok(()) => return Ok(()),
                    Err(error) => failure.notes.push(format!("{}: {error:#}", path.display())),
                }
            }
        }
        if self.fetch_from_serve(file.content, Kind::File, &mut failure.notes)
            || self.fetch_from_endpoint(file.content, Kind::File, &mut failure.notes)
        {
            return Ok(());
        }
        let downloader = self.downloader()?;
        self.in_scratch(|scratch| {
            let mut download = tempfile::tempfile_in(scratch)?;
            self.try_each(&file.url, &file.mirrors, failure, |url| {
                downloader.download(url, &mut download, self.log)?;
                file.checksums.verify(&mut download)?;
                self.put_verified(&mut download, file.content)
            })
        })
    }

    /// Stores `file` if its id is `content`.
    fn put_verified(&self, file: &mut File, content: Hash) -> Result<()> {
        let found = Hash::copy_and_hash(Kind::File, file.metadata()?.len(), file, &mut io::sink())?;
        ensure!(found == content, "its \"content\" is {found}, not {content}");
        file.rewind()?;
        let stored = self.store.put_file(file, false)?.hash;
        ensure!(stored == content, "it changed while it was being read");
        Ok(())
    }

    fn save(&self, file: &Distfile, distdir: &Path) -> Result<()> {
        let path = distdir.join(&file.name);
        let is_right = |mut there| self.put_verified(&mut there, file.content).is_ok();
        if path.is_file() && File::open(&path).is_ok_and(is_right) {
            return Ok(());
        }
        let mut content = self.open_distfile(file)?;
        let mut write = || {
            let directory = path.with_file_name("");
            fs::create_dir_all(&directory)?;
            let mut copy = tempfile::Builder::new()
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(directory)?;
            io::copy(&mut content, &mut copy)?;
            copy.persist(&path).map(drop).map_err(io::Error::from)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Lists the distfiles of these roots, one for each name in a distdir.
pub fn by_name<'a>(
    roots: impl Iterator<Item = &'a RootDefinition<'a>>,
) -> Result<Vec<&'a Distfile>> {
    let mut files = BTreeMap::new();
    for root in roots {
        let Some(file) = root.source.distfile() else { continue };
        let (first, other) = *files.entry(&file.name).or_insert((root, file));
        if other.content != file.content {
            let (one, another, name) = (first.owner, root.owner, &file.name);
            let message = format!("{one:?} and {another:?} have different files called {name:?}");
            let conflict = Diagnostic::new(message).at(root.place.clone()).at(first.place.clone());
            bail!(conflict.help("give one of them another \"distfile\""));
        }
    }
    Ok(files.into_values().map(|(_, file)| file).collect())
}
