//! The SQLite database of a generation, which holds records such as the outputs of an action.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, TransactionBehavior};

use crate::layout::{Generation, LayoutLock, StoreLayout};
use crate::{Hash, Kind, Object};

const FILE_NAME: &str = "index.sqlite";
/// These are all files of an index, in the order in which they can be removed.
pub const FILES: [&str; 3] = ["index.sqlite-shm", "index.sqlite-wal", FILE_NAME];

/// The numbers are part of the store's format.
#[derive(Clone, Copy, Debug)]
pub enum Table {
    /// The results of actions.
    Actions = 1,
    /// What source files were found to contain.
    Sources = 2,
    /// The results of export targets.
    Targets = 3,
    /// Trees with every file made empty.
    Structures = 4,
    /// The same content in the other scheme.
    Converted = 5,
    /// What actions found on the host, and the stamps of its files.
    HostFiles = 6,
    /// What audits found of actions.
    Verdicts = 7,
    /// What the actions of a workspace were like when a build last looked at them.
    History = 8,
    /// What the last few runs of an action read of their inputs.
    ReadSets = 9,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// The record counts only while the store has all of these objects.
    pub objects: Vec<Object>,
    pub data: Vec<u8>,
}

impl Record {
    pub fn of(object: Object) -> Self {
        Self { objects: vec![object], data: Vec::new() }
    }
}

pub struct ScannedRecord {
    pub key: Vec<u8>,
    pub data: Vec<u8>,
    /// A record that is not in the youngest generation is collected unless it is inserted again.
    pub is_young: bool,
}

/// The databases of all generations. A table is given by the number that it has in them.
pub struct RecordIndex {
    young: Connection,
    older: Vec<Connection>,
}

impl RecordIndex {
    /// SQLite does not wait for others when it switches a new file to write-ahead logging, so this
    /// needs the lock.
    pub fn open(young: &Generation, older: &[Generation], lock: &LayoutLock) -> Result<Self> {
        let young = match create(&young.path) {
            Err(error) if is_damage(&error) => {
                young.remove_index(lock);
                create(&young.path)?
            }
            database => database?,
        };
        let older = older.iter().flat_map(|older| connect(&older.path, OpenFlags::empty()));
        Ok(Self { young, older: older.collect() })
    }

    /// Returns the newest record under `key`, and whether it is in the youngest generation.
    pub fn lookup(&self, table: u8, key: &[u8]) -> rusqlite::Result<Option<(Record, bool)>> {
        if let Some(record) = select(&self.young, table, key)? {
            return Ok(Some((record, true)));
        }
        let record = self.older.iter().find_map(|database| select(database, table, key).ok()?);
        Ok(record.map(|record| (record, false)))
    }

    pub fn scan(&self, table: u8, prefix: &[u8]) -> rusqlite::Result<Vec<ScannedRecord>> {
        let last = [prefix, &[u8::MAX; 64]].concat();
        let scan = |database: &Connection, is_young| -> rusqlite::Result<Vec<_>> {
            let query = "SELECT key, data FROM records WHERE kind = ? AND key BETWEEN ? AND ?";
            let read = |row: &rusqlite::Row| {
                Ok(ScannedRecord { key: row.get(0)?, data: row.get(1)?, is_young })
            };
            database.prepare_cached(query)?.query_map((table, prefix, &last), read)?.collect()
        };
        let mut found = scan(&self.young, true)?;
        found.extend(self.older.iter().flat_map(|older| scan(older, false)).flatten());
        found.sort_by(|a, b| a.key.cmp(&b.key));
        found.dedup_by(|later, earlier| later.key == earlier.key);
        Ok(found)
    }

    pub fn insert<'a>(
        &mut self,
        table: u8,
        records: impl IntoIterator<Item = (&'a [u8], &'a Record)>,
    ) -> rusqlite::Result<()> {
        let transaction = self.young.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let query = "INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)";
        for (key, Record { objects, data }) in records {
            transaction.prepare_cached(query)?.execute((table, key, encode(objects), data))?;
        }
        transaction.commit()
    }

    /// Lists the youngest generation's records that refer to objects.
    pub fn rows_with_objects(&self) -> rusqlite::Result<Vec<RecordRow>> {
        let query = "SELECT kind, key, objects FROM records WHERE length(objects) > 0";
        self.young.prepare(query)?.query_map((), |row| row.try_into())?.collect()
    }

    /// Deletes and counts records. One that a build has replaced since it was listed stays.
    pub fn delete(&self, rows: Vec<RecordRow>) -> rusqlite::Result<u64> {
        let query = "DELETE FROM records WHERE kind = ? AND key = ? AND objects = ?";
        rows.into_iter().map(|row| Ok(self.young.execute(query, row)? as u64)).sum()
    }
}

/// A record's table, its key, and its objects for [`decode`].
pub type RecordRow = (u8, Vec<u8>, Vec<u8>);

impl Generation {
    /// Removes the index unless SQLite finds it sound, and says whether it did.
    pub fn remove_index_if_damaged(&self, layout: &StoreLayout) -> Result<bool> {
        if !self.dir.exists(FILE_NAME) {
            return Ok(false);
        }
        // As when the index is opened for a build, the first access is under the lock.
        let lock = layout.lock()?;
        let database = create(&self.path);
        drop(lock);
        let is_sound = database.and_then(|database| {
            let verdict: String =
                database.query_row("PRAGMA integrity_check(1)", (), |row| row.get(0))?;
            let odd = "SELECT count(*) FROM records
                WHERE typeof(key) != 'blob' OR typeof(objects) != 'blob' OR typeof(data) != 'blob'";
            Ok(verdict == "ok" && database.query_row(odd, (), |row| row.get::<_, i64>(0))? == 0)
        });
        match is_sound {
            Ok(true) => return Ok(false),
            Err(error) if !is_damage(&error) => return Err(error.into()),
            _ => self.remove_index(&layout.lock()?),
        }
        Ok(true)
    }

    pub fn remove_index(&self, _: &LayoutLock) {
        for name in FILES {
            _ = self.dir.remove_file(name);
        }
    }
}

fn create(generation: &Path) -> rusqlite::Result<Connection> {
    let database = connect(generation, OpenFlags::SQLITE_OPEN_CREATE)?;
    // With these settings a power cut can lose the last records, but damages none.
    database.execute_batch(
        "PRAGMA synchronous = NORMAL;
         PRAGMA journal_mode = WAL;
         CREATE TABLE IF NOT EXISTS records
             (kind INTEGER, key BLOB, objects BLOB, data BLOB, PRIMARY KEY (kind, key)) WITHOUT ROWID",
    )?;
    Ok(database)
}

pub fn is_damage(error: &rusqlite::Error) -> bool {
    let code = error.sqlite_error_code();
    matches!(code, Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt))
        || matches!(error, rusqlite::Error::InvalidColumnType(..))
}

fn connect(generation: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(generation.join(FILE_NAME), flags)?;
    connection.busy_timeout(Duration::from_secs(600))?;
    Ok(connection)
}

fn select(database: &Connection, table: u8, key: &[u8]) -> rusqlite::Result<Option<Record>> {
    let mut select =
        database.prepare_cached("SELECT objects, data FROM records WHERE kind = ? AND key = ?")?;
    let row = select
        .query_row((table, key), |row| Ok((row.get::<_, Vec<u8>>(0)?, row.get(1)?)))
        .optional()?;
    Ok(row.and_then(|(objects, data)| Some(Record { objects: decode(&objects)?, data })))
}

/// Each object is its type's letter, its size (8 bytes, little-endian), the length of its hash
/// (1 byte) and its hash.
fn encode(objects: &[Object]) -> Vec<u8> {
    let bytes = |Object { hash, size, kind }: &Object| {
        let hash = hash.as_bytes();
        [&[kind.letter() as u8][..], &size.to_le_bytes(), &[hash.len() as u8], hash].concat()
    };
    objects.iter().flat_map(bytes).collect()
}

pub fn decode(mut bytes: &[u8]) -> Option<Vec<Object>> {
    let mut objects = Vec::new();
    while let Some(letter) = bytes.split_off_first() {
        let kind = Kind::from_letter(char::from(*letter))?;
        let size = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
        let length = usize::from(*bytes.split_off_first()?);
        objects.push(Object { kind, size, hash: Hash::from_bytes(bytes.split_off(..length)?)? });
    }
    Some(objects)
}
