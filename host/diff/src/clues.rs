//! Recognises what has leaked from a machine into the changed data.
//!
//! Invariant: a clue needs a value on each side that the other side has less often. A date
//! that merely stands in a changed line is none.

use std::collections::HashMap;

use crate::escape::excerpt;
use crate::{ClueKind, KnownVariation};

/// Only so many bytes of each side are searched.
const MAX_BYTES: usize = 1 << 20;

/// A clue that has no remedy yet.
pub struct RawClue {
    pub meaning: ClueKind,
    pub values: Option<[String; 2]>,
}

/// The pieces that only the first side has, and those that only the second has.
type ChangedPieces<'a> = [&'a [&'a [u8]]; 2];

pub fn find(changed: ChangedPieces, known: &[KnownVariation]) -> Vec<RawClue> {
    let order = || vec![RawClue { meaning: ClueKind::Order, values: None }];
    if is_permutation(changed.map(<[_]>::to_vec)) {
        return order();
    }
    let mut clues = known_values(changed, known);
    let recognisers: [(_, Recogniser); 4] = [
        (ClueKind::Time, time),
        (ClueKind::TemporaryName, temporary_name),
        (ClueKind::Path, path),
        (ClueKind::Address, address),
    ];
    for (meaning, recogniser) in recognisers {
        let has = |meaning| clues.iter().any(|clue| clue.meaning == meaning);
        if !(has(meaning) || meaning == ClueKind::Path && has(ClueKind::TemporaryName)) {
            let values = exchanged_values(changed.map(|pieces| matches(pieces, recogniser)));
            clues.extend(values.map(|it| RawClue { meaning, values: Some(it.map(excerpt)) }));
        }
    }
    let words = changed.map(words);
    if clues.is_empty() && words[0] != words[1] && is_permutation(words) { order() } else { clues }
}

pub fn known_values(changed: ChangedPieces, known: &[KnownVariation]) -> Vec<RawClue> {
    let mut clues: Vec<RawClue> = Vec::new();
    for KnownVariation { meaning, values } in known {
        let is_exchanged = [0, 1].into_iter().all(|side| {
            let count = |pieces| occurrences(pieces, values[side].as_bytes());
            count(changed[side]) > count(changed[1 - side])
        });
        if is_exchanged && clues.iter().all(|clue| clue.meaning != *meaning) {
            let values = values.each_ref().map(|value| excerpt(value.as_bytes()));
            clues.push(RawClue { meaning: *meaning, values: Some(values) });
        }
    }
    clues
}

/// Counts the occurrences of `value` as a whole word: the user `build` is not in `rebuilding`.
fn occurrences(pieces: &[&[u8]], value: &[u8]) -> usize {
    let joins = |outer: Option<&u8>, inner: Option<&u8>| {
        [outer, inner].iter().all(|byte| byte.is_some_and(u8::is_ascii_alphanumeric))
    };
    let whole = |before: &[u8], rest: &[u8]| {
        let after = rest.strip_prefix(value)?;
        let is_whole = !joins(before.last(), value.first()) && !joins(after.first(), value.last());
        (is_whole && !value.is_empty()).then_some(value.len())
    };
    matches(pieces, whole).len()
}

/// Takes the text before a position and the text after it, and returns the length of a match there.
type Recogniser = fn(&[u8], &[u8]) -> Option<usize>;

fn matches<'a>(
    pieces: &[&'a [u8]],
    recognise: impl Fn(&[u8], &[u8]) -> Option<usize>,
) -> Vec<&'a [u8]> {
    let mut found = Vec::new();
    for piece in searched(pieces) {
        let mut position = 0;
        while position < piece.len() {
            let (before, rest) = piece.split_at(position);
            let length = recognise(before, rest);
            found.extend(length.map(|length| &rest[..length]));
            position += length.unwrap_or(1);
        }
    }
    found
}

fn searched<'a>(pieces: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
    pieces.iter().scan(MAX_BYTES, |left, piece| {
        let part = (*left > 0).then(|| &piece[..piece.len().min(*left)])?;
        *left -= part.len();
        Some(part)
    })
}

/// Finds, for each side, the first value that the other side has less often.
fn exchanged_values(values: [Vec<&[u8]>; 2]) -> Option<[&[u8]; 2]> {
    let mut surplus = HashMap::<&[u8], isize>::new();
    for (side, step) in values.iter().zip([1, -1]) {
        side.iter().for_each(|value| *surplus.entry(value).or_default() += step);
    }
    let first = values[0].iter().find(|value| surplus[**value] > 0)?;
    Some([first, values[1].iter().find(|value| surplus[**value] < 0)?])
}

fn is_permutation(mut sides: [Vec<&[u8]>; 2]) -> bool {
    sides.iter_mut().for_each(|side| side.sort_unstable());
    sides[0] == sides[1] && !sides[0].is_empty()
}

fn words<'a>(pieces: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let parts = |byte: &u8| byte.is_ascii_whitespace() || b",;:\"'()[]{}".contains(byte);
    searched(pieces).flat_map(|piece| piece.split(parts)).filter(|it| !it.is_empty()).collect()
}

/// In a shape, `#` is a digit, `_` a digit or a space, and `M` a month. Longer shapes come first.
const TIME_SHAPES: [&str; 16] = [
    "####-##-##T##:##:##",
    "####-##-## ##:##:##",
    "####-##-##",
    "####/##/##",
    "##/##/####",
    "##/##/##",
    "## M #### ##:##:##",
    "## M ####",
    "M _# ##:##:##",
    "M _# ##:##",
    "M _# ####",
    "M ##, ####",
    "M #, ####",
    "##:##:##",
    "##:##",
    // This matches the seconds since 1970, from 2001 to 2033.
    "1#########",
];

const MONTHS: &str =
    "January February March April May June July August September October November December";

fn time(before: &[u8], rest: &[u8]) -> Option<usize> {
    if before.last().is_some_and(u8::is_ascii_digit) {
        return None;
    }
    let after = TIME_SHAPES.iter().find_map(|shape| {
        let after = shape.bytes().try_fold(rest, after_shape)?;
        after.first().is_none_or(|byte| !byte.is_ascii_digit()).then_some(after)
    })?;
    let length = rest.len() - after.len();
    // Ten digits in a row are common in a hash.
    let in_word = before.last().into_iter().chain(after.first()).any(u8::is_ascii_alphabetic);
    (!(in_word && rest[..length].iter().all(u8::is_ascii_digit))).then_some(length)
}

fn after_shape(text: &[u8], shape: u8) -> Option<&[u8]> {
    let (first, rest) = text.split_first()?;
    match shape {
        b'M' if first.is_ascii_uppercase() => MONTHS
            .split(' ')
            .map(str::as_bytes)
            .find_map(|month| text.strip_prefix(month).or_else(|| text.strip_prefix(&month[..3]))),
        b'#' => first.is_ascii_digit().then_some(rest),
        b'_' => (first.is_ascii_digit() || *first == b' ').then_some(rest),
        literal => (literal == *first).then_some(rest),
    }
}

fn is_in_path(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"/._-+~@".contains(byte)
}

/// Matches an absolute path, also straight after an option such as `-I`, but no URL or closing tag.
fn path(before: &[u8], rest: &[u8]) -> Option<usize> {
    let starts = match before {
        [.., b'-', b'I' | b'L' | b'B'] => true,
        [.., last] => !is_in_path(last) && *last != b'<',
        [] => true,
    };
    let is_path = matches!(rest, [b'/', next, ..] if next.is_ascii_alphabetic());
    (starts && is_path).then(|| rest.iter().take_while(|byte| is_in_path(byte)).count())
}

/// Matches the name of one of GCC's temporary files, such as `ccAb12Cd.o`.
fn temporary_name(before: &[u8], rest: &[u8]) -> Option<usize> {
    let [b'c', b'c', random @ .., b'.'] = rest.get(..9)? else { return None };
    let starts = before.last().is_none_or(|byte| !byte.is_ascii_alphanumeric());
    (starts && random.iter().all(u8::is_ascii_alphanumeric)).then_some(8)
}

/// Matches a pointer as `%p` prints it on a 64-bit machine.
fn address(_: &[u8], rest: &[u8]) -> Option<usize> {
    let digits = rest.strip_prefix(b"0x")?.iter().take(13).take_while(|it| it.is_ascii_hexdigit());
    (digits.count() == 12).then_some(14)
}
