//! `gc`: collects the store's garbage, and says what that freed.

use belljar_base::size::{parse_size, show_size};
use belljar_base::text::count;
use belljar_report::Log;
use belljar_store::gc::{self, GcMode, GcSummary};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::store::StoreOptions;

#[derive(clap::Args)]
pub struct GcCommand {
    /// Remove only what killed processes have left behind
    #[arg(long, conflicts_with = "all")]
    no_rotate: bool,

    /// Remove everything
    #[arg(long)]
    all: bool,

    /// Then remove what was used longest ago, until the store is no larger (500M, 1.5G)
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,

    #[command(flatten)]
    store: StoreOptions,
}

impl GcCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        let mode = match self {
            Self { all: true, .. } => GcMode::All,
            Self { no_rotate: true, .. } => GcMode::Sweep,
            _ => GcMode::Rotate,
        };
        let root = self.store.build_root()?;
        let GcSummary { freed_files, freed_bytes, kept_bytes, busy_bytes } =
            gc::collect(&root, mode, self.max_size, &|lock| console.waiting_for(lock))?;

        let files = count(freed_files as usize, "file");
        let [freed, kept, busy] = [freed_bytes, kept_bytes, busy_bytes].map(show_size);
        console.info(&format!("Freed {freed} in {files}; the store now takes {kept}"));
        if busy_bytes > 0 {
            console.info(&format!("Running builds hold {busy} of that, which a later gc can free"));
        }
        if let Some(limit) = self.max_size.filter(|limit| kept_bytes > *limit) {
            console.warn(&format!("The store is still larger than {}", show_size(limit)));
        }
        Ok(())
    }
}
