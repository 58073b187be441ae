//! The execution service, call by call, with requests that no well-behaved client sends.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use belljar_remote::client::{CacheClient, CacheEntry};
use belljar_remote::execute::{self, ExecutionJob, JobError, JobExit, JobResult, JobRunner};
use belljar_remote::runtime;
use belljar_remote::server::ListenSettings;
use belljar_remote::wire::bytestream::byte_stream_client::ByteStreamClient;
use belljar_remote::wire::bytestream::{ReadRequest, WriteRequest};
use belljar_remote::wire::longrunning::Operation;
use belljar_remote::wire::re::action_cache_client::ActionCacheClient;
use belljar_remote::wire::re::content_addressable_storage_client::ContentAddressableStorageClient;
use belljar_remote::wire::re::execution_client::ExecutionClient;
use belljar_remote::wire::{self, re};
use belljar_report::Silent;
use belljar_store::{Kind, Object, Record, Scheme, Store, Tree};
use futures_util::TryStreamExt;
use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

/// Counts the jobs that it is given, and ends none while the gate is locked.
#[derive(Default)]
struct JobGate {
    count: AtomicUsize,
    gate: Mutex<()>,
}

struct CountingRunner(Arc<Store>, Arc<JobGate>);

impl JobRunner for CountingRunner {
    fn store(&self) -> &Arc<Store> {
        &self.0
    }

    fn lookup(&self, _: &[u8]) -> Result<Option<Record>> {
        Ok(None)
    }

    fn run(&self, _: &ExecutionJob) -> Result<JobResult<'_>, JobError> {
        self.1.count.fetch_add(1, Ordering::SeqCst);
        drop(self.1.gate.lock());
        let (stdout, took) = (self.0.scheme().object(Kind::File, b""), Duration::ZERO);
        let ending = JobExit::Code(0);
        Ok(JobResult { ending, outputs: vec![], stdout, stderr: stdout, took, insert: None })
    }
}

struct TestServer {
    scheme: Scheme,
    address: String,
    channel: Channel,
    jobs: Arc<JobGate>,
    _build_root: tempfile::TempDir,
}

fn wait<T>(call: impl Future<Output = Result<tonic::Response<T>, Status>>) -> Result<T, Status> {
    runtime().block_on(call).map(tonic::Response::into_inner)
}

fn drain<T>(stream: Streaming<T>) -> Result<Vec<T>, Status> {
    runtime().block_on(stream.try_collect())
}

#[track_caller]
fn refused<T: std::fmt::Debug>(outcome: Result<T, Status>, code: Code, text: &str) {
    let status = outcome.unwrap_err();
    assert!(status.code() == code && status.message().contains(text), "{status:?}");
}

impl TestServer {
    fn start(scheme: Scheme) -> Self {
        Self::start_with(scheme, false)
    }

    fn start_with(scheme: Scheme, accepts_results: bool) -> Self {
        let (build_root, jobs) = (tempfile::tempdir().unwrap(), Arc::<JobGate>::default());
        let (path, counted) = (build_root.path().to_owned(), jobs.clone());
        let open = move || -> Result<Box<dyn JobRunner>> {
            Ok(Box::new(CountingRunner(Arc::new(Store::open_as(&path, scheme)?), counted.clone())))
        };
        let settings = execute::ExecutionServerSettings {
            accepts_results,
            jobs: 1,
            kept_operations: 1,
            upward_links: Default::default(),
        };
        let routes = execute::routes(open, &settings, Arc::new(Silent)).unwrap();
        let listener = ListenSettings::default().bind().unwrap();
        let address = format!("127.0.0.1:{}", listener.port());
        let endpoint = Channel::from_shared(format!("http://{address}"));
        std::thread::spawn(move || listener.serve("test", routes, &Silent));
        let channel = runtime().block_on(endpoint.unwrap().connect()).unwrap();
        Self { scheme, address, channel, jobs, _build_root: build_root }
    }

    fn cas(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
    }

    fn claim(&self, claimed: Object, data: &[u8]) -> Result<Object, Status> {
        let (digest, data) = (Some(wire::digest(claimed)), data.to_vec());
        let requests =
            vec![re::batch_update_blobs_request::Request { digest, data, compressor: 0 }];
        let batch = re::BatchUpdateBlobsRequest { requests, ..Default::default() };
        let mut reply = wait(self.cas().batch_update_blobs(batch))?;
        wire::check(reply.responses.remove(0).status).map(|()| claimed)
    }

    fn put(&self, kind: Kind, data: &[u8]) -> Result<Object, Status> {
        self.claim(self.scheme.object(kind, data), data)
    }

    fn put_message(&self, message: impl Message) -> Object {
        self.put(Kind::File, &message.encode_to_vec()).unwrap()
    }

    fn put_git_tree(&self, name: &str, entry: Object) -> Result<Object, Status> {
        self.put(Kind::Tree, &Tree::encode([(name.as_ref(), entry.hash, entry.kind)]))
    }

    fn put_directory(&self, names: &[&str], inner: Object) -> Object {
        let digest = Some(wire::digest(inner));
        let node = |name: &&str| re::DirectoryNode { name: (*name).into(), digest: digest.clone() };
        let directories = names.iter().map(node).collect();
        self.put_message(re::Directory { directories, ..Default::default() })
    }

    fn has(&self, object: Object) -> bool {
        let blob_digests = vec![wire::digest(object)];
        let request = re::FindMissingBlobsRequest { blob_digests, ..Default::default() };
        wait(self.cas().find_missing_blobs(request)).unwrap().missing_blob_digests.is_empty()
    }

    /// Each part is an offset, bytes, and whether it is said to be the last.
    fn write(&self, claimed: Object, parts: &[(i64, &[u8], bool)]) -> Result<i64, Status> {
        let resource_name = wire::write_resource("a/b", claimed);
        let parts: Vec<_> = parts
            .iter()
            .map(|&(write_offset, data, finish_write)| WriteRequest {
                resource_name: resource_name.clone(),
                write_offset,
                finish_write,
                data: data.into(),
            })
            .collect();
        let mut client = ByteStreamClient::new(self.channel.clone());
        Ok(wait(client.write(tokio_stream::iter(parts)))?.committed_size)
    }

    fn read(&self, object: Object, read_offset: i64, read_limit: i64) -> Result<Vec<u8>, Status> {
        let request =
            ReadRequest { resource_name: wire::read_resource("", object), read_offset, read_limit };
        let parts = drain(wait(ByteStreamClient::new(self.channel.clone()).read(request))?)?;
        Ok(parts.into_iter().flat_map(|part| part.data).collect())
    }

    fn execute(&self, word: &str, root: Object) -> Result<Streaming<Operation>, Status> {
        let command = re::Command { arguments: vec![word.into()], ..Default::default() };
        let action = self.put_message(re::Action {
            command_digest: Some(wire::digest(self.put_message(command))),
            input_root_digest: Some(wire::digest(root)),
            ..Default::default()
        });
        let action_digest = Some(wire::digest(action));
        let request = re::ExecuteRequest { action_digest, ..Default::default() };
        wait(ExecutionClient::new(self.channel.clone()).execute(request))
    }
}

#[test]
fn bytes_that_are_not_what_they_claim_are_kept_by_no_route() {
    for scheme in [Scheme::Git, Scheme::Compatible] {
        let service = TestServer::start(scheme);
        let (claimed, wrong) = (scheme.object(Kind::File, b"right"), "is not that of");
        for data in [&b"wrong"[..], b"righ", b"right!"] {
            refused(service.claim(claimed, data), Code::InvalidArgument, wrong);
            refused(service.write(claimed, &[(0, data, true)]), Code::InvalidArgument, wrong);
            assert!(!service.has(scheme.object(Kind::File, data)));
        }
        let splice = re::SpliceBlobRequest {
            blob_digest: Some(wire::digest(claimed)),
            chunk_digests: vec![wire::digest(service.put(Kind::File, b"wrong").unwrap())],
            ..Default::default()
        };
        refused(wait(service.cas().splice_blob(splice)), Code::InvalidArgument, wrong);
        let unfinished = service.write(claimed, &[(0, b"right", false)]);
        refused(unfinished, Code::InvalidArgument, "not finished");
        let gap = service.write(claimed, &[(0, b"ri", false), (3, b"ght", true)]);
        refused(gap, Code::InvalidArgument, "starts at byte 3");
        assert!(!service.has(claimed));

        assert_eq!(service.write(claimed, &[(0, b"ri", false), (2, b"ght", true)]).unwrap(), 5);
        assert_eq!(service.read(claimed, 1, 3).unwrap(), b"igh");
        refused(service.read(claimed, 6, 0), Code::OutOfRange, "offset");
    }
}

#[test]
fn a_git_tree_is_taken_only_whole_and_with_safe_names() {
    let service = TestServer::start(Scheme::Git);
    let file = Object::of(Kind::File, b"file");
    refused(service.put_git_tree("a", file), Code::FailedPrecondition, "uploaded first");
    service.put(Kind::File, b"file").unwrap();
    assert!(service.has(service.put_git_tree("a", file).unwrap()));
    for name in ["..", ".", "a/b"] {
        refused(service.put_git_tree(name, file), Code::InvalidArgument, "an entry is called");
    }
    for target in ["../x", "/etc", "a/../.."] {
        let link = service.put(Kind::Symlink, target.as_bytes()).unwrap();
        assert!(service.has(service.put_git_tree("a", link).unwrap()));
    }
    let endless = service.put(Kind::Symlink, &[b'x'; 5000]).unwrap();
    refused(service.put_git_tree("a", endless), Code::InvalidArgument, "a target of more than");
}

#[test]
fn no_action_runs_on_directories_that_are_unfit() {
    let service = TestServer::start(Scheme::Compatible);
    let empty = service.put_message(re::Directory::default());
    let unfit = |root, text| refused(service.execute("x", root), Code::InvalidArgument, text);
    unfit(service.put_directory(&[".."], empty), "an entry is called");
    let link =
        re::SymlinkNode { name: "a".into(), target: "x".repeat(5000), node_properties: None };
    unfit(
        service.put_message(re::Directory { symlinks: vec![link], ..Default::default() }),
        "a target of more than",
    );
    let nested =
        |names, depth| (0..depth).fold(empty, |inner, _| service.put_directory(names, inner));
    unfit(nested(&["a", "b"], 64), "more than 2000000 entries");
    unfit(nested(&["a"], 1001), "more than 1000 directories deep");

    let absent = Scheme::Compatible.object(Kind::File, b"absent");
    let status = service.execute("x", service.put_directory(&["a"], absent)).unwrap_err();
    assert_eq!(status.code(), Code::FailedPrecondition);
    assert!(String::from_utf8_lossy(status.details()).contains(&wire::read_resource("", absent)));
    assert_eq!(service.jobs.count.load(Ordering::SeqCst), 0);
}

#[test]
fn messages_are_bounded_and_the_action_cache_is_read_only() {
    let service = TestServer::start(Scheme::Git);
    refused(service.put(Kind::File, &vec![0; 17 << 20]), Code::OutOfRange, "too large");
    let large = service.put(Kind::File, &vec![0; 4 << 20]).unwrap();
    let read = |size| {
        let digests = vec![wire::digest(Object { size, ..large })];
        let request = re::BatchReadBlobsRequest { digests, ..Default::default() };
        wire::check(wait(service.cas().batch_read_blobs(request))?.responses.remove(0).status)
    };
    refused(read(large.size), Code::InvalidArgument, "use ByteStream");
    refused(read(0), Code::ResourceExhausted, "use ByteStream");
    assert_eq!(service.read(Object { size: 0, ..large }, 0, 0).unwrap().len(), 4 << 20);

    let mut cache = ActionCacheClient::new(service.channel.clone());
    let update = cache.update_action_result(re::UpdateActionResultRequest::default());
    refused(wait(update), Code::PermissionDenied, "run itself");
}

#[test]
fn two_keys_of_a_cache_may_have_one_value_that_is_not_inline() {
    let service = TestServer::start_with(Scheme::Compatible, true);
    let build_root = tempfile::tempdir().unwrap();
    let store = Arc::new(Store::open(build_root.path()).unwrap());
    let (address, patience) = (service.address.parse().unwrap(), Duration::from_secs(60));
    let cache = CacheClient::new(&address, &Default::default(), patience, store).unwrap();
    let (keys, value) = ([[1; 32], [2; 32]], vec![7; 200 << 10]);
    let entries = keys.map(|key| CacheEntry { key, value: value.clone(), blobs: Vec::new() });
    cache.put(&entries, Default::default()).unwrap();
    assert!(cache.get(&keys).unwrap() == [Some(value.clone()), Some(value)]);
}

#[test]
fn a_tree_is_listed_in_pages() {
    let service = TestServer::start(Scheme::Compatible);
    let empty = service.put_message(re::Directory::default());
    let root = service.put_directory(&["a", "b"], service.put_directory(&["c"], empty));
    let list = |page_token: &str| {
        let (root_digest, page_token) = (Some(wire::digest(root)), page_token.into());
        let request =
            re::GetTreeRequest { root_digest, page_size: 2, page_token, ..Default::default() };
        drain(wait(service.cas().get_tree(request)).unwrap()).unwrap()
    };
    let pages = list("");
    assert_eq!(pages.iter().map(|page| page.directories.len()).collect::<Vec<_>>(), [2, 1]);
    assert_eq!(list(&pages[0].next_page_token), pages[1..]);
}

#[test]
fn equal_actions_share_an_operation_that_can_be_awaited_again() {
    let service = TestServer::start(Scheme::Git);
    let execute = |word| service.execute(word, Object::of(Kind::Tree, b"")).unwrap();
    let end = |updates| drain::<Operation>(updates).unwrap().pop().unwrap();
    let gate = service.jobs.gate.lock();
    let both = [execute("same"), execute("same")];
    drop(gate);
    let [first, second] = both.map(end);
    assert!(first.done && first == second);
    assert_eq!(service.jobs.count.load(Ordering::SeqCst), 1);

    let await_again = || {
        let request = re::WaitExecutionRequest { name: first.name.clone() };
        wait(ExecutionClient::new(service.channel.clone()).wait_execution(request))
    };
    assert_eq!(end(await_again().unwrap()), first);
    end(execute("other"));
    refused(await_again(), Code::NotFound, "no such operation");
}
