//! The ways in which a step and its sources get to the build.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use belljar_driver::ninja::{BuildDirectory, NinjaRequest};
use belljar_driver::{Caches, Graph, Observer, Plan, Request, Settings, Silent, Store, Workspace};
use belljar_graph::{Action, Artifact, Setting};
use belljar_store::{Kind, Object, TreeEntry};
use serde_json::json;

use crate::files::{Files, Node};
use crate::steps::Step;

/// A source of this name holds the number of the edit. So no two builds have the same inputs, and
/// each cache hit is one by reads.
const SERIAL: &str = "serial";

pub struct Sources<'a> {
    pub files: &'a Files,
    pub serial: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BuildKind {
    Incremental,
    Clean,
}

pub trait FrontEnd {
    /// Sets the front end up in an empty directory.
    fn new(top: &Path, settings: Settings) -> Self;

    /// Builds a project in which `step` is the only action, and may fail to.
    fn build(&self, step: &Step, sources: &Sources, kind: BuildKind, observer: Arc<dyn Observer>);
}

/// This hands graphs to workspaces that stay open, which is the quickest way.
pub struct Graphs {
    store: Arc<Store>,
    incremental: Workspace,
    clean: Workspace,
}

impl FrontEnd for Graphs {
    fn new(top: &Path, settings: Settings) -> Self {
        let (directory, store) = prepare(top);
        let open = |caches| {
            let settings = Settings { caches, ..copy(&settings) };
            Workspace::open(&directory, store.clone(), &settings, Arc::new(Silent)).unwrap()
        };
        Self { incremental: open(Caches::ACTIONS), clean: open(Caches::NONE), store }
    }

    fn build(&self, step: &Step, sources: &Sources, kind: BuildKind, observer: Arc<dyn Observer>) {
        let mut graph = Graph::new(Vec::new(), self.store.scheme());
        // A directory of inputs is either one stored tree, or arranged from its files.
        let is_staged = |path: &str, node: &Node| match sources.serial % 2 {
            0 => !path.contains('/'),
            _ => *node != Node::Directory || children(sources.files, path).next().is_none(),
        };
        let staged = sources.files.0.iter().filter(|(path, node)| is_staged(path, node));
        let mut inputs: Vec<_> = staged
            .map(|(path, _)| (&**path, Artifact::Known(self.put(sources.files, path))))
            .map(|(path, artifact)| (path, graph.add_artifact(artifact)))
            .collect();
        inputs.push((SERIAL, graph.add_blob(Kind::File, sources.serial.to_string())));
        let inputs = [graph.add_layer(inputs)].into();
        let (setting, directory) = match step.has_products {
            true => (Setting::Checkout { date: 1_700_000_000, products: Vec::new() }, "."),
            false => (Setting::Described, "out"),
        };
        let action = graph.add_action(Action {
            command: step.command.clone(),
            cwd: step.cwd.clone(),
            inputs,
            output_files: step.output_files.clone(),
            output_directories: [&step.output_directories[..], &[directory.into()]].concat(),
            setting,
            ..Action::shell("")
        });
        let goal = ("goal".to_owned(), graph.add_artifact(Artifact::Output { action, output: 0 }));
        let plan = Plan::new(Arc::new(graph), [goal].into(), r#"["step",{}]"#.into());
        let workspace = if kind == BuildKind::Clean { &self.clean } else { &self.incremental };
        _ = workspace.build(&plan, observer);
    }
}

impl Graphs {
    fn put(&self, files: &Files, path: &str) -> Object {
        let stored = match files.0[path] {
            Node::File(content) => self.store.put(Kind::File, content.as_bytes()),
            Node::Executable(content) => self.store.put(Kind::Executable, content.as_bytes()),
            Node::Link(target) => self.store.put(Kind::Symlink, target.as_bytes()),
            Node::Directory => {
                let entry = |name| TreeEntry::new(name, self.put(files, &format!("{path}/{name}")));
                self.store.put_tree(&children(files, path).map(entry).collect::<Vec<_>>())
            }
        };
        stored.unwrap()
    }
}

fn children<'a>(files: &'a Files, directory: &'a str) -> impl Iterator<Item = &'a str> {
    let paths = files.0.keys().filter_map(|path| path.rsplit_once('/'));
    paths.filter(move |(parent, _)| *parent == directory).map(|(_, name)| name)
}

/// This writes the sources and a `TARGETS` file, and opens the workspace for
/// each build, as the program does. So the history and the snapshots of the last build take part.
pub struct Descriptions {
    directory: PathBuf,
    store: Arc<Store>,
    settings: Settings,
}

impl FrontEnd for Descriptions {
    fn new(top: &Path, settings: Settings) -> Self {
        let (directory, store) = prepare(top);
        Self { directory, store, settings }
    }

    fn build(&self, step: &Step, sources: &Sources, kind: BuildKind, observer: Arc<dyn Observer>) {
        let below =
            |paths: &[String]| -> Vec<_> { paths.iter().map(|it| format!("src/{it}")).collect() };
        let command = shlex::try_join(step.command.iter().map(String::as_str)).unwrap();
        let out_dirs = [below(&step.output_directories), vec!["out".into()]].concat();
        let targets = json!({"": {
            "type": "generic", "deps": [["TREE", null, "src"], SERIAL],
            "cmds": [format!("cd src/{} && exec {command}", step.cwd)],
            "outs": below(&step.output_files), "out_dirs": out_dirs,
        }});
        sources.files.write_to(&self.directory.join("src"));
        std::fs::write(self.directory.join(SERIAL), sources.serial.to_string()).unwrap();
        std::fs::write(self.directory.join("TARGETS"), targets.to_string()).unwrap();

        let caches = if kind == BuildKind::Clean { Caches::NONE } else { Caches::ALL };
        let settings = Settings { caches, keeps_history: true, ..copy(&self.settings) };
        let workspace =
            Workspace::open(&self.directory, self.store.clone(), &settings, Arc::new(Silent))
                .unwrap();
        _ = workspace.build(&workspace.analyse(&Request::new(["//:"])).unwrap(), observer);
    }
}

/// This writes the sources and a `build.ninja`. If they lie in the build directory, they are inputs
/// that the step may change. Otherwise they are a source tree, which is a part of the host.
pub struct Manifests<const IS_IN_BUILD_DIRECTORY: bool> {
    directory: PathBuf,
    store: Arc<Store>,
    settings: Settings,
}

impl<const IS_IN_BUILD_DIRECTORY: bool> FrontEnd for Manifests<IS_IN_BUILD_DIRECTORY> {
    fn new(top: &Path, settings: Settings) -> Self {
        let (directory, store) = prepare(top);
        Self { directory, store, settings }
    }

    fn build(&self, step: &Step, sources: &Sources, kind: BuildKind, observer: Arc<dyn Observer>) {
        let (top, src) =
            (self.directory.join("b"), if IS_IN_BUILD_DIRECTORY { "src" } else { "../src" });
        let command = shlex::try_join(step.command.iter().map(String::as_str)).unwrap();
        // A link count is no fact about a source tree or a build directory.
        let manifest = format!(
            "rule r\n  command = cd {src}/{} && NO_LINK_COUNTS=1 exec {}\nbuild out: r\n",
            step.cwd,
            command.replace('$', "$$")
        );
        _ = std::fs::remove_dir_all(&top);
        std::fs::create_dir(&top).unwrap();
        std::fs::write(top.join(SERIAL), sources.serial.to_string()).unwrap();
        std::fs::write(top.join("build.ninja"), manifest).unwrap();
        sources.files.write_to(&top.join(src));
        // No result is cached if a source has changed in the tick in which its action began.
        std::thread::sleep(Duration::from_millis(if IS_IN_BUILD_DIRECTORY { 0 } else { 11 }));

        let caches = if kind == BuildKind::Clean { Caches::NONE } else { Caches::ALL };
        let settings = Settings { caches, keeps_history: true, ..copy(&self.settings) };
        let limits = settings.evaluation.limits;
        let mut directory =
            BuildDirectory::open(&top, &top, "build.ninja", limits, Arc::new(Silent)).unwrap();
        let workspace = directory.workspace(&top, self.store.clone(), &settings).unwrap();
        let plan = directory.plan(&workspace, &NinjaRequest::default()).unwrap();
        _ = workspace.build(&plan, observer);
    }
}

/// Makes an empty workspace, and a store beside it.
fn prepare(top: &Path) -> (PathBuf, Arc<Store>) {
    let directory = top.join("work");
    std::fs::create_dir(&directory).unwrap();
    std::fs::write(directory.join("ROOT"), "").unwrap();
    (directory, Arc::new(Store::open(&top.join("store")).unwrap()))
}

fn copy(settings: &Settings) -> Settings {
    let execution = settings.execution.clone();
    Settings { execution, keeps_history: false, ..Settings::default() }.with_jobs(1)
}
