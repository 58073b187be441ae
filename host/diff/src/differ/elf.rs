//! Compares ELF files, section by section and symbol by symbol.

use std::ops::Range;

use object::{CompressionFormat, Object, ObjectSection, ObjectSymbol, SectionIndex};
use object::{SectionFlags, SectionKind, SymbolKind};

use crate::differ::binary;
use crate::differ::parts::{NamedPart, PackedPart, PartEncoding, match_parts, truncate_name};
use crate::differ::{Differ, note, versions};
use crate::escape::enumeration;
use crate::remedies::Producer;
use crate::{PartKind, clues};

/// Only so many symbols of a section are shown, since moved code makes nearly all of them differ.
const MAX_SYMBOLS: usize = 3;

struct ElfSection<'a> {
    name: &'a [u8],
    role: SectionRole,
    content: PackedPart<'a>,
    /// A section has a size even if it takes no room in the file.
    size: u64,
    /// The symbols are sorted by address.
    symbols: Vec<ElfSymbol<'a>>,
}

struct ElfSymbol<'a> {
    name: &'a [u8],
    /// The range is relative to the symbol's section.
    range: Range<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SectionRole {
    Code,
    Data,
    Strings,
    /// The section holds offsets into other sections, and so changes when they do.
    Table,
    /// The section holds a hash of the other sections.
    Checksum,
}

impl Differ<'_> {
    /// Returns `None` if a file is damaged or a limit cut the comparison short.
    pub fn compare_elf(&mut self, contents: [&[u8]; 2]) -> Option<()> {
        let sections = [self.read_sections(contents[0])?, self.read_sections(contents[1])?];
        let compiler = if sections[0].iter().any(ElfSection::is_of_rustc) {
            Producer::Rustc
        } else {
            Producer::Cc
        };
        self.written_by(Some(compiler), |this| this.compare_sections([&sections[0], &sections[1]]))
    }

    fn compare_sections(&mut self, sections: [&[ElfSection]; 2]) -> Option<()> {
        let (pairs, found) = (match_parts(sections), self.found);
        self.report_unmatched("sections", &pairs);
        let (mut tables, mut checksums) = (Vec::new(), Vec::new());
        for pair @ [first, second] in pairs.both {
            match first.role {
                _ if self.should_stop() || self.is_overdue() => return None,
                _ if (first.content, first.size) == (second.content, second.size) => {}
                SectionRole::Table => tables.push(pair),
                SectionRole::Checksum => checksums.push(pair),
                _ => self.compare_section(pair),
            }
        }
        if self.found > found {
            self.report_tables(&tables);
        } else {
            for pair in tables {
                if !self.should_stop() {
                    self.compare_section(pair);
                }
            }
        }
        let follows = self.found > found;
        for pair in checksums {
            self.report_checksum(pair, follows);
        }
        Some(())
    }

    fn read_sections<'f>(&mut self, file: &'f [u8]) -> Option<Vec<ElfSection<'f>>> {
        let file = object::File::parse(file).ok()?;
        let mut sections = self.collect_parts(file.sections().map(|it| ElfSection::read(&it)))?;
        let symbols =
            if file.symbol_table().is_some() { file.symbols() } else { file.dynamic_symbols() };
        let symbols =
            self.collect_parts(symbols.map(|symbol| Some(ElfSymbol::read(&file, &symbol))));
        for (index, symbol) in symbols.into_iter().flatten().flatten() {
            // The null section, which has the index 0, is not listed.
            sections.get_mut(index.0.checked_sub(1)?)?.symbols.push(symbol);
        }
        for section in &mut sections {
            section.symbols.sort_by_key(|symbol| (symbol.range.start, symbol.name));
        }
        Some(sections)
    }

    fn compare_section(&mut self, sections @ [first, second]: [&ElfSection; 2]) {
        self.inside(PartKind::Section, first.name, |this| {
            let packed = [first.content, second.content];
            if packed[0] == packed[1] {
                let sizes = sections.map(|section| format!("{} bytes", section.size));
                return this.report("the size differs", versions(sizes), Vec::new());
            }
            match this.unpack(packed) {
                None => this.report_packed(packed),
                Some([a, b]) if a == b => {}
                Some([a, b]) if first.role == SectionRole::Strings => {
                    this.compare_string_tables([&a, &b])
                }
                Some([a, b]) => this.compare_symbols(sections, [&a, &b]),
            }
        });
    }

    /// Compares the symbols that both sections have, and then what lies between them.
    fn compare_symbols(&mut self, sections: [&ElfSection; 2], contents: [&[u8]; 2]) {
        let (pairs, found) = (match_parts(sections.map(|it| &it.symbols[..])), self.found);
        self.report_unmatched("symbols", &pairs);
        let mut rest = contents.map(<[u8]>::to_vec);
        let mut differing = Vec::new();
        for [first, second] in pairs.both {
            let bodies =
                [contents[0].get(first.range.clone()), contents[1].get(second.range.clone())];
            let ([Some(a), Some(b)], false) = (bodies, self.is_overdue()) else { continue };
            rest[0][first.range.clone()].fill(0);
            rest[1][second.range.clone()].fill(0);
            differing.extend((a != b).then_some((first.name, [a, b])));
        }
        // A symbol whose size has changed is likelier to be the reason for the others.
        differing.sort_by_key(|(_, [a, b])| a.len() == b.len());
        let role = sections[0].role;
        for (name, bodies) in differing.iter().take(MAX_SYMBOLS) {
            self.inside(PartKind::Symbol, name, |this| this.compare_body(role, *bodies));
        }
        if let Some(more) = differing.get(MAX_SYMBOLS..).filter(|more| !more.is_empty()) {
            let names = note(enumeration(more.iter().map(|(name, _)| *name)));
            let what = format!("{} more of its symbols differ", more.len());
            self.report(&what, vec![names], Vec::new());
        }
        let [first, second] = rest.each_ref().map(|it| it.iter().filter(|byte| **byte != 0));
        if self.found == found {
            self.compare_body(role, contents);
        } else if role != SectionRole::Code && !first.eq(second) {
            self.compare_binary([&rest[0], &rest[1]]);
        }
    }

    /// A data symbol may be a whole embedded file, so it is compared like one.
    fn compare_body(&mut self, role: SectionRole, bodies: [&[u8]; 2]) {
        match role {
            SectionRole::Code => self.report_bytes("the code differs", bodies),
            _ => self.compare_contents(bodies),
        }
    }

    fn report_tables(&mut self, tables: &[[&ElfSection; 2]]) {
        if !tables.is_empty() {
            let what =
                "tables that refer to other sections differ too, as they do when those change";
            let names = note(enumeration(tables.iter().map(|[table, _]| table.name)));
            self.amend_found(
                |this| this.report(what, vec![names], Vec::new()),
                |it| it.consequence = true,
            );
        }
    }

    fn report_checksum(&mut self, sections @ [first, _]: [&ElfSection; 2], follows: bool) {
        let contents = sections.map(|section| section.content.bytes);
        let is_id = first.name.ends_with(b"id");
        let subject = if is_id { "the build id" } else { "the link to the debug file" };
        let work = |this: &mut Self| {
            if follows {
                return this.report(&format!("{subject} differs as a consequence"), vec![], vec![]);
            }
            let mut lines = binary::rows(contents, 0);
            lines.push(note("it is random, or a hash of something that was stripped afterwards"));
            let clues = clues::find([&[contents[0]], &[contents[1]]], this.known);
            this.report(&format!("{subject} differs, though no code or data does"), lines, clues);
        };
        self.inside(PartKind::Section, first.name, |this| {
            this.amend_found(work, |difference| difference.consequence = follows);
        });
    }
}

impl<'a> ElfSection<'a> {
    fn read(section: &object::Section<'a, '_>) -> Option<Self> {
        let (name, stored) =
            (truncate_name(section.name_bytes().ok()?), section.compressed_data().ok()?);
        let encoding = match stored.format {
            CompressionFormat::None => PartEncoding::Plain,
            CompressionFormat::Zlib => PartEncoding::Zlib,
            CompressionFormat::Zstandard => PartEncoding::Zstd,
            _ => PartEncoding::Opaque,
        };
        let content = PackedPart { bytes: stored.data, encoding };
        let role = SectionRole::of(name, section);
        Some(Self { name, role, content, size: section.size(), symbols: Vec::new() })
    }

    fn is_of_rustc(&self) -> bool {
        let mut comments = self.content.bytes.split(|byte| *byte == 0);
        matches!(self.name, b".rmeta" | b".rustc")
            || self.name == b".comment" && comments.any(|it| it.starts_with(b"rustc version"))
    }
}

impl<'a> ElfSymbol<'a> {
    /// Returns `None` unless the symbol stands for some bytes of a section.
    fn read(
        file: &object::File<'a>,
        symbol: &object::Symbol<'a, '_>,
    ) -> Option<(SectionIndex, Self)> {
        let index = symbol.section_index()?;
        let start = symbol.address().checked_sub(file.section_by_index(index).ok()?.address())?;
        let start = usize::try_from(start).ok()?;
        let range = start..start.checked_add(symbol.size().try_into().ok()?)?;
        let name = truncate_name(symbol.name_bytes().ok()?);
        (!range.is_empty() && symbol.kind() != SymbolKind::Tls)
            .then_some((index, Self { name, range }))
    }
}

impl SectionRole {
    fn of(name: &[u8], section: &object::Section) -> Self {
        const TABLE_PREFIXES: &str = ".debug_ .zdebug_ .rela. .rel. .relr. .symtab .dynsym \
            .dynamic .hash .gnu.hash .gnu.version .eh_frame .got";
        let is_table = TABLE_PREFIXES.split(' ').any(|prefix| name.starts_with(prefix.as_bytes()));
        let holds_strings = matches!(section.flags(),
            SectionFlags::Elf { sh_flags } if sh_flags & u64::from(object::elf::SHF_STRINGS) != 0);
        match name {
            b".note.gnu.build-id" | b".note.go.buildid" | b".gnu_debuglink" => Self::Checksum,
            b".strtab" | b".dynstr" | b".shstrtab" | b".debug_str" | b".debug_line_str" => {
                Self::Strings
            }
            _ if holds_strings => Self::Strings,
            _ if is_table => Self::Table,
            _ if section.kind() == SectionKind::Text => Self::Code,
            _ => Self::Data,
        }
    }
}

impl NamedPart for ElfSection<'_> {
    fn name(&self) -> &[u8] {
        self.name
    }
}

impl NamedPart for ElfSymbol<'_> {
    fn name(&self) -> &[u8] {
        self.name
    }
}
