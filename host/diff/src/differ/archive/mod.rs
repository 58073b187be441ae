//! Compares archives: which members they have, in what order, with what attributes and content.

mod formats;

pub use formats::ContainerFormat;

use crate::clues::archive_remedy;
use crate::differ::Differ;
use crate::differ::parts::{NamedPart, PackedPart, match_parts};
use crate::{ClueKind, Difference, PartKind};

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
    pub fn compare_archives(
        &mut self,
        format: ContainerFormat,
        contents: [&[u8]; 2],
    ) -> Option<()> {
        let members = [format.members(contents[0], self)?, format.members(contents[1], self)?];
        let (pairs, part) = (match_parts([&members[0], &members[1]]), format.part());
        self.amend_found(
            |this| {
                this.report_unmatched("members", &pairs);
                this.compare_attributes(part, &pairs.both);
            },
            |difference| use_archive_remedies(difference, part),
        );
        for [first, second] in &pairs.both {
            if self.should_stop() || self.is_overdue() {
                return None;
            }
            if first.content != second.content {
                let packed = [first.content, second.content];
                self.inside(part, &first.name, |this| match this.unpack(packed) {
                    Some([first, second]) => this.compare_contents([&first, &second]),
                    None => this.report_packed(packed),
                });
            }
        }
        Some(())
    }

    /// An attribute that differs in a thousand members is one flaw, and is reported once.
    fn compare_attributes(&mut self, part: PartKind, pairs: &[[&ArchivedFile; 2]]) {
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
            if part == PartKind::GzipContent {
                self.report_values(&what, values, *meaning);
            } else {
                self.inside(part, member, |this| this.report_values(&what, values, *meaning));
            }
        }
    }
}

fn use_archive_remedies(difference: &mut Difference, part: PartKind) {
    for clue in &mut difference.clues {
        if let Some(remedy) = archive_remedy(clue.meaning, part) {
            remedy.clone_into(&mut clue.remedy);
        }
    }
}

impl NamedPart for ArchivedFile<'_> {
    fn name(&self) -> &[u8] {
        &self.name
    }
}
