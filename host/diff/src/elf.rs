//! Compares ELF files, section by section and symbol by symbol.

use std::ops::Range;

use object::{CompressionFormat, Object, ObjectSection, ObjectSymbol, SectionIndex};
use object::{SectionFlags, SectionKind, SymbolKind};

use crate::comparison::{Comparison, Packed, Packing, note, versions};
use crate::escape::enumeration;
use crate::pairs::{Named, bounded, pair};
use crate::{PartKind, binary, clues};

/// Of one section. Code that has moved makes nearly all of them differ.
const MAX_SYMBOLS: usize = 3;

struct Section<'a> {
    name: &'a [u8],
    role: Role,
    content: Packed<'a>,
    /// Also of one that takes no room in the file.
    size: u64,
    /// By address.
    symbols: Vec<Symbol<'a>>,
}

struct Symbol<'a> {
    name: &'a [u8],
    /// In its section.
    range: Range<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Code,
    Data,
    Strings,
    /// Holds offsets into other sections, and so changes when they do.
    Table,
    /// Holds a hash of the other sections.
    Checksum,
}

impl Comparison<'_> {
    /// None if they could not be looked into in full.
    pub fn elf_files(&mut self, contents: [&[u8]; 2]) -> Option<()> {
        let sections = [self.sections(contents[0])?, self.sections(contents[1])?];
        let (pairs, found) = (pair([&sections[0], &sections[1]]), self.found());
        self.unmatched("sections", &pairs);
        let (mut tables, mut checksums) = (Vec::new(), Vec::new());
        for pair @ [first, second] in pairs.both {
            match first.role {
                _ if self.has_enough() || self.is_late() => return None,
                _ if (first.content, first.size) == (second.content, second.size) => {}
                Role::Table => tables.push(pair),
                Role::Checksum => checksums.push(pair),
                _ => self.section(pair),
            }
        }
        if self.found() > found {
            self.dependent_tables(&tables);
        } else {
            for pair in tables {
                if !self.has_enough() {
                    self.section(pair);
                }
            }
        }
        let follows = self.found() > found;
        checksums.into_iter().for_each(|pair| self.checksum(pair, follows));
        Some(())
    }

    fn sections<'f>(&mut self, file: &'f [u8]) -> Option<Vec<Section<'f>>> {
        let file = object::File::parse(file).ok()?;
        let mut sections = self.gather(file.sections().map(|it| Section::read(&it)))?;
        let symbols =
            if file.symbol_table().is_some() { file.symbols() } else { file.dynamic_symbols() };
        let symbols = self.gather(symbols.map(|symbol| Some(Symbol::read(&file, &symbol))));
        for (index, symbol) in symbols.into_iter().flatten().flatten() {
            // The null section, which has the index 0, is not listed.
            sections.get_mut(index.0.checked_sub(1)?)?.symbols.push(symbol);
        }
        for section in &mut sections {
            section.symbols.sort_by_key(|symbol| (symbol.range.start, symbol.name));
        }
        Some(sections)
    }

    fn section(&mut self, sections @ [first, second]: [&Section; 2]) {
        self.inside(PartKind::Section, first.name, |this| {
            let packed = [first.content, second.content];
            if packed[0] == packed[1] {
                let sizes = sections.map(|section| format!("{} bytes", section.size));
                return this.add("the size differs", versions(sizes), Vec::new());
            }
            match this.unpack(packed) {
                None => this.not_unpacked(packed),
                Some([a, b]) if a == b => {}
                Some([a, b]) if first.role == Role::Strings => this.string_tables([&a, &b]),
                Some([a, b]) => this.symbols(sections, [&a, &b]),
            }
        });
    }

    /// Compares the symbols that both sections have, and then what lies between them.
    fn symbols(&mut self, sections: [&Section; 2], contents: [&[u8]; 2]) {
        let (pairs, found) = (pair(sections.map(|it| &it.symbols[..])), self.found());
        self.unmatched("symbols", &pairs);
        let mut rest = contents.map(<[u8]>::to_vec);
        let mut differing = Vec::new();
        for [first, second] in pairs.both {
            let bodies =
                [contents[0].get(first.range.clone()), contents[1].get(second.range.clone())];
            let ([Some(a), Some(b)], false) = (bodies, self.is_late()) else { continue };
            rest[0][first.range.clone()].fill(0);
            rest[1][second.range.clone()].fill(0);
            differing.extend((a != b).then_some((first.name, [a, b])));
        }
        // One that has changed its size is likelier to be the reason for the others.
        differing.sort_by_key(|(_, [a, b])| a.len() == b.len());
        let role = sections[0].role;
        for (name, bodies) in differing.iter().take(MAX_SYMBOLS) {
            self.inside(PartKind::Symbol, name, |this| this.body(role, *bodies));
        }
        if let Some(more) = differing.get(MAX_SYMBOLS..).filter(|more| !more.is_empty()) {
            let names = note(enumeration(more.iter().map(|(name, _)| *name)));
            self.add(
                &format!("{} more of its symbols differ", more.len()),
                vec![names],
                Vec::new(),
            );
        }
        let [first, second] = rest.each_ref().map(|it| it.iter().filter(|byte| **byte != 0));
        if self.found() == found {
            self.body(role, contents);
        } else if role != Role::Code && !first.eq(second) {
            self.binary([&rest[0], &rest[1]]);
        }
    }

    /// Data may be a whole file that was embedded.
    fn body(&mut self, role: Role, bodies: [&[u8]; 2]) {
        match role {
            Role::Code => self.bytes("the code differs", bodies),
            _ => self.contents(bodies),
        }
    }

    fn dependent_tables(&mut self, tables: &[[&Section; 2]]) {
        if !tables.is_empty() {
            let what =
                "tables that refer to other sections differ too, as they do when those change";
            let names = note(enumeration(tables.iter().map(|[table, _]| table.name)));
            self.amending(
                |this| this.add(what, vec![names], Vec::new()),
                |it| it.consequence = true,
            );
        }
    }

    fn checksum(&mut self, sections @ [first, _]: [&Section; 2], follows: bool) {
        let contents = sections.map(|section| section.content.bytes);
        let is_id = first.name.ends_with(b"id");
        let subject = if is_id { "the build id" } else { "the link to the debug file" };
        let work = |this: &mut Self| {
            if follows {
                return this.add(&format!("{subject} differs as a consequence"), vec![], vec![]);
            }
            let mut lines = binary::rows(contents, 0);
            lines.push(note("it is random, or a hash of something that was stripped afterwards"));
            let signs = clues::find([&[contents[0]], &[contents[1]]], this.known);
            this.add(&format!("{subject} differs, though no code or data does"), lines, signs);
        };
        self.inside(PartKind::Section, first.name, |this| {
            this.amending(work, |difference| difference.consequence = follows);
        });
    }
}

impl<'a> Section<'a> {
    fn read(section: &object::Section<'a, '_>) -> Option<Self> {
        let (name, stored) = (bounded(section.name_bytes().ok()?), section.compressed_data().ok()?);
        let packing = match stored.format {
            CompressionFormat::None => Packing::Plain,
            CompressionFormat::Zlib => Packing::Zlib,
            _ => Packing::Opaque,
        };
        let content = Packed { bytes: stored.data, packing };
        let role = Role::of(name, section);
        Some(Self { name, role, content, size: section.size(), symbols: Vec::new() })
    }
}

impl<'a> Symbol<'a> {
    /// Only one that stands for some bytes of a section.
    fn read(
        file: &object::File<'a>,
        symbol: &object::Symbol<'a, '_>,
    ) -> Option<(SectionIndex, Self)> {
        let index = symbol.section_index()?;
        let start = symbol.address().checked_sub(file.section_by_index(index).ok()?.address())?;
        let start = usize::try_from(start).ok()?;
        let range = start..start.checked_add(symbol.size().try_into().ok()?)?;
        let name = bounded(symbol.name_bytes().ok()?);
        (!range.is_empty() && symbol.kind() != SymbolKind::Tls)
            .then_some((index, Self { name, range }))
    }
}

impl Role {
    fn of(name: &[u8], section: &object::Section) -> Self {
        const TABLES: [&str; 13] = [
            ".debug_",
            ".zdebug_",
            ".rela.",
            ".rel.",
            ".relr.",
            ".symtab",
            ".dynsym",
            ".dynamic",
            ".hash",
            ".gnu.hash",
            ".gnu.version",
            ".eh_frame",
            ".got",
        ];
        let holds_strings = matches!(section.flags(),
            SectionFlags::Elf { sh_flags } if sh_flags & u64::from(object::elf::SHF_STRINGS) != 0);
        match name {
            b".note.gnu.build-id" | b".note.go.buildid" | b".gnu_debuglink" => Self::Checksum,
            b".strtab" | b".dynstr" | b".shstrtab" | b".debug_str" | b".debug_line_str" => {
                Self::Strings
            }
            _ if holds_strings => Self::Strings,
            _ if TABLES.iter().any(|table| name.starts_with(table.as_bytes())) => Self::Table,
            _ if section.kind() == SectionKind::Text => Self::Code,
            _ => Self::Data,
        }
    }
}

impl Named for Section<'_> {
    fn name(&self) -> &[u8] {
        self.name
    }
}

impl Named for Symbol<'_> {
    fn name(&self) -> &[u8] {
        self.name
    }
}
