//! What is usually done about each kind of clue.

use crate::{ClueKind, PartKind, PathSegment};

/// For a clue in the content of what is at `path`.
pub fn remedy(meaning: ClueKind, path: &[PathSegment]) -> &'static str {
    let is_compiled =
        path.last().is_some_and(|it| matches!(it.into, PartKind::Section | PartKind::Symbol));
    match meaning {
        ClueKind::Time if is_compiled => {
            "set SOURCE_DATE_EPOCH, which __DATE__ and __TIME__ follow, or remove them (-Wdate-time finds them)"
        }
        ClueKind::Time => "leave the date out, or take it from SOURCE_DATE_EPOCH",
        ClueKind::Timezone => "set TZ=UTC, or use `date -u`",
        ClueKind::Path if is_compiled => "compile with -ffile-prefix-map=\"$PWD\"=.",
        ClueKind::Path => "write a relative path",
        ClueKind::User => "leave the user out, or write a fixed name",
        ClueKind::Hostname => "leave the host out, or write a fixed name",
        ClueKind::Kernel => "leave the output of `uname` out",
        ClueKind::Permissions => "set the mode with chmod, or set a umask",
        ClueKind::Order if is_compiled => {
            "sort the files that are compiled or linked, as with `LC_ALL=C sort`"
        }
        ClueKind::Order => "sort the list before it is written, as with `LC_ALL=C sort`",
        ClueKind::Address => "write a name or an index in place of the pointer",
        ClueKind::TemporaryName => {
            "compile with -c to an object file of a fixed name, and pass -frandom-seed"
        }
    }
}

/// For a clue in what an archive records about its members.
pub fn archive_remedy(meaning: ClueKind, part: PartKind) -> Option<&'static str> {
    Some(match (part, meaning) {
        (PartKind::ArMember, ClueKind::Time | ClueKind::User | ClueKind::Permissions) => {
            "use `ar D` and `ranlib -D`"
        }
        (PartKind::ArMember, ClueKind::Order) => "give ar its files sorted, as by `LC_ALL=C sort`",
        (PartKind::TarMember, ClueKind::Time) => {
            "give tar --mtime=@0, and for the pax format --pax-option=delete=atime,delete=ctime"
        }
        (PartKind::TarMember, ClueKind::User) => "give tar --owner=0 --group=0 --numeric-owner",
        (PartKind::TarMember, ClueKind::Permissions) => "give tar --mode=u=rwX,go=rX",
        (PartKind::TarMember, ClueKind::Order) => "give tar --sort=name, or its files sorted",
        (PartKind::ZipMember, ClueKind::Time | ClueKind::Timezone) => {
            "give the files one time with `touch -d`, and use `TZ=UTC zip -X`"
        }
        (PartKind::ZipMember, ClueKind::User) => "use `zip -X`",
        (PartKind::ZipMember, ClueKind::Order) => {
            "give zip its files sorted, as by `find . | LC_ALL=C sort | zip -X -@`"
        }
        (PartKind::GzipContent, _) => "use `gzip -n`",
        _ => return None,
    })
}
