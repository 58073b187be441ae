//! Maps: vectors sorted bytewise by key.
//!
//! The inputs of a typical action are a large map that it shares with its siblings, plus a source
//! of its own. Such a union is kept as a few entries beside a reference to the large map, so that
//! it is neither copied, nor checked, nor sent to the host once for each action.

use std::cell::{Cell, OnceCell};
use std::cmp::Ordering;
use std::rc::Rc;

use super::{Shape, Str, Value};
use crate::host::Layer;

pub type MapEntry = (Str, Value);

#[derive(Clone)]
pub struct Map(Rc<MapData>);

struct MapData {
    own: Box<[MapEntry]>,
    /// The base has further entries, under other keys than those of `own`. It has no base itself.
    base: Option<Map>,
    /// This is `base` merged with `own`, once someone has needed the entries in order.
    flat: OnceCell<Map>,
    shape: Shape,
    hash: Cell<Option<u32>>,
    stage: StageCache,
}

/// What a map remembers of its use as a stage.
#[derive(Default)]
pub struct StageCache {
    pub is_stage: Cell<bool>,
    /// The host knows the map's own entries as this layer.
    pub layer: Cell<Option<Layer>>,
}

impl Map {
    /// `entries` must be sorted by key, each key once.
    pub fn from_sorted(entries: Vec<MapEntry>) -> Self {
        Self::new(entries, None)
    }

    pub fn singleton(key: Str, value: Value) -> Self {
        Self::from_sorted(vec![(key, value)])
    }

    /// Maps each of `keys` to `true`.
    pub fn set(keys: impl IntoIterator<Item = Str>) -> Self {
        keys.into_iter().map(|key| (key, Value::Bool(true))).collect()
    }

    pub(super) fn new(own: Vec<MapEntry>, base: Option<Map>) -> Self {
        debug_assert!(own.is_sorted_by(|a, b| a.0 < b.0));
        let shape = Shape::around(own.iter().map(|(_, value)| value));
        Self(Rc::new(MapData {
            shape: base.as_ref().map_or(shape, |base| shape.beside(base.shape())),
            own: own.into(),
            base,
            flat: OnceCell::new(),
            hash: Cell::new(None),
            stage: StageCache::default(),
        }))
    }

    pub fn len(&self) -> usize {
        self.0.own.len() + self.base().map_or(0, |base| base.0.own.len())
    }

    /// A map has a base only beside entries of its own.
    pub fn is_empty(&self) -> bool {
        self.0.own.is_empty()
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        match self.0.own.binary_search_by(|entry| compare(&entry.0, key)) {
            Ok(index) => Some(&self.0.own[index].1),
            Err(_) => self.base()?.get(key),
        }
    }

    /// Whether a key lies below the path `directory`.
    pub fn has_below(&self, directory: &str) -> bool {
        self.runs().any(|run| {
            let after = run.partition_point(|entry| compare(&entry.0, directory).is_le());
            first_below(&run[after..], directory).is_some()
        })
    }

    pub fn entries(&self) -> &[MapEntry] {
        &self.flat().0.own
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Str> {
        self.entries().iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl ExactSizeIterator<Item = &Value> {
        self.entries().iter().map(|(_, value)| value)
    }

    /// Returns a map with exactly the keys of `domain`, and `null` where this one has no entry.
    pub fn restrict(&self, domain: &Map) -> Self {
        if domain.is_empty() {
            return Self::default();
        }
        let entry = |key: &Str| (key.clone(), self.get(key).cloned().unwrap_or_default());
        Self::from_sorted(domain.keys().map(entry).collect())
    }

    /// Returns this map without the keys of `other`.
    pub fn without(&self, other: &Map) -> Self {
        if other.is_empty() || self.is_empty() {
            return self.clone();
        }
        let kept = self.entries().iter().filter(|(key, _)| other.get(key).is_none());
        Self::from_sorted(kept.cloned().collect())
    }

    /// Returns the entries that are not in [`Self::base`].
    pub fn own(&self) -> &[MapEntry] {
        &self.0.own
    }

    pub fn base(&self) -> Option<&Map> {
        self.0.base.as_ref()
    }

    pub fn stage_cache(&self) -> &StageCache {
        &self.0.stage
    }

    /// The address is equal for all clones of one map, while any of them lives.
    pub fn address(&self) -> usize {
        Rc::as_ptr(&self.0).addr()
    }

    /// Returns all entries, as one or two sorted runs.
    pub(super) fn runs(&self) -> impl Iterator<Item = &[MapEntry]> {
        std::iter::once(self.own()).chain(self.base().map(Self::own))
    }

    /// Returns an equal map without a base.
    pub(super) fn flat(&self) -> &Map {
        if self.base().is_none() {
            return self;
        }
        self.0.flat.get_or_init(|| {
            let mut entries: Vec<_> = self.runs().flatten().cloned().collect();
            entries.sort_by(|a, b| compare(&a.0, &b.0));
            Self::from_sorted(entries)
        })
    }

    pub(super) fn shape(&self) -> Shape {
        self.0.shape
    }

    pub(super) fn hash_cache(&self) -> &Cell<Option<u32>> {
        &self.0.hash
    }
}

impl Default for Map {
    fn default() -> Self {
        thread_local!(static EMPTY: Map = Map::from_sorted(Vec::new()));
        EMPTY.with(Self::clone)
    }
}

/// Of entries with equal keys, the last one is kept.
impl FromIterator<MapEntry> for Map {
    fn from_iter<I: IntoIterator<Item = MapEntry>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort_by(|a, b| compare(&a.0, &b.0));
        entries.dedup_by(|later, kept| {
            let same = later.0 == kept.0;
            if same {
                std::mem::swap(later, kept);
            }
            same
        });
        Self::from_sorted(entries)
    }
}

/// Finds the first of `later` that lies below `directory`. All keys must sort after `directory`.
pub fn first_below<'a>(later: &'a [MapEntry], directory: &str) -> Option<&'a MapEntry> {
    // Whatever extends a key follows it at once, though `a.c` comes between `a` and `a/b`.
    let next = &later.first()?.0;
    if next.len() <= directory.len() || !next.starts_with(directory) {
        return None;
    }
    let prefix = [directory, "/"].concat();
    let first = later.partition_point(|entry| compare(&entry.0, &prefix).is_lt());
    later.get(first).filter(|entry| entry.0.starts_with(&prefix))
}

/// Compares bytewise. Keys are paths with long common prefixes, and WebAssembly's `memcmp` is a
/// loop over single bytes, so this takes eight at a time.
#[inline]
pub(super) fn compare(a: &str, b: &str) -> Ordering {
    if std::ptr::eq(a, b) {
        return Ordering::Equal;
    }
    let (mut a, mut b) = (a.as_bytes(), b.as_bytes());
    while let (Some((x, rest_a)), Some((y, rest_b))) =
        (a.split_first_chunk(), b.split_first_chunk())
    {
        let difference = u64::from_le_bytes(*x) ^ u64::from_le_bytes(*y);
        if difference != 0 {
            let at = difference.trailing_zeros() as usize / 8;
            return x[at].cmp(&y[at]);
        }
        (a, b) = (rest_a, rest_b);
    }
    a.iter().cmp(b)
}
