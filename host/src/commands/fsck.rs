//! `fsck`: checks and repairs the store, and says what it found.

use std::path::Path;

use belljar_report::Log;
use belljar_store::fsck::{self, FsckReport};

use belljar_base::size::show_size;

use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::options::store::StoreOptions;

#[derive(clap::Args)]
#[command(after_help = "Exits with 0 if the store was sound, and with 1 if it had to be repaired.")]
pub struct FsckCommand {
    #[command(flatten)]
    store: StoreOptions,
}

impl FsckCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        let waiting = |lock: &Path| console.waiting_for(lock);
        let checked = self.store.build_root().and_then(|root| fsck::check(&root, &waiting));
        let FsckReport { objects, bytes, findings } = checked?;
        for (path, flaw) in &findings {
            console.warn(&format!("{}: {flaw}", path.display()));
        }
        let verdict = match findings.len() {
            0 => "nothing was wrong".into(),
            1 => "1 fault was repaired".into(),
            count => format!("{count} faults were repaired"),
        };
        let noun = if objects == 1 { "object" } else { "objects" };
        console.info(&format!(
            "The store has {objects} sound {noun} of {}; {verdict}",
            show_size(bytes)
        ));
        if findings.is_empty() { Ok(()) } else { Err(Failure::StoreRepaired) }
    }
}
