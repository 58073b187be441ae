//! Adds a repository to a `repos.json`, and binds it in the main repository.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use belljar_report::{Diagnostic, JsonFile, Log, MAX_FILE_BYTES, read_limited};
use serde_json::json;

use crate::ReposFile;
use crate::config::edit::insert;
use crate::config::plan::ConfigReader;
use crate::config::{FILE_NAMES, RepositoryConfig, RootDescription, WorkspaceRoot};

/// A project that has no file yet gets this one.
const NEW_FILE: &str = r#"{ "main": "main"
, "repositories":
  { "main":
    { "repository": {"type": "file", "path": "."}
    }
  }
}
"#;

/// A file in which a new repository's name is free.
pub struct Addition {
    name: String,
    path: PathBuf,
    content: Vec<u8>,
    main_name: String,
    main: RepositoryConfig,
    names_main: bool,
    /// The file is replaced, so it is its directory that keeps other additions waiting.
    _lock: File,
}

impl Addition {
    /// The file need not exist. `main` overrides its main repository.
    pub fn begin(path: &Path, name: &str, main: Option<&str>, log: &dyn Log) -> Result<Self> {
        let shown = path.display().to_string();
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let read = || {
            let lock = File::open(path.with_file_name(""))?;
            lock.lock()?;
            match File::open(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok((NEW_FILE.into(), lock)),
                file => read_limited(file?, MAX_FILE_BYTES).map(|content| (content, lock)),
            }
        };
        let (content, _lock) = read().with_context(|| format!("cannot read {shown}"))?;
        let repos =
            ReposFile { file: JsonFile::parse(shown, &content, log)?, base: PathBuf::new() };
        let reader = ConfigReader::new(&repos)?;
        let named = reader.named_main(main)?;
        let Some(main_name) = named.or(reader.fields.keys().next().copied()) else {
            bail!(repos.file.root().error("there is no repository to bind the new one in"));
        };
        let taken = |what: &str, place| {
            let error = Diagnostic::new(format!("there is a {what} {name:?} already")).at(place);
            error.help("choose another name, or remove that one first")
        };
        if reader.fields.contains_key(name) {
            bail!(taken("repository", reader.place(name)));
        }
        let field = reader.fields[main_name];
        if let Some(bindings) = field.get("bindings")?
            && bindings.get(name)?.is_some()
        {
            bail!(taken("binding", bindings.place_of_key(name)));
        }
        let names_main = named.is_some();
        let (name, main_name, main) =
            (name.into(), main_name.into(), RepositoryConfig::read(field)?);
        Ok(Self { name, path, content, main_name, main, names_main, _lock })
    }

    /// Writes the file. With a `targets_file`, the new repository's targets are in files of that
    /// name among the main repository's, and see the same rules and bindings.
    pub fn finish(self, root: RootDescription, targets_file: Option<&str>) -> Result<()> {
        let Self { name, main_name, main, .. } = &self;
        let mut new = RepositoryConfig::new(WorkspaceRoot::Described(root));
        if let Some(file_name) = targets_file {
            new = RepositoryConfig { root: new.root, ..main.clone() };
            new.drop_unknown_keys();
            new.layers[0].get_or_insert(main_name.clone());
            new.other.insert(FILE_NAMES[0].0.into(), file_name.into());
        }
        let (old, map) = (&self.content, ["repositories", main_name, "bindings"]);
        let mut content = match main.bindings {
            Some(_) => insert(old, &map, name, &json!(name))?,
            None => insert(old, &map[..2], "bindings", &json!({name: name}))?,
        };
        content = insert(&content, &["repositories"], name, &new.to_json())?;
        if !self.names_main && name < main_name {
            // The first name is the main repository's by default, and that is now another.
            content = insert(&content, &[], "main", &json!(main_name))?;
        }
        replace_file(&self.path, &content)
    }
}

/// Replaces a file's content in one step. The file keeps its mode, and a link to it stays a link.
pub fn replace_file(path: &Path, content: &[u8]) -> Result<()> {
    let replace = || {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Ok(fs::write(path, content)?);
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let mut new = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(path.with_file_name(""))?;
        if let Some(existing) = existing {
            new.as_file().set_permissions(existing.permissions())?;
        }
        new.write_all(content)?;
        new.as_file().sync_all()?;
        anyhow::Ok(new.persist(path).map(drop)?)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}
