//! Looks up and runs actions.
//!
//! A cached action takes one call, and sends nothing. One that runs takes three: the look-up, one
//! upload, and the execution. Only inputs that are many or large are asked about in between.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use belljar_store::{Kind, Object};
use prost::Message;
use tonic::{Code, Status, Streaming};

use super::calls::{MAX_ANSWER_BYTES, action_cache, unless_not_found};
use super::endpoint::{is_transient, printable};
use super::headers::about_action;
use super::{
    CallError, Channel, InlineBlobs, RemoteClient, RemoteResult, unless_missing, with_timeout,
};
use crate::wire::longrunning::{Operation, operation};
use crate::wire::re::execution_client::ExecutionClient;
use crate::wire::{self, protobuf, re};

/// An action to run remotely. All paths are normalised, and relative to the root of the inputs.
pub struct RemoteActionSpec<'a> {
    pub command: &'a [String],
    pub cwd: &'a str,
    pub environment: BTreeMap<&'a str, &'a str>,
    pub properties: BTreeMap<&'a str, &'a str>,
    pub inputs: Object,
    pub output_files: &'a [String],
    pub output_directories: &'a [String],
    /// Without a timeout, the server chooses one.
    pub timeout: Option<Duration>,
    pub no_cache: bool,
}

/// An action in the protocol's terms.
pub struct PreparedAction {
    action: Object,
    command: Object,
    inputs: Object,
    messages: InlineBlobs,
    pub(super) files: Vec<DeclaredOutput>,
    pub(super) directories: Vec<DeclaredOutput>,
}

pub struct DeclaredOutput {
    pub declared: String,
    /// The protocol names outputs relative to the working directory.
    pub from_cwd: String,
}

impl RemoteClient {
    pub fn prepare(&self, action: &RemoteActionSpec) -> Result<PreparedAction> {
        let outputs = |paths: &[String]| -> Vec<_> {
            let output = |path: &String| DeclaredOutput {
                declared: path.clone(),
                from_cwd: belljar_path::relative(path, action.cwd),
            };
            paths.iter().map(output).collect()
        };
        let (files, directories) =
            (outputs(action.output_files), outputs(action.output_directories));
        let mut messages = InlineBlobs::default();
        let mut add = |bytes: Vec<u8>| {
            let message = self.store.scheme().object(Kind::File, &bytes);
            messages.insert(message.hash, bytes.into());
            message
        };
        let mut command = command(action, &files, &directories);
        if self.features()?.is_old {
            // Without these, `just execute` creates the output directories, as a local build does.
            command.output_paths.clear();
        }
        let command = add(command.encode_to_vec());
        let message = re::Action {
            command_digest: Some(wire::digest(command)),
            input_root_digest: Some(wire::digest(action.inputs)),
            timeout: action.timeout.map(|timeout| protobuf::Duration {
                seconds: timeout.as_secs().try_into().unwrap_or(i64::MAX),
                nanos: timeout.subsec_nanos().cast_signed(),
            }),
            do_not_cache: action.no_cache,
            platform: platform(action),
            ..Default::default()
        };
        let (action, inputs) = (add(message.encode_to_vec()), action.inputs);
        Ok(PreparedAction { action, command, inputs, messages, files, directories })
    }

    /// Returns the server's cached result, if it is a success with all its outputs.
    pub fn lookup(&self, prepared: &PreparedAction) -> Result<Option<RemoteResult>> {
        let answer = self.endpoint.call("look up an action", async |channel| {
            let request = re::GetActionResultRequest {
                instance_name: self.instance.clone(),
                action_digest: Some(wire::digest(prepared.action)),
                inline_stdout: true,
                inline_stderr: true,
                ..Default::default()
            };
            let request = about_action(prepared.action, request);
            with_timeout(action_cache(channel).get_action_result(request)).await
        });
        let result = unless_not_found(answer)?.map(|answer| answer.into_inner());
        let Some(result) = result.filter(|result| result.exit_code == 0) else { return Ok(None) };
        let Some(outcome) = unless_missing(self.outcome(prepared, result))? else {
            return Ok(None);
        };
        let outputs: Result<Vec<_>, _> = outcome.outputs.iter().cloned().collect();
        let is_whole = match outputs {
            Ok(outputs) if self.verifies_cached_results.load(Ordering::Relaxed) => {
                unless_missing(self.confirm(&outputs))?.is_some()
            }
            outputs => outputs.is_ok(),
        };
        Ok(is_whole.then_some(RemoteResult { took: None, ..outcome }))
    }

    /// Runs an action, whatever is cached. `directories` are those of its inputs that are neither
    /// stored nor known to the server.
    pub fn execute(
        &self,
        prepared: &PreparedAction,
        mut directories: InlineBlobs,
    ) -> Result<RemoteResult> {
        ensure!(
            self.features()?.executes,
            "{} does not execute actions, by its own account; it may be only a cache",
            self.address()
        );
        directories.extend(prepared.messages.clone());
        let needs = [prepared.action, prepared.command, prepared.inputs];
        let attempt = |recheck| {
            self.upload_with(&needs, &directories, recheck)?;
            anyhow::Ok((Instant::now(), self.await_execution(prepared)?))
        };
        let (start, response) = match attempt(false) {
            Err(error) if may_lack_inputs(&error) => attempt(true)?,
            outcome => outcome?,
        };
        let timed_out = is_timeout(&response);
        let result = response.result.or_else(|| timed_out.then(Default::default));
        let result = result.with_context(|| format!("{} gave no result", self.address()))?;
        let outcome = self.outcome(prepared, result)?;
        Ok(RemoteResult {
            exit_code: outcome.exit_code.filter(|_| !timed_out),
            took: outcome.took.or(Some(start.elapsed())),
            remark: printable(&response.message),
            ..outcome
        })
    }

    /// After a broken connection, goes on waiting for the same execution if the server still can.
    fn await_execution(&self, prepared: &PreparedAction) -> Result<re::ExecuteResponse, CallError> {
        let mut operation = None;
        self.endpoint.call("run an action", async |channel| {
            if let Some(response) = self.rejoin(&channel, prepared.action, &mut operation).await? {
                return Ok(response);
            }
            let request = re::ExecuteRequest {
                instance_name: self.instance.clone(),
                action_digest: Some(wire::digest(prepared.action)),
                skip_cache_lookup: true,
                inline_stdout: true,
                inline_stderr: true,
                ..Default::default()
            };
            let stream = execution(&channel)
                .execute(about_action(prepared.action, request))
                .await?
                .into_inner();
            follow(stream, |name| operation = name).await
        })
    }

    /// Resumes waiting for an operation, or returns `None` if the server does not know it. A proxy
    /// may cut the stream of a long action any number of times, so a break counts as a failure only
    /// if no update came before it.
    async fn rejoin(
        &self,
        channel: &Channel,
        action: Object,
        operation: &mut Option<String>,
    ) -> Result<Option<re::ExecuteResponse>, Status> {
        use Code::{InvalidArgument, NotFound, Unimplemented};
        while let Some(name) = operation.clone() {
            let request = about_action(action, re::WaitExecutionRequest { name });
            let mut is_alive = false;
            let outcome = async {
                let stream = execution(channel).wait_execution(request).await?.into_inner();
                follow(stream, |name| (is_alive, *operation) = (name.is_some(), name)).await
            };
            match outcome.await {
                Err(status)
                    if matches!(status.code(), NotFound | Unimplemented | InvalidArgument) =>
                {
                    break;
                }
                Err(status) if is_alive && is_transient(&status) => {
                    tokio::time::sleep(self.endpoint.pause_before_rejoining(&status)).await;
                }
                outcome => return outcome.map(Some),
            }
        }
        Ok(None)
    }
}

/// With each update, `report` gets the name of the operation if that is still under way.
async fn follow(
    mut stream: Streaming<Operation>,
    mut report: impl FnMut(Option<String>),
) -> Result<re::ExecuteResponse, Status> {
    while let Some(operation) = stream.message().await? {
        report(Some(operation.name).filter(|name| !operation.done && !name.is_empty()));
        let response = match operation.result.filter(|_| operation.done) {
            None => continue,
            Some(operation::Result::Error(status)) => {
                re::ExecuteResponse { status: Some(status), ..Default::default() }
            }
            Some(operation::Result::Response(any)) => re::ExecuteResponse::decode(&*any.value)
                .map_err(|error| Status::data_loss(error.to_string()))?,
        };
        // To drop a stream before its end would reset it, and servers limit how often.
        _ = with_timeout(stream.message()).await;
        wire::check(response.status.clone().filter(|_| !is_timeout(&response)))?;
        return Ok(response);
    }
    Err(Status::unavailable("the server stopped reporting before the action ended"))
}

fn execution(channel: &Channel) -> ExecutionClient<Channel> {
    ExecutionClient::new(channel.clone()).max_decoding_message_size(MAX_ANSWER_BYTES)
}

fn is_timeout(response: &re::ExecuteResponse) -> bool {
    response.status.as_ref().is_some_and(|status| status.code == Code::DeadlineExceeded as i32)
}

/// The protocol has one code for a missing input, but servers use others too.
fn may_lack_inputs(error: &anyhow::Error) -> bool {
    use Code::{FailedPrecondition, Internal, InvalidArgument, NotFound};
    error.downcast_ref::<CallError>().is_some_and(|error| {
        let code = error.status.code();
        error.is_answer()
            && matches!(code, FailedPrecondition | NotFound | InvalidArgument | Internal)
    })
}

/// Version 2.0 of the protocol reads the deprecated fields, and later ones the others.
#[expect(deprecated)]
fn command(
    action: &RemoteActionSpec,
    files: &[DeclaredOutput],
    directories: &[DeclaredOutput],
) -> re::Command {
    let sorted = |lists: &[&[DeclaredOutput]]| {
        let mut paths: Vec<_> =
            lists.iter().flat_map(|it| *it).map(|it| it.from_cwd.clone()).collect();
        paths.sort();
        paths
    };
    let variable = |(name, value): (&&str, &&str)| re::command::EnvironmentVariable {
        name: (*name).to_owned(),
        value: (*value).to_owned(),
    };
    re::Command {
        arguments: action.command.to_vec(),
        environment_variables: action.environment.iter().map(variable).collect(),
        working_directory: action.cwd.to_owned(),
        output_files: sorted(&[files]),
        output_directories: sorted(&[directories]),
        output_paths: sorted(&[files, directories]),
        platform: platform(action),
        ..Default::default()
    }
}

fn platform(action: &RemoteActionSpec) -> Option<re::Platform> {
    let property = |(name, value): (&&str, &&str)| re::platform::Property {
        name: (*name).to_owned(),
        value: (*value).to_owned(),
    };
    let properties: Vec<_> = action.properties.iter().map(property).collect();
    (!properties.is_empty()).then_some(re::Platform { properties })
}
