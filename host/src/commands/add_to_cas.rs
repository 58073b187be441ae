//! `add-to-cas`.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use belljar_report::Log;
use belljar_store::{Hash, Kind, Object, Store, SymlinkPolicy, TreeBuilder, UpwardLinks};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::remote::EndpointOptions;
use crate::options::store::StoreOptions;
use crate::output::print;

#[derive(clap::Args)]
pub struct AddToCasCommand {
    /// The file, directory or link
    location: PathBuf,

    /// If the location is a link, add what it leads to
    #[arg(long)]
    follow_symlinks: bool,

    /// What becomes of the links in a directory [default: they stay as they are]
    ///
    /// `ignore` leaves out all that is neither a file nor a directory. `tree-upwards` resolves
    /// the upward links and `tree-all` all links; those must stay inside the directory. `all`
    /// resolves all links, wherever they lead.
    #[arg(long, value_name = "STRATEGY")]
    resolve_special: Option<String>,

    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    endpoint: EndpointOptions,
}

impl AddToCasCommand {
    pub fn run(&self, Context { console, persona, .. }: &Context) -> Outcome {
        let cas = self.endpoint.cas(self.store.open()?, console.clone())?;
        let added = self
            .add(&cas.store, persona.upward_links(), console)
            .and_then(|added| cas.share(added).map(|()| added));
        let context = || format!("cannot add {}", self.location.display());
        let added = added.with_context(context)?;
        print(format!("{}\n", added.hash))
    }

    fn add(&self, store: &Store, upward: UpwardLinks, log: &dyn Log) -> Result<Object> {
        let path = &self.location;
        let status = if self.follow_symlinks { path.metadata() } else { path.symlink_metadata() }?;
        if status.is_symlink() {
            return store.put(Kind::Symlink, fs::read_link(path)?.as_os_str().as_bytes());
        }
        if status.is_file() {
            return store.put_file(&mut File::open(path)?, false);
        }
        ensure!(status.is_dir(), "it is neither a file, a directory nor a link");
        let tree = self.add_directory(store, upward, log)?;
        store.require(tree, Kind::Tree)
    }

    fn add_directory(&self, mut store: &Store, upward: UpwardLinks, log: &dyn Log) -> Result<Hash> {
        let path = &self.location;
        let unresolved = match upward {
            UpwardLinks::Keep => SymlinkPolicy::Keep,
            UpwardLinks::Refuse => SymlinkPolicy::RefuseUpwards,
        };
        let links = match self.resolve_special.as_deref() {
            Some("all") => {
                let draft = TreeBuilder::of_directory_following_links(path, &mut store)?;
                return draft.finish(SymlinkPolicy::ResolveAll, &mut store);
            }
            Some("ignore") => SymlinkPolicy::Drop,
            Some("tree-upwards") => SymlinkPolicy::ResolveUpwards,
            Some("tree-all") => SymlinkPolicy::ResolveAll,
            Some(other) => {
                log.warn(&format!("--resolve-special ignores the unknown strategy {other:?}"));
                unresolved
            }
            None => unresolved,
        };
        TreeBuilder::of_directory(path, &mut store)?.finish(links, &mut store)
    }
}
