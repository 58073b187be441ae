//! An action as a [`JobRunner`](super::JobRunner) gets it, and what it makes of it.

use std::time::Duration;

use belljar_store::{Kind, Object, Record, Scheme};
use prost::Message;
use tonic::{Code, Status};

use super::OpenRunner;
use super::blobs::{decode, held, named};
use crate::server::UsesStore;
use crate::wire::{self, protobuf, re, rpc};

/// So many digests fit into an error, which may have to travel in a header.
const MAX_MISSING_NAMED: usize = 40;

pub struct ExecutionJob {
    pub command: Vec<String>,
    pub cwd: String,
    pub environment: Vec<(String, String)>,
    /// This tree is in the store, with all that is in it.
    pub inputs: Object,
    /// The outputs are relative to `cwd`, as the client spelt them.
    pub output_files: Vec<String>,
    pub output_directories: Vec<String>,
    /// The client has not said which outputs are directories, and all count as `output_files`.
    pub any_kind: bool,
    pub timeout: Option<Duration>,
    pub may_be_cached: bool,
}

impl ExecutionJob {
    pub fn outputs(&self) -> impl Iterator<Item = &String> {
        self.output_files.iter().chain(&self.output_directories)
    }
}

pub struct JobResult<'a> {
    pub ending: JobExit,
    /// This has the object, or why there is none, for each of the job's outputs.
    pub outputs: Vec<Result<Object, String>>,
    pub stdout: Object,
    pub stderr: Object,
    pub took: Duration,
    /// This is `None` if the runner does not know what the result depends on.
    pub insert: Option<CacheInsert<'a>>,
}

/// Keeps a record of a result under a key, for [`JobRunner::lookup`](super::JobRunner::lookup).
pub type CacheInsert<'a> = Box<dyn FnOnce(&[u8], Record) -> anyhow::Result<()> + 'a>;

pub enum JobExit {
    Code(i32),
    Signal(i32),
    TimedOut,
    /// The action exceeded the limit that this text describes.
    Exceeded(String),
}

pub enum JobError {
    /// The action is at fault.
    Invalid(String),
    /// The server is at fault.
    Failed(anyhow::Error),
}

/// Reads an action from the store, and checks that all its inputs are there.
pub(super) fn load(state: &OpenRunner, action: Object) -> Result<ExecutionJob, Status> {
    let store = state.store();
    let action = held(store, action)?.ok_or_else(|| missing(&[action]))?;
    let action: re::Action = decode(store, action, "action")?;
    let command = named(store, action.command_digest.as_ref())?;
    let root = named(store, action.input_root_digest.as_ref())?;
    if store.scheme() == Scheme::Git && root.kind != Kind::Tree {
        return Err(Status::invalid_argument(format!("the input root {root} is not a tree")));
    }
    let inputs = Object { kind: Kind::Tree, ..root };
    let mut lacking = state.validated.missing_from(store, inputs)?;
    let found = held(store, command)?;
    lacking.extend(found.is_none().then_some(command));
    let found = found.filter(|_| lacking.is_empty()).ok_or_else(|| missing(&lacking))?;

    let mut command: re::Command = decode(store, found, "command")?;
    let (output_files, output_directories, any_kind) = take_outputs(&mut command);
    let variables = command.environment_variables.into_iter();
    Ok(ExecutionJob {
        command: command.arguments,
        cwd: command.working_directory,
        environment: variables.map(|variable| (variable.name, variable.value)).collect(),
        inputs,
        output_files,
        output_directories,
        any_kind,
        timeout: action.timeout.map(duration).transpose()?.filter(|time| !time.is_zero()),
        may_be_cached: !action.do_not_cache,
    })
}

/// A client that writes for both 2.0 and 2.1 lists its outputs twice, and the older lists say more.
#[expect(deprecated, reason = "version 2.0 of the protocol has only these fields")]
fn take_outputs(command: &mut re::Command) -> (Vec<String>, Vec<String>, bool) {
    let mut paths = std::mem::take(&mut command.output_paths);
    let files = std::mem::take(&mut command.output_files);
    let directories = std::mem::take(&mut command.output_directories);
    let mut both: Vec<_> = files.iter().chain(&directories).collect();
    both.sort();
    paths.sort();
    if paths.is_empty() || paths.iter().eq(both) {
        (files, directories, false)
    } else {
        (paths, Vec::new(), true)
    }
}

fn duration(protobuf::Duration { seconds, nanos }: protobuf::Duration) -> Result<Duration, Status> {
    let parts = u64::try_from(seconds).ok().zip(u32::try_from(nanos).ok());
    let (seconds, nanos) = parts.ok_or_else(|| Status::invalid_argument("a negative timeout"))?;
    Ok(Duration::new(seconds, nanos))
}

/// `google.rpc.PreconditionFailure`
#[derive(Message)]
struct PreconditionFailure {
    #[prost(message, repeated, tag = "1")]
    violations: Vec<Violation>,
}

#[derive(Message)]
struct Violation {
    #[prost(string, tag = "1")]
    r#type: String,
    #[prost(string, tag = "2")]
    subject: String,
}

/// Makes the error on which a client uploads the inputs again.
fn missing(objects: &[Object]) -> Status {
    let violations = objects.iter().take(MAX_MISSING_NAMED).map(|object| Violation {
        r#type: "MISSING".into(),
        subject: wire::read_resource("", *object),
    });
    let failure = PreconditionFailure { violations: violations.collect() };
    let example = objects.first().map(Object::to_string).unwrap_or_default();
    let message = format!("the action lacks {} objects, such as {example}", objects.len());
    let details = rpc::Status {
        code: Code::FailedPrecondition.into(),
        message: message.clone(),
        details: vec![protobuf::Any {
            type_url: "type.googleapis.com/google.rpc.PreconditionFailure".into(),
            value: failure.encode_to_vec(),
        }],
    };
    Status::with_details(Code::FailedPrecondition, message, details.encode_to_vec().into())
}
