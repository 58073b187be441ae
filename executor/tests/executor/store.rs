//! A store on a temporary directory, and trees written as text.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::hash::{BuildHasher, Hash, RandomState};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use belljar_executor::{ObjectStore, StoredEntry, StoredKind};
use parking_lot::Mutex;

pub type TestId = u64;

pub struct TestStore {
    directory: PathBuf,
    hasher: RandomState,
    blobs: Mutex<HashMap<TestId, Vec<u8>>>,
    directories: Mutex<HashMap<TestId, Vec<StoredEntry<TestId>>>>,
    written: Mutex<HashSet<(TestId, bool)>>,
    /// How many files have been asked for.
    pub fetched: AtomicUsize,
}

impl TestStore {
    pub fn new(directory: &Path) -> Self {
        fs::create_dir(directory).unwrap();
        Self {
            directory: directory.into(),
            hasher: RandomState::new(),
            blobs: Mutex::default(),
            directories: Mutex::default(),
            written: Mutex::default(),
            fetched: AtomicUsize::new(0),
        }
    }

    /// Stores a tree. Each entry is `path=content` for a file, `path*=content` for an executable,
    /// `path->target` for a link, or `path/` for an empty directory.
    pub fn tree(&self, entries: &[impl AsRef<str>]) -> TestId {
        let mut here = Vec::new();
        let mut below: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for entry in entries.iter().map(AsRef::as_ref).filter(|entry| !entry.is_empty()) {
            let (name, rest) = entry.split_at(entry.find(['/', '*', '=', '-']).unwrap());
            let leaves = [
                ("=", StoredKind::File),
                ("*=", StoredKind::Executable),
                ("->", StoredKind::Symlink),
            ];
            match leaves.iter().find_map(|(mark, kind)| Some((rest.strip_prefix(mark)?, *kind))) {
                Some((text, kind)) => {
                    here.push(StoredEntry { name: name.into(), kind, id: self.blob(text) })
                }
                None => below.entry(name).or_default().push(&rest[1..]),
            }
        }
        for (name, entries) in below {
            here.push(StoredEntry {
                name: name.into(),
                kind: StoredKind::Directory,
                id: self.tree(&entries),
            });
        }
        self.put_directory(here).unwrap()
    }

    /// Lists an object in the notation of [`Self::tree`].
    pub fn describe(&self, path: &str, kind: StoredKind, id: TestId) -> Vec<String> {
        let mark = match kind {
            StoredKind::File => "=",
            StoredKind::Executable => "*=",
            StoredKind::Symlink => "->",
            StoredKind::Directory => {
                let entries = self.list(&id).unwrap();
                if entries.is_empty() {
                    return vec![format!("{path}/")];
                }
                let path = |name: &OsStr| Path::new(path).join(name).display().to_string();
                let each =
                    |it: &StoredEntry<TestId>| self.describe(&path(&it.name), it.kind, it.id);
                return entries.iter().flat_map(each).collect();
            }
        };
        vec![format!("{path}{mark}{}", self.text(id))]
    }

    pub fn blob(&self, content: impl AsRef<[u8]>) -> TestId {
        let id = self.id(content.as_ref());
        self.blobs.lock().insert(id, content.as_ref().into());
        id
    }

    pub fn text(&self, id: TestId) -> String {
        String::from_utf8_lossy(&self.blobs.lock()[&id]).into()
    }

    /// Checks that no file on disk has changed since it was written.
    pub fn assert_intact(&self) {
        for entry in fs::read_dir(&self.directory).unwrap() {
            let path = entry.unwrap().path();
            let (id, mode) = path.file_name().unwrap().to_str().unwrap().split_once('-').unwrap();
            let metadata = path.metadata().unwrap();
            assert_eq!(self.id(&fs::read(&path).unwrap()[..]).to_string(), id);
            assert_eq!(format!("{:o}", metadata.permissions().mode() & 0o7777), mode);
            assert_eq!(metadata.modified().unwrap(), SystemTime::UNIX_EPOCH);
        }
    }

    fn id(&self, content: impl Hash) -> TestId {
        self.hasher.hash_one(content)
    }
}

impl ObjectStore for TestStore {
    type Id = TestId;

    fn list(&self, directory: &TestId) -> io::Result<Vec<StoredEntry<TestId>>> {
        let found = self.directories.lock().get(directory).cloned();
        found.ok_or_else(|| io::Error::other("no such directory"))
    }

    fn file(&self, id: &TestId, executable: bool) -> io::Result<PathBuf> {
        self.fetched.fetch_add(1, Ordering::Relaxed);
        let mode = if executable { 0o555 } else { 0o444 };
        let path = self.directory.join(format!("{id}-{mode:o}"));
        let mut written = self.written.lock();
        if !written.contains(&(*id, executable)) {
            let blobs = self.blobs.lock();
            fs::write(&path, blobs.get(id).ok_or_else(|| io::Error::other("no such file"))?)?;
            fs::set_permissions(&path, Permissions::from_mode(mode))?;
            File::open(&path)?.set_modified(SystemTime::UNIX_EPOCH)?;
            written.insert((*id, executable));
        }
        Ok(path)
    }

    fn link_target(&self, id: &TestId) -> io::Result<OsString> {
        Ok(self.text(*id).into())
    }

    fn put_file(&self, file: &mut File, _: bool) -> io::Result<TestId> {
        let mut content = Vec::new();
        file.read_to_end(&mut content)?;
        Ok(self.blob(content))
    }

    fn is_content_of(&self, file: &mut File, id: &TestId) -> io::Result<bool> {
        let mut content = Vec::new();
        file.read_to_end(&mut content).map(|_| self.blob(content) == *id)
    }

    fn put_link(&self, target: &OsStr) -> io::Result<TestId> {
        Ok(self.blob(target.as_encoded_bytes()))
    }

    fn put_directory(&self, mut entries: Vec<StoredEntry<TestId>>) -> io::Result<TestId> {
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        let id = self.id(("directory", &entries));
        self.directories.lock().insert(id, entries);
        Ok(id)
    }
}
