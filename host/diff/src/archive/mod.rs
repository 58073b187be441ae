//! Compares archives: which members they have, in what order, with what attributes and content.

mod formats;

pub use formats::Format;

use crate::comparison::{Comparison, Packed};
use crate::pairs::{Named, pair};
use crate::remedy::archive_remedy;
use crate::{ClueKind, Difference, PartKind};

pub struct Member<'a> {
    name: Vec<u8>,
    /// The same ones, in the same order, for all members of a format.
    attributes: Vec<Attribute>,
    content: Packed<'a>,
}

pub struct Attribute {
    name: &'static str,
    meaning: Option<ClueKind>,
    value: Vec<u8>,
}

impl Comparison<'_> {
    /// None if they could not be looked into in full.
    pub fn archives(&mut self, format: Format, contents: [&[u8]; 2]) -> Option<()> {
        let members = [format.members(contents[0], self)?, format.members(contents[1], self)?];
        let (pairs, part) = (pair([&members[0], &members[1]]), format.part());
        self.amending(
            |this| {
                this.unmatched("members", &pairs);
                this.attributes(part, &pairs.both);
            },
            |difference| advise(difference, part),
        );
        for [first, second] in &pairs.both {
            if self.has_enough() || self.is_late() {
                return None;
            }
            if first.content != second.content {
                self.inside(part, &first.name, |this| this.packed([first.content, second.content]));
            }
        }
        Some(())
    }

    /// An attribute that differs in a thousand members is one flaw, and is reported once.
    fn attributes(&mut self, part: PartKind, pairs: &[[&Member; 2]]) {
        let Some([sample, _]) = pairs.first() else { return };
        for (index, Attribute { name, meaning, .. }) in sample.attributes.iter().enumerate() {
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
                self.values(&what, values, *meaning);
            } else {
                self.inside(part, member, |this| this.values(&what, values, *meaning));
            }
        }
    }

    fn packed(&mut self, parts: [Packed; 2]) {
        match self.unpack(parts) {
            Some([first, second]) => self.contents([&first, &second]),
            None => self.not_unpacked(parts),
        }
    }

    pub fn not_unpacked(&mut self, parts: [Packed; 2]) {
        let what = "the packed bytes differ, and cannot be unpacked";
        self.bytes(what, parts.map(|part| part.bytes));
    }
}

fn advise(difference: &mut Difference, part: PartKind) {
    for clue in &mut difference.clues {
        if let Some(remedy) = archive_remedy(clue.meaning, part) {
            remedy.clone_into(&mut clue.remedy);
        }
    }
}

impl Named for Member<'_> {
    fn name(&self) -> &[u8] {
        &self.name
    }
}
