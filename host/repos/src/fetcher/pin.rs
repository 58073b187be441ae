//! Finds out what is at an address now, and describes it as a root that will not change.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use belljar_report::{Diagnostic, Level};
use belljar_store::{GitObjects, Hash, Kind, SymlinkPolicy};
use reqwest::Url;

use super::trees::{LocatedTree, subtree};
use crate::config::RootDescription;
use crate::config::source::{Distfile, GitCommit};
use crate::{Checksums, Fetcher, url};

/// An archive or a git repository that is to be pinned.
pub struct PinRequest {
    /// This is a URL, or a path from the working directory.
    pub address: String,
    /// A branch or a tag makes the address that of a git repository.
    pub branch: Option<String>,
    /// The root is this directory, below an archive's single top directory. It is in normal form.
    pub subdir: String,
}

pub struct Pin {
    pub root: RootDescription,
    /// This says whether the root has a `TARGETS` or `RULES` file, at any depth.
    pub is_described: bool,
}

impl Fetcher<'_> {
    /// What is fetched is kept, so the next set-up needs no network.
    pub fn pin(&self, request: &PinRequest, working_directory: &Path) -> Result<Pin> {
        let PinRequest { address, branch, subdir } = request;
        if url::without_password(address) != *address {
            let refusal = Diagnostic::new("the address has a password, which the file would keep");
            bail!(refusal.help("put it into ~/.netrc, or into a credential helper of git's"));
        }
        let local = working_directory.join(address).canonicalize();
        if address.starts_with(['/', '.']) || !address.contains(['/', ':']) {
            local.as_ref().map_err(|error| anyhow!("cannot read {address}: {error}"))?;
        }
        let is_git = branch.is_some()
            || address.trim_end_matches('/').ends_with(".git")
            || local.as_ref().is_ok_and(|path| path.is_dir());
        if local.is_ok() {
            let warning = Diagnostic::new(format!(
                "{address} is pinned by its absolute path, which other machines lack"
            ));
            let help =
                "before you share the project, put an address that all can reach in its place";
            self.log.diagnostic(Level::Warning, &warning.help(help));
        }
        let address = match local {
            Ok(path) if is_git => path.to_str().context("the path is not text")?.to_owned(),
            Ok(path) => Url::from_file_path(path).expect("the path is absolute").into(),
            Err(_) => address.clone(),
        };
        let (root, LocatedTree { tree, repository }) = match is_git {
            true => self.pin_commit(&address, branch.as_deref(), working_directory)?,
            false => self.pin_archive(&address)?,
        };
        let objects = GitObjects::open(&repository)?;
        let top = if is_git { None } else { single_directory(&objects, tree)? };
        let parts = top.as_deref().into_iter().chain([subdir.as_str()]);
        let subdir = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/");
        let is_described =
            has_descriptions(&objects, subtree(&objects, tree, Path::new(&subdir))?)?;
        let root = if subdir.is_empty() { root } else { root.with("subdir", subdir) };
        Ok(Pin { root, is_described })
    }

    fn pin_commit(
        &self,
        url: &str,
        branch: Option<&str>,
        base: &Path,
    ) -> Result<(RootDescription, LocatedTree)> {
        let git = self.settings.git_inheriting(&[]);
        let failure = Diagnostic::new("cannot find the commit");
        let (branch, id) = self.settings.locations.try_each(url, &[], failure, |address| {
            let branch = branch.map_or_else(|| git.default_branch(address), |it| Ok(it.into()))?;
            git.head_of(address, &branch).map(|id| (branch, id))
        })?;
        let (mirrors, subdir, inherit) = (Vec::new(), PathBuf::new(), Vec::new());
        let commit = GitCommit { id, url, branch: &branch, mirrors, subdir, inherit };
        let root = RootDescription::new("git").with("repository", url).with("branch", &*branch);
        Ok((root.with("commit", id.to_string()), self.commit(&commit, base)?))
    }

    /// No distdir is asked: with no hash to check, a file's name says too little about its origin.
    fn pin_archive(&self, url: &str) -> Result<(RootDescription, LocatedTree)> {
        let downloader = self.downloader()?;
        let (content, sha256, kind) = self.in_scratch(|scratch| {
            let mut download = tempfile::tempfile_in(scratch)?;
            self.try_each(url, &[], Diagnostic::new("cannot fetch the archive"), |address| {
                downloader.download(address, &mut download, self.log)
            })?;
            let (sha256, kind) = (Checksums::sha256(&mut download)?, archive_type(&mut download)?);
            Ok((self.store.put_file(&mut download, false)?.hash, sha256, kind))
        })?;
        let (mirrors, checksums) = Default::default();
        let file = Distfile { content, url: url.into(), name: url.into(), mirrors, checksums };
        let tree = self.archive(&file, Path::new(""), SymlinkPolicy::Keep).map_err(|error| {
            Diagnostic::from_error(&error).help("for a git repository, name a --branch or --tag")
        })?;
        let root = RootDescription::new(kind).with("fetch", url);
        Ok((root.with("content", content.to_string()).with("sha256", sha256), tree))
    }
}

/// just-mr has to be told which kind of archive it is, and calls a 7z a zip.
fn archive_type(file: &mut File) -> Result<&'static str> {
    let mut start = Vec::new();
    file.take(4).read_to_end(&mut start)?;
    file.rewind()?;
    Ok(if matches!(&start[..], b"PK\x03\x04" | b"7z\xbc\xaf") { "zip" } else { "archive" })
}

/// Returns the name of the directory that holds all of an archive, if there is one.
fn single_directory(objects: &GitObjects, tree: Hash) -> Result<Option<String>> {
    let mut entries = objects.read_tree(tree)?.entries;
    // The archivers of macOS add these for what the file system keeps beside a file.
    entries.retain(|it| it.name != "__MACOSX" && !it.name.as_encoded_bytes().starts_with(b"._"));
    Ok(match &entries[..] {
        [only] if only.kind == Kind::Tree => only.name.to_str().map(String::from),
        _ => None,
    })
}

fn has_descriptions(objects: &GitObjects, top: Hash) -> Result<bool> {
    let (mut pending, mut seen) = (vec![top], std::collections::HashSet::new());
    while let Some(tree) = pending.pop() {
        for entry in objects.read_tree(tree)?.entries {
            if entry.kind != Kind::Tree && (entry.name == "TARGETS" || entry.name == "RULES") {
                return Ok(true);
            } else if entry.kind == Kind::Tree && seen.insert(entry.hash) {
                pending.push(entry.hash);
            }
        }
    }
    Ok(false)
}
