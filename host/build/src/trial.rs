//! Runs a command as an action of no project, to see what a sandbox does.

use super::runner::{Conditions, NotRun, Run, Runner};
use super::staging::Content;
use belljar_graph::Action;

impl Runner {
    /// Runs a shell script with no inputs and no outputs, past the cache.
    pub fn try_script(&self, script: &str) -> Result<Run, NotRun> {
        let action = Action {
            command: ["/bin/sh", "-c", script].map(String::from).into(),
            cwd: String::new(),
            environment: Vec::new(),
            inputs: [].into(),
            output_files: Vec::new(),
            output_directories: Vec::new(),
            may_fail: None,
            no_cache: true,
            timeout_scale: 1.0,
            execution_properties: Vec::new(),
        };
        self.execute(&action, Content::arrange(self.store(), &[])?, Conditions::default())
    }
}
