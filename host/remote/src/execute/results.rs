//! Encodes the result of an action for the protocol, and for the action cache.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use belljar_store::{Kind, Object, Record, Scheme, Store};
use prost::Message;
use rustc_hash::FxHashSet;
use tonic::Status;

use super::{ExecutionJob, JobExit, JobResult, JobRunner};
use crate::server::rpc_status;
use crate::wire::{self, TreeMessage, protobuf, re};

/// Starts every key. Its number is the version of the record, whose data is an `ActionResult`.
const KEY_PREFIX: &[u8] = b"execute 1 ";
/// What a shell adds to the number of a signal.
const SIGNALLED: i32 = 128;
const SIGKILL: i32 = 9;

fn key(action: Object) -> Vec<u8> {
    [KEY_PREFIX, action.hash.as_bytes()].concat()
}

pub fn lookup(runner: &dyn JobRunner, action: Object) -> Result<Option<re::ActionResult>> {
    let record = runner.lookup(&key(action))?;
    Ok(record.and_then(|record| re::ActionResult::decode(&*record.data).ok()))
}

/// Makes the response for a job that has run, and caches it if it succeeded.
pub fn respond(
    store: &Store,
    action: Object,
    job: &ExecutionJob,
    run: JobResult,
) -> Result<re::ExecuteResponse> {
    let mut flaws = Vec::new();
    let (exit_code, failure) = match run.ending {
        JobExit::Code(code) => (code, None),
        JobExit::Signal(signal) => (SIGNALLED + signal, None),
        JobExit::TimedOut => {
            (SIGNALLED + SIGKILL, Some(Status::deadline_exceeded("the action timed out")))
        }
        JobExit::Exceeded(limit) => {
            flaws.push(limit);
            (SIGNALLED + SIGKILL, None)
        }
    };
    let mut result = re::ActionResult {
        exit_code,
        stdout_digest: Some(wire::digest(run.stdout)),
        stderr_digest: Some(wire::digest(run.stderr)),
        execution_metadata: Some(metadata(run.took)),
        ..Default::default()
    };
    let mut objects = vec![run.stdout, run.stderr];
    for (index, (path, output)) in job.outputs().zip(run.outputs).enumerate() {
        let declared = if index < job.output_files.len() { Kind::File } else { Kind::Tree };
        let declared = (!job.any_kind).then_some(declared);
        match output {
            Ok(object) => objects.extend(add_output(store, &mut result, path, object, declared)?),
            Err(flaw) => flaws.push(flaw),
        }
    }
    // Bazel declares outputs that need not come to be. For justbuild and belljar, that is a failure.
    let is_whole = flaws.is_empty() || (job.any_kind && store.scheme() == Scheme::Compatible);
    if let Some(insert) = run.insert.filter(|_| exit_code == 0 && is_whole && job.may_be_cached) {
        insert(&key(action), Record { objects, data: result.encode_to_vec() })?;
    }
    Ok(re::ExecuteResponse {
        result: Some(result),
        status: Some(rpc_status(failure.as_ref())),
        message: flaws.join("\n"),
        ..Default::default()
    })
}

/// Adds an output to `result`, and returns the objects that a client may now ask for.
#[expect(deprecated, reason = "version 2.0 of the protocol has only these fields for links")]
fn add_output(
    store: &Store,
    result: &mut re::ActionResult,
    path: &str,
    object: Object,
    declared: Option<Kind>,
) -> Result<Vec<Object>> {
    let (path, digest) = (path.to_owned(), Some(wire::digest(object)));
    match (object.kind, store.scheme()) {
        (Kind::File | Kind::Executable, _) => {
            let is_executable = object.kind == Kind::Executable;
            let file = re::OutputFile { path, digest, is_executable, ..Default::default() };
            result.output_files.push(file);
        }
        (Kind::Symlink, _) => {
            let target = String::from_utf8(store.read(object.hash, object.kind)?).ok();
            let target = target.with_context(|| format!("the target of {path:?} is not UTF-8"))?;
            let link = re::OutputSymlink { path, target, node_properties: None };
            match declared {
                Some(Kind::Tree) => result.output_directory_symlinks.push(link.clone()),
                Some(_) => result.output_file_symlinks.push(link.clone()),
                None => {}
            }
            result.output_symlinks.push(link);
        }
        (Kind::Tree, Scheme::Git) => {
            let directory = re::OutputDirectory { path, tree_digest: digest, ..Default::default() };
            result.output_directories.push(directory);
        }
        (Kind::Tree, Scheme::Compatible) => {
            let listing = store.put(Kind::File, &flatten(store, object)?.encode_to_vec())?;
            result.output_directories.push(re::OutputDirectory {
                path,
                tree_digest: Some(wire::digest(listing)),
                root_directory_digest: digest,
                is_topologically_sorted: false,
            });
            return Ok(vec![object, listing]);
        }
    }
    Ok(vec![object])
}

fn flatten(store: &Store, root: Object) -> Result<TreeMessage> {
    let (mut pending, mut seen, mut directories) = (vec![root.hash], FxHashSet::default(), vec![]);
    while let Some(hash) = pending.pop() {
        let bytes = store.read(hash, Kind::Tree)?;
        let entries = store.scheme().decode_tree(&bytes)?.entries.into_iter();
        let subtrees = entries.filter(|entry| entry.kind == Kind::Tree).map(|entry| entry.hash);
        pending.extend(subtrees.filter(|hash| seen.insert(*hash)));
        directories.push(bytes);
    }
    let children = directories.split_off(1);
    Ok(TreeMessage { root: directories.pop(), children })
}

fn metadata(took: Duration) -> re::ExecutedActionMetadata {
    let end = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let timestamp = |time: Duration| {
        let (seconds, nanos) = (time.as_secs().cast_signed(), time.subsec_nanos().cast_signed());
        Some(protobuf::Timestamp { seconds, nanos })
    };
    let (start, end) = (timestamp(end.saturating_sub(took)), timestamp(end));
    re::ExecutedActionMetadata {
        worker: "belljar".into(),
        worker_start_timestamp: start,
        execution_start_timestamp: start,
        execution_completed_timestamp: end,
        worker_completed_timestamp: end,
        ..Default::default()
    }
}
