//! The Ninja front end, under its own name and with `--ninja`.

mod command_line;
mod edges;
mod generators;
mod lua;
mod random;
mod steps;
mod verbs;

use crate::project::{BELLJAR, Project, Ran};

/// Most manifests here need only this rule.
const RUN: &str = "rule run\n  command = $cmd\n  description = $out\n";

/// The workspace is the source tree, and `b` in it the build directory.
fn project(manifest: &str, sources: &[(&str, &str)]) -> Project {
    let project = Project::new(sources);
    project.write("b/build.ninja", format!("{RUN}{manifest}"));
    project
}

impl Project {
    fn ninja(&self, arguments: &[&str]) -> Ran {
        self.ninja_with("", arguments)
    }

    fn ninja_with(&self, options: &str, arguments: &[&str]) -> Ran {
        wait_for_the_next_tick();
        let mut command = self.command(BELLJAR);
        command.current_dir(self.path("b")).args(["as", "ninja", "-j1"]).args(arguments);
        self.run(command.env("BELLJAR_NINJA_OPTIONS", options).env("NINJA_STATUS", ""))
    }
}

/// A result is not cached if a source has changed in the tick of the kernel's clock in which its
/// action began.
fn wait_for_the_next_tick() {
    std::thread::sleep(std::time::Duration::from_millis(11));
}

const NO_WORK: &str = "ninja: no work to do.\n";
