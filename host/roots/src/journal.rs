//! What has been read from roots on the file system, so that it can be asked again.
//!
//! A read is repeated in full and compared by content. Descriptions are small, so trusting
//! their times would save little.

use std::sync::{Mutex, PoisonError};

use belljar_report::MAX_FILE_BYTES;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::directory::Directory;
use super::{Backing, Entry, Repositories, Repository, RootError};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Question {
    Listing,
    Content,
    LinkTarget,
}

#[derive(Serialize, Deserialize)]
pub struct Read {
    question: Question,
    path: String,
    answer: [u8; 32],
}

#[derive(Default)]
pub struct Journal(Mutex<Vec<Read>>);

/// What a root can answer.
pub trait Answer {
    fn hash(&self, hasher: &mut Sha256);
}

impl Answer for Vec<u8> {
    fn hash(&self, hasher: &mut Sha256) {
        hasher.update(self);
    }
}

/// They must be sorted.
impl Answer for Vec<Entry> {
    fn hash(&self, hasher: &mut Sha256) {
        for Entry { name, kind, .. } in self {
            hasher.update(name);
            hasher.update([0, *kind as u8]);
        }
    }
}

fn digest(answer: &Result<impl Answer, RootError>) -> [u8; 32] {
    let mut hasher = Sha256::new_with_prefix([answer.is_ok().into()]);
    match answer {
        Ok(answer) => answer.hash(&mut hasher),
        Err(error) => hasher.update(format!("{error:?}")),
    }
    hasher.finalize().into()
}

impl Journal {
    /// Passes the answer on.
    pub fn note<T: Answer>(
        &self,
        question: Question,
        path: &str,
        answer: Result<T, RootError>,
    ) -> Result<T, RootError> {
        let read = Read { question, path: path.into(), answer: digest(&answer) };
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(read);
        answer
    }
}

impl Read {
    fn holds_in(&self, directory: &Directory) -> bool {
        self.answer
            == match self.question {
                Question::Listing => digest(&directory.list(&self.path)),
                Question::Content => digest(&directory.read(&self.path, MAX_FILE_BYTES)),
                Question::LinkTarget => digest(&directory.link_target(&self.path)),
            }
    }
}

/// Each with the number of its root among those of all repositories.
pub type Reads = Vec<(u32, Read)>;

impl Repositories {
    /// All that has been read so far.
    pub fn take_reads(&self) -> Reads {
        let mut reads = Vec::new();
        for (number, root) in (0..).zip(self.all.iter().flat_map(Repository::roots)) {
            let mut journal = root.journal.0.lock().unwrap_or_else(PoisonError::into_inner);
            reads.extend(journal.drain(..).map(|read| (number, read)));
        }
        reads
    }

    /// Whether each read would come out the same now.
    pub fn still_hold(&self, reads: &Reads, jobs: usize) -> bool {
        let roots: Vec<_> = self.all.iter().flat_map(Repository::roots).collect();
        let holds = |(number, read): &(u32, Read)| {
            let directory = roots.get(*number as usize).and_then(|root| root.directory());
            directory.is_some_and(|directory| read.holds_in(directory))
        };
        belljar_base::parallel::map(jobs, reads, holds).into_iter().all(|holds| holds)
    }

    /// All about the repositories that an analysis can depend on, apart from its reads.
    pub fn fingerprint(&self) -> String {
        let describe = |repository: &Repository| {
            let roots = repository.roots().map(|root| {
                let place = match &root.backing {
                    Backing::Directory(directory) => format!("{:?}", directory.path()),
                    Backing::Unavailable(reason, tree) => format!("{reason:?} {tree:?}"),
                    _ => format!("{:?}", root.fixed_tree()),
                };
                (place, root.name_of(""), root.ignores_special, root.is_absent())
            });
            let Repository { name, targets, rules, expressions, bindings, .. } = repository;
            let file_names = [targets, rules, expressions].map(|it| &it.file_name);
            format!("{name:?} {roots:?} {file_names:?} {bindings:?}\n")
        };
        self.all.iter().map(describe).collect()
    }
}
