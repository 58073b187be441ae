//! The user's choices on how to fetch. None of them may come from a project.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use belljar_base::parallel;
use belljar_report::{Diagnostic, Field};
use belljar_store::Hash;

use crate::config::source::absolute_url;
use crate::{DownloadTls, GitProgram, url};

#[derive(Clone, Debug, Default)]
pub struct FetchSettings {
    /// These directories are searched for a file before it is downloaded.
    pub distdirs: Vec<PathBuf>,
    pub locations: CheckoutLocations,
    pub tls: DownloadTls,
    /// Git's launcher also goes before the command of a `"git tree"`.
    pub git: GitProgram,
    /// Lets the command of a `"git tree"` run, which it does outside the sandbox.
    pub allow_commands: bool,
    /// If this is set, exactly these repositories are absent, whatever their pragmas say. A
    /// repository that shares the root of another is absent if that other is.
    pub absent: Option<BTreeSet<String>>,
    /// Makes every root present that can be fetched.
    pub fetch_absent: bool,
    /// Also uploads to the execution endpoint what is fetched into a distdir.
    pub backup_to_remote: bool,
    pub jobs: Option<usize>,
}

impl FetchSettings {
    pub(crate) fn jobs(&self) -> usize {
        // Much of the work is waiting for servers.
        const AT_LEAST: usize = 8;
        self.jobs.unwrap_or_else(|| parallel::processors().max(AT_LEAST))
    }

    /// Returns the commit of a branch or a tag. A relative `url` starts at `base`, and git also
    /// sees the variables that `inherit` names.
    pub fn head_of(
        &self,
        url: &str,
        branch: &str,
        inherit: &[String],
        base: &Path,
    ) -> anyhow::Result<Hash> {
        self.git_inheriting(inherit).head_of(&absolute_url(url, base), branch)
    }

    pub(crate) fn git_inheriting(&self, names: &[String]) -> GitProgram {
        let inherit = [&self.git.inherit, names, &self.locations.extra_inherit].concat();
        GitProgram { inherit, ..self.git.clone() }
    }
}

/// The user's own checkouts and mirrors, which a project's configuration does not mention.
#[derive(Clone, Debug, Default)]
pub struct CheckoutLocations {
    /// Maps the address of a git repository to the user's checkout of it.
    pub checkouts: BTreeMap<String, PathBuf>,
    pub local_mirrors: BTreeMap<String, Vec<String>>,
    pub preferred_hosts: Vec<String>,
    pub extra_inherit: Vec<String>,
}

impl CheckoutLocations {
    pub fn parse(file: Field<'_>) -> Result<Self, Diagnostic> {
        let mut locations = Self {
            preferred_hosts: file.strings_at("preferred hostnames")?,
            extra_inherit: file.strings_at("extra inherit env")?,
            ..Self::default()
        };
        let checkouts = file.optional("checkouts", |all| all.optional("git", Field::members))?;
        for (url, path) in checkouts.flatten().unwrap_or_default() {
            locations.checkouts.insert(url.into(), path.string()?.into());
        }
        for (url, mirrors) in file.optional("local mirrors", Field::members)?.unwrap_or_default() {
            locations.local_mirrors.insert(url.into(), mirrors.strings()?);
        }
        Ok(locations)
    }

    /// Returns what `fetch` gives for the first address at which it works. If it works at none,
    /// the error is `failure` with a note on each.
    pub fn try_each<T>(
        &self,
        url: &str,
        mirrors: &[String],
        mut failure: Diagnostic,
        mut fetch: impl FnMut(&str) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        for address in self.addresses(url, mirrors) {
            match fetch(address) {
                Ok(value) => return Ok(value),
                Err(error) => failure.notes.push(url::failure_at(address, &error)),
            }
        }
        Err(failure.into())
    }

    /// Orders the addresses: local mirrors, preferred hosts, and then the rest as they are given.
    fn addresses<'a>(&'a self, primary: &'a str, mirrors: &'a [String]) -> Vec<&'a str> {
        let mut public: Vec<_> =
            [primary].into_iter().chain(mirrors.iter().map(String::as_str)).collect();
        public.sort_by_cached_key(|address| {
            let is_host = |host: &String| host.eq_ignore_ascii_case(url::host(address));
            self.preferred_hosts.iter().position(is_host).unwrap_or(usize::MAX)
        });
        let local = self.local_mirrors.get(primary).into_iter().flatten().map(String::as_str);
        let mut seen = std::collections::HashSet::new();
        local.chain(public).filter(|address| seen.insert(*address)).collect()
    }
}
