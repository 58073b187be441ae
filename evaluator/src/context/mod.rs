//! What all higher layers work with: the host, and the tables that values point into.

mod print;

use std::rc::Rc;

use rustc_hash::FxHashSet;

use crate::error::EvalError;
use crate::host::{Diagnostic, Host, Options, RepositoryId};
use crate::value::{ModuleId, NameTable, NodeTable};

pub struct EvalContext {
    pub host: Rc<dyn Host>,
    pub options: Options,
    pub names: NameTable,
    pub nodes: NodeTable,
    /// Each warning so far is recorded by its file and offset.
    warned: FxHashSet<(u32, u32)>,
}

impl EvalContext {
    pub fn new(host: Rc<dyn Host>) -> Self {
        Self {
            host,
            options: Options { value_limit: 320, full_trace: false, target_limit: u32::MAX },
            names: NameTable::default(),
            nodes: NodeTable::default(),
            warned: FxHashSet::default(),
        }
    }

    pub fn module(&mut self, repository: RepositoryId, path: &str) -> ModuleId {
        self.names.intern_module(&*self.host, repository, path)
    }

    pub fn diagnostic(&self, error: EvalError) -> Diagnostic {
        error.into_diagnostic(self.options.full_trace, |value| self.show(value))
    }

    /// Warns once about a place, in however many configurations it is met.
    pub fn warn(&mut self, warning: EvalError) {
        if warning.places().next().is_none_or(|span| self.warned.insert((span.file, span.start))) {
            self.host.warn(&self.diagnostic(warning));
        }
    }

    /// Returns the SHA-256 of `bytes` in hex, as justbuild prints ids.
    pub fn hex_id(&self, bytes: &[u8]) -> String {
        self.host.sha256(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
    }
}
