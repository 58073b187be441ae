//! The user's own checkouts and mirrors, which a project's configuration does not mention.

use std::collections::BTreeMap;
use std::path::PathBuf;

use belljar_report::{Diagnostic, Field};

use crate::url;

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
        let strings = |key| file.optional(key, Field::strings).map(Option::unwrap_or_default);
        let mut locations = Self {
            preferred_hosts: strings("preferred hostnames")?,
            extra_inherit: strings("extra inherit env")?,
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

    /// Lists the addresses to try, in order: local mirrors, preferred hosts, and the rest as they
    /// are given.
    pub fn addresses<'a>(&'a self, primary: &'a str, mirrors: &'a [String]) -> Vec<&'a str> {
        let mut public: Vec<_> =
            [primary].into_iter().chain(mirrors.iter().map(String::as_str)).collect();
        public.sort_by_cached_key(|address| {
            let mut hosts = self.preferred_hosts.iter();
            hosts
                .position(|host| host.eq_ignore_ascii_case(url::host(address)))
                .unwrap_or(usize::MAX)
        });
        let local = self.local_mirrors.get(primary).into_iter().flatten().map(String::as_str);
        let mut seen = std::collections::HashSet::new();
        local.chain(public).filter(|address| seen.insert(*address)).collect()
    }
}
