//! The patterns of `GLOB`: POSIX `fnmatch` without flags, in the C locale.
//!
//! So a pattern matches bytes, and `*` matches a leading dot. A match takes at most the product
//! of the two lengths.

pub fn matches(pattern: &str, name: &str) -> bool {
    let (mut pattern, mut name) = (pattern.as_bytes(), name.as_bytes());
    // Only the last `*` is ever worth stretching.
    let mut last_star: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, last_star) = (rest, Some((rest, name)));
            continue;
        }
        let [byte, rest_of_name @ ..] = name else {
            return pattern.is_empty();
        };
        if let Some(rest) = match_one(pattern, *byte) {
            (pattern, name) = (rest, rest_of_name);
        } else if let Some((after_star, [_, later @ ..])) = last_star {
            (pattern, name, last_star) = (after_star, later, Some((after_star, later)));
        } else {
            return false;
        }
    }
}

/// Returns the rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [b'?', rest @ ..] => (true, rest),
        [b'[', rest @ ..] => bracket(rest, byte).unwrap_or((byte == b'[', rest)),
        _ => literal(pattern).map(|(literal, rest)| (literal == byte, rest))?,
    };
    matched.then_some(rest)
}

fn literal(pattern: &[u8]) -> Option<(u8, &[u8])> {
    match pattern {
        [] | [b'\\'] => None,
        [b'\\', byte, rest @ ..] | [byte, rest @ ..] => Some((*byte, rest)),
    }
}

/// Matches `byte` against the set after a `[`, and returns the verdict and the rest of the pattern.
/// Returns `None` if the set is not closed.
fn bracket(pattern: &[u8], byte: u8) -> Option<(bool, &[u8])> {
    let negated = matches!(pattern, [b'!' | b'^', ..]);
    let mut rest = &pattern[usize::from(negated)..];
    let mut found = false;
    loop {
        let (matched, after) = class(rest, byte).or_else(|| range(rest, byte))?;
        found |= matched;
        match after {
            [b']', after @ ..] => return Some((found != negated, after)),
            _ => rest = after,
        }
    }
}

fn range(pattern: &[u8], byte: u8) -> Option<(bool, &[u8])> {
    let (low, rest) = member(pattern)?;
    let (high, rest) = match rest {
        [b'-', end @ ..] if !end.starts_with(b"]") => member(end)?,
        _ => (low, rest),
    };
    Some(((low..=high).contains(&byte), rest))
}

fn member(pattern: &[u8]) -> Option<(u8, &[u8])> {
    match pattern {
        [b'[', b'.', byte, b'.', b']', rest @ ..] | [b'[', b'=', byte, b'=', b']', rest @ ..] => {
            Some((*byte, rest))
        }
        _ => literal(pattern),
    }
}

fn class(pattern: &[u8], byte: u8) -> Option<(bool, &[u8])> {
    let pattern = pattern.strip_prefix(b"[:")?;
    let length = pattern.iter().take_while(|byte| byte.is_ascii_lowercase()).count();
    let (name, rest) = pattern.split_at(length);
    let matched = match name {
        b"alnum" => byte.is_ascii_alphanumeric(),
        b"alpha" => byte.is_ascii_alphabetic(),
        b"blank" => matches!(byte, b' ' | b'\t'),
        b"cntrl" => byte.is_ascii_control(),
        b"digit" => byte.is_ascii_digit(),
        b"graph" => byte.is_ascii_graphic(),
        b"lower" => byte.is_ascii_lowercase(),
        b"print" => matches!(byte, b' '..=b'~'),
        b"punct" => byte.is_ascii_punctuation(),
        b"space" => matches!(byte, b' ' | b'\t'..=b'\r'),
        b"upper" => byte.is_ascii_uppercase(),
        b"xdigit" => byte.is_ascii_hexdigit(),
        _ => false,
    };
    Some((matched, rest.strip_prefix(b":]")?))
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_select_what_fnmatch_does() {
        let names = [".h", "a", "a.c", "ab.c", "b", "-", "[", "]", "é", "*"];
        for (pattern, expected) in [
            ("*.c", "a.c ab.c"),
            ("*h", ".h"),
            ("a*", "a a.c ab.c"),
            ("??", ".h é"),
            ("[a-b]", "a b"),
            ("[!a-b*]", "- [ ]"),
            ("[]a-]", "a - ]"),
            ("[[:alpha:]]?c", "a.c"),
            ("[", "["),
            (r"\*", "*"),
            (r"a\", ""),
            ("", ""),
        ] {
            let found: Vec<_> = names.into_iter().filter(|name| matches(pattern, name)).collect();
            assert_eq!(found.join(" "), expected, "{pattern}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_exponentially() {
        assert!(!matches(&("*a".repeat(50) + "b"), &"a".repeat(200)));
    }
}
