//! The executor, which hands each action to the idle worker that has the least to stage for it.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use cap_std::fs::Dir;

use crate::error::During;
use crate::inputs::{Bases, Forest, Source, Tree};
use crate::protocol::{Mode, Request, Setup, Staging, Watching};
use crate::slot::{Attempt, Slot};
use crate::sweeper::Sweeper;
use crate::{
    ActionExit, ActionOutcome, ActionSpec, AttachedStreams, ExecutorError, ExecutorSettings,
    ObjectStore, SandboxLevel, Variations, files, lock, parallel,
};

/// Runs actions, any number at once.
///
/// It starts a worker process for each concurrent call, when first needed. The program must
/// therefore begin with [`serve_if_worker`](crate::serve_if_worker).
pub struct Executor<O: ObjectStore> {
    settings: ExecutorSettings,
    objects: Arc<O>,
    forest: Forest<O::Id>,
    bases: Bases<O::Id>,
    home: Mutex<Option<Arc<Home>>>,
    idle: Mutex<Vec<Slot<O::Id>>>,
    /// The sockets of all workers, including the busy ones, so that `cancel` can reach them.
    sockets: Mutex<Vec<Weak<UnixStream>>>,
    cancelled: AtomicBool,
}

/// The executor's part of the scratch directory. It holds the slots and the base layers.
struct Home {
    path: PathBuf,
    dir: Dir,
    slots: AtomicUsize,
    /// The fastest mode that has not proved impossible on this machine.
    best_mode: Mutex<Mode>,
    sweeper: Sweeper,
}

impl<O: ObjectStore> Executor<O> {
    /// Creates an executor without touching the disk or starting a process.
    pub fn new(settings: ExecutorSettings, objects: Arc<O>) -> Self {
        Self {
            bases: Bases::new(),
            settings,
            objects,
            forest: Forest::new(),
            home: Mutex::default(),
            idle: Mutex::default(),
            sockets: Mutex::default(),
            cancelled: AtomicBool::new(false),
        }
    }

    /// Finds out whether the sandbox level is available here, by starting the first worker.
    pub fn probe(&self) -> Result<(), ExecutorError> {
        let home = self.home()?;
        let mode = *lock(&home.best_mode);
        let slot = self.start_slot(&home, mode)?;
        lock(&self.idle).push(slot);
        Ok(())
    }

    /// Runs an action to its end. When this returns, none of its processes is alive.
    pub fn run(&self, action: &ActionSpec<O::Id>) -> Result<ActionOutcome<O::Id>, ExecutorError> {
        self.check_cancelled()?;
        let result = self.run_somehow(action);
        self.check_cancelled()?;
        result
    }

    /// Runs an interactive command in the usual sandbox. Its outputs are not collected.
    pub fn attach(
        &self,
        action: &ActionSpec<O::Id>,
        wiring: AttachedStreams,
    ) -> Result<ActionExit, ExecutorError> {
        let tree = self.checked_inputs(action)?;
        // Only this mode never needs a retry, and it leaves a debugger free to trace.
        let mode = Mode { staging: Staging::Copies, watching: Watching::Not, variations: None };
        let mut slot = self.start_slot(&*self.home()?, mode)?;
        slot.stage(&tree, &Source { objects: &*self.objects, cancelled: &self.cancelled })?;
        slot.attach(action, &tree, &self.request(action), &wiring)
    }

    /// Kills every running action. Calls in progress, and all later ones, return
    /// [`ExecutorError::Cancelled`].
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::SeqCst);
        for socket in lock(&self.sockets).iter().filter_map(Weak::upgrade) {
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
    ) -> Result<Arc<Tree<O::Id>>, ExecutorError> {
        action.check()?;
        self.settings
            .launcher
            .first()
            .or(action.command.first())
            .ok_or(ExecutorError::EmptyCommand)?;
        let tree = self.forest.load(&*self.objects, &action.inputs)?;
        if let Some(path) = action.needed_directories().find_map(|path| tree.obstacle(path)) {
            return Err(ExecutorError::InputInTheWay { path: path.into() });
        }
        Ok(tree)
    }

    fn request(&self, action: &ActionSpec<O::Id>) -> Request {
        Request {
            launcher: self.settings.launcher.clone(),
            command: action.command.into(),
            cwd: action.cwd.into(),
            environment: action.environment.into(),
            timeout: action.timeout,
            base: None,
        }
    }

    fn run_somehow(
        &self,
        action: &ActionSpec<O::Id>,
    ) -> Result<ActionOutcome<O::Id>, ExecutorError> {
        let tree = self.checked_inputs(action)?;
        let home = self.home()?;
        let mut mode = self.first_mode(&home, action.variations)?;
        loop {
            let unfit = match self.attempt(&home, mode, action, &tree)? {
                Ok(outcome) => return Ok(outcome),
                Err(unfit) => unfit,
            };
            if unfit.is_lasting() && mode.variations.is_none() {
                *lock(&home.best_mode) = unfit.remedy(mode);
            }
            mode = unfit.remedy(mode);
        }
    }

    fn first_mode(
        &self,
        home: &Home,
        variations: Option<Variations>,
    ) -> Result<Mode, ExecutorError> {
        match (variations, self.settings.level) {
            (None, _) => Ok(*lock(&home.best_mode)),
            // Only copies can have another date, and only a tracer can change a call's answer.
            (Some(_), SandboxLevel::Strict) => {
                Ok(Mode { staging: Staging::Copies, watching: Watching::Tracer, variations })
            }
            (Some(_), _) => Err(ExecutorError::Unavailable {
                cause: "an audit needs namespaces to vary an action's surroundings".into(),
                remedy: "use the level `strict`".into(),
            }),
        }
    }

    fn attempt(
        &self,
        home: &Home,
        mode: Mode,
        action: &ActionSpec<O::Id>,
        tree: &Arc<Tree<O::Id>>,
    ) -> Result<Attempt<O::Id>, ExecutorError> {
        let source = Source { objects: &*self.objects, cancelled: &self.cancelled };
        let base = match mode.staging {
            Staging::Overlay => self.bases.get(&home.dir, tree, &source)?,
            Staging::Copies => None,
        };
        let layer = base.as_ref().map_or(tree.clone(), |it| Arc::new(tree.layer_over(&it.tree)));
        let mut slot = match self.nearest_idle(mode, &layer).filter(Slot::is_current) {
            Some(slot) => slot,
            None => self.start_slot(home, mode)?,
        };
        slot.stage(&layer, &source)?;
        let request =
            Request { base: base.as_ref().map(|base| base.name.clone()), ..self.request(action) };
        let attempt = slot.run(action, tree, &request, source.objects)?;
        // An audit tries many sets of variations, but returns only to the empty and the full one.
        let is_rare =
            mode.variations.is_some_and(|it| it != Variations::NONE && it != Variations::ALL);
        if !is_rare && !attempt.as_ref().is_err_and(|unfit| unfit.is_lasting()) {
            slot.clean(source.objects, &home.sweeper)?;
            lock(&self.idle).push(slot);
        }
        Ok(attempt)
    }

    fn nearest_idle(&self, mode: Mode, layer: &Tree<O::Id>) -> Option<Slot<O::Id>> {
        let mut idle = lock(&self.idle);
        let fitting = idle.iter().enumerate().filter(|(_, slot)| slot.mode == mode);
        let (index, _) = fitting.min_by_key(|(_, slot)| slot.distance(layer))?;
        Some(idle.swap_remove(index))
    }

    fn start_slot(&self, home: &Home, mode: Mode) -> Result<Slot<O::Id>, ExecutorError> {
        let name = home.slots.fetch_add(1, Ordering::Relaxed).to_string();
        let path = home.path.join(&name);
        let dir = files::create_directory(&home.dir, &name).during("create", &path)?;
        let mut confinement = self.settings.confinement();
        confinement.iter_mut().for_each(|it| it.masked.push(self.settings.scratch.clone().into()));
        let ExecutorSettings { level, limits, .. } = self.settings;
        let setup = Setup { directory: path.into(), level, mode, limits, confinement };
        let slot = Slot::start(dir, &setup)?;
        let mut sockets = lock(&self.sockets);
        sockets.retain(|socket| socket.strong_count() > 0);
        sockets.push(slot.socket());
        // A `cancel` that came before the socket was registered has missed this worker.
        self.check_cancelled()?;
        drop(sockets);
        Ok(slot)
    }

    fn home(&self) -> Result<Arc<Home>, ExecutorError> {
        let mut home = lock(&self.home);
        if let Some(home) = &*home {
            return Ok(home.clone());
        }
        let created = Home::create(&self.settings);
        let created = created.during("create a directory in", &self.settings.scratch)?;
        Ok(home.insert(Arc::new(created)).clone())
    }
}

impl<O: ObjectStore> Drop for Executor<O> {
    fn drop(&mut self) {
        // Cancelling makes all workers exit at once, so that waiting for each is quick.
        self.cancel();
        let Some(mut home) = lock(&self.home).take().and_then(Arc::into_inner) else { return };
        home.sweeper.finish();
        let slots = std::mem::take(&mut *lock(&self.idle));
        parallel::for_each(slots, drop);
        self.bases.clear(&home.dir, &*self.objects);
        // What cannot be removed is left to the owner of the scratch directory.
        let _ = files::remove_tree(&home.path);
    }
}

impl Home {
    fn create(settings: &ExecutorSettings) -> std::io::Result<Self> {
        static EXECUTORS: AtomicUsize = AtomicUsize::new(0);
        let scratch = settings.scratch.canonicalize()?;
        let name = format!("executor-{}", EXECUTORS.fetch_add(1, Ordering::Relaxed));
        let parent = Dir::open_ambient_dir(&scratch, cap_std::ambient_authority())?;
        let dir = files::create_directory(&parent, &name)?;
        // Actions can make set-user-id files, which nobody else may reach.
        rustix::fs::fchmod(&dir, rustix::fs::Mode::RWXU)?;
        // An action with the network may have effects outside, so it must never be retried, as
        // watching may require. No footprint could say what it downloaded anyway.
        let is_watched = settings.level != SandboxLevel::Off && !settings.network;
        let overlays_work =
            is_watched && settings.level == SandboxLevel::Strict && suits_overlays(&dir);
        let mode = Mode {
            staging: if overlays_work { Staging::Overlay } else { Staging::Copies },
            watching: if is_watched { Watching::Listener } else { Watching::Not },
            variations: None,
        };
        Ok(Self {
            path: scratch.join(name),
            dir,
            slots: AtomicUsize::new(0),
            best_mode: mode.into(),
            sweeper: Sweeper::start()?,
        })
    }
}

/// Rules out two kinds of directory in which an overlay mounts, but later fails the action. An
/// overlay cannot replace a directory without extended attributes, nor copy up a file whose group
/// is not ours.
fn suits_overlays(dir: &Dir) -> bool {
    let our_group = rustix::process::getegid().as_raw();
    files::takes_attributes(dir)
        && rustix::fs::fstat(dir).is_ok_and(|status| status.st_gid == our_group)
}
