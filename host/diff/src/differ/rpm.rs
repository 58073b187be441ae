//! Compares RPM packages: the tags of their headers, and their payloads.

use crate::differ::Differ;
use crate::differ::fields::FieldReader;
use crate::differ::parts::{NamedPart, match_parts};
use crate::{ClueKind, PartKind, escape};

const LEAD_BYTES: usize = 96;
const HEADER_MAGIC: [u8; 8] = [0x8E, 0xAD, 0xE8, 1, 0, 0, 0, 0];

/// These tags are the header's own extent, and the sizes and digests of other things.
const DERIVED_TAGS: [usize; 12] =
    [63, 1009, 1028, 1035, 1146, 5008, 5009, 5092, 5097, 5112, 5113, 5121];

struct RpmTag<'a> {
    number: usize,
    name: String,
    /// Each number has so many bytes. Strings have no width, and end in a zero.
    width: Option<usize>,
    data: &'a [u8],
}

impl Differ<'_> {
    /// Returns `None` if a package is damaged or a limit cut the comparison short.
    pub fn compare_rpm(&mut self, contents: [&[u8]; 2]) -> Option<()> {
        let (first, second) = (self.read_rpm(contents[0])?, self.read_rpm(contents[1])?);
        let pairs = match_parts([&first.0, &second.0]);
        self.report_unmatched("tags", &pairs);
        for tags @ [first, second] in pairs.both {
            if self.should_stop() || self.is_overdue() {
                return None;
            }
            if first.data != second.data {
                let [a, b] = tags.map(RpmTag::text);
                self.report_values(
                    &format!("the {} differs", first.name),
                    [&a, &b],
                    first.meaning(),
                );
            }
        }
        self.inside(PartKind::RpmPayload, b"", |this| this.compare_contents([first.1, second.1]));
        Some(())
    }

    fn read_rpm<'f>(&mut self, file: &'f [u8]) -> Option<(Vec<RpmTag<'f>>, &'f [u8])> {
        let mut reader = FieldReader(file.get(LEAD_BYTES..)?);
        let (_, signatures) = read_header(&mut reader)?;
        reader.bytes(signatures.len().next_multiple_of(8) - signatures.len())?;
        let (index, data) = read_header(&mut reader)?;
        let mut tags = self.collect_parts(index.chunks(16).map(|it| RpmTag::read(it, data)))?;
        tags.retain(|tag| !DERIVED_TAGS.contains(&tag.number));
        Some((tags, reader.0))
    }
}

/// Returns a header's index, which has 16 bytes for each tag, and the data that it points into.
fn read_header<'a>(reader: &mut FieldReader<'a>) -> Option<(&'a [u8], &'a [u8])> {
    reader.bytes(HEADER_MAGIC.len()).filter(|magic| *magic == HEADER_MAGIC)?;
    let (count, size) = (reader.big_endian(4)?, reader.big_endian(4)?);
    Some((reader.bytes(count.checked_mul(16)?)?, reader.bytes(size)?))
}

impl<'a> RpmTag<'a> {
    fn read(entry: &[u8], data: &'a [u8]) -> Option<Self> {
        let mut entry = FieldReader(entry);
        let mut field = || entry.big_endian(4);
        let (number, kind, data, count) = (field()?, field()?, data.get(field()?..)?, field()?);
        let width = match kind {
            1 | 2 | 7 => Some(1),
            3..=5 => Some(1 << (kind - 2)),
            _ => None,
        };
        let strings = data.split_inclusive(|byte| *byte == 0).take(count);
        let size = width
            .map_or_else(|| Some(strings.map(<[u8]>::len).sum()), |it| count.checked_mul(it))?;
        let name = match number {
            1006 => "build time".into(),
            1007 => "build host".into(),
            1030 => "list of the files' modes".into(),
            1034 => "list of the files' times".into(),
            1039 => "list of the files' users".into(),
            1040 => "list of the files' groups".into(),
            1094 => "cookie".into(),
            _ => format!("tag {number}"),
        };
        Some(Self { number, name, width, data: data.get(..size)? })
    }

    fn meaning(&self) -> Option<ClueKind> {
        match self.number {
            1006 | 1034 => Some(ClueKind::Time),
            1007 => Some(ClueKind::Hostname),
            1030 => Some(ClueKind::Permissions),
            1039 | 1040 => Some(ClueKind::User),
            _ => None,
        }
    }

    fn text(&self) -> Vec<u8> {
        let Some(width) = self.width else {
            let strings = self.data.strip_suffix(b"\0").unwrap_or(self.data);
            return strings.iter().map(|byte| if *byte == 0 { b' ' } else { *byte }).collect();
        };
        let mut reader = FieldReader(self.data);
        let mut text = String::new();
        while let Some(number) = reader.big_endian(width) {
            text += if text.is_empty() { "" } else { " " };
            text += &match self.meaning() {
                Some(ClueKind::Time) => escape::date(number as u64),
                Some(ClueKind::Permissions) => format!("{:04o}", number & 0o7777),
                _ => number.to_string(),
            };
        }
        text.into()
    }
}

impl NamedPart for RpmTag<'_> {
    fn name(&self) -> &[u8] {
        self.name.as_bytes()
    }
}
