//! Starts an instance of the component that has only some of its imports.

use anyhow::{Result, anyhow};
use wasmtime::Store;
use wasmtime::component::Linker;

use crate::limits::{EvaluatorBudget, EvaluatorLimits};
use crate::{code, wit};

/// `link` adds the imports that `host` answers. A call of any other one traps.
pub fn start<T>(
    host: T,
    budget: fn(&mut T) -> &mut EvaluatorBudget,
    limits: EvaluatorLimits,
    link: impl FnOnce(&mut Linker<T>) -> wasmtime::Result<()>,
) -> Result<(Store<T>, wit::Evaluator)> {
    let start = || {
        let component = code::component()?;
        let mut store = Store::new(component.engine(), host);
        store.limiter(move |host| budget(host));
        store.set_hostcall_fuel(limits.memory_bytes);
        store.set_fuel(limits.steps)?;
        let mut linker = Linker::new(component.engine());
        linker.allow_shadowing(true).define_unknown_imports_as_traps(component)?;
        link(&mut linker)?;
        let bindings = wit::Evaluator::instantiate(&mut store, component, &linker)?;
        Ok::<_, wasmtime::Error>((store, bindings))
    };
    start().map_err(|error| anyhow!("cannot start the evaluator: {error:#}"))
}
