//! What a comparison finds.
//!
//! Invariant: no string here holds a control character, or one that turns text around. They are
//! written as escapes, so that any of these strings can go to a terminal as it is.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How two artifacts differ. It displays as plain text, in lines that each end in a newline.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Explanation {
    /// This list is empty only if the artifacts are the same.
    pub differences: Vec<Difference>,
    /// Each sentence names a limit that cut the explanation short.
    pub limits_reached: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    /// The path leads from the outside in. It is empty for the artifacts themselves.
    pub path: Vec<PathSegment>,
    /// A sentence such as "the strings differ".
    pub what: String,
    /// The two versions, as the lines of a diff.
    pub lines: Vec<DiffLine>,
    pub clues: Vec<Clue>,
    /// Whether it merely follows from another difference, as a build id does.
    pub consequence: bool,
}

/// One step into a container.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathSegment {
    pub into: PartKind,
    /// The name is empty for the content of a compressed file, and for a payload.
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PartKind {
    /// An entry of a tree or a directory.
    Entry,
    ArMember,
    TarMember,
    ZipMember,
    GzipContent,
    Section,
    Symbol,
    CpioMember,
    XzContent,
    ZstdContent,
    Bzip2Content,
    RpmPayload,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiffLine {
    pub side: DiffSide,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiffSide {
    First,
    Second,
    Both,
    /// The line is on neither side: it gives a position, or says what is left out.
    Note,
}

/// Something of the machine that has found its way into the artifacts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Clue {
    pub meaning: ClueKind,
    /// The value in each artifact, as it is written there. A clue about order has no values.
    pub values: Option<[String; 2]>,
    pub remedy: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ClueKind {
    /// A date, a time of day, or both.
    Time,
    Timezone,
    Path,
    User,
    Hostname,
    Kernel,
    Permissions,
    Order,
    Address,
    /// The name that a compiler has made up for a temporary file.
    TemporaryName,
    /// The number of an inode or of a device.
    Inode,
}

impl Explanation {
    pub fn is_empty(&self) -> bool {
        self.differences.is_empty()
    }
}

impl Difference {
    /// Spells out the path, as in `lib/libz.a > member crc.o > section .rodata`.
    pub fn place(&self) -> String {
        let mut place = String::new();
        let mut previous = None;
        for step in &self.path {
            place += match (previous, step.into) {
                (None, _) => "",
                (Some(PartKind::Entry), PartKind::Entry) => "/",
                _ => " > ",
            };
            place += &step.to_string();
            previous = Some(step.into);
        }
        place
    }
}

impl DiffSide {
    /// Returns what starts a line of this side in a unified diff.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::First => "-",
            Self::Second => "+",
            Self::Both => " ",
            Self::Note => "",
        }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut remedies = Vec::new();
        for difference in &self.differences {
            let separator = if difference.path.is_empty() { "" } else { ": " };
            writeln!(f, "{}{separator}{}", difference.place(), difference.what)?;
            for line in &difference.lines {
                writeln!(f, "  {}{}", line.side.prefix(), line.text)?;
            }
            for clue in &difference.clues {
                writeln!(f, "  cause: {clue}")?;
                if !remedies.contains(&&clue.remedy) {
                    remedies.push(&clue.remedy);
                    writeln!(f, "  remedy: {}", clue.remedy)?;
                }
            }
        }
        self.limits_reached.iter().try_for_each(|limit| writeln!(f, "note: {limit}"))
    }
}

impl fmt::Display for PathSegment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = match self.into {
            PartKind::Entry => "",
            PartKind::ArMember
            | PartKind::TarMember
            | PartKind::ZipMember
            | PartKind::CpioMember => "member ",
            PartKind::GzipContent
            | PartKind::XzContent
            | PartKind::ZstdContent
            | PartKind::Bzip2Content => "decompressed",
            PartKind::RpmPayload => "payload",
            PartKind::Section => "section ",
            PartKind::Symbol => "symbol ",
        };
        write!(f, "{part}{}", self.name)
    }
}

/// A clue displays without its remedy, as in `a path, "/a" against "/b"`.
impl fmt::Display for Clue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.meaning {
            ClueKind::Time => "a date or time",
            ClueKind::Timezone => "a time zone",
            ClueKind::Path => "a path",
            ClueKind::User => "a user or group",
            ClueKind::Hostname => "a host name",
            ClueKind::Kernel => "the kernel's release",
            ClueKind::Permissions => "permissions",
            ClueKind::Order => "the same things in another order",
            ClueKind::Address => "an address in memory",
            ClueKind::TemporaryName => "the name of a temporary file",
            ClueKind::Inode => "the number of an inode or a device",
        })?;
        match &self.values {
            Some([first, second]) => write!(f, ", \"{first}\" against \"{second}\""),
            None => Ok(()),
        }
    }
}
