//! Whose each path is that an action can name.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::view::{Treatment, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    /// The path is the host's, and read-only.
    Host,
    /// The path is in the root that a strict sandbox shows in place of the host's. It never
    /// changes.
    MadeUp,
    /// The path is in the part of the host in which Landlock lets nothing be opened.
    Denied,
    Inputs,
    /// The path is in one of the action's temporary directories, which hide the host's.
    Temporary,
    /// The path is in `/proc`, in `/dev` or in the worker's directory.
    Own,
}

pub struct Territory {
    /// A path has the class of the longest of these prefixes that it has. The longest come first.
    parts: Vec<(Vec<u8>, Region)>,
    rest: Region,
}

impl Territory {
    pub fn new(rest: Region, view: &View) -> Self {
        let mut territory = Self { parts: Vec::new(), rest };
        for path in &view.system {
            territory.assign(path, Region::Host);
        }
        for (path, treatment) in view.iter() {
            match treatment {
                Treatment::System | Treatment::Exposed => territory.assign(path, Region::Host),
                Treatment::Masked => territory.assign(path, rest),
                Treatment::Link(_) => {}
            }
        }
        territory
    }

    pub fn assign(&mut self, path: &Path, region: Region) {
        let path = path.as_os_str().as_bytes();
        let place = self.parts.partition_point(|(other, _)| other.len() > path.len());
        self.parts.insert(place, (path.into(), region));
    }

    /// Classifies an absolute path that contains no link, and also returns it without its prefix.
    pub fn locate<'a>(&self, path: &'a [u8]) -> (Region, &'a [u8]) {
        let within = |(top, region): &(Vec<u8>, Region)| match path.strip_prefix(&top[..])? {
            rest @ [] | [b'/', rest @ ..] => Some((*region, rest)),
            _ => None,
        };
        self.parts.iter().find_map(within).unwrap_or((self.rest, path))
    }
}
