//! The files that the evaluator has been handed, so that its positions can be shown and the imports
//! of each can be found.

use std::sync::Arc;

use belljar_base::path;
use belljar_graph::DescriptionKind;
use belljar_json::{SourceText, TextRange};
use belljar_report::{Diagnostic, MAX_FILE_BYTES, Place, SourceFile};
use belljar_roots::{RepositoryId, Root};
use rustc_hash::FxHashMap;
use sha2::{Digest, Sha256};
use wasmtime::{Result, format_err};

use crate::wit::belljar::build::{roots, types};

#[derive(Default)]
pub struct FileTable {
    files: Vec<OpenFile>,
    ids: FxHashMap<(FileOwner, String, [u8; 32]), u32>,
}

/// A file that is read on its own belongs to no repository.
pub type FileOwner = Option<(RepositoryId, DescriptionKind)>;

#[derive(Clone)]
pub struct FileLocation {
    pub owner: FileOwner,
    pub root: Arc<Root>,
    pub path: String,
}

pub struct OpenFile {
    pub location: FileLocation,
    pub sha256: [u8; 32],
    source: Arc<SourceFile>,
}

impl FileTable {
    /// The same content at the same location gets the same id.
    pub fn add(&mut self, location: FileLocation, content: Vec<u8>) -> roots::Description {
        let sha256 = Sha256::digest(&content).into();
        let key = (location.owner, location.path.clone(), sha256);
        let id = *self.ids.entry(key).or_insert_with(|| {
            let (name, text) =
                (location.root.name_of(&location.path), SourceText::decode(&content));
            self.files.push(OpenFile {
                location,
                sha256,
                source: Arc::new(SourceFile { name, text }),
            });
            self.files.len() as u32 - 1
        });
        roots::Description { id, content }
    }

    pub fn get(&self, id: u32) -> Result<&OpenFile> {
        self.files.get(id as usize).ok_or_else(|| format_err!("unknown file {id}"))
    }

    /// An import stays in the root of its importer, so whatever vouches for that root covers it.
    pub fn import(
        &mut self,
        importer: u32,
        written: &str,
    ) -> Result<Result<roots::Description, String>> {
        let importer = self.get(importer)?.location.clone();
        let path = match written.starts_with('/') {
            true => written.trim_start_matches('/').to_owned(),
            false => path::join(path::split(&importer.path).0, written),
        };
        Ok(path::checked(&path).and_then(|path| {
            let content = importer.root.read(path::or_dot(&path), MAX_FILE_BYTES);
            let content = content.map_err(|error| error.into_cause())?;
            Ok(self.add(FileLocation { path, ..importer }, content))
        }))
    }

    pub fn place(&self, types::Span { file, start, end }: types::Span) -> Option<Place> {
        let source = self.files.get(file as usize)?.source.clone();
        Some(Place { source, span: TextRange { start, end } })
    }

    pub fn diagnostic(&self, diagnostic: types::Diagnostic) -> Diagnostic {
        let types::Diagnostic { message, labels, notes, help } = diagnostic;
        let labels = labels.into_iter().filter_map(|it| Some((self.place(it.span)?, it.text)));
        Diagnostic { message, labels: labels.collect(), notes, help, output: None }
    }
}
