//! Delegates export targets to the serve endpoint.
//!
//! Invariant: the server is believed about what a target gives, and about nothing else. Each
//! answer is hashed, bounded and decoded before it is used, and none enters our own caches.

mod calls;
mod lookups;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use belljar_base::json::reparse;
use belljar_base::path;
use belljar_build::RemoteBackend;
use belljar_remote::serve::{ExportName, ServeEndpoint, TargetAnswer, TargetRequest};
use belljar_report::{Diagnostic, Level, Log, MAX_FILE_BYTES};
use belljar_roots::{Repositories, Repository, RepositoryId};
use belljar_store::{Hash, Kind, Object};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::export_values::ExportValue;
use crate::export_wire;
use crate::name::TargetName;
use calls::CallPool;

pub use calls::PendingCall;
pub(crate) use lookups::{DelegatedLookups, for_guest};

const MAX_ANSWER_BYTES: u64 = 256 << 20;
/// An error shows this many lines from the end of a failure's log.
const LINES_SHOWN: usize = 30;
const CHARACTERS_PER_LINE: usize = 400;

pub struct ServeDelegate {
    pub service: ServeEndpoint,
    repositories: Arc<Repositories>,
    properties: BTreeMap<String, String>,
    dispatch: Object,
    log: Arc<dyn Log>,
    variables: CallPool<ExportName, Vec<String>>,
    targets: CallPool<TargetRequest, ServeReply>,
    handovers: CallPool<Hash, ()>,
    /// This lists each configured target that failed at the server, and its log.
    failures: Mutex<Vec<(Value, Hash)>>,
}

/// There is no result if the server lacks a root, and all roots are here.
pub type ServeReply = Option<Arc<ServedResult>>;

/// This asks for an export target in its effective configuration. Both blobs are in the store.
pub struct ExportQuery {
    pub target: TargetName,
    pub configuration: String,
    pub key: Object,
    pub repository: Object,
    /// This is set if the target's artifacts are to be a computed root.
    pub is_root: bool,
}

/// This is an export target's result, as the server gave it.
pub struct ServedResult {
    blob: Object,
    values: Vec<ExportValue>,
    /// The artifacts are at the execution endpoint.
    pub artifacts: Vec<Object>,
}

impl ServedResult {
    fn decode(blob: Object, text: &[u8]) -> Result<Self> {
        let (values, artifacts) = export_wire::decode(text, blob.hash.scheme())?;
        Ok(Self { blob, values, artifacts })
    }
}

impl ServeDelegate {
    /// Creates a delegate whose server runs actions where a build with `backend` would.
    pub fn new(
        service: ServeEndpoint,
        repositories: Arc<Repositories>,
        backend: &RemoteBackend,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let (properties, dispatch) =
            (backend.properties.clone(), backend.to_json()["dispatch"].to_string());
        let dispatch = service.shared().store().put(Kind::File, dispatch.as_bytes())?;
        let (variables, targets, handovers, failures) = Default::default();
        Ok(Self {
            service,
            repositories,
            properties,
            dispatch,
            log,
            variables,
            targets,
            handovers,
            failures,
        })
    }

    pub fn variables(
        self: &Arc<Self>,
        target: &TargetName,
    ) -> Result<Arc<PendingCall<Vec<String>>>> {
        let (own, name) = (self.clone(), self.export_name(target)?);
        Ok(self
            .variables
            .ask(name.clone(), move || own.service.client()?.flexible_variables(&name)))
    }

    /// Returns what `describe` needs of an export target, in JSON.
    pub fn description(&self, target: &TargetName) -> Result<String> {
        let blob = self.service.client()?.description(&self.export_name(target)?)?;
        let text = self.service.read(blob, MAX_FILE_BYTES)?;
        let members = serde_json::from_slice::<serde_json::Map<_, _>>(&text);
        Ok(Value::from(members.with_context(|| self.invalid_answer(blob))?).to_string())
    }

    pub fn target(self: &Arc<Self>, query: ExportQuery) -> Arc<PendingCall<ServeReply>> {
        let request = TargetRequest {
            key: query.key,
            repository: query.repository,
            dispatch: self.dispatch,
            properties: self.properties.clone(),
            keeps_root: query.is_root,
        };
        let own = self.clone();
        self.targets.ask(request.clone(), move || own.obtain(&query, &request))
    }

    pub fn wait<T: Clone>(&self, pending: &PendingCall<T>) -> Result<T, Diagnostic> {
        pending.wait(|| {
            let count = self.targets.unanswered() + self.variables.unanswered();
            let text = format!("Waiting for {count} export targets at {}", self.service.address());
            self.log.message(Level::Progress, &text);
        })
    }

    /// Returns the failures in the form of `--serve-errors-log`.
    pub fn failures(&self) -> Value {
        self.failures.lock().iter().map(|(target, log)| json!([target, log.to_string()])).collect()
    }

    fn export_name(&self, target: &TargetName) -> Result<ExportName> {
        let targets = &self.repositories[target.repository].targets;
        let file = path::checked(&path::join(&target.module, &targets.file_name));
        Ok(ExportName {
            target_root: targets.root.fixed_tree().context("the target root is not a tree")?,
            targets_file: file.map_err(Diagnostic::new)?,
            name: target.name.clone(),
        })
    }

    fn obtain(
        self: &Arc<Self>,
        query: &ExportQuery,
        request: &TargetRequest,
    ) -> Result<ServeReply> {
        let (client, repository) = (self.service.client()?, query.target.repository);
        // The server may have been collected since an earlier request sent some of these.
        self.service.shared().confirm(&[request.key, request.repository, request.dispatch])?;
        let mut answer = client.target(request)?;
        if matches!(answer, TargetAnswer::Unknown(_)) {
            if !has_absent_root(&self.repositories[repository]) {
                return Ok(None);
            }
            self.hand_over_roots(repository)?;
            answer = client.target(request)?;
        }
        match answer {
            TargetAnswer::Value(blob) => self.read_value(blob).map(|served| Some(served.into())),
            TargetAnswer::Failed(log) => bail!(self.failure(query, log)),
            TargetAnswer::Unknown(cause) => bail!(
                Diagnostic::new("the serve endpoint lacks a root, and here it is absent")
                    .note(cause)
                    .help("set the repositories up with the same -R, or with --fetch-absent")
            ),
        }
    }

    /// Gives the server those roots of a repository and its dependencies that are here.
    fn hand_over_roots(self: &Arc<Self>, start: RepositoryId) -> Result<()> {
        let reachable = self.repositories.reachable(start).into_iter();
        let roots = reachable.flat_map(|id| self.repositories[id].roots());
        let mut handovers = Vec::new();
        for tree in roots.filter_map(|root| root.as_tree()) {
            let (own, hash) = (self.clone(), tree.hash());
            // Reading from a git repository also lets the store do so.
            tree.tree(hash)?;
            handovers.push(self.handovers.ask(hash, move || own.service.ensure_root(hash)));
        }
        Ok(handovers.iter().try_for_each(|handover| handover.wait(|| {}))?)
    }

    fn read_value(&self, blob: Object) -> Result<ServedResult> {
        let text = self.service.read(blob, MAX_ANSWER_BYTES)?;
        ServedResult::decode(blob, &text).with_context(|| self.invalid_answer(blob))
    }

    fn failure(&self, query: &ExportQuery, log: Object) -> Diagnostic {
        let name = query.target.to_json(&self.repositories);
        self.failures.lock().push((json!([name, reparse(&query.configuration)]), log.hash));
        let excerpt = match self.service.read(log, MAX_ANSWER_BYTES) {
            Ok(text) => format!("its log ends with:\n{}", tail(&String::from_utf8_lossy(&text))),
            Err(error) => format!("its log cannot be fetched: {error:#}"),
        };
        let (server, store) = (self.service.address(), self.service.shared().address());
        Diagnostic::new(format!("the export target {name} failed at the serve endpoint {server}"))
            .note(excerpt)
            .help(format!("`install-cas -r {store} {}` prints all of the log", log.hash))
    }

    fn invalid_answer(&self, blob: Object) -> String {
        format!("the serve endpoint {} gave the invalid answer {blob}", self.service.address())
    }
}

pub fn has_absent_root(repository: &Repository) -> bool {
    repository.roots().iter().any(|root| root.is_absent())
}

/// Returns the error for something absent when there is no serve endpoint. `absence` says what it
/// is.
pub fn nobody_to_ask(absence: &str) -> Diagnostic {
    Diagnostic::new(format!("{absence}, and there is no serve endpoint"))
        .help("name one with -R, or set the repositories up so that nothing is absent")
}

/// Returns the end of a log. The text is the server's, and must neither flood nor steer a terminal.
fn tail(log: &str) -> String {
    let tame = |line: &str| {
        let letters = line.chars().take(CHARACTERS_PER_LINE);
        letters.map(|letter| if letter.is_control() { ' ' } else { letter }).collect()
    };
    let mut lines: Vec<String> = log.lines().rev().take(LINES_SHOWN).map(tame).collect();
    lines.reverse();
    lines.join("\n")
}
