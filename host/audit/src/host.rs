//! The files of the host that a build depended on.

use std::collections::BTreeMap;

use super::report::HostFile;
use belljar_build::Finished;
use belljar_build::host_files::{Answer, Fact, Question};

/// In the order of their paths. Also gives the number of actions for which they are not known.
pub fn files(finished: &Finished) -> (Vec<HostFile>, usize) {
    let (mut sets, mut unrecorded) = (BTreeMap::new(), 0);
    for action in finished.actions() {
        match &finished.result(action).facts {
            Some(facts) => sets.entry(facts.id()).or_insert((facts, 0)).1 += 1,
            None => unrecorded += 1,
        }
    }
    let mut users = BTreeMap::<_, usize>::new();
    for (facts, actions) in sets.into_values() {
        for Fact { question, answer } in facts.all() {
            if let (Question::Status(path) | Question::Content(path), Some(state)) =
                (question, state(answer))
            {
                *users.entry((path, state)).or_default() += actions;
            }
        }
    }
    let files = users.into_iter().map(|((path, state), actions)| HostFile {
        path: path.to_string_lossy().into_owned(),
        state,
        actions,
    });
    (files.collect(), unrecorded)
}

/// None for a directory that was only passed through.
fn state(answer: &Answer) -> Option<String> {
    Some(match answer {
        Answer::File { content: Some(hash), .. } => format!("sha256:{hash}"),
        Answer::File { content: None, size, .. } => format!("a file of {size} bytes, not read"),
        Answer::Directory { listing: Some(_), .. } => "a directory, listed".into(),
        Answer::Directory { listing: None, .. } | Answer::Libraries(_) => return None,
        Answer::Link(target) => format!("a link to {}", target.display()),
        Answer::Missing => "nothing".into(),
        Answer::Denied | Answer::Unreadable(_) => "no permission to read it".into(),
        Answer::Special { .. } => "a device, pipe or socket".into(),
    })
}
