//! What a new user meets first: packages, `init`, the first pages, completions and man pages.

mod aliases;
mod ci;
mod completions;
pub mod init;
mod man;
mod packages;
mod pages;
mod reference;

use std::ffi::OsString;
use std::path::Path;

use crate::project::BELLJAR;

/// A `PATH` on which `belljar` is the program under test.
fn path_with_belljar() -> OsString {
    let inherited = std::env::var_os("PATH").unwrap();
    let own = Path::new(BELLJAR).parent().unwrap().to_owned();
    std::env::join_paths([own].into_iter().chain(std::env::split_paths(&inherited))).unwrap()
}
