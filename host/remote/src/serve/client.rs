//! The client of a serve endpoint. Every call blocks, and many threads may call at once.
//!
//! No content passes through here. An [`Object`] in a request or an answer is in the store of
//! the execution endpoint that both ends share, and a [`Hash`] is a git id in either mode.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use belljar_base::path::or_dot;
use belljar_report::Log;
use belljar_store::{Hash, Kind, Object, Scheme, SymlinkPolicy};
use tonic::Code;

use super::proto;
use super::proto::configuration_client::ConfigurationClient;
use super::proto::serve_archive_tree_request::{ArchiveType, SymlinksResolve};
use super::proto::source_tree_client::SourceTreeClient;
use super::proto::target_client::TargetClient;
use crate::client::{Address, ConnectionSettings, Endpoint, with_timeout};
use crate::wire::{self, re};

pub struct ServeClient {
    endpoint: Endpoint,
    scheme: Scheme,
}

/// A root that the server has.
#[derive(Clone, Copy, Debug)]
pub struct ServedTree {
    pub tree: Hash,
    /// This copy in the shared store is missing if it was not asked for, or could not be made.
    pub copy: Option<Object>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArchiveFormat {
    Tar,
    Zip,
}

#[derive(Clone, Debug)]
pub struct DistdirEntry {
    pub name: String,
    pub content: Hash,
    pub executable: bool,
}

/// An export target, by where it is defined.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExportName {
    pub target_root: Hash,
    /// The file is named with its module, as in `src/TARGETS`.
    pub targets_file: String,
    pub name: String,
}

/// A client's request for an export target. Its three blobs must be in the shared store first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TargetRequest {
    /// The key in the target-level cache.
    pub key: Object,
    /// The description of the repository, which the key names.
    pub repository: Object,
    /// The list of `--endpoint-configuration` as JSON, which is `[]` if there is none.
    pub dispatch: Object,
    pub properties: BTreeMap<String, String>,
    /// Asks the server to keep the tree of the artifacts, as a root for later requests.
    pub keeps_root: bool,
}

#[derive(Clone, Debug)]
pub enum TargetAnswer {
    /// The entry of the target-level cache, in justbuild's format.
    Value(Object),
    /// The log of the analysis or the build that failed.
    Failed(Object),
    /// The server cannot even try, for this reason. The client may try for itself.
    Unknown(String),
}

/// Calls a method with retries, and gives its response or a `CallError`.
macro_rules! call {
    ($client:ident, $what:expr, $service:ident::$method:ident, $request:expr) => {{
        let request = $request;
        $client.endpoint.call($what, async |channel| {
            Ok($service::new(channel).$method(request.clone()).await?.into_inner())
        })
    }};
}

impl ServeClient {
    /// Connects on the first call.
    pub fn new(
        address: &Address,
        access: &ConnectionSettings,
        scheme: Scheme,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        Ok(Self { endpoint: Endpoint::new(address, access, log)?, scheme })
    }

    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    /// Fails unless the server has our mode, and builds at the same endpoint and instance.
    pub fn check_agreement(&self, execution: &Address, instance: &str) -> Result<()> {
        let (theirs, mode) = self.endpoint.call("ask for the configuration", async |channel| {
            let mut service = ConfigurationClient::new(channel);
            let request = proto::RemoteExecutionEndpointRequest {};
            let endpoint = with_timeout(service.remote_execution_endpoint(request)).await?;
            let mode = with_timeout(service.compatibility(proto::CompatibilityRequest {})).await?;
            Ok((endpoint.into_inner(), mode.into_inner()))
        })?;
        let server = self.address();
        ensure!(
            mode.compatible == (self.scheme == Scheme::Compatible),
            "the serve endpoint {server} works {} --compatible, and so must its clients",
            if mode.compatible { "with" } else { "without" }
        );
        let is_standalone = theirs.address.is_empty();
        let named = serde_json::from_str::<String>(&theirs.address).unwrap_or(theirs.address);
        let expected = if is_standalone { server.to_string() } else { named };
        ensure!(
            expected == execution.to_string(),
            "the serve endpoint {server} has the execution endpoint {expected:?}, \
             and this build has \"{execution}\""
        );
        ensure!(
            is_standalone || theirs.remote_instance_name == instance,
            "the serve endpoint {server} has the instance name {:?}, and this build has {instance:?}",
            theirs.remote_instance_name
        );
        Ok(())
    }

    /// Asks for the tree of a commit, and with `sync` for a copy of it in the shared store. Here and
    /// below, `None` means that the server does not know the object.
    pub fn commit_tree(
        &self,
        commit: Hash,
        subdir: &str,
        sync: bool,
    ) -> Result<Option<ServedTree>> {
        let what = format!("get the tree of the commit {commit}");
        let (commit, subdir) = (commit.to_string(), or_dot(subdir).to_owned());
        let request = proto::ServeCommitTreeRequest { commit, subdir, sync_tree: sync };
        let reply = call!(self, &what, SourceTreeClient::serve_commit_tree, request)?;
        let status = reply.status().as_str_name();
        self.served_tree(&what, status, &reply.tree, reply.digest.filter(|_| sync))
    }

    pub fn archive_tree(
        &self,
        archive: Hash,
        packing: ArchiveFormat,
        subdir: &str,
        links: SymlinkPolicy,
    ) -> Result<Option<ServedTree>> {
        let what = format!("get the tree of the archive {archive}");
        let archive_type =
            if packing == ArchiveFormat::Zip { ArchiveType::Zip } else { ArchiveType::Tar };
        let resolve_symlinks = match links {
            SymlinkPolicy::Keep | SymlinkPolicy::RefuseUpwards => SymlinksResolve::None,
            SymlinkPolicy::Drop => SymlinksResolve::Ignore,
            SymlinkPolicy::CopyUpwards | SymlinkPolicy::ResolveUpwards => SymlinksResolve::Partial,
            SymlinkPolicy::ResolveAll => SymlinksResolve::Complete,
        };
        let request = proto::ServeArchiveTreeRequest {
            content: archive.to_string(),
            archive_type: archive_type.into(),
            subdir: or_dot(subdir).to_owned(),
            resolve_symlinks: resolve_symlinks.into(),
            sync_tree: false,
        };
        let reply = call!(self, &what, SourceTreeClient::serve_archive_tree, request)?;
        self.served_tree(&what, reply.status().as_str_name(), &reply.tree, None)
    }

    /// A foreign file is a distdir with one entry.
    pub fn distdir_tree(&self, files: &[DistdirEntry]) -> Result<Option<ServedTree>> {
        let what = "get the tree of a distdir";
        let distfiles = files.iter().map(|file| proto::serve_distdir_tree_request::Distfile {
            name: file.name.clone(),
            content: file.content.to_string(),
            executable: file.executable,
        });
        let request =
            proto::ServeDistdirTreeRequest { distfiles: distfiles.collect(), sync_tree: false };
        let reply = call!(self, what, SourceTreeClient::serve_distdir_tree, request)?;
        self.served_tree(what, reply.status().as_str_name(), &reply.tree, None)
    }

    /// Has the server copy a blob to the shared store.
    pub fn content(&self, blob: Hash) -> Result<Option<Object>> {
        let what = format!("get the blob {blob}");
        let request = proto::ServeContentRequest { content: blob.to_string() };
        let reply = call!(self, &what, SourceTreeClient::serve_content, request)?;
        let found = self.is_found(&what, reply.status().as_str_name())?;
        found.then(|| self.object(Kind::File, reply.digest)).transpose()
    }

    /// Has the server copy a tree to the shared store.
    pub fn tree(&self, tree: Hash) -> Result<Option<Object>> {
        let what = format!("get the tree {tree}");
        let request = proto::ServeTreeRequest { tree: tree.to_string() };
        let reply = call!(self, &what, SourceTreeClient::serve_tree, request)?;
        let found = self.is_found(&what, reply.status().as_str_name())?;
        found.then(|| self.object(Kind::Tree, reply.digest)).transpose()
    }

    pub fn has_root(&self, tree: Hash) -> Result<bool> {
        let what = format!("ask for the root {tree}");
        let request = proto::CheckRootTreeRequest { tree: tree.to_string() };
        let reply = call!(self, &what, SourceTreeClient::check_root_tree, request)?;
        self.is_found(&what, reply.status().as_str_name())
    }

    /// Has the server take a tree from the shared store, and keep it as a root.
    pub fn hand_over_root(&self, tree: Object) -> Result<()> {
        let what = format!("hand over the root {tree}");
        let request = proto::GetRemoteTreeRequest { digest: Some(wire::digest(tree)) };
        let reply = call!(self, &what, SourceTreeClient::get_remote_tree, request)?;
        self.is_found(&what, reply.status().as_str_name()).map(drop)
    }

    pub fn tree_structure(&self, tree: Hash) -> Result<Option<Hash>> {
        let what = format!("get the structure of the tree {tree}");
        let request = proto::ComputeTreeStructureRequest { tree: tree.to_string() };
        let reply = call!(self, &what, SourceTreeClient::compute_tree_structure, request)?;
        let found = self.is_found(&what, reply.status().as_str_name())?;
        found.then(|| self.git_id(&reply.tree_structure_hash)).transpose()
    }

    pub fn flexible_variables(&self, target: &ExportName) -> Result<Vec<String>> {
        let what = format!("get the flexible variables of {target}");
        let request = proto::ServeTargetVariablesRequest {
            root_tree: target.target_root.to_string(),
            target_file: target.targets_file.clone(),
            target: target.name.clone(),
        };
        Ok(call!(self, &what, TargetClient::serve_target_variables, request)?.flexible_config)
    }

    /// Asks for a JSON object with the target's `doc`, `config_doc` and `flexible_config`.
    pub fn description(&self, target: &ExportName) -> Result<Object> {
        let what = format!("get the description of {target}");
        let request = proto::ServeTargetDescriptionRequest {
            root_tree: target.target_root.to_string(),
            target_file: target.targets_file.clone(),
            target: target.name.clone(),
        };
        let reply = call!(self, &what, TargetClient::serve_target_description, request)?;
        self.object(Kind::File, reply.description_id)
    }

    /// Asks for the value of an export target. The call takes as long as the build does.
    pub fn target(&self, request: &TargetRequest) -> Result<TargetAnswer> {
        let what = format!("get the export target with the key {}", request.key);
        let properties = request.properties.clone().into_iter();
        let request = proto::ServeTargetRequest {
            target_cache_key_id: Some(wire::digest(request.key)),
            execution_properties: properties
                .map(|(name, value)| proto::serve_target_request::Property { name, value })
                .collect(),
            dispatch_info: Some(wire::digest(request.dispatch)),
            keep_artifact_root: request.keeps_root,
            required_digests: vec![wire::digest(request.repository)],
        };
        match call!(self, &what, TargetClient::serve_target, request) {
            Ok(proto::ServeTargetResponse { target_value: None, log }) => {
                self.object(Kind::File, log).map(TargetAnswer::Failed)
            }
            Ok(reply) => self.object(Kind::File, reply.target_value).map(TargetAnswer::Value),
            // The second is what `just serve` says when it lacks a root.
            Err(error)
                if matches!(error.status.code(), Code::NotFound | Code::FailedPrecondition) =>
            {
                Ok(TargetAnswer::Unknown(error.to_string()))
            }
            Err(error) => Err(error.into()),
        }
    }

    fn served_tree(
        &self,
        what: &str,
        status: &str,
        tree: &str,
        copy: Option<re::Digest>,
    ) -> Result<Option<ServedTree>> {
        let is_copied = status != "SYNC_ERROR";
        if is_copied && !self.is_found(what, status)? {
            return Ok(None);
        }
        let copy = copy.filter(|_| is_copied).map(|it| self.object(Kind::Tree, Some(it)));
        Ok(Some(ServedTree { tree: self.git_id(tree)?, copy: copy.transpose()? }))
    }

    /// Each response has a type of status of its own, and those agree only in their names.
    fn is_found(&self, what: &str, status: &str) -> Result<bool> {
        let cause = match status {
            "OK" => return Ok(true),
            "NOT_FOUND" => return Ok(false),
            "SYNC_ERROR" => "it cannot upload to its execution endpoint",
            "FAILED_PRECONDITION" => "it cannot download from its execution endpoint",
            "UNPACK_ERROR" => "it cannot unpack the archive",
            "RESOLVE_ERROR" => "it cannot resolve the links",
            _ => "it failed, and its log says why",
        };
        bail!("cannot {what} at {}: {cause}", self.address())
    }

    fn object(&self, kind: Kind, digest: Option<re::Digest>) -> Result<Object> {
        wire::object_of(self.scheme, kind, digest.as_ref()).with_context(|| self.invalid_answer())
    }

    fn git_id(&self, text: &str) -> Result<Hash> {
        text.parse::<Hash>().with_context(|| self.invalid_answer())
    }

    fn invalid_answer(&self) -> String {
        format!("the serve endpoint {} gave an invalid answer", self.address())
    }
}

impl std::fmt::Display for ExportName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} in {:?} of the tree {}", self.name, self.targets_file, self.target_root)
    }
}
