//! Equality and hashing, in time proportional to the shared form of a value.
//!
//! justbuild compares the JSON text of values. So `0.0` differs from `-0.0`, and a number that is
//! not finite equals `null`.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

use rustc_hash::{FxHashSet, FxHasher};

use super::{List, Map, Value};

impl Value {
    /// Whether the values are equal without a look inside. Equal containers need not be identical.
    #[inline]
    pub(super) fn is_identical(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Bool(a), Self::Bool(b)) => a == b,
            (Self::Number(a), Self::Number(b)) => a.to_bits() == b.to_bits(),
            (Self::String(a), Self::String(b)) => Rc::ptr_eq(a, b) || a == b,
            (Self::List(a), Self::List(b)) => Rc::ptr_eq(&a.0, &b.0),
            (Self::Map(a), Self::Map(b)) => a.address() == b.address(),
            (Self::Artifact(a), Self::Artifact(b)) => a == b,
            (Self::Result(a), Self::Result(b)) => Rc::ptr_eq(a, b),
            (Self::Node(a), Self::Node(b)) => a == b,
            (Self::Name(a), Self::Name(b)) => a == b,
            _ => false,
        }
    }

    fn is_written_as_null(&self) -> bool {
        self.is_null() || matches!(self, Self::Number(number) if !number.is_finite())
    }
}

/// The addresses of the pairs of containers met so far. The first difference ends a comparison,
/// so a pair that is met again was equal.
#[derive(Default)]
struct EqualityCheck(FxHashSet<(usize, usize)>);

impl EqualityCheck {
    fn values(&mut self, a: &Value, b: &Value) -> bool {
        a.is_identical(b)
            || match (a, b) {
                (Value::List(a), Value::List(b)) => {
                    self.was_visited(a.address(), b.address()) || self.lists(a, b)
                }
                (Value::Map(a), Value::Map(b)) => {
                    self.was_visited(a.address(), b.address()) || self.maps(a, b)
                }
                (Value::Result(a), Value::Result(b)) => {
                    self.was_visited(Rc::as_ptr(a).addr(), Rc::as_ptr(b).addr())
                        || a.artifacts == b.artifacts
                            && a.runfiles == b.runfiles
                            && self.maps(&a.provides, &b.provides)
                }
                _ => a.is_written_as_null() && b.is_written_as_null(),
            }
    }

    fn lists(&mut self, a: &List, b: &List) -> bool {
        a.len() == b.len() && a.iter().zip(b.iter()).all(|(a, b)| self.values(a, b))
    }

    fn maps(&mut self, a: &Map, b: &Map) -> bool {
        a.address() == b.address()
            || a.len() == b.len()
                && a.entries()
                    .iter()
                    .zip(b.entries())
                    .all(|(a, b)| (Rc::ptr_eq(&a.0, &b.0) || a.0 == b.0) && self.values(&a.1, &b.1))
    }

    fn was_visited(&mut self, a: usize, b: usize) -> bool {
        !self.0.insert((a, b))
    }
}

impl List {
    fn address(&self) -> usize {
        Rc::as_ptr(&self.0).addr()
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.is_identical(other) || EqualityCheck::default().values(self, other)
    }
}

impl PartialEq for Map {
    fn eq(&self, other: &Self) -> bool {
        EqualityCheck::default().maps(self, other)
    }
}

impl Eq for Value {}
impl Eq for Map {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Bool(truth) => (1, truth).hash(state),
            Self::Number(number) if number.is_finite() => {
                // The low bits of a small whole number are all zero.
                (2, number.to_bits().swap_bytes()).hash(state);
            }
            Self::Null | Self::Number(_) => 3.hash(state),
            Self::String(text) => text.hash(state),
            Self::List(list) => (4, cached_hash(&list.0.hash, || &list[..])).hash(state),
            Self::Map(map) => (5, map).hash(state),
            Self::Artifact(artifact) => (6, artifact).hash(state),
            Self::Result(result) => (7, result).hash(state),
            Self::Node(node) => (8, node).hash(state),
            Self::Name(name) => (9, name).hash(state),
        }
    }
}

impl Hash for Map {
    fn hash<H: Hasher>(&self, state: &mut H) {
        cached_hash(self.hash_cache(), || self.entries()).hash(state);
    }
}

fn cached_hash<T: Hash>(cache: &Cell<Option<u32>>, content: impl FnOnce() -> T) -> u32 {
    cache.get().unwrap_or_else(|| {
        let mut hasher = FxHasher::default();
        content().hash(&mut hasher);
        let hash = hasher.finish() as u32;
        cache.set(Some(hash));
        hash
    })
}
