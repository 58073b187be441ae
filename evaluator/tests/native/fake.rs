//! A host with one repository in memory and one that is absent. It writes down what it is told.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use belljar_evaluator::host::*;
use belljar_evaluator::{Evaluator, FinishedAnalysis};
use belljar_json::SourceText;

pub const OPTIONS: Options =
    Options { value_limit: 80, full_trace: false, target_limit: 1_000_000 };

#[derive(Default)]
pub struct FakeHost {
    files: Vec<(String, String)>,
    /// The log has each declaration and each warning.
    log: RefCell<Vec<String>>,
    artifacts: RefCell<BTreeMap<String, Artifact>>,
    layers: RefCell<Vec<Vec<Staged>>>,
    /// This has the key of each look-up. Without it, no export target is eligible for caching.
    pub lookups: RefCell<Option<Vec<String>>>,
    pub cache: RefCell<BTreeMap<String, ExportResult>>,
    /// If this is set, look-ups go to a serve endpoint and are logged.
    pub delegates: Cell<bool>,
}

impl FakeHost {
    pub fn new(files: &[(&str, &str)]) -> Rc<Self> {
        let files = files.iter().map(|(path, text)| (path.to_string(), text.to_string())).collect();
        Rc::new(Self { files, ..Self::default() })
    }

    pub fn analyse(
        self: &Rc<Self>,
        target: &str,
        configuration: &str,
        options: Options,
    ) -> Result<FinishedAnalysis, String> {
        let name = Name { repository: 0, module: String::new(), name: target.into() };
        let evaluator = Evaluator::new(self.clone());
        evaluator
            .analyse(&name, configuration, options)
            .map_err(|error| self.render("error", &error))
    }

    /// Lists all that analysing `target` declares, then its artifacts and providers or its error.
    pub fn transcript(self: &Rc<Self>, target: &str, configuration: &str) -> String {
        let outcome = self.analyse(target, configuration, OPTIONS).map(|analysed| {
            let artifacts = self.show(&analysed.summary().artifacts);
            format!("artifacts {artifacts}\nprovides {}", analysed.report(Report::Provides))
        });
        let mut lines = self.log.take();
        lines.push(outcome.unwrap_or_else(|error| error));
        lines.join("\n") + "\n"
    }

    /// Counts the entries that have crossed the boundary in layers.
    pub fn staged_entries(&self) -> usize {
        self.layers.borrow().iter().map(Vec::len).sum()
    }

    pub fn render(&self, level: &str, diagnostic: &Diagnostic) -> String {
        let mut lines = vec![format!("{level}: {}", diagnostic.message)];
        for Label { span, text } in &diagnostic.labels {
            let (path, content) = &self.files[span.file as usize];
            let content = SourceText::decode(content.as_bytes());
            let line = content.position(span.start).line;
            let marked = &content.as_str()[span.start as usize..span.end as usize];
            lines.push(format!("  {path}:{line} {marked} <- {text}"));
        }
        lines.extend(diagnostic.notes.iter().map(|note| format!("  note: {note}")));
        lines.extend(diagnostic.help.iter().map(|help| format!("  help: {help}")));
        lines.join("\n")
    }

    fn artifact(&self, description: String) -> Artifact {
        let mut artifacts = self.artifacts.borrow_mut();
        let next = artifacts.len() as Artifact;
        *artifacts.entry(description).or_insert(next)
    }

    fn show(&self, entries: &[Staged]) -> String {
        let entry =
            |entry: &Staged| format!("{}: {}", entry.path, self.describe_artifact(entry.artifact));
        format!("{{{}}}", entries.iter().map(entry).collect::<Vec<_>>().join(", "))
    }

    fn show_stage(&self, layers: &[Layer]) -> String {
        let all = self.layers.borrow();
        let mut entries: Vec<_> =
            layers.iter().flat_map(|layer| all[*layer as usize].clone()).collect();
        entries.sort_by(|a, b| a.path.cmp(&b.path));
        self.show(&entries)
    }

    fn record(&self, line: String) {
        self.log.borrow_mut().push(line);
    }
}

fn missing<T>(path: &str) -> Result<T, RootError> {
    Err(RootError::Missing(format!("`{path}` does not exist")))
}

impl Host for FakeHost {
    fn get_repository(&self, id: RepositoryId) -> Repository {
        Repository {
            name: ["", "far"][id as usize].into(),
            bindings: vec![("far".into(), Ok(1)), ("self".into(), Ok(0))],
            has_absent_targets: id == 1,
        }
    }

    fn read_description(
        &self,
        _: RepositoryId,
        kind: DescriptionKind,
        module: &str,
    ) -> Result<Description, RootError> {
        let path = format!("{module}/{}", ["TARGETS", "RULES", "EXPRESSIONS"][kind as usize]);
        let path = path.trim_start_matches('/');
        let Some(id) = self.files.iter().position(|(name, _)| name == path) else {
            return missing(path);
        };
        Ok(Description { id: id as FileId, content: self.files[id].1.clone().into() })
    }

    fn read_import(&self, importer: FileId, path: &str) -> Result<Description, String> {
        let directory = belljar_path::ancestors(&self.files[importer as usize].0).last();
        let path = belljar_path::join(directory.unwrap_or_default(), path);
        let path = belljar_path::normalise(path.trim_start_matches('/'));
        let id = self.files.iter().position(|(name, _)| *name == path);
        let id = id.ok_or_else(|| format!("`{path}` does not exist"))?;
        Ok(Description { id: id as FileId, content: self.files[id].1.clone().into() })
    }

    fn list_directory(&self, _: RepositoryId, path: &str) -> Result<Vec<Entry>, RootError> {
        let prefix = if path.is_empty() { String::new() } else { format!("{path}/") };
        let below = self.files.iter().filter_map(|(name, _)| name.strip_prefix(&prefix));
        let names: BTreeSet<_> =
            below.filter_map(|rest| rest.split_inclusive('/').next()).collect();
        let entry = |name: &&str| match name.strip_suffix('/') {
            Some(name) => Entry { name: name.into(), kind: EntryKind::Directory },
            None => Entry { name: name.to_string(), kind: EntryKind::File },
        };
        if names.is_empty() { missing(path) } else { Ok(names.iter().map(entry).collect()) }
    }

    fn identify_source(
        &self,
        _: RepositoryId,
        path: &str,
        kind: SourceKind,
    ) -> Result<Artifact, RootError> {
        match kind {
            SourceKind::Tree => {
                self.list_directory(0, path).map(|_| self.artifact(format!("tree({path})")))
            }
            _ if self.files.iter().any(|(name, _)| name == path) => {
                Ok(self.artifact(format!("source({path})")))
            }
            _ => missing(path),
        }
    }

    fn store_blob(&self, content: &str) -> Artifact {
        self.artifact(format!("blob({content})"))
    }

    fn store_symlink(&self, target: &str) -> Artifact {
        self.artifact(format!("link({target})"))
    }

    /// This is no SHA-256, but it is short, and distinct enough for a test.
    fn sha256(&self, bytes: &[u8]) -> Vec<u8> {
        let mut hasher = DefaultHasher::new();
        bytes.hash(&mut hasher);
        hasher.finish().to_le_bytes().into()
    }

    fn start_variables(&self, target: &ExportName) {
        self.record(format!("start variables {}", target.name));
    }

    fn await_variables(&self, target: &ExportName) -> Result<Vec<String>, Diagnostic> {
        self.record(format!("await variables {}", target.name));
        Ok(vec!["A".into()])
    }

    fn describe_export(&self, _: &ExportName) -> Result<String, Diagnostic> {
        Ok(r#"{"flexible_config": ["A"]}"#.into())
    }

    fn is_delegated(&self, _: Lookup) -> bool {
        self.delegates.get()
    }

    fn start_lookup(&self, key: &ExportKey) -> Option<Lookup> {
        let mut lookups = self.lookups.borrow_mut();
        let lookups = lookups.as_mut()?;
        let key = lookups.push_mut(format!("{} {}", key.target.name, key.configuration));
        if self.delegates.get() {
            self.record(format!("start {key}"));
        }
        Some(lookups.len() as Lookup - 1)
    }

    fn await_lookup(&self, lookup: Lookup) -> Result<Option<ExportResult>, Diagnostic> {
        let key = self.lookups.borrow().as_ref().unwrap()[lookup as usize].clone();
        if self.delegates.get() {
            self.record(format!("await {key}"));
        }
        Ok(self.cache.borrow().get(&key).cloned())
    }

    fn offer_export(&self, lookup: Lookup, value: &ExportResult, depends_on: &[Lookup]) {
        let key =
            |lookup: &Lookup| self.lookups.borrow().as_ref().unwrap()[*lookup as usize].clone();
        let below: Vec<_> = depends_on.iter().map(key).collect();
        self.record(format!(
            "offer {} in {} values, above [{}]",
            key(&lookup),
            value.values.len(),
            below.join(", ")
        ));
        self.cache.borrow_mut().insert(key(&lookup), value.clone());
    }

    fn declare_origin(&self, origin: &Origin) -> OriginId {
        let name = if origin.definition.is_some() { &origin.target } else { "anonymous" };
        self.record(format!("target {name} {}", origin.configuration));
        0
    }

    fn declare_layer(&self, entries: &[Staged]) -> Layer {
        assert!(entries.is_sorted_by(|a, b| a.path < b.path));
        self.layers.borrow_mut().push(entries.to_vec());
        self.layers.borrow().len() as Layer - 1
    }

    fn declare_action(&self, action: &Action) -> Vec<Artifact> {
        self.record(format!(
            "  action {:?} on {}",
            action.command,
            self.show_stage(&action.inputs)
        ));
        let files = action.output_files.iter().map(|path| format!("output({path})"));
        let directories =
            action.output_directories.iter().map(|path| format!("tree(output({path}))"));
        files.chain(directories).map(|description| self.artifact(description)).collect()
    }

    fn declare_tree(&self, content: &[Layer]) -> Artifact {
        self.artifact(format!("tree{}", self.show_stage(content)))
    }

    fn declare_overlay(&self, trees: &[Artifact], disjoint: bool) -> Artifact {
        let trees: Vec<_> = trees.iter().map(|tree| self.describe_artifact(*tree)).collect();
        self.artifact(trees.join(if disjoint { " beside " } else { " under " }))
    }

    fn describe_artifact(&self, artifact: Artifact) -> String {
        self.artifacts.borrow().iter().find(|(_, known)| **known == artifact).unwrap().0.clone()
    }

    fn is_tree(&self, artifact: Artifact) -> bool {
        self.describe_artifact(artifact).starts_with("tree")
    }

    fn enter_target(&self, _: &str, _: Option<Span>) {}

    fn warn(&self, warning: &Diagnostic) {
        self.record(self.render("warning", warning));
    }
}
