//! Large input trees, which are staged once, shared by all workers and kept for later executors.
//!
//! A base is the whole input tree of some earlier action. It becomes the bottom layer of every
//! action with a similar tree, whose worker then stages only the difference.
//!
//! Invariants: a base does not change while anyone holds it. One that was kept may have been damaged
//! since, so an action's result counts only after all that it used of the base has been checked.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::Dir;
use parking_lot::Mutex;

use super::copies::InputStyle;
use super::stage::{InputSource, InputStage};
use super::tree::{InputTree, LARGE, TreeLoader};
use super::verify::StageVerifier;
use crate::action::{InputAccess, InputAccesses};
use crate::error::ExecutorError;
use crate::objects::ObjectStore;

/// Once there are this many bases, an idle one is reused even for an unrelated tree.
const MAX_BASES: usize = 4;

pub struct BaseLayers<Id> {
    /// The bases lie in this directory.
    path: PathBuf,
    dir: Dir,
    /// A base that has turned out damaged leaves a gap, so that its name is not used again.
    all: Mutex<Vec<Option<Arc<BaseLayer<Id>>>>>,
}

pub struct BaseLayer<Id> {
    /// The name of the base's directory.
    pub name: String,
    pub tree: Arc<InputTree<Id>>,
    style: InputStyle,
    stage: Mutex<InputStage<Id>>,
    /// If an earlier executor has staged the base, this says how much of it has been checked.
    verified: Option<Mutex<InputAccesses>>,
}

impl<Id: Clone + Eq + std::hash::Hash + Send + Sync> BaseLayers<Id> {
    pub fn new(path: &Path, dir: Dir) -> Self {
        Self { path: path.into(), dir, all: Mutex::default() }
    }

    /// Returns a staged base that is similar to `tree`. A small tree gets none. All the overlays of
    /// one executor have the same `style`.
    pub fn get<O: ObjectStore<Id = Id>>(
        &self,
        tree: &Arc<InputTree<Id>>,
        style: InputStyle,
        source: &InputSource<O>,
        loader: &TreeLoader<Id>,
    ) -> Result<Option<Arc<BaseLayer<Id>>>, ExecutorError> {
        if tree.size() < LARGE {
            return Ok(None);
        }
        let mut all = self.all.lock();
        let base = choose(&mut all, tree).unwrap_or_else(|| {
            let name = format!("base-{}", all.len());
            let kept = self.take_kept(&name, tree, style, source.objects, loader);
            let verified = kept.as_ref().map(|_| Mutex::default());
            let stage = InputStage::of_layer(&name, style).holding(kept).into();
            let base = Arc::new(BaseLayer { name, tree: tree.clone(), style, stage, verified });
            all.push(Some(base.clone()));
            base
        });
        drop(all);
        let mut stage = base.stage.lock();
        match stage.update(&self.dir, &base.tree, source) {
            // Damage can make an update fail, and the next one then starts from nothing.
            Err(_) if base.verified.is_some() => stage.update(&self.dir, &base.tree, source),
            updated => updated,
        }?;
        Ok(Some(base.clone()))
    }

    /// Takes over the most similar tree that the store has kept, if that spares half of the work.
    fn take_kept(
        &self,
        name: &str,
        wanted: &InputTree<Id>,
        style: InputStyle,
        objects: &impl ObjectStore<Id = Id>,
        loader: &TreeLoader<Id>,
    ) -> Option<Arc<InputTree<Id>>> {
        let kept = objects.staged_trees(&style.to_string()).into_iter();
        let kept = kept.filter_map(|id| Some((loader.load(objects, &id).ok()?, id)));
        let (tree, id) = kept.min_by_key(|(tree, _)| tree.distance(wanted))?;
        let is_taken = tree.distance(wanted) <= wanted.size() / 2
            && objects.take_staged(&style.to_string(), &id, &self.path.join(name));
        // Whoever has gone through the store, as `du` does, has changed the atimes from the top down.
        let top = [(&"".into(), &InputAccess::Type)];
        let is_usable =
            is_taken && StageVerifier { objects, style }.all(&self.dir, name, &tree, &top);
        // Checking a link would change its atime, so links are made anew.
        is_usable.then(|| tree.without_links())
    }

    /// Says whether an action has found in `base` what it should have, by these `accesses`. If not,
    /// no further action gets that base.
    pub fn verify(
        &self,
        base: &Arc<BaseLayer<Id>>,
        accesses: &InputAccesses,
        objects: &impl ObjectStore<Id = Id>,
    ) -> bool {
        let Some(verified) = &base.verified else { return true };
        let known = verified.lock();
        let new: Vec<_> = accesses.iter().filter(|it| known.get(it.0) < Some(it.1)).collect();
        drop(known);
        let verifier = StageVerifier { objects, style: base.style };
        if !verifier.all(&self.dir, &base.name, &base.tree, &new) {
            for other in self.all.lock().iter_mut() {
                other.take_if(|other| Arc::ptr_eq(other, base));
            }
            return false;
        }
        verified.lock().extend(new.into_iter().map(|(path, access)| (path.clone(), *access)));
        true
    }

    /// Hands the bases to the store. No overlay may use them any more.
    pub fn keep(self, objects: &impl ObjectStore<Id = Id>) {
        for base in self.all.into_inner().into_iter().flatten() {
            if let Some(id) = base.stage.lock().id() {
                objects.keep_staged(&base.style.to_string(), id, &self.path.join(&base.name));
            }
        }
    }
}

/// Finds a base that is close to `tree`, or an idle one that is worth changing into it.
fn choose<Id: Clone + Eq>(
    all: &mut [Option<Arc<BaseLayer<Id>>>],
    tree: &Arc<InputTree<Id>>,
) -> Option<Arc<BaseLayer<Id>>> {
    let mut nearest: Vec<_> =
        all.iter_mut().flatten().map(|base| (base.tree.distance(tree), base)).collect();
    nearest.sort_by_key(|(distance, _)| *distance);
    let is_full = nearest.len() >= MAX_BASES;
    for (distance, base) in nearest {
        if distance <= tree.size() / 4 {
            return Some(base.clone());
        }
        if let Some(idle) = Arc::get_mut(base)
            && (distance < tree.size() || is_full)
        {
            idle.tree = tree.clone();
            return Some(base.clone());
        }
    }
    None
}
