//! The locale of an audit, which needs nothing installed.
//!
//! The files beside this one are in glibc's format, and the script `compile` makes them.

use std::path::Path;

/// The categories that the locale has files for.
pub const CATEGORIES: [(&str, &[u8]); 4] = [
    ("LC_COLLATE", include_bytes!("LC_COLLATE")),
    ("LC_MESSAGES", include_bytes!("LC_MESSAGES")),
    ("LC_NUMERIC", include_bytes!("LC_NUMERIC")),
    ("LC_TIME", include_bytes!("LC_TIME")),
];

/// The classes of all characters are too large to carry, so they are borrowed from one of these.
const CHARACTER_CLASSES: [&str; 2] =
    ["/usr/lib/locale/C.utf8/LC_CTYPE", "/usr/lib/locale/C.UTF-8/LC_CTYPE"];

/// Returns the file for `LC_CTYPE` in the file system at `root`, if that has one.
pub fn character_classes(root: &Path) -> Option<&'static str> {
    CHARACTER_CLASSES.into_iter().find(|path| root.join(&path[1..]).is_file())
}
