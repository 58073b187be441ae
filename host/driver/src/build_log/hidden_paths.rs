//! Decides which hidden paths are worth the user's attention, and which flag shows each.

use std::path::{Path, PathBuf};

use belljar_base::text::quoted;
use belljar_executor::{HOST_PATHS, SandboxLevel};

use crate::session::Session;
use crate::tools::{Tool, ToolFinder};

/// Whether the host has a path that an action has missed, and it could be exposed.
pub fn can_be_exposed(session: &Session, path: &Path) -> bool {
    let store = session.runner.store().path();
    path.canonicalize().is_ok_and(|real| {
        let is_own = ["/proc", "/dev/pts"].iter().any(|own| real.starts_with(own))
            || ["/tmp", "/dev/shm"].iter().any(|own| Path::new(own).starts_with(&real));
        !is_own && !real.starts_with(store)
    })
}

/// Whether missing this path is the sandbox's very purpose, or says nothing of what was wanted.
pub fn is_expected(session: &Session, path: &Path) -> bool {
    let runner = &session.runner;
    HOST_PATHS.is_hidden_on_purpose(path)
        || runner.store().path().starts_with(path)
        || std::env::home_dir().is_some_and(|home| home.starts_with(path))
        || (runner.settings().rootfs.is_some() && HOST_PATHS.is_shown(path))
}

/// The way to show actions a hidden path.
pub struct Remedy {
    /// These flags are quoted for a shell.
    pub flags: String,
    /// If the path is a shim, this is the program that it stands for.
    pub program: Option<PathBuf>,
}

impl Remedy {
    /// A program comes with its installation, so that the next attempt does not fail on a library.
    pub fn for_path(session: &Session, path: &Path) -> Self {
        let finder = ToolFinder::new(&session.search_path);
        let is_program =
            path.parent().is_some_and(|it| it.ends_with("bin") || it.ends_with("shims"));
        let tool = is_program.then(|| finder.find(path, None).ok()).flatten();
        let is_source = session.runner.settings().masked.iter().any(|it| path.starts_with(it));
        let Some(Tool { program, .. }) = tool.filter(|it| it.exposed != [path] && !is_source)
        else {
            // Under Landlock no file is made up, and a group's name comes with that of a user.
            let users =
                (path == "/etc/group").then(|| flag("expose", "/etc/passwd".as_ref()) + " ");
            return Self {
                flags: users.unwrap_or_default() + &flag("expose", path),
                program: None,
            };
        };
        let name = Path::new(path.file_name().unwrap_or_default());
        let is_first = finder.on_search_path(name).next().is_some_and(|first| first == path);
        let flags = flag("tool", if is_first { name } else { path });
        Self { flags, program: Some(program).filter(|program| program != path) }
    }

    /// Says what a shim takes besides the flags, if this sandbox cannot put a link in its place.
    pub fn shim_caveat(&self, session: &Session) -> Option<String> {
        let directory = self.program.as_ref()?.parent()?.display();
        let caveat = format!("under landlock, the action's PATH must name {directory} itself");
        (session.runner.level() == SandboxLevel::Landlock).then_some(caveat)
    }
}

pub fn flag(name: &str, path: &Path) -> String {
    format!("--{name} {}", quoted(&path.to_string_lossy()))
}
