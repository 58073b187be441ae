//! What a build made and what from, as evidence for someone who builds it again.
//!
//! Invariants:
//! - Nothing here depends on where the checkout or the store is, or on when the build ran.
//! - A statement that is read is a stranger's. Only its [`Parameters`] steer a build; the rest
//!   is compared and shown. No path in it is opened, and no setting of the sandbox taken from it.

mod comparison;
mod digests;
mod ledger;
mod statement;

use std::collections::BTreeMap;

pub use comparison::{Change, Comparison, Divergence, Reason};
pub use ledger::{Ledger, Recorded};

pub struct Provenance {
    pub parameters: Parameters,
    pub confinement: Confinement,
    /// belljar's own.
    pub version: String,
    /// The SHA-256 of its component.
    pub evaluator: String,
    /// The artifacts and the runfiles, by their logical paths.
    pub subjects: BTreeMap<String, Resource>,
    pub dependencies: BTreeMap<(Role, String), Resource>,
    /// By names that outlast a change of their inputs, as their ids would not. The digest is that
    /// of the command, its directory, environment and list of outputs.
    pub actions: BTreeMap<String, Resource>,
}

/// What was asked for.
#[derive(Clone, Default)]
pub struct Parameters {
    /// The repository's global name, the module and the name.
    pub target: [String; 3],
    /// Canonical JSON.
    pub configuration: String,
    pub main: Option<String>,
    /// Of targets, rules and expressions, where they were given.
    pub file_names: [Option<String>; 3],
    pub action_input: Option<String>,
    pub compatible: bool,
}

/// What the actions could reach.
pub struct Confinement {
    pub level: String,
    pub launcher: Vec<String>,
    pub exposed: Vec<String>,
    pub network: bool,
    /// Whether all that they used of the host is among the dependencies.
    pub host_is_recorded: bool,
}

/// What a dependency was to the build.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Root,
    Targets,
    Rules,
    Expressions,
    Source,
    RootFileSystem,
    HostFile,
}

/// An in-toto resource descriptor, without its name.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Resource {
    pub digest: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
}

const SHA256: &str = "sha256";
const GIT_TREE: &str = "gitTree";
/// Of a directory of the host, as the cache keeps it.
const LISTING: &str = "belljarListing";

/// The keys of annotations.
mod key {
    pub const ROLE: &str = "role";
    pub const KIND: &str = "kind";
    /// `[id:size:type]`, by which the store knows a subject.
    pub const OBJECT: &str = "object";
    pub const LINK_TARGET: &str = "linkTarget";
    pub const HEAD: &str = "head";
    pub const INPUTS: &str = "inputs";
    /// Followed by the output's path.
    pub const OUTPUT: &str = "output:";
}

impl Role {
    const ALL: [Self; 7] = [
        Self::Root,
        Self::Targets,
        Self::Rules,
        Self::Expressions,
        Self::Source,
        Self::RootFileSystem,
        Self::HostFile,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Root => "root",
            Self::Targets => "targets file",
            Self::Rules => "rules file",
            Self::Expressions => "expressions file",
            Self::Source => "source",
            Self::RootFileSystem => "root file system",
            Self::HostFile => "host file",
        }
    }
}

impl Resource {
    fn hashed(algorithm: &str, hash: impl ToString) -> Self {
        Self { digest: [(algorithm.to_owned(), hash.to_string())].into(), ..Self::default() }
    }

    fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.annotations.insert(key.to_owned(), value.to_string());
        self
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.annotations.get(key).map(String::as_str)
    }

    pub fn object(&self) -> Option<&str> {
        self.get(key::OBJECT)
    }

    /// Whether both stand for the same content. Where it was stored or checked out does not count.
    fn is_like(&self, other: &Self) -> bool {
        // Every digest counts: a reader of the statement may go by any one of them.
        self.digest == other.digest && self.get(key::KIND) == other.get(key::KIND)
    }

    /// All that tells one version of it from another, in words.
    pub fn state(&self) -> String {
        let digests = self.digest.iter().map(|(algorithm, hash)| format!("{algorithm} {hash}"));
        let link = self.get(key::LINK_TARGET).map(|target| format!("to {target}"));
        let kind = self.get(key::KIND).map(String::from);
        kind.into_iter().chain(digests).chain(link).collect::<Vec<_>>().join(", ")
    }
}

impl Provenance {
    /// The hash of the archive that took the place of the host's files.
    pub fn root_file_system(&self) -> Option<&str> {
        let (_, archive) = self.dependencies.iter().find(|(it, _)| it.0 == Role::RootFileSystem)?;
        archive.digest.get(SHA256).map(String::as_str)
    }

    /// The commit at which the first root that was a git checkout stood.
    pub fn head(&self) -> Option<&str> {
        self.dependencies.values().find_map(|root| root.get(key::HEAD))
    }
}
