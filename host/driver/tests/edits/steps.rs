//! The commands that are built: one for each way to learn of an input, and random ones.

use std::path::Path;

use fastrand::Rng;

use crate::files::{LINK_TARGETS, PATHS};

/// In these, `>` marks an output file, `>>` an output directory, and `@` the working directory. With
/// `*`, the output is all that the step writes. The other words are for `calls.c`.
const CALLS: [&str; 32] = [
    "read:a read:n",
    "list:d",
    "stat:a stat:d/x",
    "stat:d",
    "cd:d stat-base",
    "exists:d/y runs:a runs:b",
    "readlink:l lstat:m",
    "read:l read:m/x read:m/../x",
    "run:b run:l",
    "base:d read:x exists:y base:s list:.",
    "base:d stat-base read:/proc/self/fd/9/s/x",
    "cd:d read:/proc/self/cwd/x read:../a",
    "rmdir:e",
    "mkdir:n create:d/y symlink:a:d/s/y",
    "mkdir:n rename:n:e",
    "link:a:n read:n",
    "link:a:n >n",
    "rename:a:n >n",
    "rename:d:n read:n/s/x",
    "rename:d/s:n/x >>n",
    "exchange:a:d read:a/s/x",
    "symlink:d:n read:n/x",
    "chmod:a append:a chmod:d/x truncate:d/x link:d/x:n >a >n",
    "unlink:a write:a read:a",
    "cd:d/s lock:.. read:x",
    ">>d",
    ">a",
    "write:d/s/y >d/s/y",
    "@d/s read:x",
    "append:a chmod:d/x mkdir:n mkdir:d/y *",
    "unlink:a link:d/x:a *",
    "rename:b:d/x rename:d/s:e *",
];

const SCRIPTS: [&str; 4] = [
    "echo d/* e/*; test -s a && echo full",
    "cp -R d n; cat n/s/*",
    "find d e -type f -size +15c | sort",
    "mv d/x e; rm -r d; cat e/x",
];

const UNARY: &str = "read read read list list stat stat lstat stat-base exists runs readlink run cd \
                     base write append create truncate chmod lock unlink rmdir mkdir";
const BINARY: [&str; 5] = ["symlink", "link", "rename", "rename", "exchange"];

#[derive(Debug, Default)]
pub struct Step {
    pub command: Vec<String>,
    pub cwd: String,
    pub output_files: Vec<String>,
    pub output_directories: Vec<String>,
    pub has_products: bool,
    text: String,
}

impl Step {
    /// Returns the steps that are written out above. `calls` is the program made of `calls.c`.
    pub fn chosen(calls: &Path) -> Vec<Self> {
        let script = |text: &str| Self {
            command: ["/bin/sh", "-c", &format!("{text}; true")].map(String::from).into(),
            text: text.into(),
            ..Self::default()
        };
        CALLS
            .map(|text| Self::of_calls(calls, text))
            .into_iter()
            .chain(SCRIPTS.map(script))
            .collect()
    }

    pub fn random(calls: &Path, random: &mut Rng) -> Self {
        let unary: Vec<_> = UNARY.split_whitespace().collect();
        let path = |random: &mut Rng| match random.u8(..10) {
            0 => random.choice(["x", "y", "s/x", "../a", "../x", "m/x", "m/../x"]).unwrap().into(),
            1 => format!("/proc/self/cwd/{}", random.choice(PATHS).unwrap()),
            _ => random.choice(PATHS).unwrap().to_owned(),
        };
        let mut words = Vec::new();
        for _ in 0..random.u8(2..8) {
            words.push(match random.choice(BINARY).filter(|_| random.u8(..3) == 0) {
                None => format!("{}:{}", random.choice(&unary).unwrap(), path(random)),
                Some("symlink") => {
                    format!("symlink:{}:{}", random.choice(LINK_TARGETS).unwrap(), path(random))
                }
                Some(name) => format!("{name}:{}:{}", path(random), path(random)),
            });
        }
        words.extend(
            random.choice(["", "", "*", "*", ">>n", ">>e", ">>d/s", ">b"]).map(String::from),
        );
        Self::of_calls(calls, &words.join(" "))
    }

    fn of_calls(calls: &Path, text: &str) -> Self {
        let command = vec![calls.display().to_string()];
        let mut step = Self { command, text: text.into(), ..Self::default() };
        for word in text.split_whitespace() {
            if let Some(path) = word.strip_prefix(">>") {
                step.output_directories.push(path.into());
            } else if let Some(path) = word.strip_prefix('>') {
                step.output_files.push(path.into());
            } else if let Some(path) = word.strip_prefix('@') {
                step.cwd = path.into();
            } else if word == "*" {
                step.has_products = true;
            } else {
                step.command.push(word.into());
            }
        }
        step
    }

    /// Returns the words of the step, among which are the paths that it names.
    pub fn words(&self) -> Vec<&str> {
        self.text.split([' ', ':', ';', '>', '@']).collect()
    }
}
