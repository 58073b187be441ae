//! Finds the program of a test, which is an input of its action and not an artifact.
//!
//! justbuild's rule library and the rules of `init` lay a test out alike: the program is `test` or
//! the script `test.sh`, and it starts in the directory `work`.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use belljar_graph::{BuildStep, Staged};

use crate::plan::Plan;

const PROGRAM: &str = "test";
const SCRIPT: &str = "test.sh";
/// This input, if it is there, lists the program's arguments.
const ARGUMENTS: &str = "test-args.json";

pub struct TestProgram {
    is_script: bool,
    environment: Vec<(String, String)>,
}

impl TestProgram {
    /// If all that the plan wants comes from one test, makes it want that test's inputs instead.
    pub fn take_from(plan: &mut Plan) -> Option<Self> {
        let mut producers = Vec::new();
        plan.graph.walk(plan.goals().map(BuildStep::Artifact), |step| {
            producers.extend(step.action());
            step.action().is_none()
        });
        producers.dedup();
        let [only] = producers[..] else { return None };
        let action = Some(plan.graph.action(only)).filter(|it| it.may_fail.is_some())?;
        let inputs = plan.graph.staged(&action.inputs);
        let file = [PROGRAM, SCRIPT].into_iter().find(|it| inputs.contains_key(*it))?;
        let test = Self { is_script: file == SCRIPT, environment: action.environment.clone() };
        (plan.artifacts, plan.runfiles) = (inputs, Staged::new());
        Some(test)
    }

    /// Returns the program and its own arguments, once the inputs are in `directory`.
    pub fn words(&self, directory: &Path) -> Result<Vec<OsString>> {
        let mut words = match self.is_script {
            true => vec!["sh".into(), directory.join(SCRIPT).into()],
            false => vec![directory.join(PROGRAM).into()],
        };
        if let Ok(listed) = fs::read(directory.join(ARGUMENTS)) {
            let listed: Vec<String> = serde_json::from_slice(&listed)
                .with_context(|| format!("cannot read the test's {ARGUMENTS}"))?;
            words.extend(listed.into_iter().map(OsString::from));
        }
        Ok(words)
    }

    /// Gives `command` the test's working directory and variables.
    pub fn surround(self, command: &mut Command, directory: &Path) -> Result<()> {
        let (work, scratch) = (directory.join("work"), directory.join("scratch"));
        for path in [&work, &scratch] {
            fs::create_dir_all(path).with_context(|| format!("cannot make {}", path.display()))?;
        }
        command.current_dir(work).envs(self.environment).env("TEST_TMPDIR", scratch);
        Ok(())
    }
}
