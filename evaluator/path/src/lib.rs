//! Logical paths: text with `/` between components, never looked up in a file system.
//!
//! The results become keys of maps and so enter ids. They agree with justbuild in every corner,
//! which `std::path` does not.

use std::borrow::Cow;

/// The top directory in normal form.
pub const TOP: &str = ".";

/// The most bytes that the path of an artifact may have.
pub const MAX_BYTES: usize = 4096;

/// Removes empty and `.` components, and each `..` that has something to cancel. An absolute path
/// stays absolute, and a relative one with nothing left becomes [`TOP`].
pub fn normalise(path: &str) -> Cow<'_, str> {
    if is_plain(path) || is_only_slashes(path) {
        return path.into();
    }
    let absolute = path.starts_with('/');
    let mut kept = Vec::new();
    for component in path.split('/') {
        match component {
            "" | "." => {}
            ".." if kept.last().is_some_and(|last| *last != "..") => _ = kept.pop(),
            ".." if absolute => {}
            _ => kept.push(component),
        }
    }
    match (absolute, kept.is_empty()) {
        (true, _) => format!("/{}", kept.join("/")).into(),
        (false, true) => TOP.into(),
        (false, false) => kept.join("/").into(),
    }
}

/// Returns `path` in normal form, unless no directory could contain it.
pub fn inside(path: &str) -> Option<Cow<'_, str>> {
    Some(normalise(path)).filter(|normal| !is_outside(normal) && is_storable(normal))
}

/// Whether `path` is in normal form and names something below the top directory.
#[inline]
pub fn is_plain(path: &str) -> bool {
    let mut components = path.as_bytes().split(|byte| *byte == b'/');
    components.all(|component| !matches!(component, [] | [b'.'] | [b'.', b'.']))
}

/// Whether a path in normal form is absolute or leads upwards.
pub fn is_outside(normal: &str) -> bool {
    normal == ".." || normal.starts_with("../") || normal.starts_with('/')
}

/// Whether a file system could hold a file at `path`.
pub fn is_storable(path: &str) -> bool {
    path.len() <= MAX_BYTES && !path.contains('\0')
}

/// Puts `path` below `directory`, without normalising. An absolute `path` stays as it is.
pub fn join(directory: &str, path: &str) -> String {
    if directory.is_empty() || path.starts_with('/') {
        path.into()
    } else if directory.ends_with('/') {
        [directory, path].concat()
    } else {
        [directory, "/", path].concat()
    }
}

/// Returns what follows the last `/`.
pub fn basename(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

/// Returns the directories that a [plain](is_plain) path lies in, outermost first, without the top.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    (0..path.len()).filter(|at| path.as_bytes()[*at] == b'/').map(|at| &path[..at])
}

/// Replaces the extension of the last component, with its dot, by `ending`.
pub fn change_ending(path: &str, ending: &str) -> String {
    let name = basename(path);
    let directory = &path[..path.len() - name.len()];
    let parent = match directory.trim_end_matches('/') {
        "" if name.is_empty() => directory,
        "" => &directory[..directory.len().min(1)],
        parent => parent,
    };
    let stem = match name.rfind('.') {
        Some(dot) if dot > 0 && name != ".." => &name[..dot],
        _ => name,
    };
    join(parent, stem) + ending
}

/// Returns the way from `base` to `path` in normal form, by comparing components as they are
/// spelt. Where that cannot tell, as from a relative to an absolute path, the result is [`TOP`].
pub fn relative(path: &str, base: &str) -> String {
    if path.starts_with('/') != base.starts_with('/') {
        return TOP.into();
    }
    let components = |path| str::split(path, '/').filter(|component| !component.is_empty());
    let shared = components(path).zip(components(base)).take_while(|(a, b)| a == b).count();
    let levels = components(base).skip(shared).map(|component| match component {
        "." => 0,
        ".." => -1,
        _ => 1,
    });
    let Ok(levels) = usize::try_from(levels.sum::<isize>()) else {
        return TOP.into();
    };
    let way: Vec<_> =
        std::iter::repeat_n("..", levels).chain(components(path).skip(shared)).collect();
    normalise(&way.join("/")).into_owned()
}

/// justbuild leaves `//` as it is, although it shortens `//a` to `/a`.
fn is_only_slashes(path: &str) -> bool {
    !path.is_empty() && path.bytes().all(|byte| byte == b'/')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_normal_form_has_dot_dot_only_at_the_start() {
        for (path, normal) in [
            ("a//b/./c/", "a/b/c"),
            ("a/../b", "b"),
            ("", "."),
            ("a/..", "."),
            ("a/../../b", "../b"),
            ("//../a", "/a"),
            ("//", "//"),
        ] {
            assert_eq!(normalise(path), normal, "{path}");
        }
    }

    #[test]
    fn only_what_a_directory_could_contain_is_inside() {
        assert_eq!(inside("a/../..b").as_deref(), Some("..b"));
        for path in ["..", "a/../../b", "/a", "a\0", &"a".repeat(MAX_BYTES + 1)] {
            assert_eq!(inside(path), None, "{path}");
        }
    }
}
