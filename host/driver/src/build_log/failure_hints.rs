//! Says why an action may have failed: what it looked for in vain and what would supply that, or
//! what it was refused.
//!
//! Every program looks for much that it can do without. So a path is named only if the host or
//! the sources have it, and a doubtful one only if the action itself complained of it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use belljar_build::host_files::{HostFact, HostState};
use belljar_build::{ActionRun, Runner};
use belljar_executor::{ActionExit, SandboxLevel, UnstartableInput};
use belljar_graph::{Action, ActionIndex, Graph};
use belljar_roots::{Root, RootEntryKind};
use indexmap::IndexSet;

use super::hidden_paths::{self, Remedy};
use super::symptoms;
use crate::command::SOURCE;
use crate::session::Session;
use crate::tools::ToolFinder;

const HINTS_SHOWN: usize = 3;

/// Under Landlock an action has no shared memory, terminals or `/tmp` of its own.
const ONLY_UNDER_STRICT: [&str; 5] = ["/dev/shm", "/dev/ptmx", "/dev/pts", "/tmp", "/var/tmp"];

/// Says why an action that has printed `output` may have failed.
pub fn failure_hints(
    session: &Session,
    graph: &Graph,
    action: ActionIndex,
    run: &ActionRun,
    output: &str,
) -> Vec<String> {
    FailureHints { session, graph, action, run, output }.all()
}

struct FailureHints<'a> {
    session: &'a Session,
    graph: &'a Graph,
    action: ActionIndex,
    run: &'a ActionRun,
    /// This is as much of the action's output as the user is shown.
    output: &'a str,
}

impl FailureHints<'_> {
    /// Returns the hints, the likeliest first.
    fn all(&self) -> Vec<String> {
        if matches!(self.run.exit, ActionExit::Exceeded(_)) {
            return Vec::new();
        }
        let known = self.about_unstartable().into_iter().chain(self.about_landlock());
        let step = self.graph.action(self.action).setting.step().map(String::as_str);
        let known = known.chain(symptoms::hints(&self.session.runner, self.output, step));
        let hints: Vec<_> = known.chain(self.about_paths()).collect();
        let is_confined = self.session.runner.level() != SandboxLevel::Off;
        if hints.is_empty() && is_confined && self.could_not_run_a_program() {
            let general = "an action finds only its inputs and the system's tools; \
                           `--tool NAME` or `--expose PATH` adds another";
            return vec![general.into()];
        }
        hints
    }

    fn about_unstartable(&self) -> Option<String> {
        let (program, cause) = self.run.missed.unstartable.as_ref()?;
        let cause = match cause {
            UnstartableInput::NotExecutable => "is not executable; `chmod +x` its source".into(),
            UnstartableInput::CarriageReturn => {
                "has CRLF line ends, so its first line names no interpreter".into()
            }
            // An interpreter that the host has gets a hint as a hidden path.
            UnstartableInput::MissingInterpreter(path) if Path::new(path).exists() => return None,
            UnstartableInput::MissingInterpreter(path) => {
                format!("needs the interpreter {}, which does not exist", path.display())
            }
        };
        Some(format!("it tried to run {}, which {cause}", program.display()))
    }

    fn about_landlock(&self) -> Option<String> {
        let is_refused = self.session.runner.level() == SandboxLevel::Landlock
            && ["Permission denied", "out of pty devices"]
                .iter()
                .any(|it| self.output.contains(it));
        // A file that the host has in its own `/tmp` was not meant to be the action's.
        let wanted = |place: &&str| {
            let missed = self.run.facts.iter().flat_map(|facts| facts.missed_paths());
            missed.filter(|path| !path.is_file()).any(|path| {
                path == Path::new(place)
                    || (path.parent() == Some(Path::new(place)) && !path.exists())
            })
        };
        let place = ONLY_UNDER_STRICT.into_iter().filter(|_| is_refused).find(wanted)?;
        Some(format!(
            "the landlock sandbox refuses {place}; `--sandbox=strict` gives an action its own"
        ))
    }

    fn about_paths(&self) -> Vec<String> {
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
        hints.into_iter().take(HINTS_SHOWN).collect()
    }

    fn about_hidden(&self, path: &Path) -> Option<String> {
        let session = self.session;
        // Under Landlock, `id` and `ls -l` miss the list of groups, and that makes nothing fail.
        let is_routine = hidden_paths::is_expected(session, path) || path == "/etc/group";
        if (is_routine && !self.mentions(path.as_os_str()))
            || !hidden_paths::can_be_exposed(session, path)
        {
            return None;
        }
        let (real, shown) = (path.canonicalize().ok()?, path.display());
        if session.runner.settings().masked.iter().any(|root| real.starts_with(root)) {
            if self.is_in_checkout() {
                return Some(format!(
                    "it looked for {shown}, but the sources have another path in the sandbox; \
                     a file that was configured for this one has to be made again"
                ));
            }
            return Some(format!(
                "it looked for {shown}, which is a source; a dependency would supply it as an input"
            ));
        }
        let remedy = Remedy::for_path(session, path);
        let origin = remedy.program.as_ref().map(|it| format!(" as {}", it.display()));
        let caveat = remedy.shim_caveat(session).map(|it| format!("; {it}"));
        Some(format!(
            "it looked for {shown}, which the sandbox hides; `{}` would supply it{}{}",
            remedy.flags,
            origin.unwrap_or_default(),
            caveat.unwrap_or_default()
        ))
    }

    /// Lists the names that the action looked for in the system's directories of programs, and found in none.
    fn tools_not_found(&self) -> impl Iterator<Item = &Path> {
        let (mut missing, mut found) = (BTreeSet::new(), BTreeSet::new());
        for HostFact { question, answer } in self.run.facts.iter().flat_map(|facts| facts.all()) {
            let path = Path::new(question.subject());
            if !matches!(answer, HostState::View(_))
                && path.parent().is_some_and(|it| it.ends_with("bin") || it.ends_with("sbin"))
            {
                let names = if *answer == HostState::Missing { &mut missing } else { &mut found };
                names.extend(path.file_name().map(Path::new));
            }
        }
        // A program that it looked for in the right place has a better hint.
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
            let flag = hidden_paths::flag("tool", path.file_name()?.as_ref());
            format!("it takes `{flag}`, and that directory on the action's own PATH")
        };
        Some(format!(
            "it did not find `{name}`, which is {} on your PATH; {remedy}",
            path.display()
        ))
    }

    /// Rules stage sources below directories of their own, so the path's endings count too.
    fn about_input(&self, path: &Path) -> Option<String> {
        if self.is_in_checkout() {
            return self.about_left_out(path);
        }
        if let Some(root) = &self.session.runner.settings().root {
            let (shown, is_there) = (path.display(), root.join(path).is_file());
            return (is_there && self.complains_of(path)).then(|| {
                format!("it looked for {shown}, which is the result of no step that it depends on")
            });
        }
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

    fn is_in_checkout(&self) -> bool {
        self.graph.action(self.action).setting.checkout_date().is_some()
    }

    /// Says how a command gets a path that the directory has, or the one above it.
    fn about_left_out(&self, path: &Path) -> Option<String> {
        let (action, root) = (self.graph.action(self.action), self.home()?.0.directory()?.path());
        let from_cwd = |path: &Path| Some(belljar_path::relative(path.to_str()?, &action.cwd));
        let Ok(inside) = path.strip_prefix(SOURCE) else {
            let is_wanted = self.complains_of(path) && root.parent()?.join(path).exists();
            let hint = "which lies outside the sources; `-w DIRECTORY` makes them all of a directory above";
            return Some(format!("it looked for {}, {hint}", from_cwd(path)?))
                .filter(|_| is_wanted);
        };
        let inputs = self.graph.staged(&action.inputs);
        let is_lacking = |above: &&Path| !inputs.keys().any(|it| Path::new(it).starts_with(above));
        let outermost = path.ancestors().take_while(is_lacking).last()?;
        // A build looks for each file that it is about to make, and an earlier one has left those.
        let is_wanted = self.complains_of(path) || outermost.ends_with("node_modules");
        let flag = hidden_paths::flag("include", from_cwd(outermost)?.as_ref());
        Some(format!(
            "it looked for {}, which git ignores; `{flag}` would supply it",
            from_cwd(path)?
        ))
        .filter(|_| is_wanted && root.join(inside).exists())
    }

    /// Returns the sources and the module of the first target that asked for the action.
    fn home(&self) -> Option<(&Root, String)> {
        let origin = self.graph.origins().iter().find(|it| it.actions.contains(&self.action))?;
        let [_, repository, module, _]: [String; 4] = serde_json::from_str(&origin.target).ok()?;
        let repositories = &self.session.repositories;
        Some((&repositories[repositories.find(&repository)?].workspace, module))
    }

    /// A shell exits with these codes if it cannot run a program, or cannot find it.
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

/// Explains that an action could not be started because the sandbox hides its first word.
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
    let flag = hidden_paths::flag("expose", needed);
    Some(format!("the sandbox hides {}; `{flag}` would supply it", path.display()))
}

fn on_search_path(session: &Session, name: &Path) -> Option<PathBuf> {
    ToolFinder::new(&session.search_path).on_search_path(name).next()
}

fn is_shown(runner: &Runner, program: &Path) -> bool {
    let is_replaced = runner.settings().shims.iter().any(|(shim, _)| shim == program);
    let is_exposed = runner.settings().exposed.iter().any(|it| program.starts_with(it));
    let directory = program.parent().and_then(|it| it.canonicalize().ok()).unwrap_or_default();
    is_replaced || is_exposed || runner.host_files().view().is_none_or(|it| it.shows(&directory))
}
