//! Limits what one analysis may cost, and explains which limit was reached.
//!
//! Work that the host does for the evaluator counts as the evaluator's, in steps and in
//! memory. Otherwise a rule could run away inside an import.

use belljar_report::{Diagnostic, Place};
use wasmtime::{ResourceLimiter, Trap, bail};

#[derive(Clone, Copy)]
pub struct EvaluatorLimits {
    /// Each target may take this many steps. A step is about one machine instruction.
    pub steps: u64,
    pub memory_bytes: usize,
    pub targets: u32,
}

pub struct EvaluatorBudget {
    limits: EvaluatorLimits,
    /// The evaluator is working on this target.
    target: Option<(String, Option<Place>)>,
    is_refilled: bool,
    owed_steps: u64,
    guest_bytes: usize,
    host_bytes: usize,
}

impl EvaluatorBudget {
    pub fn new(limits: EvaluatorLimits) -> Self {
        Self {
            limits,
            target: None,
            is_refilled: false,
            owed_steps: 0,
            guest_bytes: 0,
            host_bytes: 0,
        }
    }

    pub fn enter(&mut self, label: String, definition: Option<Place>) {
        self.target = Some((label, definition));
        self.is_refilled = true;
    }

    /// Points at the target being worked on.
    pub fn blame(&self, diagnostic: Diagnostic) -> Diagnostic {
        match &self.target {
            Some((label, place)) => {
                diagnostic.label(place.clone(), "").note(format!("while analysing {label}"))
            }
            None => diagnostic,
        }
    }

    pub fn spend_steps(&mut self, steps: usize) {
        self.owed_steps += steps as u64;
    }

    /// Counts bytes that the host keeps. Each also costs a few steps, to copy and to hash.
    pub fn spend_memory(&mut self, bytes: usize) -> wasmtime::Result<()> {
        self.spend_steps(4 * bytes);
        self.host_bytes += bytes;
        self.check_memory()
    }

    /// Returns the fuel with which the evaluator goes on after a call to the host.
    pub fn settle(&mut self, fuel: u64) -> u64 {
        const STEPS_PER_CALL: u64 = 500;
        let fuel = if std::mem::take(&mut self.is_refilled) { self.limits.steps } else { fuel };
        fuel.saturating_sub(STEPS_PER_CALL + std::mem::take(&mut self.owed_steps))
    }

    pub fn explain(&self, error: &wasmtime::Error) -> Diagnostic {
        self.blame(match error.downcast_ref::<Trap>() {
            _ if self.check_memory().is_err() => Diagnostic::new(format!(
                "the analysis needs more than the limit of {} MiB",
                self.limits.memory_bytes >> 20
            ))
            .help("if that is as it should be, raise --evaluator-memory-limit"),
            Some(Trap::OutOfFuel) => Diagnostic::new(format!(
                "a target takes more than the limit of {} steps",
                self.limits.steps
            ))
            .help("if its rule is not running away, raise --evaluator-step-limit"),
            // The evaluator's own stack is lowest in its memory, so overflowing it is out of bounds.
            Some(Trap::StackOverflow | Trap::MemoryOutOfBounds) => Diagnostic::new(
                "expressions or values are nested too deeply for the evaluator's stack",
            ),
            Some(trap) => Diagnostic::new(format!("the evaluator gave up ({trap})")).note(
                "either a value outgrew the 4 GiB that it can address, or this is a bug in belljar",
            ),
            None => Diagnostic::new(error.root_cause().to_string()),
        })
    }

    fn check_memory(&self) -> wasmtime::Result<()> {
        if self.guest_bytes + self.host_bytes > self.limits.memory_bytes {
            bail!(
                "the limit of {} MiB leaves it too little memory",
                self.limits.memory_bytes >> 20
            );
        }
        Ok(())
    }
}

impl ResourceLimiter for EvaluatorBudget {
    fn memory_growing(
        &mut self,
        _: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.guest_bytes = desired;
        self.check_memory().map(|()| true)
    }

    fn table_growing(&mut self, _: usize, _: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        Ok(true)
    }
}
