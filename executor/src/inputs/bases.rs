//! Large input trees, which are staged once and shared by all workers.
//!
//! A base is the whole input tree of some earlier action. It becomes the bottom layer of every
//! action with a similar tree, whose worker then stages only the difference.
//!
//! Invariant: a base does not change while anyone holds it.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use cap_std::fs::Dir;

use super::tree::LARGE;
use super::{Source, Stage, Tree};
use crate::{ExecutorError, ObjectStore, lock};

/// Once there are this many bases, an idle one is reused even for an unrelated tree.
const KEPT: usize = 4;

pub struct Bases<Id> {
    all: Mutex<Vec<Arc<Base<Id>>>>,
}

pub struct Base<Id> {
    /// The name of the base's directory.
    pub name: String,
    pub tree: Arc<Tree<Id>>,
    stage: Mutex<Stage<Id>>,
}

impl<Id: Clone + Eq + Send + Sync> Bases<Id> {
    pub fn new() -> Self {
        Self { all: Mutex::default() }
    }

    /// Returns a base that is similar to `tree` and staged in `parent`. A small tree gets none.
    pub fn get<O: ObjectStore<Id = Id>>(
        &self,
        parent: &Dir,
        tree: &Arc<Tree<Id>>,
        source: &Source<O>,
    ) -> Result<Option<Arc<Base<Id>>>, ExecutorError> {
        if tree.size() < LARGE {
            return Ok(None);
        }
        let base = self.choose(tree);
        lock(&base.stage).update(parent, &base.tree, source)?;
        Ok(Some(base.clone()))
    }

    /// Empties the bases in `parent`, faster than one thread could remove them.
    pub fn clear(&self, parent: &Dir, objects: &impl ObjectStore<Id = Id>) {
        let source = Source { objects, cancelled: &AtomicBool::new(false) };
        for base in lock(&self.all).drain(..) {
            // The executor removes whatever is left together with `parent`.
            _ = lock(&base.stage).update(parent, &Arc::new(Tree::new(Vec::new())), &source);
        }
    }

    fn choose(&self, tree: &Arc<Tree<Id>>) -> Arc<Base<Id>> {
        let mut all = lock(&self.all);
        let count = all.len();
        let mut nearest: Vec<_> =
            all.iter().map(|base| base.tree.distance(tree)).zip(0..).collect();
        nearest.sort_unstable();
        for (distance, index) in nearest {
            let base: &mut Arc<_> = &mut all[index];
            if distance <= tree.size() / 4 {
                return base.clone();
            }
            if let Some(idle) = Arc::get_mut(base)
                && (distance < tree.size() || count >= KEPT)
            {
                idle.tree = tree.clone();
                return base.clone();
            }
        }
        let name = format!("base-{count}");
        let stage = Mutex::new(Stage::of_links(&name));
        all.push(Arc::new(Base { name, tree: tree.clone(), stage }));
        all[count].clone()
    }
}
