//! Reads the result that a server reports, and checks it against what the action declared.

use std::time::Duration;

use anyhow::{Context, Result};
use belljar_store::{Kind, Object, Scheme, Tree};
use prost::Message;
use rustc_hash::FxHashMap;

use super::action::DeclaredOutput;
use super::trees::{children_first, subtrees};
use super::{PreparedAction, RemoteClient};
use crate::wire::{self, TreeMessage, protobuf, re};

pub struct RemoteResult {
    /// There is no exit code if the action timed out.
    pub exit_code: Option<i32>,
    /// This has the object, or what is wrong with it, for each output file and then each directory.
    /// Of these, only links are in the store.
    pub outputs: Vec<Result<Object, String>>,
    /// Both streams are in the store.
    pub stdout: Object,
    pub stderr: Object,
    /// A result from the cache has no duration.
    pub took: Option<Duration>,
    /// The server may add a remark, such as which of its limits was exceeded. It is often empty.
    pub remark: String,
}

/// What the server found at a path.
enum ReportedOutput<'a> {
    File(&'a re::OutputFile),
    Link(&'a str),
    Directory(&'a re::OutputDirectory),
}

type CheckedOutput = Result<Object, String>;

impl RemoteClient {
    pub(super) fn outcome(
        &self,
        prepared: &PreparedAction,
        result: re::ActionResult,
    ) -> Result<RemoteResult> {
        let found = by_path(&result);
        let take = |output: &DeclaredOutput, is_directory| {
            let DeclaredOutput { declared, from_cwd } = output;
            let taken = self.take(found.get(&**from_cwd), is_directory).with_context(|| {
                format!("cannot take the output {declared:?} from {}", self.address())
            })?;
            Ok(taken.map_err(|flaw| format!("its output {declared:?} cannot be taken: {flaw}")))
        };
        let files = prepared.files.iter().map(|file| take(file, false));
        let directories = prepared.directories.iter().map(|directory| take(directory, true));
        let outputs = files.chain(directories).collect::<Result<_>>()?;
        let stdout = self.stream(&result.stdout_raw, result.stdout_digest.as_ref())?;
        let stderr = self.stream(&result.stderr_raw, result.stderr_digest.as_ref())?;
        self.fetch(&[stdout, stderr].into_iter().filter(|it| it.size > 0).collect::<Vec<_>>())?;
        let took = result.execution_metadata.as_ref().and_then(duration);
        let exit_code = Some(result.exit_code);
        Ok(RemoteResult { exit_code, outputs, stdout, stderr, took, remark: String::new() })
    }

    fn take(&self, found: Option<&ReportedOutput>, is_directory: bool) -> Result<CheckedOutput> {
        use ReportedOutput::{Directory, File, Link};
        let scheme = self.store.scheme();
        let object = match (found, is_directory) {
            (None, _) => return Ok(Err("it was not created".into())),
            (Some(File(_)), true) => return Ok(Err("it is not a directory".into())),
            (Some(Directory(_)), false) => return Ok(Err("it is a directory".into())),
            (Some(Link(target)), _) => self.store.put(Kind::Symlink, target.as_bytes())?,
            (Some(File(file)), false) => {
                wire::object_of(scheme, Kind::of_file(file.is_executable), file.digest.as_ref())?
            }
            (Some(Directory(it)), true) if scheme == Scheme::Git => {
                wire::object_of(scheme, Kind::Tree, it.tree_digest.as_ref())?
            }
            (Some(Directory(it)), true) => {
                let message = wire::object_of(scheme, Kind::File, it.tree_digest.as_ref())?;
                return self.unflatten(TreeMessage::decode(&*self.read_whole(message)?)?).map(Ok);
            }
        };
        self.presence.add_outputs([object]);
        Ok(Ok(object))
    }

    /// The directories are encoded anew, so that a tree has the id that a local build gives it.
    /// The server need not have them under any id, so they are sent when they are needed.
    fn unflatten(&self, TreeMessage { root, children }: TreeMessage) -> Result<Object> {
        let (root, scheme) = (root.unwrap_or_default(), Scheme::Compatible);
        let mut directories = FxHashMap::<_, Tree>::default();
        for bytes in children.iter().chain([&root, &Vec::new()]) {
            let hash = scheme.hash(Kind::Tree, bytes);
            directories.insert(hash, self.decode(hash, bytes)?);
        }
        let nesting = directories.iter().map(|(hash, tree)| (*hash, subtrees(tree))).collect();
        let mut encoded = FxHashMap::default();
        for hash in children_first(&nesting) {
            let mut entries = Vec::new();
            for entry in &directories[&hash].entries {
                let object = match entry.kind {
                    Kind::Tree => encoded.get(&entry.hash).copied(),
                    _ => Some(entry.object()),
                };
                let left_out = || format!("the directory {:?} in it is left out", entry.name);
                entries.push((&*entry.name, object.with_context(left_out)?));
            }
            self.presence
                .add_outputs(entries.iter().map(|it| it.1).filter(|it| it.kind != Kind::Tree));
            encoded.insert(hash, self.keep_tree(self.store.encode_tree(entries)?));
        }
        Ok(encoded[&scheme.hash(Kind::Tree, &root)])
    }

    fn stream(&self, inline: &[u8], digest: Option<&re::Digest>) -> Result<Object> {
        let scheme = self.store.scheme();
        match digest.filter(|digest| digest.size_bytes > 0) {
            _ if !inline.is_empty() => self.store.put(Kind::File, inline),
            None => Ok(scheme.object(Kind::File, b"")),
            digest => wire::object_of(scheme, Kind::File, digest),
        }
    }
}

/// Indexes the reported outputs by path. Those that the action did not declare are never looked up.
#[expect(deprecated)]
fn by_path(result: &re::ActionResult) -> FxHashMap<&str, ReportedOutput<'_>> {
    let links =
        [&result.output_symlinks, &result.output_file_symlinks, &result.output_directory_symlinks];
    let links = links.into_iter().flatten().map(|it| (&*it.path, ReportedOutput::Link(&it.target)));
    let files = result.output_files.iter().map(|it| (&*it.path, ReportedOutput::File(it)));
    let directories =
        result.output_directories.iter().map(|it| (&*it.path, ReportedOutput::Directory(it)));
    files.chain(directories).chain(links).collect()
}

fn duration(times: &re::ExecutedActionMetadata) -> Option<Duration> {
    let since_epoch = |time: Option<protobuf::Timestamp>| {
        let nanoseconds = Duration::from_nanos(time?.nanos.try_into().ok()?);
        Duration::from_secs(time?.seconds.try_into().ok()?).checked_add(nanoseconds)
    };
    let between = |start, end| since_epoch(end)?.checked_sub(since_epoch(start)?);
    between(times.execution_start_timestamp, times.execution_completed_timestamp)
        .or_else(|| between(times.worker_start_timestamp, times.worker_completed_timestamp))
}
