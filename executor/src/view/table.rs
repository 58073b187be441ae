//! Reads the table that sorts the host's paths, `host_paths.toml`.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use glob::{MatchOptions, Pattern};
use serde::Deserialize;

/// The table's comments say what each list means.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostPathTable {
    shown: Vec<String>,
    resolver: Vec<String>,
    certificates: Vec<String>,
    made_up: Vec<PathBuf>,
    hidden: Vec<String>,
    credentials: Vec<PathBuf>,
    passed_through: Vec<PathBuf>,
}

pub static HOST_PATHS: LazyLock<HostPathTable> = LazyLock::new(|| {
    toml::from_str(include_str!("host_paths.toml")).expect("the table is well-formed")
});

impl HostPathTable {
    /// Lists the paths of this host that every action is shown.
    pub(super) fn system_paths(&self, has_network: bool, has_rootfs: bool) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        if !has_rootfs {
            let is_inside = |hidden: &&String| {
                self.shown.iter().any(|shown| Path::new(hidden).starts_with(shown))
            };
            let hidden: Vec<_> = expand(self.hidden.iter().filter(is_inside)).collect();
            for path in expand(&self.shown) {
                collect_around(path, &hidden, &mut paths);
            }
        }
        if has_network {
            paths.extend(expand(&self.resolver));
        }
        if has_network && !has_rootfs {
            paths.extend(expand(&self.certificates));
        }
        paths
    }

    /// Lists the paths that together cover `directory`, except for the credentials in it.
    pub fn without_credentials(&self, directory: &Path) -> Vec<PathBuf> {
        let candidates = self.credentials.iter().map(|name| directory.join(name));
        let present: Vec<_> = candidates.filter(|path| path.exists()).collect();
        let mut paths = Vec::new();
        collect_around(directory.into(), &present, &mut paths);
        paths
    }

    /// Whether actions are shown `path` by default, if the host has it.
    pub fn is_shown(&self, path: &Path) -> bool {
        covers(&self.shown, path) && !covers(&self.hidden, path)
    }

    /// Whether an action that has missed `path` was meant to, so that nobody needs to be told.
    /// That includes each directory that could not be shown without showing such a path.
    pub fn is_hidden_on_purpose(&self, path: &Path) -> bool {
        let concerns = |credential: &PathBuf| {
            let mut holders = credential.ancestors().filter(|it| it.file_name().is_some());
            path.ancestors().any(|above| above.ends_with(credential))
                || holders.any(|holder| path.ends_with(holder))
        };
        covers(&self.hidden, path)
            || self.hidden.iter().any(|hidden| Path::new(hidden).starts_with(path))
            || self.credentials.iter().any(concerns)
            || self.passed_through.iter().any(|directory| directory == path)
    }

    /// Whether a strict action always finds something at `path`, because it is made up or leads to
    /// something that is.
    pub fn is_made_up(&self, path: &Path) -> bool {
        self.made_up.iter().any(|own| own.starts_with(path))
    }
}

/// Lists the paths of this host that match the patterns.
fn expand<'a>(patterns: impl IntoIterator<Item = &'a String>) -> impl Iterator<Item = PathBuf> {
    let matches = |pattern: &String| glob::glob(pattern).expect("the table is well-formed");
    patterns.into_iter().flat_map(matches).flatten()
}

/// Whether one of the patterns matches `path` or a directory above it.
fn covers(patterns: &[String], path: &Path) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    patterns.iter().any(|pattern| {
        let pattern = Pattern::new(pattern).expect("the table is well-formed");
        path.ancestors().any(|above| pattern.matches_path_with(above, options))
    })
}

/// Adds `path` to `paths`. A directory with one of the `hidden` paths in it is replaced by its
/// other entries, so that an action finds nothing there rather than an empty file.
fn collect_around(path: PathBuf, hidden: &[PathBuf], paths: &mut Vec<PathBuf>) {
    if hidden.contains(&path) || !path.exists() {
        return;
    }
    if !hidden.iter().any(|hidden| hidden.starts_with(&path)) {
        return paths.push(path);
    }
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        collect_around(entry.path(), hidden, paths);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_distribution_has_its_settings_shown_and_its_secrets_hidden() {
        let shown = "/etc/debian_version /etc/dpkg/origins/default /etc/lsb-release \
            /etc/java-21-openjdk/security/java.security /etc/maven/m2.conf /etc/python3.12 \
            /etc/fedora-release /etc/rpm/macros.dist /etc/crypto-policies/back-ends/java.config \
            /etc/java/java-21-openjdk/21.0.4/conf/security /etc/arch-release /etc/makepkg.conf \
            /etc/java-openjdk/security /etc/java17-openjdk/security";
        let hidden = "/etc /etc/machine-id /etc/shadow /etc/localtime /etc/maven/settings.xml \
            /etc/ssl/private/key /etc/java-21-openjdk/management/jmxremote.password /etc/npmrc \
            /opt /home/me/.ssh/key /home/me/.m2 /home/me/.cargo/credentials.toml";
        let others = "/opt/sdk /etc/sdk.conf /etc/php/8.2/cli/php.ini /etc/php.ini /etc/php.d \
            /home/me/.cargo/bin/cargo /home/me/.m2/repository";
        for (paths, class) in
            [(shown, (true, false)), (hidden, (false, true)), (others, (false, false))]
        {
            for path in paths.split(' ').map(Path::new) {
                let found = (HOST_PATHS.is_shown(path), HOST_PATHS.is_hidden_on_purpose(path));
                assert_eq!(found, class, "{path:?}");
            }
        }
    }

    #[test]
    fn nothing_that_is_shown_on_this_host_holds_a_hidden_path() {
        let shown = HOST_PATHS.system_paths(false, false);
        assert!(shown.contains(&"/usr".into()));
        for hidden in expand(&HOST_PATHS.hidden) {
            assert!(!shown.iter().any(|path| hidden.starts_with(path)), "{hidden:?}");
        }
    }
}
