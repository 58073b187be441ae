//! Reads the fields of a binary format one after the other, and never past its end.

pub struct FieldReader<'a>(pub &'a [u8]);

impl<'a> FieldReader<'a> {
    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// Reads a number of `width` bytes, of which the most significant is the first.
    pub fn big_endian(&mut self, width: usize) -> Option<usize> {
        Some(number(self.bytes(width)?.iter()))
    }

    pub fn little_endian(&mut self, width: usize) -> Option<usize> {
        Some(number(self.bytes(width)?.iter().rev()))
    }
}

fn number<'a>(digits: impl Iterator<Item = &'a u8>) -> usize {
    digits.fold(0, |number, digit| number << 8 | usize::from(*digit))
}
