//! Holds the questions that one run of an action asked of its inputs.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_base::key::KeyEncoder;
use belljar_executor::{InputAccess, InputAccesses};
use belljar_store::{Hash, Kind, Store};

use super::WeakKey;
use super::trees::{InputTrees, listed_type};
use crate::staging::StagedContent;

/// A stored set starts with this. Each entry follows as a letter, a path and a NUL.
const HEADER: &[u8] = b"belljar read set 1\n";
const LETTERS: [(InputAccess, u8); 5] = [
    (InputAccess::Type, b't'),
    (InputAccess::Status, b's'),
    (InputAccess::Content, b'c'),
    (InputAccess::Whole, b'w'),
    (InputAccess::Removed, b'r'),
];

/// A read set says, for some paths among an action's inputs, how much of each counts. It has the
/// directories above each of its paths too.
#[derive(Debug, PartialEq, Eq)]
pub struct ReadSet(BTreeMap<PathBuf, InputAccess>);

impl ReadSet {
    /// Returns what counts of the `inputs` of a run with these `accesses`.
    ///
    /// An access is left out if another implies its answer. That spares the set most of the files
    /// that the action made itself, whose names may be random.
    pub(super) fn of_run(
        accesses: InputAccesses,
        inputs: &StagedContent,
        trees: &InputTrees,
    ) -> Result<Self> {
        let mut asked = Self(BTreeMap::new());
        for (path, access) in &accesses {
            asked.add(Path::new(path), *access);
        }

        let mut set = BTreeMap::new();
        // This has the directories of the inputs above the current path that are not taken whole.
        let mut above: Vec<(&Path, InputAccess)> = Vec::new();
        asked.walk(inputs, trees, |path, access, content| {
            while above.pop_if(|(directory, _)| !path.starts_with(directory)).is_some() {}
            let is_implied = match above.last() {
                Some((directory, _)) if Some(*directory) != path.parent() => true,
                Some((_, of_parent)) => content.is_none() && *of_parent > InputAccess::Type,
                None => path.parent().is_some(),
            };
            if !is_implied {
                set.insert(
                    path.to_owned(),
                    if content.is_some() { access } else { InputAccess::Type },
                );
                let is_directory = content.is_some_and(|it| it.object().kind == Kind::Tree);
                above.extend(
                    (is_directory && access < InputAccess::Whole).then_some((path, access)),
                );
            }
            Ok(())
        })?;
        Ok(Self(set))
    }

    /// Returns the set that is stored under this hash, if the store still has it.
    pub fn load(store: &Store, hash: Hash) -> Option<Self> {
        Self::decode(&read(store, hash)?)
    }

    /// Lists the entries of a stored set, whether or not its action found anything there.
    pub fn load_entries(store: &Store, hash: Hash) -> Option<Vec<(PathBuf, InputAccess)>> {
        entries(&read(store, hash)?)?.map(|it| it.map(|(path, how)| (path.into(), how))).collect()
    }

    /// Returns a key that is the same for all inputs that answer this set's questions alike.
    pub(super) fn strong_key(
        &self,
        weak: WeakKey,
        inputs: &StagedContent,
        trees: &InputTrees,
    ) -> Result<[u8; 32]> {
        let mut states = Vec::with_capacity(self.0.len());
        self.walk(inputs, trees, |_, access, content| {
            states.push(trees.state(content, access)?);
            Ok(())
        })?;
        let key = KeyEncoder::new("strong action key 1").field(weak.0).field(self.encode());
        Ok(states.iter().fold(key, |key, state| state.add_to(key)).finish())
    }

    /// Whether the action could tell two versions of its inputs apart by what they have at `path`,
    /// where they differ.
    pub fn notices(
        &self,
        path: &Path,
        inputs: [&StagedContent; 2],
        trees: &InputTrees,
    ) -> Result<bool> {
        let (mut at, mut contents) = (PathBuf::new(), inputs.map(|it| Some(it.clone())));
        let mut access = self.0.get(&at).copied();
        for name in path {
            let is_listed = match access {
                None => return Ok(false),
                Some(InputAccess::Whole | InputAccess::Removed) => return Ok(true),
                Some(access) => access > InputAccess::Type,
            };
            let [before, now] = contents.each_ref().map(|it| trees.child(it.as_ref(), name));
            contents = [before?, now?];
            at.push(name);
            access = self.0.get(&at).copied();
            let [before, now] =
                contents.each_ref().map(|it| Some(listed_type(it.as_ref()?.object().kind)));
            if before != now {
                return Ok(is_listed || access.is_some());
            }
        }
        let Some(access) = access else { return Ok(false) };
        Ok(trees.state(contents[0].as_ref(), access)?
            != trees.state(contents[1].as_ref(), access)?)
    }

    fn add(&mut self, path: &Path, access: InputAccess) {
        let known = self.0.entry(path.to_owned()).or_insert(access);
        *known = access.max(*known);
        for above in path.ancestors().skip(1) {
            if self.0.contains_key(above) {
                break;
            }
            self.0.insert(above.to_owned(), InputAccess::Type);
        }
    }

    /// Visits each path, after those above it, with what the `inputs` have there.
    fn walk<'a>(
        &'a self,
        inputs: &StagedContent,
        trees: &InputTrees,
        mut visit: impl FnMut(&'a Path, InputAccess, Option<&StagedContent>) -> Result<()>,
    ) -> Result<()> {
        let mut above: Vec<Option<StagedContent>> = Vec::new();
        for (path, access) in &self.0 {
            above.truncate(path.iter().count());
            let content = match above.last().zip(path.file_name()) {
                Some((parent, name)) => trees.child(parent.as_ref(), name)?,
                None => Some(inputs.clone()),
            };
            visit(path, *access, content.as_ref())?;
            above.push(content);
        }
        Ok(())
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = HEADER.to_vec();
        for (path, access) in &self.0 {
            bytes.extend(LETTERS.iter().filter(|it| it.0 == *access).map(|it| it.1));
            bytes.extend_from_slice(path.as_os_str().as_bytes());
            bytes.push(0);
        }
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut set = Self(BTreeMap::new());
        for entry in entries(bytes)? {
            let (path, access) = entry?;
            set.add(path, access);
        }
        Some(set)
    }
}

fn read(store: &Store, hash: Hash) -> Option<Vec<u8>> {
    store.has_intact(hash, Kind::File).ok().filter(|is_intact| *is_intact)?;
    store.read(hash, Kind::File).ok()
}

/// Lists the entries of an encoded set. One that is malformed is `None`.
fn entries(bytes: &[u8]) -> Option<impl Iterator<Item = Option<(&Path, InputAccess)>>> {
    let entries = bytes.strip_prefix(HEADER)?.strip_suffix(b"\0")?.split(|byte| *byte == 0);
    Some(entries.map(|entry| {
        let (letter, path) = entry.split_first()?;
        let (access, _) = LETTERS.iter().find(|it| it.1 == *letter)?;
        Some((Path::new(OsStr::from_bytes(path)), *access))
    }))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use belljar_store::Object;

    use super::*;

    /// Stored results are found only while a set's encoding and its strong key stay the same.
    #[test]
    fn a_set_has_no_implied_path_and_its_keys_are_pinned() {
        let build_root = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(build_root.path()).unwrap());
        let paths = ["a.c", "listed/x", "moved/x", "out/kept", "sized", "src/a.h", "unread"];
        let files = paths.map(|path| (path, Object::of(Kind::File, path.as_bytes())));
        let inputs = StagedContent::arrange(&store, &files).unwrap();
        let accesses = [
            ("a.c", InputAccess::Content),
            ("a.c/below", InputAccess::Type),
            ("listed", InputAccess::Content),
            ("listed/tmp123", InputAccess::Content),
            ("moved", InputAccess::Whole),
            ("moved/x", InputAccess::Content),
            ("new/tmp456", InputAccess::Content),
            ("out", InputAccess::Whole),
            ("sized", InputAccess::Status),
            ("src/absent.h", InputAccess::Type),
        ];
        let accesses = accesses.map(|(path, access)| (path.into(), access)).into();
        let trees = InputTrees::new(crate::cas::Cas::new(store, None));
        let set = ReadSet::of_run(accesses, &inputs, &trees).unwrap();

        assert_eq!(
            String::from_utf8(set.encode()).unwrap().replace('\0', " "),
            "belljar read set 1\nt ca.c clisted wmoved tnew wout ssized tsrc tsrc/absent.h "
        );
        assert_eq!(ReadSet::decode(&set.encode()).as_ref(), Some(&set));
        assert_eq!(
            hex::encode(set.strong_key(WeakKey([0; 32]), &inputs, &trees).unwrap()),
            "59fdb07cf82707576db24fe29fa57d79d9b5ce43807d52bb2f8a153130167e3d"
        );
    }
}
