//! The executor, which hands each action to the idle worker that has the least to stage for it.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use belljar_base::parallel;
use cap_std::fs::Dir;
use parking_lot::Mutex;

use crate::action::{
    ActionExit, ActionOutcome, ActionSpec, AttachedStreams, Footprint, InputAccess, InputAccesses,
};
use crate::error::{ExecutorError, PathContext};
use crate::files;
use crate::incomplete::{RetryReason, UnwatchedReason};
use crate::inputs::{BaseLayers, InputSource, InputTree, TreeLoader};
use crate::objects::ObjectStore;
use crate::protocol::{StagingMethod, WorkerMode, WorkerRequest, WorkerSetup};
use crate::remover::BackgroundRemover;
use crate::settings::{ExecutorSettings, SandboxLevel};
use crate::slot::{HostReadHook, RunAttempt, WorkerSlot};
use crate::variation::Variations;

/// Runs actions, any number at once.
///
/// It starts a worker process for each concurrent call, when first needed. The program must
/// therefore begin with [`serve_if_worker`](crate::serve_if_worker).
pub struct Executor<O: ObjectStore> {
    settings: ExecutorSettings,
    objects: Arc<O>,
    trees: TreeLoader<O::Id>,
    on_host_read: Box<HostReadHook>,
    scratch_area: Mutex<Option<Arc<ScratchArea<O::Id>>>>,
    idle: Mutex<Vec<WorkerSlot<O::Id>>>,
    /// The sockets of all workers, including the busy ones, so that `cancel` can reach them.
    sockets: Mutex<Vec<Weak<UnixStream>>>,
    cancelled: AtomicBool,
    /// An audit starts with all the variations that it uses.
    first_variations: OnceLock<Variations>,
}

/// The executor's part of the scratch directory. It holds the slots and the base layers.
struct ScratchArea<Id> {
    path: PathBuf,
    dir: Dir,
    bases: BaseLayers<Id>,
    slots: AtomicUsize,
    /// This is all that one action's fallback tells the others, and it decides only their speed.
    overlays_work: AtomicBool,
    /// On such a file system, the name by which an action finds an input need not be the input's.
    ignores_case: bool,
    remover: BackgroundRemover,
}

impl<O: ObjectStore> Executor<O> {
    /// Creates an executor without touching the disk or starting a process.
    pub fn new(settings: ExecutorSettings, objects: Arc<O>) -> Self {
        Self {
            on_host_read: Box::new(|_| {}),
            settings,
            objects,
            trees: TreeLoader::new(),
            scratch_area: Mutex::default(),
            idle: Mutex::default(),
            sockets: Mutex::default(),
            cancelled: AtomicBool::new(false),
            first_variations: OnceLock::new(),
        }
    }

    /// Has `hook` called with each large file of the host that an action opens, in another
    /// thread, so that work on the footprint can start while the action runs.
    pub fn on_host_read(mut self, hook: impl Fn(&Path) + Send + Sync + 'static) -> Self {
        self.on_host_read = Box::new(hook);
        self
    }

    /// Finds out whether the sandbox level is available here, by starting the first worker.
    pub fn probe(&self) -> Result<(), ExecutorError> {
        let area = self.scratch_area()?;
        let slot = self.start_slot(&area, self.first_mode(&area, None, None)?)?;
        self.idle.lock().push(slot);
        Ok(())
    }

    /// Runs an action to its end. When this returns, none of its processes is alive.
    pub fn run(&self, action: &ActionSpec<O::Id>) -> Result<ActionOutcome<O::Id>, ExecutorError> {
        self.check_cancelled()?;
        let result = self.run_with_retries(action);
        self.check_cancelled()?;
        result
    }

    /// Runs an interactive command in the usual sandbox. Its outputs are not collected.
    pub fn attach(
        &self,
        action: &ActionSpec<O::Id>,
        attached: AttachedStreams,
    ) -> Result<ActionExit, ExecutorError> {
        let tree = self.checked_inputs(action)?;
        // Only this mode never needs a retry, and it leaves a debugger free to trace.
        let mode = WorkerMode {
            staging: StagingMethod::Copies,
            unwatched: Some(UnwatchedReason::NotRequested),
            variations: None,
            checkout_date: action.checkout_date,
            is_in_place: self.settings.root.is_some(),
        };
        let mut slot = self.start_slot(&*self.scratch_area()?, mode)?;
        slot.stage(&tree, &InputSource { objects: &*self.objects, cancelled: &self.cancelled })?;
        slot.attach(action, &tree, &self.request(action), &attached)
    }

    /// Kills every running action. Calls in progress, and all later ones, return
    /// [`ExecutorError::Cancelled`].
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::SeqCst);
        for socket in self.sockets.lock().iter().filter_map(Weak::upgrade) {
            // The shutdown fails only if the worker is gone already.
            let _ = socket.shutdown(std::net::Shutdown::Write);
        }
    }

    fn check_cancelled(&self) -> Result<(), ExecutorError> {
        if self.cancelled.load(Ordering::SeqCst) { Err(ExecutorError::Cancelled) } else { Ok(()) }
    }

    fn checked_inputs(
        &self,
        action: &ActionSpec<O::Id>,
    ) -> Result<Arc<InputTree<O::Id>>, ExecutorError> {
        action.check()?;
        if self.settings.launcher.is_empty() && action.command.is_empty() {
            return Err(ExecutorError::EmptyCommand);
        }
        let tree = self.trees.load(&*self.objects, &action.inputs)?;
        let in_the_way = action.needed_directories().find_map(|it| tree.non_directory_prefix(it));
        if let Some(path) = in_the_way {
            return Err(ExecutorError::InputInTheWay { path: path.into() });
        }
        Ok(tree)
    }

    fn request(&self, action: &ActionSpec<O::Id>) -> WorkerRequest {
        WorkerRequest {
            launcher: self.settings.launcher.clone(),
            command: action.command.into(),
            cwd: action.cwd.into(),
            environment: action.environment.into(),
            timeout: action.timeout,
            base: None,
        }
    }

    fn run_with_retries(
        &self,
        action: &ActionSpec<O::Id>,
    ) -> Result<ActionOutcome<O::Id>, ExecutorError> {
        let tree = self.checked_inputs(action)?;
        let area = self.scratch_area()?;
        let mut mode = self.first_mode(&area, action.variations, action.checkout_date)?;
        let mut restarts = Vec::new();
        loop {
            let reason = match self.attempt(&area, mode, action, &tree)? {
                Ok(outcome) => return Ok(ActionOutcome { restarts, ..outcome }),
                Err(reason) => reason,
            };
            if reason == RetryReason::NoOverlay {
                area.overlays_work.store(false, Ordering::Relaxed);
            }
            restarts.extend(reason.is_restart().then_some(reason));
            mode = reason.next_mode(mode);
        }
    }

    fn first_mode(
        &self,
        area: &ScratchArea<O::Id>,
        variations: Option<Variations>,
        checkout_date: Option<i64>,
    ) -> Result<WorkerMode, ExecutorError> {
        let unwatched = match (variations, self.settings.level) {
            (Some(_), SandboxLevel::Strict) => None,
            (Some(_), _) => {
                return Err(ExecutorError::Unavailable {
                    cause: "an audit needs namespaces to vary an action's surroundings".into(),
                    remedy: "use the level `strict`".into(),
                });
            }
            (None, SandboxLevel::Off) => Some(UnwatchedReason::NotRequested),
            // An action with the network may have effects outside, so it must never be retried, as
            // watching may require. No footprint could say what it downloaded anyway.
            (None, _) => self.settings.network.then_some(UnwatchedReason::Network),
        };
        // Only copies can have the other date that an audit or a checkout gives them.
        let can_overlay = unwatched.is_none()
            && variations.is_none()
            && checkout_date.is_none()
            && area.overlays_work.load(Ordering::Relaxed);
        let staging = if can_overlay { StagingMethod::Overlay } else { StagingMethod::Copies };
        let is_in_place = self.settings.root.is_some();
        Ok(WorkerMode { staging, unwatched, variations, checkout_date, is_in_place })
    }

    fn attempt(
        &self,
        area: &ScratchArea<O::Id>,
        mode: WorkerMode,
        action: &ActionSpec<O::Id>,
        tree: &Arc<InputTree<O::Id>>,
    ) -> Result<RunAttempt<O::Id>, ExecutorError> {
        let source = InputSource { objects: &*self.objects, cancelled: &self.cancelled };
        let base = match mode.staging {
            StagingMethod::Overlay => {
                area.bases.get(tree, mode.input_style(), &source, &self.trees)?
            }
            StagingMethod::Copies => None,
        };
        let layer = base.as_ref().map_or(tree.clone(), |it| Arc::new(tree.layer_over(&it.tree)));
        let mut slot = match self.nearest_idle(mode, &layer).filter(WorkerSlot::is_current) {
            Some(slot) => slot,
            None => self.start_slot(area, mode)?,
        };
        slot.stage(&layer, &source)?;
        let request = WorkerRequest {
            base: base.as_ref().map(|base| base.name.clone()),
            ..self.request(action)
        };
        let mut attempt = slot.run(action, tree, &request, source.objects, &self.on_host_read);
        self.check_cancelled()?;
        let everything = InputAccesses::from([("".into(), InputAccess::Whole)]);
        let used = match &mut attempt {
            Ok(Ok(ActionOutcome { footprint: Ok(Footprint { inputs, .. }), .. })) => {
                action.add_own_accesses(inputs);
                inputs.extend(everything.into_iter().filter(|_| area.ignores_case));
                &*inputs
            }
            // Damage may also be why a program does not start.
            _ => &everything,
        };
        if base.is_some_and(|base| !area.bases.verify(&base, used, source.objects)) {
            return Ok(Err(RetryReason::DamagedInputs));
        }
        let attempt = attempt?;
        // An audit tries many sets of variations, but returns only to the empty and the full one.
        let varied = mode.variations.filter(|it| !it.is_empty());
        let is_rare = varied.is_some_and(|it| it != *self.first_variations.get_or_init(|| it));
        if !is_rare && !matches!(attempt, Err(RetryReason::NoOverlay)) {
            slot.clean(source.objects, &area.remover)?;
            self.idle.lock().push(slot);
        }
        Ok(attempt)
    }

    fn nearest_idle(
        &self,
        mode: WorkerMode,
        layer: &InputTree<O::Id>,
    ) -> Option<WorkerSlot<O::Id>> {
        let mut idle = self.idle.lock();
        let fitting = idle.iter().enumerate().filter(|(_, slot)| slot.mode == mode);
        let (index, _) = fitting.min_by_key(|(_, slot)| slot.distance(layer))?;
        Some(idle.swap_remove(index))
    }

    fn start_slot(
        &self,
        area: &ScratchArea<O::Id>,
        mode: WorkerMode,
    ) -> Result<WorkerSlot<O::Id>, ExecutorError> {
        let name = area.slots.fetch_add(1, Ordering::Relaxed).to_string();
        let path = area.path.join(&name);
        let dir = files::create_directory(&area.dir, &name).during("create", &path)?;
        let mut confinement = self.settings.confinement();
        if let Some(confinement) = &mut confinement {
            confinement.masked.push(self.settings.scratch.clone().into());
        }
        let ExecutorSettings { level, limits, .. } = self.settings;
        let setup = WorkerSetup { directory: path.into(), level, mode, limits, confinement };
        let slot = WorkerSlot::start(dir, &setup)?;
        let mut sockets = self.sockets.lock();
        sockets.retain(|socket| socket.strong_count() > 0);
        sockets.push(slot.socket());
        // A `cancel` that came before the socket was registered has missed this worker.
        self.check_cancelled()?;
        drop(sockets);
        Ok(slot)
    }

    fn scratch_area(&self) -> Result<Arc<ScratchArea<O::Id>>, ExecutorError> {
        let mut area = self.scratch_area.lock();
        if let Some(area) = &*area {
            return Ok(area.clone());
        }
        let created = ScratchArea::create(&self.settings);
        let created = created.during("create a directory in", &self.settings.scratch)?;
        Ok(area.insert(Arc::new(created)).clone())
    }
}

impl<O: ObjectStore> Drop for Executor<O> {
    fn drop(&mut self) {
        // Cancelling makes all workers exit at once, so that waiting for each is quick.
        self.cancel();
        let Some(mut area) = self.scratch_area.lock().take().and_then(Arc::into_inner) else {
            return;
        };
        area.remover.finish();
        let slots = std::mem::take(&mut *self.idle.lock());
        parallel::for_each(slots, drop);
        area.bases.keep(&*self.objects);
        // What cannot be removed is left to the owner of the scratch directory.
        let _ = files::remove_tree(&area.path);
    }
}

impl<Id: Clone + Eq + std::hash::Hash + Send + Sync> ScratchArea<Id> {
    fn create(settings: &ExecutorSettings) -> std::io::Result<Self> {
        static EXECUTORS: AtomicUsize = AtomicUsize::new(0);
        let scratch = settings.scratch.canonicalize()?;
        let name = format!("executor-{}", EXECUTORS.fetch_add(1, Ordering::Relaxed));
        let parent = Dir::open_ambient_dir(&scratch, cap_std::ambient_authority())?;
        let dir = files::create_directory(&parent, &name)?;
        // Actions can make set-user-id files, which nobody else may reach.
        rustix::fs::fchmod(&dir, rustix::fs::Mode::RWXU)?;
        let overlays_work = settings.level == SandboxLevel::Strict && supports_overlays(&dir);
        Ok(Self {
            ignores_case: parent.exists(name.to_uppercase()),
            bases: BaseLayers::new(&scratch.join(&name), dir.try_clone()?),
            path: scratch.join(name),
            dir,
            slots: AtomicUsize::new(0),
            overlays_work: overlays_work.into(),
            remover: BackgroundRemover::start()?,
        })
    }
}

/// Rules out two kinds of directory in which an overlay mounts, but later fails the action. An
/// overlay cannot replace a directory without extended attributes, nor copy up a file whose group
/// is not ours.
fn supports_overlays(dir: &Dir) -> bool {
    let our_group = rustix::process::getegid().as_raw();
    files::supports_xattrs(dir)
        && rustix::fs::fstat(dir).is_ok_and(|status| status.st_gid == our_group)
}
