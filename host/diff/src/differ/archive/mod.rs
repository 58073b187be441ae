//! Compares archives: which members they have, in what order, with what attributes and content.

mod formats;

pub use formats::ArchiveKind;

use crate::ClueKind;
use crate::differ::Differ;
use crate::differ::parts::{NamedPart, PackedPart, match_parts};

pub struct ArchivedFile<'a> {
    name: Vec<u8>,
    /// All members of one format have the same attributes, in the same order.
    attributes: Vec<MemberAttribute>,
    content: PackedPart<'a>,
}

pub struct MemberAttribute {
    name: &'static str,
    meaning: Option<ClueKind>,
    value: Vec<u8>,
}

impl Differ<'_> {
    /// Returns `None` if an archive is damaged or a limit cut the comparison short.
    pub fn compare_archives(&mut self, format: ArchiveKind, contents: [&[u8]; 2]) -> Option<()> {
        let members = [format.members(contents[0], self)?, format.members(contents[1], self)?];
        let pairs = match_parts([&members[0], &members[1]]);
        let packager = self.producer.filter(|it| it.is_packager());
        let producer = packager.or(format.producer(&members[0]));
        self.written_by(producer, |this| {
            this.report_unmatched("members", &pairs);
            this.compare_attributes(format, &pairs.both);
        });
        // A packager writes the layers of a package down to the archive of its files, but not those.
        let holds_layers = format == ArchiveKind::Ar || format.is_compression();
        let inner = producer.filter(|it| holds_layers && it.is_packager());
        self.written_by(inner, |this| this.compare_members(format, &pairs.both))
    }

    fn compare_members(&mut self, format: ArchiveKind, pairs: &[[&ArchivedFile; 2]]) -> Option<()> {
        for [first, second] in pairs {
            if self.should_stop() || self.is_overdue() {
                return None;
            }
            if first.content != second.content {
                let packed = [first.content, second.content];
                self.inside(format.part(), &first.name, |this| match this.unpack(packed) {
                    Some([first, second]) => this.compare_contents([&first, &second]),
                    None => this.report_packed(packed),
                });
            }
        }
        Some(())
    }

    /// An attribute that differs in a thousand members is one flaw, and is reported once.
    fn compare_attributes(&mut self, format: ArchiveKind, pairs: &[[&ArchivedFile; 2]]) {
        let Some([sample, _]) = pairs.first() else { return };
        for (index, MemberAttribute { name, meaning, .. }) in sample.attributes.iter().enumerate() {
            let mut differing = pairs.iter().filter_map(|pair| {
                let values = pair.map(|member| &member.attributes[index].value[..]);
                (values[0] != values[1]).then_some((&pair[0].name, values))
            });
            let Some((member, values)) = differing.next() else { continue };
            let what = match differing.count() {
                0 => format!("the {name} differs"),
                1 => format!("the {name} differs, as it does for 1 more member"),
                more => format!("the {name} differs, as it does for {more} more members"),
            };
            if format.is_compression() {
                self.report_values(&what, values, *meaning);
            } else {
                self.inside(format.part(), member, |this| {
                    this.report_values(&what, values, *meaning)
                });
            }
        }
    }
}

impl NamedPart for ArchivedFile<'_> {
    fn name(&self) -> &[u8] {
        &self.name
    }
}
