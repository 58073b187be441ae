//! Says what a failed action looked for in vain, and what would supply it.
//!
//! Every program looks for much that it can do without. So a path is named only if the host or
//! the sources have it, and a doubtful one only if the action itself complained of it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use belljar_executor::{ActionExit, SandboxLevel};
use indexmap::IndexSet;

use crate::session::Session;
use belljar_build::host_files::{HostFact, HostState};
use belljar_build::{ActionRun, Runner};
use belljar_graph::{Action, ActionIndex, Graph};
use belljar_roots::{Root, RootEntryKind};

const HINTS_SHOWN: usize = 3;

/// Where the C library, shells and interpreters look for optional settings.
const OFTEN_PROBED: [&str; 6] = ["/etc", "/proc", "/sys", "/dev", "/run", "/var/run"];

pub struct Hints<'a> {
    pub session: &'a Session,
    pub graph: &'a Graph,
    pub action: ActionIndex,
    pub run: &'a ActionRun,
    /// What is shown of what the action wrote.
    pub output: &'a str,
}

impl Hints<'_> {
    /// The likeliest first.
    pub fn all(&self) -> Vec<String> {
        if self.session.runner.level() == SandboxLevel::Off
            || matches!(self.run.exit, ActionExit::Exceeded(_))
        {
            return Vec::new();
        }
        let missed = &self.run.missed;
        let hidden = missed.hidden.iter().rev().map(Path::new);
        let inputs = missed.inputs.iter().rev().map(Path::new);
        let hints = (hidden.filter_map(|path| Some((path, self.about_hidden(path)?))))
            .chain(self.tools_not_found().filter_map(|it| Some((it, self.about_tool(it)?))))
            .chain(inputs.filter_map(|path| Some((path, self.about_input(path)?))));
        let (mut named, others): (Vec<_>, Vec<_>) = hints.partition(|it| self.complains_of(it.0));
        if named.is_empty() {
            named = others;
        }
        let hints: IndexSet<_> = named.into_iter().map(|(_, hint)| hint).collect();
        if hints.is_empty() && self.could_not_run_a_program() {
            let general = "an action finds only its inputs and /usr; `--expose PATH` adds a tool";
            return vec![general.into()];
        }
        hints.into_iter().take(HINTS_SHOWN).collect()
    }

    fn about_hidden(&self, path: &Path) -> Option<String> {
        let real = path.canonicalize().ok()?;
        let is_routine = real.is_dir() || OFTEN_PROBED.iter().any(|it| path.starts_with(it));
        // The last two cannot be exposed, and the store should not be.
        if (is_routine && !self.mentions(path.as_os_str()))
            || real.starts_with(self.session.runner.store().path())
            || real.starts_with("/proc")
            || Path::new("/tmp").starts_with(&real)
        {
            return None;
        }
        let shown = path.display();
        Some(if self.session.runner.settings().masked.iter().any(|root| real.starts_with(root)) {
            format!(
                "it looked for {shown}, which is a source; a dependency would supply it as an input"
            )
        } else {
            format!(
                "it looked for {shown}, which the sandbox hides; {} would supply it",
                expose(path)
            )
        })
    }

    /// The names that it looked for in the system's directories of programs, and found in none.
    fn tools_not_found(&self) -> impl Iterator<Item = &Path> {
        let (mut missing, mut found) = (BTreeSet::new(), BTreeSet::new());
        for HostFact { question, answer } in self.run.facts.iter().flat_map(|facts| facts.all()) {
            let path = Path::new(question.subject());
            if path.parent().is_some_and(|it| it.ends_with("bin") || it.ends_with("sbin")) {
                let names = if *answer == HostState::Missing { &mut missing } else { &mut found };
                names.extend(path.file_name().map(Path::new));
            }
        }
        // One that it looked for in the right place has a better hint.
        let hidden = self.run.missed.hidden.iter().map(Path::new).filter(|path| path.exists());
        found.extend(hidden.filter_map(Path::file_name).map(Path::new));
        missing.into_iter().filter(move |name| !found.contains(name))
    }

    fn about_tool(&self, name: &Path) -> Option<String> {
        let path = on_search_path(self.session, name).filter(|_| self.complains_of(name))?;
        let (name, directory) = (name.display(), path.parent()?);
        let remedy = if is_shown(&self.session.runner, &path) {
            format!("{} has to be on the action's own PATH", directory.display())
        } else {
            format!("it takes {}, and that directory on the action's own PATH", expose(directory))
        };
        Some(format!(
            "it did not find `{name}`, which is {} on your PATH; {remedy}",
            path.display()
        ))
    }

    /// Rules stage sources below directories of their own, so the path's endings count too.
    fn about_input(&self, path: &Path) -> Option<String> {
        if self.graph.action(self.action).outputs().any(|output| Path::new(output) == path) {
            return None;
        }
        let (root, module) = self.home()?;
        let whole = path.to_str()?;
        let endings = whole.match_indices('/').map(|(at, _)| &whole[at + 1..]);
        let endings = endings.filter(|_| self.complains_of(path));
        let places = [whole].into_iter().chain(endings);
        let mut places =
            places.flat_map(|it| [belljar_base::path::join(&module, it), it.to_owned()]);
        let source = places.find(|place| match root.entry(place) {
            Ok((RootEntryKind::Directory, _)) => self.mentions(path.as_os_str()),
            entry => entry.is_ok(),
        })?;
        Some(format!(
            "it looked for {whole}, which is not among its inputs; a dependency on {} would supply it",
            root.name_of(&source)
        ))
    }

    /// The sources and the module of the first target that asked for the action.
    fn home(&self) -> Option<(&Root, String)> {
        let origin = self.graph.origins().iter().find(|it| it.actions.contains(&self.action))?;
        let [_, repository, module, _]: [String; 4] = serde_json::from_str(&origin.target).ok()?;
        Some((
            &self.session.repositories[self.session.repositories.find(&repository)?].workspace,
            module,
        ))
    }

    /// A shell's codes for a program that it cannot run, or cannot find.
    fn could_not_run_a_program(&self) -> bool {
        matches!(self.run.exit, ActionExit::Code(126 | 127))
    }

    fn complains_of(&self, path: &Path) -> bool {
        path.file_name().is_some_and(|name| self.mentions(name))
    }

    /// Whether the output has this text, and not as part of a longer name.
    fn mentions(&self, text: &OsStr) -> bool {
        let in_name = |c: char| c.is_alphanumeric() || "_-+".contains(c);
        self.output.match_indices(&*text.to_string_lossy()).any(|(at, found)| {
            let (before, after) = (&self.output[..at], &self.output[at + found.len()..]);
            !before.ends_with(in_name) && !after.starts_with(|c| in_name(c) || c == '/')
        })
    }
}

/// For an action that could not be started, because the sandbox hides its first word.
pub fn hidden_launcher(session: &Session, action: &Action) -> Option<String> {
    let runner = &*session.runner;
    let word = Path::new(runner.settings().launcher.iter().chain(&action.command).next()?);
    let path = if word.is_absolute() {
        word.exists().then(|| word.into())
    } else {
        on_search_path(session, word)
    };
    let path: PathBuf =
        path.filter(|it| runner.level() != SandboxLevel::Off && !is_shown(runner, it))?;
    // A name is looked up only in directories that are shown.
    let needed = if word.is_absolute() { &path } else { path.parent()? };
    Some(format!("the sandbox hides {}; {} would supply it", path.display(), expose(needed)))
}

fn on_search_path(session: &Session, name: &Path) -> Option<PathBuf> {
    let directories =
        session.search_path.iter().filter(|_| name.file_name() == Some(name.as_ref()));
    directories
        .map(|directory| directory.join(name))
        .find(|path| path.is_absolute() && path.is_file())
}

fn is_shown(runner: &Runner, program: &Path) -> bool {
    let settings = runner.settings();
    let system = ["/usr", "/bin", "/sbin"].map(Path::new).into_iter();
    let system = system.filter(|_| settings.rootfs.is_none());
    let exposed =
        settings.exposed.iter().flat_map(|it| [Ok(it.clone()), it.canonicalize()]).flatten();
    system.map(PathBuf::from).chain(exposed).any(|it| program.starts_with(it))
}

/// Returns the flag that shows `path`, as a shell would take it.
fn expose(path: &Path) -> String {
    format!("`--expose {}`", belljar_base::text::quoted(&path.to_string_lossy()))
}
