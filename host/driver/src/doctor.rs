//! Tries a sandbox level on this machine.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use belljar_build::{Runner, RunnerSettings};
use belljar_executor::SandboxLevel;
use belljar_report::Log;
use belljar_store::Store;

/// Returns what the level lacks on this machine, if it works at all.
pub fn examine_sandbox(
    level: SandboxLevel,
    store: Arc<Store>,
    log: Arc<dyn Log>,
) -> Result<Vec<&'static str>> {
    let settings = RunnerSettings {
        level,
        may_fall_back: false,
        launcher: Vec::new(),
        timeout: Some(Duration::from_secs(60)),
        jobs: 1,
        ..RunnerSettings::default()
    };
    let runner = Runner::new(store, settings, log)?;
    let plain = runner.try_script("exit 0")?;
    ensure!(plain.succeeded(), "a shell that does nothing ended with {:?}", plain.exit);
    let mut caveats = Vec::new();
    if plain.facts.is_none() {
        caveats.push("Here, actions cannot be watched, so no result is cached.");
    }
    // Signal 0 only asks whether a signal could be sent.
    let signal_us = format!("kill -0 {}", std::process::id());
    if level == SandboxLevel::Landlock && runner.try_script(&signal_us)?.succeeded() {
        caveats.push("Here, an action can signal your other processes; Linux 6.12 prevents that.");
    }
    Ok(caveats)
}
