//! Stages: maps from paths to artifacts that could be laid out in a directory.
//!
//! A map remembers that it has passed the check and been sent to the host, so the part that many
//! stages share costs only once.

use belljar_path as path;

use crate::context::EvalContext;
use crate::error::{EvalError, Result, error, quote};
use crate::host::{Artifact, Layer, Staged};
use crate::operand::{Operand, ValueSite};
use crate::value::{KeyConflict, Map, MapEntry, Str, Value, first_below};

const EXPECTED: &str = "a map of artifacts";

/// A map of artifacts whose keys are paths in normal form, none outside and none below another.
#[derive(Clone)]
pub struct CheckedStage(Map);

impl Operand<'_> {
    pub fn stage(&self, cx: &EvalContext) -> Result<CheckedStage> {
        CheckedStage::new(cx, self.map(cx, EXPECTED)?, &self.site)
    }
}

impl CheckedStage {
    /// Reads the keys of `map` as paths.
    pub fn new(cx: &EvalContext, map: &Map, site: &ValueSite) -> Result<Self> {
        if is_stage(map) {
            return Ok(Self(map.clone()));
        }
        let mut entries = Vec::with_capacity(map.len());
        for (key, value) in map.entries() {
            if value.as_artifact().is_none() {
                return Err(site.wrong_entry(cx, key, value, EXPECTED));
            }
            let path = path::inside(key).ok_or_else(|| outside(site, key))?;
            entries.push((Str::from(path), value.clone()));
        }
        let map = Map::from_disjoint(entries).map_err(|clash| conflict(cx, site, &clash))?;
        match find_nesting(map.entries()) {
            Some((outer, inner)) => Err(nesting(site, outer, inner)),
            None => Ok(Self(map)),
        }
    }

    pub fn into_map(self) -> Map {
        self.0
    }

    /// Whether laying out the stage settles what is at `path`, which is in normal form.
    pub fn covers(&self, path: &str) -> bool {
        let mut candidates = [path::TOP, path].into_iter().chain(path::ancestors(path));
        candidates.any(|path| self.0.get(path).is_some()) || self.0.has_below(path)
    }

    /// Adds `artifact` at a path that the stage does not [cover](Self::covers).
    pub fn with(&self, path: &str, artifact: Artifact) -> Self {
        Self(Map::union(&[&self.0, &Map::singleton(path.into(), Value::Artifact(artifact))]))
    }

    /// Declares the stage to the host, as a layer for its shared base and one for the rest.
    pub fn declare(&self, cx: &EvalContext, site: &ValueSite) -> Result<Vec<Layer>> {
        self.check_top(cx, site)?;
        let parts = self.0.base().into_iter().chain([&self.0]).filter(|part| !part.is_empty());
        let layer = |part: &Map| {
            let cache = &part.stage_cache().layer;
            let layer = cache.get().unwrap_or_else(|| cx.host.declare_layer(&staged(part.own())));
            cache.set(Some(layer));
            layer
        };
        Ok(parts.map(layer).collect())
    }

    pub fn declare_tree(&self, cx: &EvalContext, site: &ValueSite) -> Result<Artifact> {
        Ok(cx.host.declare_tree(&self.declare(cx, site)?))
    }

    /// Checks that no file is to take the place of the whole directory.
    pub fn check_top(&self, cx: &EvalContext, site: &ValueSite) -> Result<()> {
        match self.0.own() {
            [(path, file @ Value::Artifact(artifact))]
                if &**path == path::TOP && !cx.host.is_tree(*artifact) =>
            {
                let subject = site.subject();
                Err(error!("{subject} has a file at `.`, where only a tree can be")
                    .label(site.span, format!("at `.` this has {}", cx.show(file))))
            }
            _ => Ok(()),
        }
    }
}

/// Declares the overlay of the trees that `maps` describe.
pub fn overlay(
    cx: &EvalContext,
    maps: &[&Map],
    disjoint: bool,
    site: &ValueSite,
) -> Result<Artifact> {
    let trees = maps.iter().map(|map| CheckedStage::new(cx, map, site)?.declare_tree(cx, site));
    Ok(cx.host.declare_overlay(&trees.collect::<Result<Vec<_>>>()?, disjoint))
}

pub fn symlink(cx: &EvalContext, target: &Operand) -> Result<Artifact> {
    let spelt = target.string(cx)?;
    path::inside(spelt).ok_or_else(|| outside(&target.site, spelt))?;
    Ok(cx.host.store_symlink(spelt))
}

/// Converts `entries`, whose keys are in normal form, to what the host takes.
pub fn staged(entries: &[MapEntry]) -> Vec<Staged> {
    let mut staged = Vec::with_capacity(entries.len());
    staged.extend(entries.iter().filter_map(|(path, value)| {
        Some(Staged { path: String::from(&**path), artifact: value.as_artifact()? })
    }));
    staged
}

/// Whether `map` is a stage just as it is, which nearly every map that rules make is.
fn is_stage(map: &Map) -> bool {
    let known = &map.stage_cache().is_stage;
    if !known.get() {
        let is_sound = |(key, value): &MapEntry| {
            value.as_artifact().is_some() && path::is_plain(key) && path::is_storable(key)
        };
        let fits = |base: &Map, key: &str| {
            path::ancestors(key).all(|path| base.get(path).is_none()) && !base.has_below(key)
        };
        known.set(
            map.own().iter().all(is_sound)
                && find_nesting(map.own()).is_none()
                && map.base().is_none_or(|base| {
                    is_stage(base) && map.own().iter().all(|(key, _)| fits(base, key))
                }),
        );
    }
    known.get()
}

/// Finds an entry and another one whose path lies below it.
fn find_nesting(entries: &[MapEntry]) -> Option<(&MapEntry, &MapEntry)> {
    (1..entries.len()).find_map(|next| {
        let (outer, later) = (&entries[next - 1], &entries[next..]);
        if &*outer.0 == path::TOP {
            return Some((outer, &later[0]));
        } else if &*later[0].0 == path::TOP {
            return Some((&later[0], outer));
        }
        Some((outer, first_below(later, &outer.0)?))
    })
}

pub fn outside(site: &ValueSite, path: &str) -> EvalError {
    let (fault, rule) = match path::normalise(path) {
        normal if path::is_outside(&normal) => (
            "leads outside its directory",
            "paths must be relative, and must not lead upwards".into(),
        ),
        _ => (
            "no file can have",
            format!("a path has no NUL, and at most {} bytes", path::MAX_BYTES),
        ),
    };
    error!("{} has the path {}, which {fault}", site.subject(), quote(path)).label(site.span, rule)
}

pub fn conflict(
    cx: &EvalContext,
    site: &ValueSite,
    KeyConflict { key, first, second }: &KeyConflict,
) -> EvalError {
    error!("{} has a conflict at {}", site.subject(), quote(key))
        .label(site.span, format!("two different values compete for {}", quote(key)))
        .note(format!("the first is {}", cx.show(first)))
        .note(format!("the second is {}", cx.show(second)))
        .between(first, second)
}

fn nesting(site: &ValueSite, outer: &MapEntry, inner: &MapEntry) -> EvalError {
    let (outer_path, inner_path) = (quote(&outer.0), quote(&inner.0));
    let label = format!("{outer_path} is an artifact, so {inner_path} cannot be put inside it");
    error!("{} has a staging conflict in the subtree {outer_path}", site.subject())
        .label(site.span, label)
        .between(&outer.1, &inner.1)
}
