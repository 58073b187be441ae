//! Learns from the files of CMake and Meson what a manifest does not say: where the sources are.

use std::fs::File;
use std::path::{Path, PathBuf};

use belljar_report::{MAX_FILE_BYTES, read_limited};
use belljar_roots::find_workspace;

/// The directories as the generator spelt them, which may be through links.
#[derive(Default)]
pub struct GeneratorPaths {
    pub source: Option<PathBuf>,
    pub build: Option<PathBuf>,
}

impl GeneratorPaths {
    /// Without a generator that we know, the sources are the workspace around the build `directory`.
    pub fn of(directory: &Path) -> Self {
        let workspace = || Self { source: find_workspace(directory).ok(), build: None };
        let Self { source, build } = Self::of_cmake(directory)
            .or_else(|| Self::of_meson(directory))
            .unwrap_or_else(workspace);
        let is_alias = |path: &PathBuf| {
            path != directory && path.canonicalize().is_ok_and(|it| it == directory)
        };
        Self { source: source.filter(|it| may_be_shown(it)), build: build.filter(is_alias) }
    }

    fn of_cmake(directory: &Path) -> Option<Self> {
        let cache = read(&directory.join("CMakeCache.txt"))?;
        let entry =
            |prefix| cache.lines().find_map(|line| line.strip_prefix(prefix)).map(PathBuf::from);
        let source = entry("CMAKE_HOME_DIRECTORY:INTERNAL=")?;
        let build = entry("CMAKE_CACHEFILE_DIR:INTERNAL=");
        source.join("CMakeLists.txt").is_file().then_some(Self { source: Some(source), build })
    }

    fn of_meson(directory: &Path) -> Option<Self> {
        let info = read(&directory.join("meson-info/meson-info.json"))?;
        let info: serde_json::Value = serde_json::from_str(&info).ok()?;
        let entry = |name| info["directories"][name].as_str().map(PathBuf::from);
        let (source, build) = (entry("source")?, entry("build"));
        source.join("meson.build").is_file().then_some(Self { source: Some(source), build })
    }
}

/// Whether CMake builds in this directory while it configures: to try the compiler, or to fetch
/// content. Such a build is a part of the generator's run. It uses paths from anywhere, and CMake
/// would take a failure that the sandbox has caused for an answer about the system.
pub fn is_part_of_configuring(directory: &Path) -> bool {
    let fetches = directory.to_string_lossy().ends_with("-subbuild")
        && ["CMakeCache.txt", "CMakeLists.txt"].iter().all(|it| directory.join(it).is_file());
    fetches || directory.iter().any(|name| name == "CMakeFiles")
}

/// A home directory that is kept in git must not pass for a project's sources.
fn may_be_shown(source: &Path) -> bool {
    let home = std::env::home_dir().and_then(|home| home.canonicalize().ok()).unwrap_or_default();
    let is_too_wide =
        |real: PathBuf| [&home, Path::new("/tmp")].iter().any(|it| it.starts_with(&real));
    source.is_absolute() && !source.canonicalize().map_or(true, is_too_wide)
}

fn read(path: &Path) -> Option<String> {
    let file = File::open(Some(path).filter(|path| path.is_file())?).ok()?;
    Some(String::from_utf8_lossy(&read_limited(file, MAX_FILE_BYTES).ok()?).into_owned())
}
