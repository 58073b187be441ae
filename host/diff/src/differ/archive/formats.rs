//! Reads the members of archives, without copying their content. A compressed file has one member.

use std::io::Cursor;

use flate2::bufread::GzDecoder;
use jiff::Timestamp;
use object::archive::{MAGIC, THIN_MAGIC};
use object::read::archive::{ArchiveFile, ArchiveMember};
use zip::read::read_zipfile_from_stream_with_compressed_size;
use zip::{CompressionMethod, ExtraField, ZipArchive};

use super::{ArchivedFile, MemberAttribute};
use crate::differ::Differ;
use crate::differ::parts::{PackedPart, PartEncoding, truncate_name};
use crate::remedies::Producer;
use crate::{ClueKind, PartKind, escape};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ArchiveKind {
    Ar,
    Tar,
    Zip,
    Cpio,
    Gzip,
    Xz,
    Zstd,
    Bzip2,
}

/// The oldest kind of tar, which Automake's `make dist` writes, has no other mark.
fn has_tar_checksum(content: &[u8]) -> bool {
    let Some(header) = content.get(..512).map(tar::Header::from_byte_slice) else { return false };
    let mut summed = header.clone();
    summed.set_cksum();
    header.cksum().is_ok_and(|stated| summed.cksum().is_ok_and(|sum| sum == stated))
}

impl ArchiveKind {
    pub fn of(content: &[u8]) -> Option<Self> {
        Some(match content {
            _ if content.get(257..262) == Some(b"ustar") => Self::Tar,
            _ if content.starts_with(&MAGIC) || content.starts_with(&THIN_MAGIC) => Self::Ar,
            [b'P', b'K', 3, 4, ..] => Self::Zip,
            [0x1F, 0x8B, 8, ..] => Self::Gzip,
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0x28, 0xB5, 0x2F, 0xFD, ..] => Self::Zstd,
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => Self::Bzip2,
            _ if cpio_reader::iter_files(content).next().is_some() => Self::Cpio,
            _ if has_tar_checksum(content) => Self::Tar,
            _ => return None,
        })
    }

    pub fn is_compression(self) -> bool {
        matches!(self, Self::Gzip | Self::Xz | Self::Zstd | Self::Bzip2)
    }

    /// Tells the tool by the members that it always writes.
    pub fn producer(self, members: &[ArchivedFile]) -> Option<Producer> {
        let has = |suffix: &[u8]| members.iter().any(|member| member.name.ends_with(suffix));
        Some(match self {
            Self::Ar if has(b"debian-binary") => Producer::Dpkg,
            Self::Ar => Producer::Ar,
            Self::Tar => Producer::Tar,
            Self::Zip if has(b".dist-info/WHEEL") => Producer::Wheel,
            Self::Zip if has(b"META-INF/MANIFEST.MF") => Producer::Jar,
            Self::Zip => Producer::Zip,
            Self::Cpio => Producer::Cpio,
            Self::Gzip => Producer::Gzip,
            Self::Xz | Self::Zstd | Self::Bzip2 => return None,
        })
    }

    pub fn part(self) -> PartKind {
        match self {
            Self::Ar => PartKind::ArMember,
            Self::Tar => PartKind::TarMember,
            Self::Zip => PartKind::ZipMember,
            Self::Gzip => PartKind::GzipContent,
            Self::Cpio => PartKind::CpioMember,
            Self::Xz => PartKind::XzContent,
            Self::Zstd => PartKind::ZstdContent,
            Self::Bzip2 => PartKind::Bzip2Content,
        }
    }

    pub fn members<'a>(self, file: &'a [u8], differ: &mut Differ) -> Option<Vec<ArchivedFile<'a>>> {
        let stream = |encoding| {
            let content = PackedPart { bytes: file, encoding };
            Some(vec![ArchivedFile { name: Vec::new(), attributes: Vec::new(), content }])
        };
        match self {
            Self::Ar => {
                let members = ArchiveFile::parse(file).ok()?.members();
                differ.collect_parts(members.map(|member| ar_member(file, &member.ok()?)))
            }
            Self::Tar => {
                let mut archive = tar::Archive::new(Cursor::new(file));
                let entries = archive.entries_with_seek().ok()?;
                differ.collect_parts(entries.map(|entry| tar_member(file, entry.ok()?)))
            }
            Self::Zip => {
                let mut archive = ZipArchive::new(Cursor::new(file)).ok()?;
                let indices = 0..archive.len();
                differ.collect_parts(indices.map(|index| zip_member(file, &mut archive, index)))
            }
            Self::Cpio => {
                differ.collect_parts(cpio_reader::iter_files(file).map(cpio_member).map(Some))
            }
            Self::Gzip => Some(vec![gzip_member(file)?]),
            Self::Xz => stream(PartEncoding::Xz),
            Self::Zstd => stream(PartEncoding::Zstd),
            Self::Bzip2 => stream(PartEncoding::Bzip2),
        }
    }
}

fn ar_member<'a>(file: &'a [u8], member: &ArchiveMember<'a>) -> Option<ArchivedFile<'a>> {
    Some(ArchivedFile {
        name: truncate_name(member.name()).to_vec(),
        attributes: vec![
            time("modification time", member.date()),
            owner(format!("{}/{}", number(member.uid()), number(member.gid()))),
            mode(member.mode()),
        ],
        content: PackedPart { bytes: member.data(file).ok()?, encoding: PartEncoding::Plain },
    })
}

fn tar_member<'a>(
    file: &'a [u8],
    mut entry: tar::Entry<Cursor<&[u8]>>,
) -> Option<ArchivedFile<'a>> {
    let header = entry.header().clone();
    let is_sparse = header.entry_type().is_gnu_sparse();
    let size = if is_sparse { header.entry_size().ok()? } else { entry.size() };
    let bytes = slice(file, entry.raw_file_position(), size)?;
    let (mut pax_times, mut pax_rest) = (Vec::new(), Vec::new());
    for record in entry.pax_extensions().ok()?.into_iter().flatten().flatten() {
        let text = [record.key_bytes(), b"=", record.value_bytes()].concat();
        match record.key_bytes() {
            b"atime" | b"ctime" | b"mtime" => pax_times.push(text),
            b"path" | b"linkpath" | b"size" => {}
            _ => pax_rest.push(text),
        }
    }
    let account = |name: Option<&[u8]>, id| {
        format!("{}({})", String::from_utf8_lossy(name.unwrap_or_default()), number(id))
    };
    let user = account(header.username_bytes(), header.uid().ok());
    let group = account(header.groupname_bytes(), header.gid().ok());
    Some(ArchivedFile {
        name: truncate_name(&entry.path_bytes()).to_vec(),
        attributes: vec![
            plain("kind of member", format!("{:?}", header.entry_type())),
            plain("link's target", entry.link_name_bytes().unwrap_or_default()),
            time("modification time", header.mtime().ok()),
            attribute("time in the pax header", ClueKind::Time, pax_times.join(&b' ')),
            owner(format!("{user}/{group}")),
            mode(header.mode().ok().map(u64::from)),
            plain("pax header", pax_rest.join(&b' ')),
        ],
        content: PackedPart { bytes, encoding: PartEncoding::Plain },
    })
}

fn zip_member<'a>(
    file: &'a [u8],
    archive: &mut ZipArchive<Cursor<&[u8]>>,
    index: usize,
) -> Option<ArchivedFile<'a>> {
    let entry = archive.by_index_raw(index).ok()?;
    let encoding = match entry.compression() {
        _ if entry.encrypted() => PartEncoding::Opaque,
        CompressionMethod::Stored => PartEncoding::Plain,
        CompressionMethod::Deflated => PartEncoding::Deflate,
        CompressionMethod::Bzip2 => PartEncoding::Bzip2,
        CompressionMethod::Xz => PartEncoding::Xz,
        CompressionMethod::Zstd => PartEncoding::Zstd,
        _ => PartEncoding::Opaque,
    };
    // Only the header before the content has the time of the last access.
    let mut header = file.get(usize::try_from(entry.header_start()).ok()?..)?;
    let local = read_zipfile_from_stream_with_compressed_size(&mut header, 0).ok().flatten();
    let fields: Vec<_> = match &local {
        Some(local) => local.extra_data_fields().collect(),
        None => entry.extra_data_fields().collect(),
    };
    let times = fields.iter().find_map(|field| match field {
        ExtraField::ExtendedTimestamp(times) => Some(times),
        _ => None,
    });
    let modified = match times.and_then(|times| times.mod_time()) {
        Some(seconds) => date(Some(seconds.into())),
        None => entry.last_modified().map(|time| time.to_string()).unwrap_or_default(),
    };
    let bytes = slice(file, entry.data_start()?, entry.compressed_size())?;
    Some(ArchivedFile {
        name: truncate_name(entry.name_raw()).to_vec(),
        attributes: vec![
            attribute("modification time", ClueKind::Time, modified),
            attribute("time zone", ClueKind::Timezone, zip_zone(&entry, times)),
            time("access time", times.and_then(|times| times.ac_time()).map(u64::from)),
            owner(fields.iter().copied().find_map(zip_owner).unwrap_or_else(|| number(None))),
            mode(entry.unix_mode().map(u64::from)),
            plain("comment", entry.comment_raw()),
        ],
        content: PackedPart { bytes, encoding },
    })
}

/// A member may have its time both as local time and as UTC, which gives the zone away.
fn zip_zone(
    entry: &zip::read::ZipFile<Cursor<&[u8]>>,
    times: Option<&zip::extra_fields::ExtendedTimestamp>,
) -> String {
    let minutes = || {
        let local = entry.last_modified()?.to_string().replace(' ', "T") + "Z";
        let offset = local.parse::<Timestamp>().ok()?.as_second() - i64::from(times?.mod_time()?);
        // Local time is rounded to two seconds, and never before 1980.
        (offset.abs() < 24 * 3600).then_some((offset + 30).div_euclid(60))
    };
    format!("{} minutes east of UTC", minutes().unwrap_or(0))
}

/// Reads Info-ZIP's field: a version, then the user's and the group's id, each after its length.
fn zip_owner(field: &ExtraField) -> Option<String> {
    let ExtraField::Custom(field) = field else { return None };
    let (0x7875, [1, 4, a, b, c, d, 4, e, f, g, h]) = (field.header_id, &field.data[..]) else {
        return None;
    };
    let [user, group] = [[*a, *b, *c, *d], [*e, *f, *g, *h]].map(u32::from_le_bytes);
    Some(format!("{user}/{group}"))
}

fn cpio_member(entry: cpio_reader::Entry<'_>) -> ArchivedFile<'_> {
    let device = [entry.dev(), entry.devmajor(), entry.devminor()].into_iter().flatten();
    let device = Vec::from_iter(device.map(|number| number.to_string())).join(":");
    ArchivedFile {
        name: truncate_name(entry.name().as_bytes()).to_vec(),
        attributes: vec![
            time("modification time", Some(entry.mtime())),
            owner(format!("{}/{}", entry.uid(), entry.gid())),
            mode(Some(entry.mode().bits().into())),
            attribute("inode", ClueKind::Inode, format!("{} on {device}", entry.ino())),
        ],
        content: PackedPart { bytes: entry.file(), encoding: PartEncoding::Plain },
    }
}

fn gzip_member(file: &[u8]) -> Option<ArchivedFile<'_>> {
    let decoder = GzDecoder::new(file);
    let header = decoder.header()?;
    Some(ArchivedFile {
        name: Vec::new(),
        attributes: vec![
            time("time in the gzip header", Some(header.mtime().into())),
            plain("name in the gzip header", header.filename().unwrap_or_default()),
            plain("comment in the gzip header", header.comment().unwrap_or_default()),
        ],
        content: PackedPart { bytes: file, encoding: PartEncoding::Gzip },
    })
}

fn attribute(name: &'static str, meaning: ClueKind, value: impl Into<Vec<u8>>) -> MemberAttribute {
    MemberAttribute { name, meaning: Some(meaning), value: value.into() }
}

fn plain(name: &'static str, value: impl AsRef<[u8]>) -> MemberAttribute {
    MemberAttribute { name, meaning: None, value: truncate_name(value.as_ref()).into() }
}

fn time(name: &'static str, seconds: Option<u64>) -> MemberAttribute {
    attribute(name, ClueKind::Time, date(seconds))
}

fn owner(value: String) -> MemberAttribute {
    attribute("owner", ClueKind::User, value)
}

fn mode(mode: Option<u64>) -> MemberAttribute {
    let value = mode.map_or_else(|| number(None), |mode| format!("{:04o}", mode & 0o7777));
    attribute("mode", ClueKind::Permissions, value)
}

fn date(seconds: Option<u64>) -> String {
    seconds.map_or_else(|| number(None), escape::date)
}

fn number(number: Option<u64>) -> String {
    number.map_or_else(|| "none".to_owned(), |number| number.to_string())
}

fn slice(file: &[u8], start: u64, size: u64) -> Option<&[u8]> {
    file.get(usize::try_from(start).ok()?..)?.get(..usize::try_from(size).ok()?)
}
