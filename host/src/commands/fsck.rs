//! `fsck`: checks and repairs the store, and says what it found.

use belljar_base::size::show_size;
use belljar_base::text::count;
use belljar_report::Log;
use belljar_store::fsck::{self, FsckReport};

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
        let root = self.store.build_root()?;
        let FsckReport { objects, bytes, findings } =
            fsck::check(&root, &|lock| console.waiting_for(lock))?;
        for (path, flaw) in &findings {
            console.warn(&format!("{}: {flaw}", path.display()));
        }
        let damaged_roots = belljar_repos::check_cache(&root)?;
        for (path, fault) in &damaged_roots {
            console.warn(&format!("{}: {fault:#}; set aside", path.display()));
        }
        let faults = findings.len() + damaged_roots.len();
        let verdict = match faults {
            0 => "nothing was wrong".into(),
            1 => "1 fault was repaired".into(),
            _ => format!("{faults} faults were repaired"),
        };
        let (objects, size) = (count(objects as usize, "sound object"), show_size(bytes));
        console.info(&format!("The store has {objects} of {size}; {verdict}"));
        if faults == 0 { Ok(()) } else { Err(Failure::StoreRepaired) }
    }
}
