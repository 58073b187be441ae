//! The names of modules, targets, rules and expressions.

use std::rc::Rc;

use belljar_path as path;
use rustc_hash::FxHashMap;

use super::{Interner, NodeId, Str};
use crate::host::{ExportName, Host, RepositoryId, Span};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ModuleId(u32);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TargetId(u32);

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Module {
    pub repository: RepositoryId,
    /// The path is in normal form, and empty for the top module.
    pub path: Str,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum NameKind {
    /// The name means whatever the module defines by it, and failing that a source file.
    Plain,
    File,
    Symlink,
    Glob,
    Tree,
}

/// A description writes a source of each kind with this tag.
pub const TAGS: [(NameKind, &str); 4] = [
    (NameKind::File, "FILE"),
    (NameKind::Symlink, "SYMLINK"),
    (NameKind::Glob, "GLOB"),
    (NameKind::Tree, "TREE"),
];

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct QualifiedName {
    pub module: ModuleId,
    pub kind: NameKind,
    pub name: Str,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Target {
    Named(QualifiedName),
    Anonymous(Rc<RuleMap>, NodeId),
}

/// A rule map says which rule makes a target of each type of node.
pub struct RuleMap {
    /// This is justbuild's id for the map.
    pub hash: Str,
    /// The rules are sorted by node type, each with the place that names it.
    pub rules: Vec<(Str, QualifiedName, Span)>,
    pub span: Span,
}

impl PartialEq for RuleMap {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl Eq for RuleMap {}

impl std::hash::Hash for RuleMap {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

pub struct RepositoryInfo {
    /// The global name.
    pub name: Str,
    /// The bindings are sorted by open name.
    pub bindings: Vec<(String, Result<RepositoryId, String>)>,
    has_absent_targets: bool,
}

#[derive(Default)]
pub struct NameTable {
    repositories: FxHashMap<RepositoryId, RepositoryInfo>,
    modules: Interner<Module>,
    targets: Interner<Target>,
}

impl NameTable {
    /// As in justbuild, a path that leads above the root stops at the root.
    pub fn intern_module(
        &mut self,
        host: &dyn Host,
        repository: RepositoryId,
        path: &str,
    ) -> ModuleId {
        self.repositories.entry(repository).or_insert_with(|| {
            let mut answer = host.get_repository(repository);
            answer.bindings.sort();
            RepositoryInfo {
                name: answer.name.into(),
                bindings: answer.bindings,
                has_absent_targets: answer.has_absent_targets,
            }
        });
        let path = match path.is_empty() || path::is_plain(path) {
            true => path.into(),
            false => path::normalise(&format!("/{path}")).trim_start_matches('/').into(),
        };
        ModuleId(self.modules.insert_full(Module { repository, path }).0 as u32)
    }

    pub fn module(&self, id: ModuleId) -> &Module {
        &self.modules[id.0 as usize]
    }

    pub fn target(&self, id: TargetId) -> &Target {
        &self.targets[id.0 as usize]
    }

    pub fn intern(&mut self, target: Target) -> TargetId {
        TargetId(self.targets.insert_full(target).0 as u32)
    }

    /// Whether only the serve endpoint can read the module's targets.
    pub fn is_absent(&self, module: ModuleId) -> bool {
        self.repository(module).has_absent_targets
    }

    pub fn export_name(&self, module: ModuleId, name: &str) -> ExportName {
        let Module { repository, path } = self.module(module);
        ExportName { repository: *repository, module: path.to_string(), name: name.into() }
    }

    pub fn repository(&self, module: ModuleId) -> &RepositoryInfo {
        &self.repositories[&self.module(module).repository]
    }
}
