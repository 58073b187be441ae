//! These tests explain differences between files that the real tools have made.

mod damage;
mod formats;
mod limits;
mod packages;

use std::path::Path;
use std::process::Command;

use belljar_diff::{ClueKind, DiffInput, DiffLimits, Explanation, KnownVariation, explain_within};
use expect_test::Expect;
use tempfile::TempDir;

/// Two directories, `one` and `other`, in each of which a script has made `out`.
struct BuildPair(TempDir);

impl BuildPair {
    /// In the script, `pick A B` prints A in the first directory and B in the second.
    fn of(script: &str) -> Self {
        let top = TempDir::new().unwrap();
        for (name, choice) in [("one", "$1"), ("other", "$2")] {
            let directory = top.path().join(name);
            std::fs::create_dir(&directory).unwrap();
            let script = format!("pick() {{ printf %s \"{choice}\"; }}; umask 022; {script}");
            let mut shell = Command::new("sh");
            shell.args(["-ec", &script]).current_dir(&directory).env("TZ", "UTC");
            let output = shell.output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
        Self(top)
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn explain_within(&self, limits: DiffLimits) -> Explanation {
        let paths = ["one/out", "other/out"].map(|path| self.path().join(path));
        let user =
            KnownVariation { meaning: ClueKind::User, values: ["build".into(), "auditor".into()] };
        explain_within(limits, paths.each_ref().map(|path| DiffInput::Path(path)), &[user]).unwrap()
    }

    fn explain(&self) -> Explanation {
        self.explain_within(DiffLimits::default())
    }

    fn text(&self) -> String {
        self.explain().to_string().replace(self.path().to_str().unwrap(), "/top")
    }
}

fn check(script: &str, expected: Expect) {
    expected.assert_eq(&BuildPair::of(script).text());
}

/// Lists only the places and the kinds of clues, for output that depends on a tool's version.
fn outline(explanation: &Explanation) -> String {
    let line = |it: &belljar_diff::Difference| {
        let meanings: Vec<_> = it.clues.iter().map(|clue| clue.meaning).collect();
        format!("{}: {} {meanings:?}\n", it.place(), it.what)
    };
    explanation.differences.iter().map(line).collect()
}
