//! Works out what actions must be shown of a tool that is installed outside `/usr`.
//!
//! Invariant: nothing is run, and no file of a project is read. A version manager would obey the
//! project's `rust-toolchain.toml` or `.python-version`, and those can name any directory.

mod shims;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use belljar_build::RunnerSettings;
use belljar_executor::HOST_PATHS;

/// The kernel follows no more links than this.
const MAX_LINKS: usize = 40;

/// A directory with programs is an installation only if it has one of these too.
const LIBRARY_DIRECTORIES: [&str; 4] = ["lib", "lib64", "libexec", "pkg/tool"];

/// The user's surroundings, in which tools are found.
pub struct ToolFinder {
    search_path: Vec<PathBuf>,
    home: Option<PathBuf>,
    variables: BTreeMap<OsString, OsString>,
}

pub struct Tool {
    /// This is where the user's shell finds the tool.
    pub found: PathBuf,
    /// This is the program that then runs. It differs from `found` if that is a shim.
    pub program: PathBuf,
    pub exposed: Vec<PathBuf>,
    /// Each shim comes with the program that it stands for.
    pub shims: Vec<(PathBuf, PathBuf)>,
}

impl Tool {
    /// Lets the actions that run with these settings use the tool.
    pub fn show_to(self, settings: &mut RunnerSettings) {
        settings.exposed.extend(self.exposed);
        settings.shims.extend(self.shims);
    }
}

impl ToolFinder {
    /// Takes the home and the version managers' variables from this process's environment.
    pub fn new(search_path: &[PathBuf]) -> Self {
        Self {
            search_path: search_path.iter().filter(|it| it.is_absolute()).cloned().collect(),
            home: std::env::home_dir().and_then(|home| home.canonicalize().ok()),
            variables: std::env::vars_os().collect(),
        }
    }

    /// Lists the programs of this name on the user's `PATH`.
    pub fn on_search_path(&self, name: &Path) -> impl Iterator<Item = PathBuf> {
        let directories = self.search_path.iter().filter(move |_| is_bare(name));
        directories.map(move |directory| directory.join(name)).filter(|path| path.is_file())
    }

    /// Finds a tool by its name or its path.
    pub fn find(&self, tool: &Path, workspace: Option<&Path>) -> Result<Tool> {
        self.resolve(tool, workspace)
            .with_context(|| format!("cannot show the tool `{}`", tool.display()))
    }

    fn resolve(&self, tool: &Path, workspace: Option<&Path>) -> Result<Tool> {
        let given = std::path::absolute(tool).ok().filter(|it| !is_bare(tool) && it.is_file());
        for found in given.into_iter().chain(self.on_search_path(tool)) {
            refuse_inside(workspace, &found)?;
            if let Some(program) = shims::see_through(self, &found)? {
                refuse_inside(workspace, &program)?;
                return Ok(self.tool(found, program));
            }
        }
        bail!(if is_bare(tool) { "it is not on your PATH" } else { "there is no such file" })
    }

    fn tool(&self, found: PathBuf, program: PathBuf) -> Tool {
        let mut exposed = Vec::new();
        for step in link_chain(&program) {
            let is_covered = exposed.iter().any(|above| step.starts_with(above));
            if !is_covered && !HOST_PATHS.is_shown(&step) {
                exposed.extend(match self.installation_of(&step) {
                    Some(directory) => HOST_PATHS.without_credentials(directory),
                    None => vec![step],
                });
            }
        }
        let shims = if found == program { Vec::new() } else { shims::siblings(&found, &program) };
        Tool { found, program, exposed, shims }
    }

    /// Returns the directory that `program` came with. A prefix that many programs share with the
    /// user's own files, such as `~/.local`, is none.
    fn installation_of<'a>(&self, program: &'a Path) -> Option<&'a Path> {
        let directory = directory_of(program);
        let is_named_after_it =
            directory.file_name()?.to_str()?.starts_with(program.file_name()?.to_str()?);
        let prefix = match directory.file_name()?.to_str()? {
            "bin" | "sbin" => directory.parent()?,
            _ => is_named_after_it.then_some(directory)?,
        };
        let real = prefix.canonicalize().ok()?;
        let is_shared = HOST_PATHS.is_hidden_on_purpose(&real)
            || self.home.as_ref().is_some_and(|home| home.starts_with(&real))
            || ["/tmp", "/var/tmp"].map(Path::new).contains(&&*real);
        let has_libraries = LIBRARY_DIRECTORIES.iter().any(|name| prefix.join(name).is_dir());
        (has_libraries && !is_shared).then_some(prefix)
    }

    fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(std::ffi::OsStr::new(name))?.to_str().filter(|value| !value.is_empty())
    }
}

/// Lists `path`, and then each path to which a link leads from there.
fn link_chain(path: &Path) -> impl Iterator<Item = PathBuf> {
    let follow = |link: &PathBuf| {
        let target = directory_of(link).join(link.read_link().ok()?);
        Some(directory_of(&target).canonicalize().ok()?.join(target.file_name()?))
    };
    std::iter::successors(Some(path.to_owned()), follow).take(MAX_LINKS)
}

/// Fails if the way to `program` leads through the workspace, where a link could name any file.
fn refuse_inside(workspace: Option<&Path>, program: &Path) -> Result<()> {
    let Some(workspace) = workspace.and_then(|path| path.canonicalize().ok()) else {
        return Ok(());
    };
    let is_inside = |step: &PathBuf| {
        let mut directories = directory_of(step).ancestors().flat_map(Path::canonicalize);
        directories.any(|directory| directory.starts_with(&workspace))
    };
    match link_chain(program).find(is_inside) {
        Some(step) => bail!(
            "{} belongs to the project, which has no say in what the sandbox shows",
            step.display()
        ),
        None => Ok(()),
    }
}

fn is_bare(name: &Path) -> bool {
    name.file_name() == Some(name.as_os_str())
}

fn directory_of(file: &Path) -> &Path {
    file.parent().unwrap_or(file)
}
