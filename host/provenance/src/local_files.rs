//! Compares files that someone has downloaded or installed with the subjects of a statement.
//!
//! Invariant: only what the user names is opened, and what lies below it. A subject's name is
//! compared with the names that are found there, so it cannot lead anywhere else.
//!
//! Executable bits do not count, because a download has none.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use belljar_base::path;
use belljar_build::host_files::{Sha256, hash_open_file};

use crate::digests::git_id_of_directory;
use crate::model::{Provenance, ResourceDescriptor, SHA256, key};

pub struct FileCheck {
    pub path: PathBuf,
    pub verdict: FileVerdict,
}

#[derive(PartialEq, Eq)]
pub enum FileVerdict {
    /// The file is the subject with this name.
    Matches(String),
    /// The file has a subject's name, and other content.
    Differs { stated: String, found: String },
    /// A directory lacks this subject.
    Missing,
    /// A file that the user has named is no subject.
    Unknown,
    /// A directory has this besides the subjects.
    Extra,
}

/// Checks a file against the subject with its name or else its content, and a directory against
/// all subjects, as `install` would have left them there.
pub fn check_files(stated: &Provenance, path: &Path) -> Result<Vec<FileCheck>> {
    let checks =
        if path.is_dir() { check_directory(stated, path) } else { check_file(stated, path) };
    checks.with_context(|| format!("cannot check {}", path.display()))
}

fn check_file(stated: &Provenance, path: &Path) -> Result<Vec<FileCheck>> {
    let found = describe_file(path)?;
    // A download keeps only the end of a subject's name, so the longest common end decides.
    let shared = |name: &str| {
        Path::new(name).iter().rev().zip(path.iter().rev()).take_while(|(a, b)| a == b).count()
    };
    let longest = stated.subjects.keys().map(|name| shared(name)).max().unwrap_or(0);
    let candidates: Vec<_> = stated.subjects.iter().filter(|it| shared(it.0) == longest).collect();
    let verdict = match candidates.iter().find(|(_, subject)| has_content_of(subject, &found)) {
        Some((name, _)) => FileVerdict::Matches((*name).clone()),
        None if longest == 0 => FileVerdict::Unknown,
        None => FileVerdict::Differs { stated: candidates[0].1.state(), found: found.state() },
    };
    Ok(vec![FileCheck { path: path.into(), verdict }])
}

fn check_directory(stated: &Provenance, top: &Path) -> Result<Vec<FileCheck>> {
    // The files in a tree stand for it, if they are subjects too.
    let directories: BTreeSet<_> =
        stated.subjects.keys().flat_map(|name| path::ancestors(name).map(path::or_dot)).collect();
    let is_opened = |name: &str| {
        directories.contains(name) || name == "." && stated.subjects.keys().any(|it| it != ".")
    };
    let mut missing: BTreeSet<_> =
        stated.subjects.keys().map(String::as_str).filter(|name| !is_opened(name)).collect();
    let (mut checks, mut pending) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(relative) = pending.pop() {
        let (path, name) = (top.join(&relative), relative.to_str().map(path::or_dot));
        let verdict = match name {
            Some(name) if missing.remove(name) => {
                let (subject, found) = (&stated.subjects[name], describe(&path)?);
                if has_content_of(subject, &found) {
                    FileVerdict::Matches(name.into())
                } else {
                    FileVerdict::Differs { stated: subject.state(), found: found.state() }
                }
            }
            Some(name) if is_opened(name) && path.symlink_metadata()?.is_dir() => {
                for entry in fs::read_dir(&path)? {
                    pending.push(relative.join(entry?.file_name()));
                }
                continue;
            }
            _ => FileVerdict::Extra,
        };
        checks.push(FileCheck { path, verdict });
    }
    // `join` would let an absolute name replace the directory in messages.
    let shown = |name: &str| top.join(name.trim_start_matches('/'));
    let missing = missing.into_iter().map(shown);
    checks.extend(missing.map(|path| FileCheck { path, verdict: FileVerdict::Missing }));
    checks.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(checks)
}

fn describe(path: &Path) -> Result<ResourceDescriptor> {
    let kind = path.symlink_metadata()?.file_type();
    if kind.is_file() {
        describe_file(path).with_context(|| format!("cannot read {}", path.display()))
    } else if kind.is_dir() {
        Ok(ResourceDescriptor::hashed(SHA256, git_id_of_directory(path)?).with(key::KIND, "tree"))
    } else if kind.is_symlink() {
        let hash = Sha256::of(path.read_link()?.as_os_str().as_encoded_bytes());
        Ok(ResourceDescriptor::hashed(SHA256, hash).with(key::KIND, "link"))
    } else {
        Ok(ResourceDescriptor::default().with(key::KIND, "device, socket or pipe"))
    }
}

fn describe_file(path: &Path) -> Result<ResourceDescriptor> {
    let mut file = File::open(path)?;
    let kind = if file.metadata()?.mode() & 0o100 == 0 { "file" } else { "executable" };
    Ok(ResourceDescriptor::hashed(SHA256, hash_open_file(&mut file)?).with(key::KIND, kind))
}

fn has_content_of(subject: &ResourceDescriptor, found: &ResourceDescriptor) -> bool {
    let [stated, here] = [subject, found]
        .map(|it| it.get(key::KIND).filter(|kind| *kind != "executable").unwrap_or("file"));
    stated == here && subject.digest.get(SHA256) == found.digest.get(SHA256)
}
