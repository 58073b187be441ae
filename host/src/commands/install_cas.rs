//! `install-cas`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail};
use belljar_build::cas::Cas;
use belljar_build::install::{self, Installer};
use belljar_remote::client::DownloadOptions;
use belljar_report::Log;
use belljar_store::{Hash, Kind, Object, Store};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::remote::EndpointOptions;
use crate::options::store::{StoreOptions, parse_object_id};
use crate::output::{to_file, to_stdout};

#[derive(clap::Args)]
pub struct InstallCasCommand {
    /// [ID:SIZE:TYPE] as a build lists it; all but the id may be left out
    object_id: String,

    /// Where to install it; in an existing directory it is named by its id [default: stdout]
    #[arg(short, long, value_name = "PATH")]
    output_path: Option<PathBuf>,

    /// Take the object at this path inside the tree
    #[arg(short = 'P', long, value_name = "PATH")]
    sub_object_path: Option<String>,

    /// Give a tree as a tar archive
    #[arg(long)]
    archive: bool,

    /// Print a tree as it is stored, and not as a list
    #[arg(long)]
    raw_tree: bool,

    /// Download all of the object into the store, even to list it; large files come as chunks
    #[arg(long)]
    remember: bool,

    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    endpoint: EndpointOptions,
}

impl InstallCasCommand {
    pub fn run(&self, Context { console, persona, .. }: &Context) -> Outcome {
        let cas = self.endpoint.cas(self.store.open_with_roots()?, console.clone())?;
        let store = &*cas.store;
        let object @ Object { hash, kind, .. } = self.select(&cas)?;
        if self.remember || self.archive || self.output_path.is_some() {
            let how = DownloadOptions { splits: self.remember };
            cas.fetch(&[object], how)?;
        }
        if (self.archive || self.output_path.is_some())
            && let Some(link) =
                cas.refused_link(persona.upward_links(), hash.to_string(), object)?
        {
            return Err(anyhow!(link).into());
        }
        let Some(path) = &self.output_path else {
            return to_stdout(|mut out| match (self.archive, self.raw_tree) {
                (true, _) => install::write_archive(store, hash, out),
                (false, true) => cas.print_raw(object, &mut out),
                (false, false) => cas.print(object, &mut out),
            });
        };
        if install::has_installed_link(path) {
            std::fs::remove_file(path)
                .with_context(|| format!("cannot replace {}", path.display()))?;
        }
        let path = if path.is_dir() { path.join(hash.to_string()) } else { path.clone() };
        let object = store.require(hash, kind)?;
        if self.archive {
            to_file(&path, |out| install::write_archive(store, hash, out))?;
        } else {
            install_as(store, &path, hash, kind)?;
        }
        console.info(&format!("artifact {object} was installed to {}", path.display()));
        Ok(())
    }

    fn select(&self, cas: &Cas) -> Result<Object> {
        let needs_tree = self.archive || self.sub_object_path.is_some();
        let (hash, kind) = parse_object_id(&cas.store, &self.object_id, needs_tree)?;
        let size = self.object_id.trim_end_matches(']').split(':').nth(1);
        let size = size.and_then(|size| size.parse().ok()).unwrap_or(0);
        let path = self.sub_object_path.as_deref().unwrap_or_default();
        let inside = belljar_base::path::checked(path).map_err(|flaw| anyhow!(flaw))?;
        let found = cas.descend(Object { hash, size, kind }, &inside)?;
        let found = found.with_context(|| format!("{hash} has no entry {path:?}"))?;
        if self.archive && found.kind != Kind::Tree {
            bail!("only a tree can be archived, and {} is not one", found.hash);
        }
        Ok(found)
    }
}

fn install_as(store: &Store, path: &Path, hash: Hash, kind: Kind) -> Result<()> {
    if kind == Kind::Tree {
        return Installer::new(store, path)?.install(Path::new(""), hash, kind);
    }
    // Replacing `/dev/stdout` or a pipe is never what was meant.
    if path.metadata().is_ok_and(|status| !status.is_file()) {
        return store.copy_to(hash, kind, &mut std::fs::File::create(path)?);
    }
    let name =
        path.file_name().with_context(|| format!("{} cannot name a file", path.display()))?;
    let directory = Path::new(".").join(path).with_file_name("");
    Installer::new(store, &directory)?.install(Path::new(name), hash, kind)
}
