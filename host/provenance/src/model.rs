//! Defines what provenance says, whatever file format it is written in.

use std::collections::BTreeMap;

pub struct Provenance {
    pub parameters: BuildParameters,
    pub confinement: SandboxParameters,
    /// This is belljar's own version.
    pub version: String,
    /// This is the SHA-256 of the evaluator's component.
    pub evaluator: String,
    /// The subjects are the artifacts and the runfiles, and the files in those that are trees, by
    /// their logical paths.
    pub subjects: BTreeMap<String, ResourceDescriptor>,
    /// This is false for the first format, in which a tree is only one subject.
    pub lists_files_in_trees: bool,
    pub dependencies: BTreeMap<(DependencyRole, String), ResourceDescriptor>,
    /// Actions go by names that outlast a change of their inputs, as their ids would not. The
    /// digest covers the command, its directory, its environment and its list of outputs.
    pub actions: BTreeMap<String, ResourceDescriptor>,
}

/// The parameters say what was asked for.
#[derive(Clone, Default)]
pub struct BuildParameters {
    /// A target consists of the repository's global name, the module and the name.
    pub target: [String; 3],
    /// The configuration is canonical JSON.
    pub configuration: String,
    pub main: Option<String>,
    /// These are the names of the targets, rules and expressions files, where they were given.
    pub file_names: [Option<String>; 3],
    pub action_input: Option<String>,
    pub compatible: bool,
    /// If this is set, no description was read, and the target is only a name for the command.
    pub command: Option<CommandParameters>,
    /// If this is set, these targets of a Ninja manifest were built, or else its default ones.
    pub ninja_targets: Option<Vec<String>>,
}

/// These parameters say how one command was run on the files of a directory.
#[derive(Clone)]
pub struct CommandParameters {
    pub script: String,
    pub products: Vec<String>,
    pub environment: BTreeMap<String, String>,
    /// These patterns name files that were sources although git ignores them.
    pub included: Vec<String>,
    /// The date of the sources, in seconds since 1970.
    pub date: i64,
}

/// This describes what the actions could reach.
pub struct SandboxParameters {
    pub level: String,
    pub launcher: Vec<String>,
    pub exposed: Vec<String>,
    pub network: bool,
    /// This is set if all that the actions used of the host is among the dependencies.
    pub host_is_recorded: bool,
    /// This names the cache that some results have come from. Of those, all else is its word.
    pub remote_cache: Option<String>,
}

/// A role says what a dependency was to the build.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum DependencyRole {
    Root,
    Targets,
    Rules,
    Expressions,
    Source,
    RootFileSystem,
    HostFile,
}

/// This is an in-toto resource descriptor, without its name.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct ResourceDescriptor {
    pub digest: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
}

pub(crate) const SHA256: &str = "sha256";
pub(crate) const GIT_TREE: &str = "gitTree";
/// This digest covers the listing of a directory of the host, as the cache keeps it.
pub(crate) const LISTING: &str = "belljarListing";

/// These are the keys of annotations.
pub(crate) mod key {
    pub const ROLE: &str = "role";
    pub const KIND: &str = "kind";
    /// The value is `[id:size:type]`, by which the store knows a subject.
    pub const OBJECT: &str = "object";
    /// The value is the name of the product that a subject lies in.
    pub const IN_TREE: &str = "inTree";
    pub const LINK_TARGET: &str = "linkTarget";
    pub const HEAD: &str = "head";
    pub const INPUTS: &str = "inputs";
    /// The output's path follows this prefix.
    pub const OUTPUT: &str = "output:";
}

impl DependencyRole {
    pub(crate) const ALL: [Self; 7] = [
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

impl ResourceDescriptor {
    pub(crate) fn hashed(algorithm: &str, hash: impl ToString) -> Self {
        Self { digest: [(algorithm.to_owned(), hash.to_string())].into(), ..Self::default() }
    }

    pub(crate) fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.annotations.insert(key.to_owned(), value.to_string());
        self
    }

    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.annotations.get(key).map(String::as_str)
    }

    pub fn object(&self) -> Option<&str> {
        self.get(key::OBJECT)
    }

    /// Returns whether both stand for the same content. Where it was stored or checked out does not
    /// count.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        // Every digest counts: a reader of the statement may go by any one of them.
        self.digest == other.digest && self.get(key::KIND) == other.get(key::KIND)
    }

    /// Describes all that tells one version of the resource from another.
    pub fn state(&self) -> String {
        let digests = self.digest.iter().map(|(algorithm, hash)| format!("{algorithm} {hash}"));
        let link = self.get(key::LINK_TARGET).map(|target| format!("to {target}"));
        let kind = self.get(key::KIND).map(String::from);
        kind.into_iter().chain(digests).chain(link).collect::<Vec<_>>().join(", ")
    }
}

impl Provenance {
    /// Returns the hash of the root file system that took the place of the host's files.
    pub fn root_file_system(&self) -> Option<&str> {
        let (_, archive) =
            self.dependencies.iter().find(|(it, _)| it.0 == DependencyRole::RootFileSystem)?;
        archive.digest.get(SHA256).map(String::as_str)
    }

    /// Returns the commit at which the first root that was a git checkout stood.
    pub fn head(&self) -> Option<&str> {
        self.dependencies.values().find_map(|root| root.get(key::HEAD))
    }
}
