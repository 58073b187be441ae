//! `init`.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use belljar_driver::Error;
use belljar_report::{Diagnostic, Log};

use crate::exit::Outcome;
use crate::invocation::Context;

/// A path in the project, with its content.
type ProjectFile = (&'static str, &'static str);

/// Takes each path from a directory of the template, where it may have a further ending.
macro_rules! template {
    ($directory:literal: $($path:literal $(+ $ending:literal)?),+) => {
        &[$(($path, include_str!(concat!("../../template/", $directory, "/", $path $(, $ending)?)))),+]
    };
}

/// The small rules are the example's.
const OWN_RULES: &[ProjectFile] = template!("../../examples/roman": "c/RULES", "c/EXPRESSIONS");

#[derive(clap::Args)]
pub struct InitCommand {
    /// Where the project goes; it is created if need be, and no file in it is replaced
    #[arg(value_name = "DIR", default_value = ".")]
    directory: PathBuf,

    /// Write a library, a program and a test in this language [default: one C file; with --rules, c++]
    #[arg(long, value_name = "LANGUAGE")]
    lang: Option<Language>,

    /// Use this rule library, which the first build fetches [default: a few rules in c/]
    #[arg(long, value_name = "LIBRARY")]
    rules: Option<RuleLibrary>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    C,
    #[value(name = "c++", alias = "cpp")]
    Cpp,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum RuleLibrary {
    RulesCc,
}

impl InitCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        let files = self.files();
        self.write(&files).map_err(Error::input)?;
        let names: Vec<_> = files.iter().map(|(name, _)| *name).collect();
        console.info(&format!(
            "Wrote {} to {}\nTry `belljar run` and `belljar test` there.",
            names.join(", "),
            self.directory.join("").display()
        ));
        Ok(())
    }

    fn files(&self) -> Vec<ProjectFile> {
        let language = self.lang.or(self.rules.map(|_| Language::Cpp));
        let sources: &[_] = match language {
            None => template!(".": "hello.c", "test.sh"),
            Some(Language::C) => {
                template!("c": "hello.c", "greet/greet.h", "greet/greet.c", "greet/test.c")
            }
            Some(Language::Cpp) => {
                template!("c++": "hello.cpp", "greet/greet.hpp", "greet/greet.cpp", "greet/test.cpp")
            }
        };
        let targets: &[_] = match (language, self.rules) {
            (None, _) => template!(".": "TARGETS"),
            (Some(Language::C), None) => template!("c": "TARGETS", "greet/TARGETS"),
            (Some(Language::Cpp), None) => template!("c++": "TARGETS", "greet/TARGETS"),
            (Some(Language::C), Some(RuleLibrary::RulesCc)) => {
                template!("c": "TARGETS" + ".rules-cc", "greet/TARGETS" + ".rules-cc")
            }
            (Some(Language::Cpp), Some(RuleLibrary::RulesCc)) => {
                template!("c++": "TARGETS" + ".rules-cc", "greet/TARGETS" + ".rules-cc")
            }
        };
        let rules = if self.rules.is_some() { template!(".": "repos.json") } else { OWN_RULES };
        [&[("ROOT", "")], targets, sources, rules].concat()
    }

    fn write(&self, files: &[ProjectFile]) -> Result<()> {
        let paths: Vec<_> = files.iter().map(|(name, _)| self.directory.join(name)).collect();
        if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
            let error = Diagnostic::new(format!("{} exists already", path.display()));
            return Err(error.help("nothing was written; name a new directory").into());
        }
        // These come first, so that a file in the way of a directory leaves no half of a project.
        for directory in paths.iter().filter_map(|path| path.parent()) {
            fs::create_dir_all(directory)
                .with_context(|| format!("cannot make {}", directory.display()))?;
        }
        paths.iter().zip(files).try_for_each(|(path, (_, content))| {
            File::create_new(path)
                .and_then(|mut file| file.write_all(content.as_bytes()))
                .with_context(|| format!("cannot write {}", path.display()))
        })
    }
}
