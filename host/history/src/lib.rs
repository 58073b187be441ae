//! What the actions of a workspace were like when a build last looked at them, and what made
//! those of the last build run.
//!
//! Invariant: no build's result depends on anything here. An action that a build does not visit
//! costs nothing, and one that it finds as it was costs one query.

mod cause;
mod changes;
mod entry;
mod explain;
mod inputs;
mod packed;
mod recorder;
mod report;
mod surroundings;
mod title;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use belljar_store::{Record, Store, Table};
use serde::{Deserialize, Serialize};

pub use cause::{Cause, Change, Subject};
pub use entry::Entry;
pub use inputs::Layers;
use packed::Packed;
pub use recorder::Recorder;
pub use report::{Consequences, Report};
pub use surroundings::Surroundings;
pub use title::{Title, Titles};

use belljar_build::host_files::Sha256;
use belljar_graph::Name;

/// Part of every key.
const FORMAT: u8 = 1;
const HASH_BYTES_IN_A_KEY: usize = 12;

#[derive(Clone, Copy)]
enum Shelf {
    Actions,
    LastFailure,
    LastReport,
}

pub struct History {
    store: Arc<Store>,
    workspace: PathBuf,
}

/// One action in one configuration.
#[derive(Serialize, Deserialize)]
struct Row {
    /// Differs if anything in the entry does.
    fingerprint: Sha256,
    /// When it was written, in microseconds since the epoch.
    time: i64,
    entry: Packed,
}

/// The row to compare an action with.
struct Earlier {
    row: Row,
    /// Whether it is for the same configuration, and safe from the next garbage collection.
    is_own: bool,
}

/// The hashes of an action's name and of its configuration, after those of the shelf.
struct Key(Vec<u8>);

impl History {
    /// `workspace` is canonical.
    pub fn new(store: Arc<Store>, workspace: &Path) -> Self {
        Self { store, workspace: workspace.to_owned() }
    }

    pub fn last_report(&self) -> Option<Report> {
        postcard::from_bytes(&self.store.snapshot(&self.shelf(Shelf::LastReport))?.content).ok()
    }

    pub fn last_failure(&self) -> Result<Option<Entry>> {
        let record = self.store.lookup(Table::History, &self.shelf(Shelf::LastFailure))?;
        let row = record.and_then(|record| postcard::from_bytes::<Row>(&record.data).ok());
        row.map(|row| row.entry.unpack(&self.store)).transpose()
    }

    /// All actions that are known, the most recent first.
    pub fn entries(&self) -> Result<Vec<Entry>> {
        let mut rows = self.rows(&self.shelf(Shelf::Actions))?;
        rows.sort_by_key(|(.., row)| std::cmp::Reverse(row.time));
        Ok(rows.iter().filter_map(|(.., row)| row.entry.unpack(&self.store).ok()).collect())
    }

    /// The action's own row, or else the latest of any configuration.
    fn earlier(&self, Key(key): &Key) -> Result<Option<Earlier>> {
        let rows = self.rows(&key[..key.len() - HASH_BYTES_IN_A_KEY])?.into_iter();
        let best = rows.max_by_key(|(other, _, row)| (other == key, row.time));
        Ok(best.map(|(other, is_young, row)| Earlier { row, is_own: is_young && other == *key }))
    }

    fn rows(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, bool, Row)>> {
        let found = self.store.scan(Table::History, prefix)?.into_iter();
        let rows =
            found.map(|it| Some((it.key, it.is_young, postcard::from_bytes(&it.data).ok()?)));
        Ok(rows.flatten().collect())
    }

    fn write<'a>(&self, rows: impl Iterator<Item = (&'a [u8], &'a Row)>) -> Result<()> {
        let record = |row: &Row| {
            anyhow::Ok(Record { objects: Vec::new(), data: postcard::to_allocvec(row)? })
        };
        let records: Vec<_> =
            rows.map(|(key, row)| Ok((key, record(row)?))).collect::<Result<_>>()?;
        if records.is_empty() {
            return Ok(());
        }
        self.store.insert(Table::History, records.iter().map(|(key, record)| (*key, record)))
    }

    fn key(&self, Name { origin, output, namesakes }: &Name) -> Key {
        let (target, configuration) = origin.map_or(("", ""), |it| (&it.target, &it.configuration));
        let name = format!("{target} {namesakes} {output}");
        Key([self.shelf(Shelf::Actions), short_hash(name), short_hash(configuration)].concat())
    }

    fn shelf(&self, shelf: Shelf) -> Vec<u8> {
        [vec![FORMAT, shelf as u8], short_hash(self.workspace.as_os_str().as_encoded_bytes())]
            .concat()
    }
}

fn short_hash(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    Sha256::of(bytes.as_ref()).0[..HASH_BYTES_IN_A_KEY].into()
}
