//! The little that has to be known about the addresses of archives and git repositories.

use std::ops::Range;

/// Returns the host of a URL, or of git's short form `user@host:path`.
pub fn host(url: &str) -> &str {
    let authority = &url[authority(url)];
    let address = authority.rsplit_once('@').map_or(authority, |(_, address)| address);
    match address.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => address.split(':').next(),
    }
    .unwrap_or_default()
}

/// Hides the password in a URL. Messages need that, as they end up in logs.
pub fn without_password(url: &str) -> String {
    let authority = authority(url);
    let user = url[authority.clone()].rsplit_once('@').map_or("", |(user, _)| user);
    let Some((name, _)) = user.split_once(':') else { return url.to_owned() };
    format!("{}{name}:***{}", &url[..authority.start], &url[authority.start + user.len()..])
}

fn authority(url: &str) -> Range<usize> {
    let start = url.find("://").map_or(0, |separator| separator + 3);
    start..url[start..].find(['/', '?', '#']).map_or(url.len(), |length| start + length)
}

/// Says what went wrong at `url`, with its password hidden in the error's own text too.
pub(crate) fn failure_at(url: &str, error: &anyhow::Error) -> String {
    format!("{url}: {error:#}").replace(url, &without_password(url))
}
