//! The SQLite database of a generation, which holds records such as the outputs of an action.

use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};
use rustix::fs::fstatvfs;

use crate::layout::{Generation, LayoutLock, StoreLayout};
use crate::{Hash, Kind, Object, Scheme, Store};

const FILE_NAME: &str = "index.sqlite";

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

/// Holds the databases of all generations. They are opened on first use, as many commands need
/// none.
#[derive(Default)]
pub struct RecordIndex(Mutex<Option<Databases>>);

struct Databases {
    young: Connection,
    older: Vec<Connection>,
}

impl Store {
    /// Returns the record under `key` if all its objects are available, and promotes it to the
    /// youngest generation.
    pub fn lookup(&self, table: Table, key: &[u8]) -> Result<Option<Record>> {
        let number = self.number_of(table);
        let found = self.with_databases(|databases| {
            if let Some(record) = select(&databases.young, number, key)? {
                return Ok(Some((record, true)));
            }
            let mut older = databases.older.iter();
            Ok(older
                .find_map(|database| select(database, number, key).ok()?)
                .map(|record| (record, false)))
        })?;
        let Some((record, is_young)) = found else { return Ok(None) };
        for object in &record.objects {
            if !self.has(*object)? {
                return Ok(None);
            }
        }
        if !is_young {
            self.insert(table, [(key, &record)])?;
        }
        Ok(Some(record))
    }

    /// Lists the newest record under each key that has this prefix and at most 64 bytes after it.
    /// The records are not promoted, and their objects are not checked.
    pub fn scan(&self, table: Table, prefix: &[u8]) -> Result<Vec<ScannedRecord>> {
        let range = (self.number_of(table), prefix, [prefix, &[u8::MAX; 64]].concat());
        let scan = |database: &Connection, is_young| -> rusqlite::Result<Vec<_>> {
            let query = "SELECT key, data FROM records WHERE kind = ? AND key BETWEEN ? AND ?";
            let read = |row: &rusqlite::Row| {
                Ok(ScannedRecord { key: row.get(0)?, data: row.get(1)?, is_young })
            };
            database.prepare_cached(query)?.query_map((range.0, range.1, &range.2), read)?.collect()
        };
        self.with_databases(|databases| {
            let mut found = scan(&databases.young, true)?;
            found.extend(databases.older.iter().flat_map(|older| scan(older, false)).flatten());
            found.sort_by(|a, b| a.key.cmp(&b.key));
            found.dedup_by(|later, earlier| later.key == earlier.key);
            Ok(found)
        })
    }

    /// Looks up a record that was made by [`Record::of`], and returns its object.
    pub fn lookup_object(&self, table: Table, key: &[u8]) -> Result<Option<Object>> {
        Ok(self.lookup(table, key)?.and_then(|record| record.objects.first().copied()))
    }

    /// Writes records, all or none. Their objects must be in the store already.
    pub fn insert<'a>(
        &self,
        table: Table,
        records: impl IntoIterator<Item = (&'a [u8], &'a Record)>,
    ) -> Result<()> {
        self.with_databases(|databases| {
            let transaction = databases
                .young
                .transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            for (key, record) in records {
                let mut insert = transaction
                    .prepare_cached("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)")?;
                insert.execute((
                    self.number_of(table),
                    key,
                    encode(&record.objects),
                    &record.data,
                ))?;
            }
            transaction.commit()
        })
    }

    /// Each scheme has tables of its own.
    fn number_of(&self, table: Table) -> u8 {
        table as u8 | if self.scheme() == Scheme::Compatible { 0x80 } else { 0 }
    }

    /// A damaged index is dropped, and counts as empty: every record can be made again.
    fn with_databases<T: Default>(
        &self,
        work: impl FnOnce(&mut Databases) -> rusqlite::Result<T>,
    ) -> Result<T> {
        let mut slot = self.index.0.lock().expect("no panic holds this lock");
        let run = || {
            let databases = match &mut *slot {
                Some(databases) => databases,
                empty => empty.insert(self.open_databases()?),
            };
            match work(databases) {
                Err(error) if is_damage(&error) => {
                    *slot = None;
                    self.young.remove_index(&self.layout.lock()?);
                    Ok(T::default())
                }
                outcome => anyhow::Ok(outcome?),
            }
        };
        // SQLite calls a full disk an I/O error, if its shared memory is what cannot grow.
        let is_full = || fstatvfs(&self.young.dir).is_ok_and(|disk| disk.f_bavail == 0);
        run()
            .map_err(|error| if is_full() { error.context("the disk is full") } else { error })
            .with_context(|| format!("cannot use the index in {}", self.young.path.display()))
    }

    fn open_databases(&self) -> Result<Databases> {
        // SQLite does not wait for others when it switches a new file to write-ahead logging.
        let lock = self.layout.lock()?;
        let young = match create(&self.young.path) {
            Err(error) if is_damage(&error) => {
                self.young.remove_index(&lock);
                create(&self.young.path)?
            }
            young => young?,
        };
        let older = self.older.iter().map(|older| connect(&older.path, OpenFlags::empty()));
        Ok(Databases { young, older: older.flatten().collect() })
    }

    /// Removes the youngest generation's records that lack an object, and counts them.
    pub(crate) fn remove_dangling_records(&self) -> Result<u64> {
        type RecordRow = (u8, Vec<u8>, Vec<u8>);
        let rows: Vec<RecordRow> = self.with_databases(|databases| {
            let query = "SELECT kind, key, objects FROM records WHERE length(objects) > 0";
            databases.young.prepare(query)?.query_map((), |row| row.try_into())?.collect()
        })?;
        // An object that cannot be checked now counts as present.
        let is_there = |object: &Object| self.has(*object).unwrap_or(true);
        let is_whole = |row: &RecordRow| decode(&row.2).is_some_and(|all| all.iter().all(is_there));
        let void: Vec<_> = rows.into_iter().filter(|row| !is_whole(row)).collect();
        // A record that a build has replaced meanwhile stays.
        let delete = "DELETE FROM records WHERE kind = ? AND key = ? AND objects = ?";
        self.with_databases(|databases| {
            void.into_iter().map(|row| Ok(databases.young.execute(delete, row)? as u64)).sum()
        })
    }
}

impl Generation {
    /// Removes the index unless SQLite finds it sound, and says whether it did.
    pub(crate) fn remove_index_if_damaged(&self, layout: &StoreLayout) -> Result<bool> {
        if !self.dir.exists(FILE_NAME) {
            return Ok(false);
        }
        // As when the index is opened for a build, the first access is under the lock.
        let lock = layout.lock()?;
        let database = create(&self.path);
        drop(lock);
        let verify = database.and_then(|database| {
            let verdict: String =
                database.query_row("PRAGMA integrity_check(1)", (), |row| row.get(0))?;
            let odd = "SELECT count(*) FROM records
                WHERE typeof(key) != 'blob' OR typeof(objects) != 'blob' OR typeof(data) != 'blob'";
            Ok(verdict == "ok" && database.query_row(odd, (), |row| row.get::<_, i64>(0))? == 0)
        });
        match verify {
            Ok(true) => return Ok(false),
            Err(error) if !is_damage(&error) => return Err(error.into()),
            _ => self.remove_index(&layout.lock()?),
        }
        Ok(true)
    }

    fn remove_index(&self, _: &LayoutLock) {
        for suffix in ["-shm", "-wal", ""] {
            _ = self.dir.remove_file(format!("{FILE_NAME}{suffix}"));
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

fn is_damage(error: &rusqlite::Error) -> bool {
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

fn decode(mut bytes: &[u8]) -> Option<Vec<Object>> {
    let mut objects = Vec::new();
    while let Some(letter) = bytes.split_off_first() {
        let kind = Kind::from_letter(char::from(*letter))?;
        let size = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
        let length = usize::from(*bytes.split_off_first()?);
        objects.push(Object { kind, size, hash: Hash::from_bytes(bytes.split_off(..length)?)? });
    }
    Some(objects)
}
