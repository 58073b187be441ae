//! Ninja's command line. It is read by hand, because `-t` ends the options of the program itself.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};

pub const USAGE: &str = "\
usage: ninja [options] [targets...]

This is belljar. It runs each step in a sandbox, and keeps each result in its store.
If targets are unspecified, it builds the 'default' target.

options:
  --version      print the version of Ninja that it stands in for
  -v, --verbose  show all command lines while building
  --quiet        don't show progress status, just command output

  -C DIR   change to DIR before doing anything else
  -f FILE  specify input build file [default=build.ninja]

  -j N     run N jobs in parallel (0 means as many as it can) [default=the number of cores]
  -k N     keep going until N jobs fail (0 means infinity) [default=1]
  -l N     do not start new jobs if the load average is greater than N
  -n       dry run (list the steps that may have to run)

  -d explain  say why each step has run, or with -n why it would
  -t TOOL  run a subtool (use '-t list' to list subtools)
    terminates toplevel options; further flags are passed to the tool

BELLJAR_NINJA_OPTIONS takes belljar's own options; set it to --help to see them.
";

/// Each job has a thread and a sandbox, so `-j 0` means this many.
const MOST_JOBS: usize = 256;

#[derive(Debug, Default, PartialEq)]
pub struct Arguments {
    pub wants_version: bool,
    pub wants_help: bool,
    pub is_verbose: bool,
    pub is_quiet: bool,
    pub is_dry_run: bool,
    pub explains: bool,
    pub directory: Option<PathBuf>,
    pub file: Option<String>,
    pub jobs: Option<usize>,
    /// The build stops after this many failures, and zero is no limit.
    pub failures: Option<usize>,
    pub load: Option<f64>,
    pub tool: Option<String>,
    /// These are the targets, or the arguments of the tool.
    pub words: Vec<String>,
}

impl Arguments {
    pub fn parse(all: &[OsString]) -> Result<Self> {
        let text = |word: &OsString| {
            word.clone().into_string().map_err(|it| anyhow!("{it:?} is not UTF-8"))
        };
        let mut rest = all.iter().map(text).collect::<Result<Vec<_>>>()?.into_iter();
        let mut parsed = Self::default();
        while parsed.tool.is_none()
            && let Some(word) = rest.next()
        {
            match &*word {
                "--" => break,
                "--version" => parsed.wants_version = true,
                "--help" => parsed.wants_help = true,
                "--verbose" => parsed.is_verbose = true,
                "--quiet" => parsed.is_quiet = true,
                _ if word.starts_with("--") => bail!("unrecognized option '{word}'"),
                _ if word.len() > 1 && word.starts_with('-') => {
                    parsed.letters(&word[1..], &mut rest)?
                }
                _ => parsed.words.push(word),
            }
        }
        parsed.words.extend(rest);
        Ok(parsed)
    }

    /// Reads a word such as `-vj4`. An option's value is the rest of the word, or else the next.
    fn letters(&mut self, letters: &str, rest: &mut impl Iterator<Item = String>) -> Result<()> {
        for (at, letter) in letters.char_indices() {
            match letter {
                'h' => self.wants_help = true,
                'v' => self.is_verbose = true,
                'n' => self.is_dry_run = true,
                'C' | 'f' | 'j' | 'k' | 'l' | 'd' | 'w' | 't' => {
                    let attached = Some(&letters[at + 1..]).filter(|it| !it.is_empty());
                    let value = attached.map(String::from).or_else(|| rest.next());
                    let missing = || format!("option requires an argument -- '{letter}'");
                    return self.set(letter, value.with_context(missing)?);
                }
                _ => bail!("invalid option -- '{letter}'"),
            }
        }
        Ok(())
    }

    fn set(&mut self, letter: char, value: String) -> Result<()> {
        let invalid = || format!("invalid -{letter} parameter");
        match (letter, &*value) {
            ('C', _) => self.directory = Some(value.into()),
            ('f', _) => self.file = Some(value),
            ('t', _) => self.tool = Some(value),
            ('j', "0") => self.jobs = Some(MOST_JOBS),
            ('j', _) => self.jobs = Some(value.parse().ok().with_context(invalid)?),
            ('k', _) => {
                let failures: isize = value.parse().ok().with_context(invalid)?;
                self.failures = Some(failures.max(0).cast_unsigned());
            }
            ('l', _) => self.load = Some(value.parse().ok().with_context(invalid)?),
            // These ask for what is done anyway.
            ('w', "dupbuild=err" | "phonycycle=warn") => {}
            ('d', "explain") => self.explains = true,
            ('d', _) => bail!("belljar has no '-d {value}', only '-d explain'"),
            _ => bail!("belljar has no '-{letter} {value}'"),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Arguments> {
        Arguments::parse(&line.split(' ').map(OsString::from).collect::<Vec<_>>())
    }

    #[test]
    fn options_stand_anywhere_before_a_tool() {
        let expected = Arguments {
            is_verbose: true,
            directory: Some("out".into()),
            jobs: Some(4),
            failures: Some(0),
            tool: Some("clean".into()),
            words: ["a", "-g", "-v"].map(String::from).into(),
            ..Arguments::default()
        };
        assert_eq!(parse("a -vj4 -C out -k -1 -t clean -g -v").unwrap(), expected);
        assert_eq!(parse("-- -v").unwrap().words, ["-v"]);
        for line in ["-j", "-j x", "-x", "--jobs", "-d stats"] {
            assert!(parse(line).is_err(), "{line}");
        }
    }
}
