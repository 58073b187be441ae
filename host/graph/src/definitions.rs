//! Defines the parts of a graph, and the indices and ids by which they refer to each other.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;

use belljar_report::Place;
use belljar_store::{Hash, Object};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

macro_rules! index_types {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u32);

        impl $name {
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

index_types!(
    RepositoryId,
    ArtifactIndex,
    LayerIndex,
    ActionIndex,
    TreeIndex,
    OverlayIndex,
    OriginIndex,
    PathIndex
);

/// An artifact is a file, link or tree, identified by how it is defined.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Artifact {
    /// The artifact is a source in a workspace root on the file system.
    Local {
        repository: RepositoryId,
        path: Box<str>,
    },
    Known(Object),
    /// An action makes the artifact. `output` counts the action's files, then its directories.
    Output {
        action: ActionIndex,
        output: u32,
    },
    Tree(TreeIndex),
    Overlay(OverlayIndex),
}

/// A layer holds artifacts at paths, sorted bytewise by path.
pub type Layer = Box<[(PathIndex, ArtifactIndex)]>;

/// A stage puts layers on top of each other: at equal paths the last one wins.
pub type Stage = Box<[LayerIndex]>;

/// This map holds artifacts by the paths under which a user sees them.
pub type Staged = BTreeMap<String, ArtifactIndex>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Action {
    pub command: Vec<String>,
    pub cwd: String,
    pub environment: Vec<(String, String)>,
    pub inputs: Stage,
    /// The files are sorted, and so are the directories.
    pub output_files: Vec<String>,
    pub output_directories: Vec<String>,
    pub may_fail: Option<String>,
    pub no_cache: bool,
    pub timeout_scale: f64,
    pub execution_properties: Vec<(String, String)>,
    pub setting: Setting,
}

/// The setting says what an action finds around its inputs, and how its outputs are known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    /// A rule has declared all that the action needs and makes.
    #[default]
    Described,
    /// The command was written for a developer's checkout. Its inputs are writable and have this
    /// `date`, and it has a home. Its one output is a directory of the files that it has written,
    /// as far as they match the patterns of `products`, if there are any.
    Checkout { date: i64, products: Vec<String> },
    /// The action is a step of a manifest, named by its first output. Its root stands in for the
    /// build directory, and its one output is a directory of all the files that it has written.
    BuildDirectory { step: String },
}

impl Setting {
    /// Encodes the setting for ids and keys. Those of a described action have no part for it.
    pub fn encoded(&self) -> Option<Vec<String>> {
        match self {
            Self::Described => None,
            Self::Checkout { date, products } => {
                Some([&["checkout".into(), date.to_string()], &products[..]].concat())
            }
            Self::BuildDirectory { step } => Some(vec!["build directory".into(), step.clone()]),
        }
    }

    pub fn checkout_date(&self) -> Option<i64> {
        if let Self::Checkout { date, .. } = self { Some(*date) } else { None }
    }

    /// Returns the name of the action in its manifest, if it has one.
    pub fn step(&self) -> Option<&String> {
        if let Self::BuildDirectory { step } = self { Some(step) } else { None }
    }

    /// Returns the patterns that choose among the written files, if those are the action's output.
    pub fn products(&self) -> Option<&[String]> {
        match self {
            Self::Described => None,
            Self::Checkout { products, .. } => Some(products),
            Self::BuildDirectory { .. } => Some(&[]),
        }
    }
}

impl Action {
    /// Returns an action that runs a shell script, and has no inputs, outputs or environment.
    pub fn shell(script: &str) -> Self {
        Self {
            command: ["/bin/sh", "-c", script].map(String::from).into(),
            cwd: String::new(),
            environment: Vec::new(),
            inputs: [].into(),
            output_files: Vec::new(),
            output_directories: Vec::new(),
            may_fail: None,
            no_cache: false,
            timeout_scale: 1.0,
            execution_properties: Vec::new(),
            setting: Setting::Described,
        }
    }

    pub fn outputs(&self) -> impl Iterator<Item = &String> {
        self.output_files.iter().chain(&self.output_directories)
    }

    pub fn find_output(&self, path: &String) -> Option<u32> {
        let directory = || self.output_directories.binary_search(path).ok();
        let file = self.output_files.binary_search(path).ok();
        file.or_else(|| Some(self.output_files.len() + directory()?)).map(|number| number as u32)
    }

    pub fn output(&self, number: u32) -> &str {
        let number = number as usize;
        self.output_files
            .get(number)
            .unwrap_or_else(|| &self.output_directories[number - self.output_files.len()])
    }
}

/// No more than `depth` actions of one pool run at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pool {
    pub number: u32,
    pub depth: NonZeroU32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Overlay {
    pub trees: Vec<ArtifactIndex>,
    pub disjoint: bool,
}

/// An origin is a configured target, with what it declared, in order.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    /// The target and the configuration are both JSON.
    pub target: String,
    pub configuration: String,
    #[serde(skip)]
    pub definition: Option<Place>,
    pub actions: Vec<ActionIndex>,
    pub trees: Vec<TreeIndex>,
    pub overlays: Vec<OverlayIndex>,
    pub blobs: Vec<Hash>,
}

/// An id is the SHA-256 hash of a definition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
pub struct DefinitionId(pub(crate) [u8; 32]);

impl DefinitionId {
    pub(crate) fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    pub(crate) fn parse(hex: &str) -> Option<Self> {
        hex::FromHex::from_hex(hex).ok().map(Self)
    }
}

impl fmt::Display for DefinitionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

/// An id is written in hex where people read it. Only the binary form is ever read back.
impl Serialize for DefinitionId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.serialize(serializer)
        }
    }
}
