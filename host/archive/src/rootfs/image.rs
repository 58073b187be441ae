//! Flattens the layers of a container image, from an OCI layout or the archive of `docker save`.
//!
//! Invariant: each blob of an OCI layout is checked against its digest, so the digest of a manifest
//! decides the whole result.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use belljar_base::checksum;
use belljar_store::{MAX_TREE_ENTRIES, TreeBuilder, TreeNode};
use serde_json::Value;
use sha2::Sha256;

use crate::FlatTree;

pub const LAYOUT_MARK: &str = "oci-layout";
pub const DOCKER_LIST: &str = "manifest.json";
const NAME_ANNOTATIONS: [&str; 2] =
    ["org.opencontainers.image.ref.name", "io.containerd.image.name"];
/// An entry with this prefix removes the rest of its name from the lower layers.
const WHITEOUT: &[u8] = b".wh.";
/// This entry removes all that the lower layers have in its directory.
const OPAQUE_WHITEOUT: &[u8] = b".wh..wh..opq";
const ARCHITECTURE: &str = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
const MAX_JSON_BYTES: u64 = 16 << 20;
const MAX_LAYERS: usize = 256;
const MAX_NESTED_INDEXES: usize = 4;

/// These are the files that describe and hold images.
pub enum ImageFiles<'a> {
    Directory(&'a Path),
    /// The directory has the content of the archive's files.
    Archive(&'a TreeBuilder, &'a Path),
}

/// This is a file of an image, with its digest if the format has one.
struct Blob {
    path: PathBuf,
    digest: Option<[u8; 32]>,
}

impl ImageFiles<'_> {
    pub fn choose_manifest(&self, name: Option<&str>) -> Result<[u8; 32]> {
        let index = self.json(&Blob::at("index.json"))?;
        let candidates = for_this_machine(&index)?.into_iter().map(|descriptor| {
            let names = NAME_ANNOTATIONS.iter().map(|key| &descriptor["annotations"][key]);
            let names = names.chain([&descriptor["digest"]]).filter_map(Value::as_str);
            Ok((digest_of(descriptor)?, names.collect()))
        });
        let mut digest = choose(candidates.collect::<Result<_>>()?, name)?;
        for _ in 0..MAX_NESTED_INDEXES {
            let document = self.json(&Blob::named(digest))?;
            if document["manifests"].is_null() {
                return Ok(digest);
            }
            // By the specification, the first that fits is the one to use.
            digest = digest_of(for_this_machine(&document)?[0])?;
        }
        bail!("its indexes nest more than {MAX_NESTED_INDEXES} deep")
    }

    pub fn flatten_manifest(&self, digest: [u8; 32], blobs: &Path) -> Result<FlatTree> {
        let manifest = self.json(&Blob::named(digest))?;
        let layers = list(&manifest, "layers")?.iter().map(|it| digest_of(it).map(Blob::named));
        let config = Blob::named(digest_of(&manifest["config"])?);
        self.flatten(&config, layers.collect::<Result<_>>()?, blobs)
    }

    pub fn flatten_docker(&self, name: Option<&str>, blobs: &Path) -> Result<FlatTree> {
        let images = self.json(&Blob::at(DOCKER_LIST))?;
        let images = images.as_array().context("its manifest.json is not a list of images")?;
        let candidates = images.iter().enumerate().map(|(number, image)| {
            let tags = image["RepoTags"].as_array().into_iter().flatten();
            (number, tags.chain([&image["Config"]]).filter_map(Value::as_str).collect())
        });
        let image = &images[choose(candidates.collect(), name)?];
        let blob = |it: &Value| it.as_str().map(Blob::at).context("its manifest.json lacks a path");
        let layers = list(image, "Layers")?.iter().map(blob).collect::<Result<_>>()?;
        self.flatten(&blob(&image["Config"])?, layers, blobs)
    }

    fn flatten(&self, config: &Blob, layers: Vec<Blob>, blobs: &Path) -> Result<FlatTree> {
        let config = self.json(config)?;
        ensure!(runs_here(&config), not_for_this_machine([&config]));
        ensure!(layers.len() <= MAX_LAYERS, "it has more than {MAX_LAYERS} layers");
        let mut tree = FlatTree::new();
        for blob in layers {
            let layer = self.read(&blob, |file| crate::read_into(file, Some(&tree), blobs))?;
            apply_layer(super::flat(&layer), &mut tree);
            ensure!(tree.len() <= MAX_TREE_ENTRIES, "it has more than {MAX_TREE_ENTRIES} entries");
        }
        Ok(tree)
    }

    fn json(&self, blob: &Blob) -> Result<Value> {
        self.read(blob, |file| {
            let mut bytes = Vec::new();
            file.take(MAX_JSON_BYTES).read_to_end(&mut bytes)?;
            Ok(serde_json::from_slice(&bytes)?)
        })
    }

    fn read<T>(&self, blob: &Blob, parse: impl FnOnce(File) -> Result<T>) -> Result<T> {
        let read = || {
            let mut file = self.open(&blob.path)?;
            let parsed = parse(file.try_clone()?);
            // A wrong digest explains any other error, so it is reported first.
            if let Some(digest) = blob.digest {
                file.rewind()?;
                let is_intact = checksum::of::<Sha256>(file)? == digest;
                ensure!(is_intact, "it does not have that digest, so it is damaged");
            }
            parsed
        };
        read().with_context(|| format!("in its file {:?}", blob.path))
    }

    fn open(&self, path: &Path) -> Result<File> {
        let path = match self {
            Self::Directory(top) => Some(top.join(path)),
            Self::Archive(archive, blobs) => match archive.get(&follow(archive, path)) {
                Some(TreeNode::File(hash, _)) => Some(blobs.join(hash.to_string())),
                _ => None,
            },
        };
        Ok(File::open(path.filter(|path| path.is_file()).context("there is no such file")?)?)
    }
}

impl Blob {
    fn at(path: &str) -> Self {
        Self { path: path.into(), digest: None }
    }

    fn named(digest: [u8; 32]) -> Self {
        Self { path: Path::new("blobs/sha256").join(hex::encode(digest)), digest: Some(digest) }
    }
}

/// Puts a layer on top of `tree`. Its whiteouts concern only the lower layers, so they go first.
fn apply_layer(mut layer: FlatTree, tree: &mut FlatTree) {
    for path in layer.keys() {
        let name = path.file_name().unwrap_or_default().as_bytes();
        if name == OPAQUE_WHITEOUT {
            remove_below(&path.with_file_name(""), tree);
        } else if let Some(hidden) = name.strip_prefix(WHITEOUT)
            && !matches!(hidden, b"" | b"." | b"..")
        {
            let hidden = path.with_file_name(OsStr::from_bytes(hidden));
            remove_below(&hidden, tree);
            tree.remove(&hidden);
        }
    }
    layer.retain(|path, _| !path.iter().any(|name| name.as_bytes().starts_with(WHITEOUT)));
    for (path, content) in layer {
        if !matches!(content, TreeNode::Directory(_)) {
            remove_below(&path, tree);
        }
        tree.insert(path, content);
    }
}

fn remove_below(directory: &Path, tree: &mut FlatTree) {
    let later = tree.range(directory.to_owned()..).map(|(path, _)| path);
    let below = later.take_while(|path| path.starts_with(directory)).filter(|it| *it != directory);
    for path in below.cloned().collect::<Vec<_>>() {
        tree.remove(&path);
    }
}

/// Returns the only image, or the only one that `name` stands for. Each comes with its names.
fn choose<T: Ord + Copy>(images: Vec<(T, Vec<&str>)>, name: Option<&str>) -> Result<T> {
    let having = |fits: &dyn Fn(&str) -> bool| -> BTreeSet<T> {
        let fitting = images.iter().filter(|(_, names)| names.iter().any(|it| fits(it)));
        fitting.map(|(image, _)| *image).collect()
    };
    let mut chosen = having(&|full| name.is_none_or(|name| name == full));
    // `gcc:14` and `14` both stand for `docker.io/library/gcc:14`.
    if let Some(name) = name.filter(|_| chosen.is_empty()) {
        chosen = having(&|full| full.strip_suffix(name).is_some_and(|it| it.ends_with(['/', ':'])));
    }
    let all: Vec<_> = images.iter().filter_map(|(_, names)| names.first()).collect();
    match (chosen.pop_first(), name) {
        (Some(image), _) if chosen.is_empty() => Ok(image),
        (Some(_), _) => bail!("it has several images; choose one of {all:?} as PATH:NAME"),
        (None, Some(name)) => bail!("it has no image {name:?}, only {all:?}"),
        (None, None) => bail!("it has no image"),
    }
}

/// Returns those entries of an index that can run here, of which there is at least one.
fn for_this_machine(index: &Value) -> Result<Vec<&Value>> {
    let all = list(index, "manifests")?;
    ensure!(!all.is_empty(), "it has no image");
    let fitting: Vec<_> = all.iter().filter(|it| runs_here(&it["platform"])).collect();
    ensure!(!fitting.is_empty(), not_for_this_machine(all.iter().map(|it| &it["platform"])));
    Ok(fitting)
}

fn runs_here(platform: &Value) -> bool {
    let is = |key, wanted| platform[key].as_str().is_none_or(|it| it.is_empty() || it == wanted);
    is("os", "linux") && is("architecture", ARCHITECTURE)
}

fn not_for_this_machine<'a>(platforms: impl IntoIterator<Item = &'a Value>) -> String {
    let name =
        |it: &Value| ["os", "architecture"].map(|key| it[key].as_str().unwrap_or("")).join("/");
    let names: Vec<_> = platforms.into_iter().map(name).collect();
    format!("it is for {names:?}, and this machine is linux/{ARCHITECTURE}")
}

fn list<'a>(document: &'a Value, key: &str) -> Result<&'a Vec<Value>> {
    document[key].as_array().with_context(|| format!("its image lacks the list {key:?}"))
}

fn digest_of(descriptor: &Value) -> Result<[u8; 32]> {
    let digest = &descriptor["digest"];
    let bytes = || hex::decode(digest.as_str()?.strip_prefix("sha256:")?).ok()?.try_into().ok();
    bytes().with_context(|| format!("{digest} is not a SHA-256 digest"))
}

/// Follows the link that `docker save` writes in place of a layer that it has saved before.
fn follow(archive: &TreeBuilder, path: &Path) -> PathBuf {
    let Some(TreeNode::Link(target)) = archive.get(path) else { return path.into() };
    let mut followed = path.with_file_name("");
    for name in target {
        if name == ".." {
            followed.pop();
        } else {
            followed.push(name);
        }
    }
    followed
}
