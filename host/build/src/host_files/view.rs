//! Puts the sandbox's view between an action's queries and the host.
//!
//! Which paths are exposed is no part of a cache key. Instead a fact holds only while the view
//! gives the same answer, so exposing a path reruns just the actions that looked there.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;

use belljar_executor::{Appearance, Footprint, HostView, LOADER_CACHE, ViewAccess};

use super::inspector::HostInspector;
use super::{HostQuery, HostState};

/// Answers a query as an action with this view would find it answered.
pub fn answer(
    view: &HostView,
    inspector: &HostInspector,
    question: &HostQuery,
    action: Option<&Footprint>,
) -> Option<HostState> {
    match question {
        HostQuery::View(path, access) => {
            Some(HostState::View(view.appearance(path.as_ref(), *access)))
        }
        HostQuery::Status(path) | HostQuery::Content(path) if !view.shows(path.as_ref()) => {
            Some(HostState::Hidden { link: std::fs::read_link(path).ok().map(Into::into) })
        }
        HostQuery::Library(_) if !view.shows(LOADER_CACHE.as_ref()) => {
            Some(HostState::Hidden { link: None })
        }
        _ => inspector.answer(question, action),
    }
}

/// Whether the action cannot have found this. Its worker then had another view than we have,
/// because a shown path came or went in between, or an exposed link was switched.
pub fn contradicts(action: &Footprint, question: &HostQuery, answer: &HostState) -> bool {
    match answer {
        HostState::Hidden { link: None } | HostState::View(Appearance::Host) => true,
        HostState::View(Appearance::Link(target)) => {
            action.unshown_links.get(question.subject()).is_some_and(|found| found != target)
        }
        _ => false,
    }
}

/// Makes the queries for the places where an action looked outside what it is shown.
///
/// Its own temporary files are left out. They have new names each time, so no two results would
/// share their facts. A name that the host has too is kept, because the user might expose it.
pub fn queries(view: &HostView, unshown: &BTreeMap<OsString, ViewAccess>) -> Vec<HostQuery> {
    let found = unshown.iter().filter(|(_, access)| **access != ViewAccess::Missed);
    let mut own: BTreeSet<_> =
        found.filter_map(|(path, _)| temporary_entry(view, path.as_ref())).collect();
    own.retain(|entry| entry.symlink_metadata().is_err());
    let is_own =
        |path: &OsString| temporary_entry(view, path.as_ref()).is_some_and(|it| own.contains(it));
    let others = unshown.iter().filter(|(path, _)| !is_own(path));
    others.map(|(path, access)| HostQuery::View(path.clone(), *access)).collect()
}

/// Returns the entry of a temporary directory that is `path` or lies above it.
fn temporary_entry<'a>(view: &HostView, path: &'a Path) -> Option<&'a Path> {
    let is_temporary =
        |directory: &Path| view.temporary().iter().any(|it| directory == Path::new(it));
    path.ancestors().find(|above| above.parent().is_some_and(is_temporary))
}
