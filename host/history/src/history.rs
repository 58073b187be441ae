//! Reads and writes a workspace's history in the store.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use belljar_build::host_files::Sha256;
use belljar_graph::ActionName;
use belljar_store::{Record, Store, Table};
use serde::{Deserialize, Serialize};

use crate::entry::{ActionRecord, PackedValue};
use crate::report::RerunReport;

/// This version of the format is part of every key. Rows and reports name the variants of enums by
/// position, so it must be raised if one that they hold is reordered.
const FORMAT: u8 = 1;
const HASH_BYTES_IN_A_KEY: usize = 12;
/// Encoding all rows of a large build at once would double the memory that they take.
const ROWS_AT_ONCE: usize = 512;

/// A workspace's history has these sections. Their numbers are part of the stored keys.
#[derive(Clone, Copy)]
pub(crate) enum HistorySection {
    Actions = 0,
    LastFailure = 1,
    LastReport = 2,
}

pub struct History {
    pub(crate) store: Arc<Store>,
    pub(crate) workspace: PathBuf,
}

/// A row describes one action in one configuration.
#[derive(Serialize, Deserialize)]
pub(crate) struct HistoryRow {
    /// The fingerprint differs if anything in the entry does.
    pub(crate) fingerprint: Sha256,
    /// The row was written at this time, in microseconds since the epoch.
    pub(crate) time: i64,
    pub(crate) entry: PackedValue,
}

/// This is the row to compare an action with.
pub(crate) struct EarlierRow {
    pub(crate) row: HistoryRow,
    /// This is set if the row is for the same configuration, and safe from the next garbage
    /// collection.
    pub(crate) is_own: bool,
}

/// A key is the prefix of a section, followed by the hashes of an action's name and of its
/// configuration.
pub(crate) struct RowKey(pub Vec<u8>);

impl History {
    /// Opens the history of `workspace`, whose path must be canonical.
    pub fn new(store: Arc<Store>, workspace: &Path) -> Self {
        Self { store, workspace: workspace.to_owned() }
    }

    pub fn last_report(&self) -> Option<RerunReport> {
        postcard::from_bytes(
            &self.store.snapshot(&self.section_key(HistorySection::LastReport))?.content,
        )
        .ok()
    }

    pub fn last_failure(&self) -> Result<Option<ActionRecord>> {
        let record =
            self.store.lookup(Table::History, &self.section_key(HistorySection::LastFailure))?;
        let row = record.and_then(|record| postcard::from_bytes::<HistoryRow>(&record.data).ok());
        row.map(|row| row.entry.unpack(&self.store)).transpose()
    }

    /// Returns all actions that are known, the most recent first.
    pub fn entries(&self) -> Result<Vec<ActionRecord>> {
        let mut rows = self.rows(&self.section_key(HistorySection::Actions))?;
        rows.sort_by_key(|(.., row)| std::cmp::Reverse(row.time));
        Ok(rows.iter().filter_map(|(.., row)| row.entry.unpack(&self.store).ok()).collect())
    }

    /// Returns the action's own row, or else the latest of any configuration.
    pub(crate) fn earlier(&self, RowKey(key): &RowKey) -> Result<Option<EarlierRow>> {
        let rows = self.rows(&key[..key.len() - HASH_BYTES_IN_A_KEY])?.into_iter();
        let best = rows.max_by_key(|(other, _, row)| (other == key, row.time));
        Ok(best.map(|(other, is_young, row)| EarlierRow { row, is_own: is_young && other == *key }))
    }

    fn rows(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, bool, HistoryRow)>> {
        let found = self.store.scan(Table::History, prefix)?.into_iter();
        let rows =
            found.map(|it| Some((it.key, it.is_young, postcard::from_bytes(&it.data).ok()?)));
        Ok(rows.flatten().collect())
    }

    pub(crate) fn write<'a>(
        &self,
        rows: impl Iterator<Item = (&'a [u8], &'a HistoryRow)>,
    ) -> Result<()> {
        let record = |row: &HistoryRow| {
            anyhow::Ok(Record { objects: Vec::new(), data: postcard::to_allocvec(row)? })
        };
        for rows in Vec::from_iter(rows).chunks(ROWS_AT_ONCE) {
            let records: Vec<_> = rows.iter().map(|(_, row)| record(row)).collect::<Result<_>>()?;
            self.store.insert(Table::History, rows.iter().map(|(key, _)| *key).zip(&records))?;
        }
        Ok(())
    }

    pub(crate) fn key(&self, ActionName { origin, output, namesakes }: &ActionName) -> RowKey {
        let (target, configuration) = origin.map_or(("", ""), |it| (&it.target, &it.configuration));
        let name = format!("{target} {namesakes} {output}");
        RowKey(
            [
                self.section_key(HistorySection::Actions),
                short_hash(name),
                short_hash(configuration),
            ]
            .concat(),
        )
    }

    pub(crate) fn section_key(&self, section: HistorySection) -> Vec<u8> {
        [vec![FORMAT, section as u8], short_hash(self.workspace.as_os_str().as_encoded_bytes())]
            .concat()
    }
}

fn short_hash(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    Sha256::of(bytes.as_ref()).0[..HASH_BYTES_IN_A_KEY].into()
}
