//! Chooses the one date that a command's sources have.
//!
//! It follows from the sources and not from their files' dates, so that each clone gives the same
//! product. It is no earlier than the `SOURCE_DATE_EPOCH` that a build is likely to use, since
//! tools clamp only later dates to that.

use std::io::{BufRead, BufReader};

use belljar_roots::DirectoryRoot;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;

/// Sources that say nothing of their age are dated 2026-01-01.
const UNDATED: i64 = 1_767_225_600;
/// Zip stores no date before 1980-01-02 in every time zone.
const EARLIEST: i64 = 315_619_200;
/// The first entry of a changelog is taken to end within so many bytes.
const CHANGELOG_BYTES: u64 = 1 << 20;

pub fn of_sources(
    root: &DirectoryRoot,
    cwd: &str,
    commit_date: Option<i64>,
    epoch: Option<&String>,
) -> i64 {
    let dates = [commit_date, epoch.and_then(|it| it.parse().ok()), of_debian_package(root, cwd)];
    dates.into_iter().flatten().max().unwrap_or(UNDATED)
}

/// Moves a date out of the future, which would upset `make`, and out of the far past.
pub fn plausible(date: i64) -> i64 {
    date.min(Timestamp::now().as_second()).max(EARLIEST)
}

fn of_debian_package(root: &DirectoryRoot, cwd: &str) -> Option<i64> {
    let changelog = root.open(&belljar_base::path::join(cwd, "debian/changelog")).ok()?;
    let lines = BufReader::new(std::io::Read::take(changelog, CHANGELOG_BYTES)).split(b'\n');
    let trailer = lines.map_while(Result::ok).find(|line| line.starts_with(b" -- "))?;
    let date = trailer.rsplit(|byte| *byte == b'>').next()?.trim_ascii();
    Some(DateTimeParser::new().relaxed_weekday(true).parse_timestamp(date).ok()?.as_second())
}
