//! The front end for a build that has no description: one command on the files of a directory.
//!
//! The graph has a single action. Its root holds the files as [`SOURCE`], under the same name in
//! every clone, and the command may write beside them, as `dpkg-buildpackage` does.

mod date;
mod sources;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use belljar_analysis::TargetName;
use belljar_base::path;
use belljar_base::text::{count, printable};
use belljar_graph::{Action, Artifact, Graph, Origin, Overlay, Setting, Stage};
use belljar_provenance::CommandParameters;
use belljar_report::{Diagnostic, Level};
use belljar_roots::DirectoryRoot;
use belljar_store::{Kind, Object, Store, TreeEntry};
use serde_json::json;

use self::sources::Sources;
use crate::error::{Error, Result};
use crate::plan::{Plan, PlannedTarget};
use crate::session::Session;

/// The directory in the action's root that holds the sources.
pub(crate) const SOURCE: &str = "source";
/// Reports and allow-lists know the action as this target's.
const TARGET: &str = "command";
pub const COMMAND_LABEL: &str = "//:command";
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
const PATHS_SHOWN: usize = 3;

#[derive(Clone, Default)]
pub struct CommandRequest {
    /// This is run by `sh -ec`.
    pub script: String,
    /// These patterns choose among the files that the command writes. Without any, all are products.
    pub products: Vec<String>,
    /// `PATH` and `LANG` are added, unless they are here.
    pub environment: BTreeMap<String, String>,
    /// What these patterns match is a source even if git ignores it.
    pub included: Vec<String>,
    /// Nothing in these directories is a source unless git tracks it.
    pub left_out: Vec<PathBuf>,
    /// The sources get this date in place of their own.
    pub date: Option<i64>,
}

impl Session {
    /// Plans to run a command in `directory`, which lies in the main repository's root.
    pub(crate) fn plan_command(&self, request: &CommandRequest, directory: &Path) -> Result<Plan> {
        let (root, cwd) = self.place_of_command(directory).map_err(Error::request)?;
        let products = request.products.iter().map(|it| pattern("--produces", it));
        let products: Vec<_> = products.collect::<Result<_, _>>().map_err(Error::request)?;
        let left_out = request.left_out.iter().map(|it| &**it).chain([self.store.build_root()]);
        let left_out: Vec<_> = left_out.filter_map(|it| it.canonicalize().ok()).collect();
        let mut sources = Sources::of(root.path(), &left_out).map_err(Error::input)?;
        for included in &request.included {
            let from_root = path::join(&glob::Pattern::escape(&cwd), included);
            pattern("--include", included).map_err(Error::request)?;
            let inside = path::inside(&from_root).context("it leads out of the directory");
            let added = inside.and_then(|pattern| sources.include(&pattern));
            added.with_context(|| format!("cannot include `{included}`")).map_err(Error::input)?;
        }
        self.log_sources(&sources);

        let environment = self.environment_for(request).map_err(Error::request)?;
        let epoch = environment.get("SOURCE_DATE_EPOCH");
        let own_date = || date::of_sources(root, &cwd, sources.commit_date, epoch);
        let parameters = CommandParameters {
            script: request.script.clone(),
            date: date::plausible(request.date.unwrap_or_else(own_date)),
            included: request.included.clone(),
            products,
            environment,
        };
        self.plan_action(parameters, &cwd, root, &sources)
    }

    /// Returns the root with the sources, and the path of `directory` in it.
    fn place_of_command(&self, directory: &Path) -> Result<(&DirectoryRoot, String), Diagnostic> {
        if self.runner.settings().remote.as_ref().is_some_and(|it| !it.backend.is_local()) {
            return Err(Diagnostic::new("--command runs on this machine, so it takes no endpoint")
                .help("leave out -r; --norc leaves out the rc file's endpoint"));
        }
        let root = self.repositories[self.repositories.main].workspace.directory();
        let root = root.ok_or_else(|| Diagnostic::new("a command needs sources in a directory"))?;
        let cwd = directory.strip_prefix(root.path()).ok().and_then(Path::to_str);
        let outside = || {
            let (cwd, root) = (directory.display(), root.path().display());
            Diagnostic::new(format!("the command would run in {cwd}, which is not inside {root}"))
                .help("-w names a directory above the working directory; to run elsewhere, `cd` first")
        };
        Ok((root, cwd.ok_or_else(outside)?.into()))
    }

    fn environment_for(
        &self,
        request: &CommandRequest,
    ) -> Result<BTreeMap<String, String>, Diagnostic> {
        if let Some(name) = request.environment.keys().find(|it| it.is_empty() || it.contains('='))
        {
            return Err(Diagnostic::new(format!("{name:?} is not the name of a variable")));
        }
        // With the user's own `PATH`, the sandbox notices each tool that it hides from the command.
        let own: Vec<_> = self.search_path.iter().filter_map(|it| it.to_str()).collect();
        let search = if own.is_empty() { DEFAULT_PATH.into() } else { own.join(":") };
        let defaults = [("PATH".into(), search), ("LANG".into(), "C.UTF-8".into())];
        Ok(defaults.into_iter().chain(request.environment.clone()).collect())
    }

    fn log_sources(&self, Sources { ignored, leftovers, .. }: &Sources) {
        if !ignored.is_empty() {
            let (all, first) = (count(ignored.len(), "path"), first_of(ignored));
            self.log.info(&format!(
                "Leaving out {all} that git ignores ({first}); `--include GLOB` adds one."
            ));
        }
        if !leftovers.is_empty() {
            let warning = format!("an earlier build seems to have left {}", first_of(leftovers));
            let warning = Diagnostic::new(warning)
                .note("all sources get one date, so the command may take these for up to date")
                .help("remove them, have git ignore them, or begin the command with a clean");
            self.log.diagnostic(Level::Warning, &warning);
        }
    }

    fn plan_action(
        &self,
        parameters: CommandParameters,
        cwd: &str,
        root: &DirectoryRoot,
        sources: &Sources,
    ) -> Result<Plan> {
        let main = self.repositories.main;
        let name = json!(["@", self.repositories[main].name, "", TARGET]);
        let mut graph = Graph::new(self.repositories.names(), self.store.scheme());
        let (target, configuration) = (name.to_string(), String::from("{}"));
        graph.add_origin(Origin { target, configuration, ..Origin::default() });
        let CommandParameters { script, products, environment, date, .. } = parameters.clone();
        let inputs = self.stage_sources(&mut graph, root, sources).map_err(Error::input)?;
        let action = graph.add_action(Action {
            command: vec!["sh".into(), "-ec".into(), script],
            cwd: if cwd.is_empty() { SOURCE.into() } else { path::join(SOURCE, cwd) },
            environment: environment.into_iter().collect(),
            inputs,
            output_directories: vec![".".into()],
            setting: Setting::Checkout { date, products },
            ..Action::shell("")
        });
        let products = graph.add_artifact(Artifact::Output { action, output: 0 });
        let title = json!([name, {}]).to_string();
        Ok(Plan {
            requested: Some(name),
            target: Some(PlannedTarget {
                name: TargetName { repository: main, module: String::new(), name: TARGET.into() },
                configuration: "{}".into(),
                action_input: None,
                command: Some(parameters),
                ninja_targets: None,
            }),
            ..Plan::new(Arc::new(graph), [(".".into(), products)].into(), title)
        })
    }

    fn stage_sources(
        &self,
        graph: &mut Graph,
        root: &DirectoryRoot,
        sources: &Sources,
    ) -> anyhow::Result<Stage> {
        let empty = self.store.put_tree(&[])?;
        let (mut named, mut trees) = (Vec::new(), Vec::new());
        for (source, kind) in sources.chosen.iter().filter(|(it, _)| *it != Path::new("")) {
            let Some(text) = source.to_str() else {
                // A graph's paths are text, so any other name arrives inside a tree.
                let object = if kind.is_dir() { empty } else { self.store_source(root, source)? };
                let tree = wrapped(&self.store, &Path::new(SOURCE).join(source), object)?;
                trees.push(graph.add_artifact(Artifact::Known(tree)));
                continue;
            };
            root.watch(path::split(text).0);
            let artifact = match kind.is_dir() {
                true => Artifact::Known(empty),
                false => Artifact::Local { repository: self.repositories.main, path: text.into() },
            };
            named.push((path::join(SOURCE, text), graph.add_artifact(artifact)));
        }
        let layer = graph.add_layer(named.iter().map(|(path, artifact)| (&**path, *artifact)));
        if trees.is_empty() {
            return Ok([layer].into());
        }
        trees.push(graph.add_tree([layer].into()));
        let all = graph.add_overlay(Overlay { trees, disjoint: true });
        Ok([graph.add_layer([(".", all)])].into())
    }

    fn store_source(&self, root: &DirectoryRoot, source: &Path) -> anyhow::Result<Object> {
        use cap_std::fs::{Dir, MetadataExt};
        let store = || {
            let root = Dir::open_ambient_dir(root.path(), cap_std::ambient_authority())?;
            let status = root.symlink_metadata(source)?;
            if status.is_symlink() {
                let target = root.read_link_contents(source)?;
                return self.store.put(Kind::Symlink, target.as_os_str().as_bytes());
            }
            self.store.put_file(&mut root.open(source)?.into_std(), status.mode() & 0o111 != 0)
        };
        store().with_context(|| format!("cannot store {}", source.display()))
    }
}

fn first_of(paths: &[PathBuf]) -> String {
    let first = paths.iter().take(PATHS_SHOWN).map(|it| printable(&it.to_string_lossy()));
    first.chain((paths.len() > PATHS_SHOWN).then(|| "...".into())).collect::<Vec<_>>().join(", ")
}

/// Returns the tree that holds only `object`, at `path`.
fn wrapped(store: &Store, path: &Path, object: Object) -> anyhow::Result<Object> {
    path.iter().rev().try_fold(object, |inner, name| store.put_tree(&[TreeEntry::new(name, inner)]))
}

/// Checks a pattern that was given to `option`, and returns its normal form.
fn pattern(option: &str, text: &str) -> Result<String, Diagnostic> {
    let refusal = |cause: &str| Diagnostic::new(format!("`{option} {text}` {cause}"));
    if text.starts_with('/') || text.is_empty() {
        return Err(refusal("must be a pattern that starts in the working directory"));
    }
    let normal = belljar_path::normalise(text);
    glob::Pattern::new(&normal)
        .map_err(|error| refusal(&format!("is not a pattern: {}", error.msg)))?;
    Ok(path::or_dot(&normal).into())
}
