//! Handles logical paths. They are relative, separated by `/`, and judged as text, never by the
//! file system.

pub use belljar_path::MAX_BYTES;

/// Returns `path` in normal form, in which the top is the empty string, unless it is absolute or
/// leads upwards.
pub fn inside(path: &str) -> Option<String> {
    match belljar_path::normalise(path) {
        normal if belljar_path::is_outside(&normal) => None,
        normal if is_top(&normal) => Some(String::new()),
        normal => Some(normal.into_owned()),
    }
}

/// Returns why `path` cannot be staged as it is, if it cannot. Both `""` and `"."` are the top.
pub fn flaw(path: &str) -> Option<String> {
    if path.len() > MAX_BYTES {
        let start = &path[..path.floor_char_boundary(40)];
        return Some(format!(
            "the path {start:?}... is longer than the limit of {MAX_BYTES} bytes"
        ));
    }
    if path.contains('\0') {
        return Some(format!("the path {path:?} contains a NUL character"));
    }
    let is_normal = is_top(path) || belljar_path::is_plain(path);
    (!is_normal).then(|| format!("the path {path:?} does not stay inside its directory"))
}

/// Returns `path` in normal form, or why it cannot be staged.
pub fn checked(path: &str) -> Result<String, String> {
    let normal = inside(path).unwrap_or_else(|| path.to_owned());
    flaw(&normal).map_or(Ok(normal), Err)
}

pub fn is_top(path: &str) -> bool {
    matches!(path, "" | ".")
}

/// Returns `path`, with the top spelt as `.`, as the graph and the file system spell it.
pub fn or_dot(path: &str) -> &str {
    if path.is_empty() { "." } else { path }
}

pub fn join(directory: &str, name: &str) -> String {
    if is_top(directory) { name.to_owned() } else { format!("{directory}/{name}") }
}

/// Returns the directory and the last component.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// Returns the directories that contain `path`, from the nearest to the top.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    let parents = path.rmatch_indices('/').map(|(at, _)| &path[..at]);
    parents.chain((!is_top(path)).then_some(""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn normalising_never_leaves_the_top() {
        let normalised = ["a//b/./c/", "a/../b", "./", "a/../..", "/a"].map(inside);
        assert_eq!(
            normalised.each_ref().map(Option::as_deref),
            [Some("a/b/c"), Some("b"), Some(""), None, None]
        );
    }

    #[test]
    fn ancestors_end_at_the_top() {
        assert_eq!(ancestors("a/b/c").collect::<Vec<_>>(), ["a/b", "a", ""]);
        assert_eq!(ancestors(".").count(), 0);
    }
}
