//! The service `SourceTree`.

use belljar_store::{Hash, Kind, Object, SymlinkPolicy};
use tonic::{Request, Response};

use super::{ServeBackend, ServeError, ServeErrorKind, ServeService, git_id};
use crate::serve::DistdirEntry;
use crate::serve::proto::serve_archive_tree_request::SymlinksResolve;
use crate::serve::proto::source_tree_server::SourceTree;
use crate::serve::proto::*;
use crate::server::RpcResult;
use crate::wire::{self, re};

/// Encodes an outcome in a response's own type of status. Those types agree only in their names.
macro_rules! status {
    ($type:ty, $reason:expr) => {
        <$type>::from_str_name(status_name($reason)).unwrap_or(<$type>::InternalError).into()
    };
}

fn status_name(reason: Option<ServeErrorKind>) -> &'static str {
    match reason {
        None => "OK",
        Some(ServeErrorKind::Unknown) => "NOT_FOUND",
        Some(ServeErrorKind::CannotUnpack) => "UNPACK_ERROR",
        Some(ServeErrorKind::CannotResolve) => "RESOLVE_ERROR",
        Some(ServeErrorKind::CannotDownload) => "FAILED_PRECONDITION",
        Some(ServeErrorKind::CannotUpload) => "SYNC_ERROR",
        Some(ServeErrorKind::Invalid | ServeErrorKind::Internal) => "INTERNAL_ERROR",
    }
}

fn reason<T>(outcome: &Result<T, ServeError>) -> Option<ServeErrorKind> {
    outcome.as_ref().err().map(|failure| failure.reason)
}

/// The answer to a request for a root, which names it even if copying it has failed.
#[derive(Default)]
struct RootReply {
    tree: String,
    digest: Option<re::Digest>,
    failure: Option<ServeErrorKind>,
}

impl ServeService {
    async fn root(
        &self,
        call: String,
        sync: bool,
        find: impl FnOnce(&dyn ServeBackend) -> Result<Hash, ServeError> + Send + 'static,
    ) -> RootReply {
        let tree = match self.with_backend(call.clone(), find).await {
            Ok(tree) => tree,
            Err(failure) => {
                return RootReply { failure: Some(failure.reason), ..RootReply::default() };
            }
        };
        let mut root = RootReply { tree: tree.to_string(), ..RootReply::default() };
        if sync {
            let copy =
                self.with_backend(call, move |backend| backend.share(tree, Kind::Tree)).await;
            root.failure = copy.is_err().then_some(ServeErrorKind::CannotUpload);
            root.digest = copy.ok().map(wire::digest);
        }
        root
    }

    async fn share(&self, call: &str, id: String, kind: Kind) -> Result<Object, ServeError> {
        self.with_backend(format!("{call}({id:?})"), move |backend| {
            backend.share(git_id(&id)?, kind)
        })
        .await
    }
}

#[tonic::async_trait]
impl SourceTree for ServeService {
    async fn serve_commit_tree(
        &self,
        request: Request<ServeCommitTreeRequest>,
    ) -> RpcResult<ServeCommitTreeResponse> {
        let ServeCommitTreeRequest { commit, subdir, sync_tree } = request.into_inner();
        let call = format!("ServeCommitTree({commit:?}, {subdir:?})");
        let root = self
            .root(call, sync_tree, move |backend| backend.commit_tree(git_id(&commit)?, &subdir));
        let RootReply { tree, digest, failure } = root.await;
        let status = status!(serve_commit_tree_response::ServeCommitTreeStatus, failure);
        Ok(Response::new(ServeCommitTreeResponse { tree, status, digest }))
    }

    /// How an archive is packed is told by its content.
    async fn serve_archive_tree(
        &self,
        request: Request<ServeArchiveTreeRequest>,
    ) -> RpcResult<ServeArchiveTreeResponse> {
        let links = match request.get_ref().resolve_symlinks() {
            SymlinksResolve::None => SymlinkPolicy::Keep,
            SymlinksResolve::Ignore => SymlinkPolicy::Drop,
            SymlinksResolve::Partial => SymlinkPolicy::CopyUpwards,
            SymlinksResolve::Complete => SymlinkPolicy::ResolveAll,
        };
        let ServeArchiveTreeRequest { content, subdir, sync_tree, .. } = request.into_inner();
        let call = format!("ServeArchiveTree({content:?}, {subdir:?})");
        let find = move |backend: &dyn ServeBackend| {
            backend.archive_tree(git_id(&content)?, &subdir, links)
        };
        let RootReply { tree, digest, failure } = self.root(call, sync_tree, find).await;
        let status = status!(serve_archive_tree_response::ServeArchiveTreeStatus, failure);
        Ok(Response::new(ServeArchiveTreeResponse { tree, status, digest }))
    }

    async fn serve_distdir_tree(
        &self,
        request: Request<ServeDistdirTreeRequest>,
    ) -> RpcResult<ServeDistdirTreeResponse> {
        let ServeDistdirTreeRequest { distfiles, sync_tree } = request.into_inner();
        let call = format!("ServeDistdirTree({} files)", distfiles.len());
        let root = self.root(call, sync_tree, move |backend| {
            let files = distfiles.into_iter().map(|file| {
                let content = git_id(&file.content)?;
                Ok(DistdirEntry { name: file.name, content, executable: file.executable })
            });
            backend.distdir_tree(&files.collect::<Result<Vec<_>, ServeError>>()?)
        });
        let RootReply { tree, digest, failure } = root.await;
        let status = status!(serve_distdir_tree_response::ServeDistdirTreeStatus, failure);
        Ok(Response::new(ServeDistdirTreeResponse { tree, status, digest }))
    }

    async fn serve_content(
        &self,
        request: Request<ServeContentRequest>,
    ) -> RpcResult<ServeContentResponse> {
        let copy = self.share("ServeContent", request.into_inner().content, Kind::File).await;
        let status = status!(serve_content_response::ServeContentStatus, reason(&copy));
        Ok(Response::new(ServeContentResponse { status, digest: copy.ok().map(wire::digest) }))
    }

    async fn serve_tree(&self, request: Request<ServeTreeRequest>) -> RpcResult<ServeTreeResponse> {
        let copy = self.share("ServeTree", request.into_inner().tree, Kind::Tree).await;
        let status = status!(serve_tree_response::ServeTreeStatus, reason(&copy));
        Ok(Response::new(ServeTreeResponse { status, digest: copy.ok().map(wire::digest) }))
    }

    async fn check_root_tree(
        &self,
        request: Request<CheckRootTreeRequest>,
    ) -> RpcResult<CheckRootTreeResponse> {
        let tree = request.into_inner().tree;
        let call = format!("CheckRootTree({tree:?})");
        let checked =
            self.with_backend(call, move |backend| backend.check_root(git_id(&tree)?)).await;
        let status = status!(check_root_tree_response::CheckRootTreeStatus, reason(&checked));
        Ok(Response::new(CheckRootTreeResponse { status }))
    }

    async fn get_remote_tree(
        &self,
        request: Request<GetRemoteTreeRequest>,
    ) -> RpcResult<GetRemoteTreeResponse> {
        let digest = request.into_inner().digest;
        let tree = wire::object_of(self.settings.scheme, Kind::Tree, digest.as_ref());
        let call = format!("GetRemoteTree({:?})", digest.unwrap_or_default().hash);
        let taken = self.with_backend(call, move |backend| backend.take_root(tree?)).await;
        let status = status!(get_remote_tree_response::GetRemoteTreeStatus, reason(&taken));
        Ok(Response::new(GetRemoteTreeResponse { status }))
    }

    async fn compute_tree_structure(
        &self,
        request: Request<ComputeTreeStructureRequest>,
    ) -> RpcResult<ComputeTreeStructureResponse> {
        let tree = request.into_inner().tree;
        let call = format!("ComputeTreeStructure({tree:?})");
        let RootReply { tree, failure, .. } =
            self.root(call, false, move |backend| backend.tree_structure(git_id(&tree)?)).await;
        let status = status!(compute_tree_structure_response::ComputeTreeStructureStatus, failure);
        Ok(Response::new(ComputeTreeStructureResponse { status, tree_structure_hash: tree }))
    }
}
