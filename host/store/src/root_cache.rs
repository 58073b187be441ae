//! How damage is reported in the cache of roots, the git repositories that lie beside the store.
//!
//! Set-ups write that cache, but builds read it too, perhaps in another process. Whoever fails to
//! read one of its generations leaves a mark. The next set-up then starts a new generation, into
//! which it copies what is still sound and fetches the rest.

use std::fs::File;
use std::path::Path;

/// The cache has this name in the build root.
pub const DIRECTORY: &str = "belljar-repos";
const DAMAGE_MARK: &str = "damaged";

/// Says whether a git repository is a generation of the cache, and not one of the user's.
pub fn is_generation(repository: &Path) -> bool {
    let name = repository.ancestors().nth(2).and_then(|cache| cache.file_name()?.to_str());
    // On a shared file system, the name of a host may follow.
    name.is_some_and(|name| name.split('@').next() == Some(DIRECTORY))
}

pub fn mark_damaged(generation: &Path) {
    // If the mark cannot be made, the next reader finds the damage again.
    _ = File::create(generation.join(DAMAGE_MARK));
}

pub fn is_damaged(generation: &Path) -> bool {
    generation.join(DAMAGE_MARK).exists()
}
