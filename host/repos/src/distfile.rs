//! Gets the file of an archive or a foreign file into the store, and from there into a distdir.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use belljar_report::Diagnostic;
use belljar_store::{Hash, Kind};
use sha2::{Digest, Sha256, Sha512};

use crate::configuration::{RootDefinition, in_repository};
use crate::repositories::all_or_report;
use crate::source::{Distfile, RootOrigin};
use crate::{Fetcher, ReposFile, RepositorySelection};
use belljar_base::parallel;

impl Fetcher<'_> {
    /// Writes the distfiles of a selection into `distdir`, and gets its `"git tree"` roots into
    /// the cache. Returns how many repositories had either.
    pub fn fetch(
        &self,
        configuration: &ReposFile,
        selection: &RepositorySelection,
        distdir: &Path,
    ) -> Result<usize> {
        let plan = configuration.plan(selection, self.log)?;
        let sources = plan.sources.iter().map(|(name, defined)| (*name, defined));
        let wanted: Vec<_> = sources
            .filter(|(_, defined)| {
                distfile_of(defined).is_some()
                    || matches!(defined.source.origin, RootOrigin::ExportedTree(_))
            })
            .collect();
        by_name(wanted.iter().copied())?;
        let outcomes = parallel::map(self.options.jobs(), &wanted, |(name, defined)| {
            let back_up = |hash, kind| {
                if self.options.backup_to_remote { self.back_up(hash, kind) } else { Ok(()) }
            };
            let outcome = match (distfile_of(defined), &defined.source.origin) {
                (Some(file), _) => {
                    self.save(file, distdir).and_then(|()| back_up(file.content, Kind::File))
                }
                (None, RootOrigin::ExportedTree(tree)) => {
                    self.exported_tree(tree).and_then(|()| back_up(tree.id, Kind::Tree))
                }
                (None, _) => Ok(()),
            };
            outcome.map_err(|error| in_repository(name, defined.place.clone(), error))
        });
        Ok(all_or_report(outcomes, self.log)?.len())
    }

    /// Opens the file, after getting it from the cache, a distdir, an endpoint or the network if
    /// the store lacks it.
    pub(crate) fn open_distfile(&self, file: &Distfile) -> Result<File> {
        let _working = self.cache()?.lock(&format!("file-{}", file.content))?;
        // A damaged copy is dropped by reading it, and is then fetched like a missing one.
        if self.store.copy_to(file.content, Kind::File, &mut io::sink()).is_err() {
            self.obtain(file)?;
        }
        Ok(File::open(self.store.file(file.content, Kind::File)?)?)
    }

    fn obtain(&self, file: &Distfile) -> Result<()> {
        if let Some(content) = self.cache()?.read_blob(file.content) {
            return self.store.put(Kind::File, &content).map(drop);
        }
        let mut failure = Diagnostic::new(format!("cannot fetch {:?}", file.name));
        for path in self.options.distdirs.iter().map(|distdir| distdir.join(&file.name)) {
            if path.is_file() {
                let found = File::open(&path).map_err(Into::into);
                match found.and_then(|mut found| self.keep(&mut found, file.content, [None, None]))
                {
                    Ok(()) => return Ok(()),
                    Err(error) => failure.notes.push(format!("{}: {error:#}", path.display())),
                }
            }
        }
        let Err(cause) = self.fetch_from_serve(file.content, Kind::File) else { return Ok(()) };
        failure.notes.extend(cause);
        let Err(cause) = self.fetch_from_endpoint(file.content, Kind::File) else { return Ok(()) };
        failure.notes.extend(cause);
        let downloader = self.downloader()?;
        self.in_scratch(|scratch| {
            let mut download = tempfile::tempfile_in(scratch)?;
            self.try_each(
                self.options.locations.addresses(&file.url, &file.mirrors),
                failure,
                |url| {
                    downloader.download(url, &mut download, self.log)?;
                    self.keep(
                        &mut download,
                        file.content,
                        [&file.sha256, &file.sha512].map(Option::as_deref),
                    )
                },
            )
        })
    }

    /// Stores `file` if it has the expected id and checksums.
    fn keep(
        &self,
        file: &mut File,
        content: Hash,
        [sha256, sha512]: [Option<&str>; 2],
    ) -> Result<()> {
        let mut sums = Checksums(sha256.map(|_| Sha256::new()), sha512.map(|_| Sha512::new()));
        let found = Hash::copy_and_hash(Kind::File, file.metadata()?.len(), file, &mut sums)?;
        for (key, expected, found) in [
            ("sha256", sha256, sums.0.map(|sum| hex::encode(sum.finalize()))),
            ("sha512", sha512, sums.1.map(|sum| hex::encode(sum.finalize()))),
            ("content", Some(&*content.to_string()), Some(found.to_string())),
        ] {
            if let Some((expected, found)) = expected.zip(found) {
                ensure!(found == expected, "its {key:?} is {found}, not {expected}");
            }
        }
        file.rewind()?;
        ensure!(
            self.store.put_file(file, false)?.hash == content,
            "it changed while it was being read"
        );
        Ok(())
    }

    fn save(&self, file: &Distfile, distdir: &Path) -> Result<()> {
        let path = distdir.join(&file.name);
        if path.is_file()
            && File::open(&path)
                .is_ok_and(|mut there| self.keep(&mut there, file.content, [None, None]).is_ok())
        {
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

fn distfile_of<'a>(defined: &'a RootDefinition<'_>) -> Option<&'a Distfile> {
    match &defined.source.origin {
        RootOrigin::Archive { file, .. } | RootOrigin::ForeignFile { file, .. } => Some(file),
        _ => None,
    }
}

/// Lists the distfiles of these repositories, one for each name in a distdir.
pub fn by_name<'a>(
    repositories: impl Iterator<Item = (&'a str, &'a RootDefinition<'a>)>,
) -> Result<Vec<&'a Distfile>> {
    let mut files = BTreeMap::new();
    for (name, defined) in repositories {
        let Some(file) = distfile_of(defined) else { continue };
        let (first, place, other) =
            *files.entry(&file.name).or_insert((name, &defined.place, file));
        if other.content != file.content {
            let message =
                format!("{first:?} and {name:?} have different files called {:?}", file.name);
            let conflict = Diagnostic::new(message).at(defined.place.clone()).at(place.clone());
            bail!(conflict.help("give one of them another \"distfile\""));
        }
    }
    Ok(files.into_values().map(|(_, _, file)| file).collect())
}

/// Computes those checksums that a description asks for.
struct Checksums(Option<Sha256>, Option<Sha512>);

impl Write for Checksums {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.iter_mut().for_each(|sum| sum.update(bytes));
        self.1.iter_mut().for_each(|sum| sum.update(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
