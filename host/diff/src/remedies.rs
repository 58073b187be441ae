//! What is usually done about a clue. That depends on the tool that let it in.

use crate::ClueKind::{self, *};

/// The tool that wrote a part of an artifact, as far as the bytes tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Producer {
    Ar,
    Cc,
    Cpio,
    Dpkg,
    Gzip,
    Jar,
    Python,
    Rpm,
    Rustc,
    Tar,
    Wheel,
    Zip,
}

impl Producer {
    /// Whether it also writes the archives that its own files are made of.
    pub fn is_packager(self) -> bool {
        matches!(self, Self::Dpkg | Self::Rpm)
    }
}

pub fn remedy(meaning: ClueKind, producer: Option<Producer>) -> &'static str {
    producer.and_then(|producer| particular_remedy(meaning, producer)).unwrap_or(general(meaning))
}

fn general(meaning: ClueKind) -> &'static str {
    match meaning {
        Time => "leave the date out, or take it from SOURCE_DATE_EPOCH",
        Timezone => "set TZ=UTC, or use `date -u`",
        Path => "write a relative path",
        User => "leave the user out, or write a fixed name",
        Hostname => "leave the host out, or write a fixed name",
        Kernel => "leave the output of `uname` out",
        Permissions => {
            "set the mode with chmod; a umask of your own covers only the files that you make"
        }
        Order => "sort the list before it is written, as with `LC_ALL=C sort`",
        Address => "write a name or an index in place of the pointer",
        TemporaryName => {
            "compile with -c to an object file of a fixed name, and pass -frandom-seed"
        }
        Inode => "leave the numbers of inodes and devices out",
    }
}

/// Returns the remedy if the tool has one of its own.
pub fn particular_remedy(meaning: ClueKind, producer: Producer) -> Option<&'static str> {
    use Producer::*;
    Some(match (producer, meaning) {
        (Ar, Time | User | Permissions) => "use `ar D` and `ranlib -D`",
        (Ar, Order) => "give ar its files sorted, as by `LC_ALL=C sort`",
        (Cc, Time) => {
            "set SOURCE_DATE_EPOCH, which __DATE__ and __TIME__ follow, or remove them (-Wdate-time finds them)"
        }
        (Cc, Path) => "compile with -ffile-prefix-map=\"$PWD\"=.",
        (Cc, Order) => "sort the files that are compiled or linked, as with `LC_ALL=C sort`",
        (Cpio, Time) => "give the files one time with `touch -h -d`",
        (Cpio, User) => "give cpio --owner=0:0",
        (Cpio, Order) => "give cpio its files sorted, as by `find . | LC_ALL=C sort`",
        (Cpio, Inode) => "give cpio --reproducible",
        (Dpkg | Wheel, Time) => "set SOURCE_DATE_EPOCH",
        (Dpkg, User) => "give dpkg-deb --root-owner-group",
        (Gzip, _) => "use `gzip -n`",
        (Jar, Time | Timezone) => {
            "give jar --date=2020-01-01T00:00:00Z, or set Maven's project.build.outputTimestamp"
        }
        (Jar, Order) => "give jar its files sorted, as by `find . -type f | LC_ALL=C sort`",
        (Python, Time) => {
            "set SOURCE_DATE_EPOCH, so that Python records a hash in place of the time"
        }
        (Python, Path) => "compile with `python -m compileall -s \"$PWD\"`",
        (Python, Order) => "set PYTHONHASHSEED=0",
        (Rpm, Time) => {
            "set SOURCE_DATE_EPOCH, and define use_source_date_epoch_as_buildtime and clamp_mtime_to_source_date_epoch as 1"
        }
        (Rpm, Hostname) => "give rpmbuild --define '_buildhost localhost'",
        (Rustc, Path) => "give rustc --remap-path-prefix \"$PWD\"=., as through RUSTFLAGS",
        (Tar, Time) => {
            "give tar --mtime=@0, and for the pax format --pax-option=delete=atime,delete=ctime"
        }
        (Tar, User) => "give tar --owner=0 --group=0 --numeric-owner",
        (Tar, Permissions) => "give tar --mode=u=rwX,go=rX",
        (Tar, Order) => "give tar --sort=name, or its files sorted",
        (Zip, Time | Timezone) => {
            "give the files one time with `touch -d`, and use `TZ=UTC zip -X`"
        }
        (Zip, User) => "use `zip -X`",
        (Zip, Order) => "give zip its files sorted, as by `find . | LC_ALL=C sort | zip -X -@`",
        _ => return None,
    })
}
