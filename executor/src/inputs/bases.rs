//! Large input trees, which are staged once and shared by all workers.
//!
//! A base is the whole input tree of some earlier action. It becomes the bottom layer of every
//! action with a similar tree, whose worker then stages only the difference.
//!
//! Invariant: a base does not change while anyone holds it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use cap_std::fs::Dir;
use parking_lot::Mutex;

use super::copies::InputStyle;
use super::stage::{InputSource, InputStage};
use super::tree::{InputTree, LARGE};
use crate::error::ExecutorError;
use crate::objects::ObjectStore;

/// Once there are this many bases, an idle one is reused even for an unrelated tree.
const MAX_BASES: usize = 4;

pub struct BaseLayers<Id> {
    all: Mutex<Vec<Arc<BaseLayer<Id>>>>,
}

pub struct BaseLayer<Id> {
    /// The name of the base's directory.
    pub name: String,
    pub tree: Arc<InputTree<Id>>,
    stage: Mutex<InputStage<Id>>,
}

impl<Id: Clone + Eq + Send + Sync> BaseLayers<Id> {
    pub fn new() -> Self {
        Self { all: Mutex::default() }
    }

    /// Returns a base that is similar to `tree` and staged in `parent`. A small tree gets none.
    /// All the overlays of one executor have the same `style`.
    pub fn get<O: ObjectStore<Id = Id>>(
        &self,
        parent: &Dir,
        tree: &Arc<InputTree<Id>>,
        style: InputStyle,
        source: &InputSource<O>,
    ) -> Result<Option<Arc<BaseLayer<Id>>>, ExecutorError> {
        if tree.size() < LARGE {
            return Ok(None);
        }
        let base = self.choose(tree, style);
        base.stage.lock().update(parent, &base.tree, source)?;
        Ok(Some(base.clone()))
    }

    /// Empties the bases in `parent`, faster than one thread could remove them.
    pub fn clear(&self, parent: &Dir, objects: &impl ObjectStore<Id = Id>) {
        let source = InputSource { objects, cancelled: &AtomicBool::new(false) };
        for base in self.all.lock().drain(..) {
            // The executor removes whatever is left together with `parent`.
            _ = base.stage.lock().update(parent, &Arc::new(InputTree::empty()), &source);
        }
    }

    fn choose(&self, tree: &Arc<InputTree<Id>>, style: InputStyle) -> Arc<BaseLayer<Id>> {
        let mut all = self.all.lock();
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
                && (distance < tree.size() || count >= MAX_BASES)
            {
                idle.tree = tree.clone();
                return base.clone();
            }
        }
        let name = format!("base-{count}");
        let stage = Mutex::new(InputStage::of_layer(&name, style));
        all.push(Arc::new(BaseLayer { name, tree: tree.clone(), stage }));
        all[count].clone()
    }
}
