//! Compares compiled Python modules and Java classes, by their headers and their strings.
//!
//! Both put a length before each string. A search for printable runs would take that for a letter.

use crate::differ::Differ;
use crate::differ::fields::FieldReader;
use crate::{ClueKind, escape};

/// Python's compiler nests functions and constants less deeply than this.
const MAX_NESTING: usize = 256;

impl Differ<'_> {
    /// Returns `None` if a module is damaged.
    pub fn compare_python(&mut self, contents: [&[u8]; 2]) -> Option<()> {
        let modules = [PythonModule::read(contents[0])?, PythonModule::read(contents[1])?];
        let [first, second] = modules.each_ref();
        self.compare_numbers("version of the bytecode", [first.version, second.version]);
        if let [Some(a), Some(b)] = [first.source_time, second.source_time]
            && a != b
        {
            let [a, b] = [a, b].map(|seconds| escape::date(seconds as u64));
            let what = "the modification time of the source differs";
            self.report_values(what, [a.as_bytes(), b.as_bytes()], Some(ClueKind::Time));
        }
        self.compare_strings([&first.strings, &second.strings]);
        Some(())
    }

    /// Returns `None` if a class is damaged.
    pub fn compare_classes(&mut self, contents: [&[u8]; 2]) -> Option<()> {
        let (first, second) = (read_class(contents[0])?, read_class(contents[1])?);
        self.compare_numbers("version of the class file", [first.0, second.0]);
        self.compare_strings([&first.1, &second.1]);
        Some(())
    }

    fn compare_numbers(&mut self, name: &str, numbers: [usize; 2]) {
        if numbers[0] != numbers[1] {
            let [a, b] = numbers.map(|number| number.to_string());
            self.report_values(&format!("the {name} differs"), [a.as_bytes(), b.as_bytes()], None);
        }
    }

    fn compare_strings(&mut self, [first, second]: [&[&[u8]]; 2]) {
        let changes = self.diff_pieces(first.iter().copied(), second.iter().copied());
        if !changes.is_empty() {
            self.report("the strings differ", changes.listing(), changes.clues(self.known));
        }
    }
}

/// Returns a class's major version, and the strings of its constant pool (JVMS 4.4).
fn read_class(file: &[u8]) -> Option<(usize, Vec<&[u8]>)> {
    let mut reader = FieldReader(file.get(6..)?);
    let (version, slots) = (reader.big_endian(2)?, reader.big_endian(2)?);
    let (mut strings, mut slot) = (Vec::new(), 1);
    while slot < slots {
        let tag = reader.big_endian(1)?;
        let size = match tag {
            1 => reader.big_endian(2)?,
            7 | 8 | 16 | 19 | 20 => 2,
            15 => 3,
            3 | 4 | 9..=12 | 17 | 18 => 4,
            5 | 6 => 8,
            _ => return None,
        };
        let constant = reader.bytes(size)?;
        strings.extend((tag == 1).then_some(constant));
        // A long or a double takes two slots.
        slot += if matches!(tag, 5 | 6) { 2 } else { 1 };
    }
    Some((version, strings))
}

/// A `.pyc` file is a header (PEP 552), and then a code object as `marshal` writes it.
struct PythonModule<'a> {
    version: usize,
    /// A module that has a hash of its source has no time.
    source_time: Option<usize>,
    strings: Vec<&'a [u8]>,
    rest: FieldReader<'a>,
}

impl<'a> PythonModule<'a> {
    fn read(file: &'a [u8]) -> Option<Self> {
        let mut rest = FieldReader(file);
        let mut word = || rest.little_endian(4);
        let (version, flags, time, _size) = (word()? & 0xFFFF, word()?, word()?, word()?);
        let source_time = (flags == 0).then_some(time);
        let mut module = Self { version, source_time, strings: Vec::new(), rest };
        module.read_objects(1, MAX_NESTING)?;
        Some(module)
    }

    fn read_objects(&mut self, count: usize, depth: usize) -> Option<()> {
        (0..count).try_for_each(|_| self.read_object(depth.checked_sub(1)?))
    }

    fn read_object(&mut self, depth: usize) -> Option<()> {
        // The high bit only marks an object that is referred to later.
        let kind = self.rest.bytes(1)?[0] & 0x7F;
        let length = match kind {
            b'z' | b'Z' | b')' => self.rest.little_endian(1)?,
            b's' | b't' | b'u' | b'a' | b'A' | b'(' | b'>' | b'l' => self.rest.little_endian(4)?,
            _ => 0,
        };
        let skipped = match kind {
            b'z' | b'Z' | b't' | b'u' | b'a' | b'A' => {
                self.strings.push(self.rest.bytes(length)?);
                0
            }
            b'(' | b')' | b'>' => return self.read_objects(length, depth),
            b':' => return self.read_objects(3, depth),
            b'c' => return self.read_code(depth),
            b'N' | b'F' | b'T' | b'.' | b's' => length,
            b'i' | b'r' => 4,
            b'g' => 8,
            b'y' => 16,
            // The length of a long integer counts digits of two bytes, and has the integer's sign.
            b'l' => ((length as u32).cast_signed().unsigned_abs() as usize).checked_mul(2)?,
            _ => return None,
        };
        self.rest.bytes(skipped).map(drop)
    }

    /// A code object has counts, eight objects, its first line's number, and tables.
    fn read_code(&mut self, depth: usize) -> Option<()> {
        const PYTHON_3_8: usize = 3400;
        const PYTHON_3_11: usize = 3450;
        let (counts, tables) = match self.version {
            ..PYTHON_3_8 => (5, 1),
            PYTHON_3_8..PYTHON_3_11 => (6, 1),
            PYTHON_3_11.. => (5, 2),
        };
        self.rest.bytes(4 * counts)?;
        self.read_objects(8, depth)?;
        self.rest.bytes(4)?;
        self.read_objects(tables, depth)
    }
}
