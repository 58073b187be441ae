//! Why a request has failed, and whose fault that is.

use std::fmt;

use belljar_build::StopReason;
use belljar_report::Diagnostic;
use belljar_store::Store;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Error {
    kind: ErrorKind,
    diagnostic: Option<Box<Diagnostic>>,
    is_plan_outdated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The request or the settings ask for something that cannot be done.
    Request,
    /// A file or a value that the caller has given cannot be used.
    Input,
    /// A repository cannot be fetched or set up.
    SetUp,
    /// A description has a mistake, or there is no such target.
    Analysis,
    /// An action, an overlay, a source or the installation has failed.
    Build,
    /// The store, the sandbox, an endpoint or a place to write to cannot be used.
    Environment,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Returns the cause, its place and what to try. A build that has stopped has none, because
    /// it has logged each failure as it happened.
    pub fn diagnostic(&self) -> Option<&Diagnostic> {
        self.diagnostic.as_deref()
    }

    /// Puts the blame on the disk if the `store` has found it full, and the error comes from a part
    /// that reports every failure as a mistake in its input.
    pub fn in_view_of(self, store: &Store) -> Self {
        let may_hide_cause = matches!(self.kind, ErrorKind::Analysis | ErrorKind::Input);
        let is_full = may_hide_cause && store.has_met_full_disk();
        Self { kind: if is_full { ErrorKind::Environment } else { self.kind }, ..self }
    }

    pub fn with_note(mut self, note: &str) -> Self {
        self.diagnostic.iter_mut().for_each(|diagnostic| diagnostic.notes.push(note.into()));
        self
    }

    /// Whether the build has learnt something that its plan lacks, so that a new plan may succeed.
    pub fn is_plan_outdated(&self) -> bool {
        self.is_plan_outdated
    }

    pub(crate) fn outdated_plan() -> Self {
        let cause = Diagnostic::new("the plan lacks a dependency, which the next one will have");
        Self { is_plan_outdated: true, ..Self::new(ErrorKind::Build, cause) }
    }

    /// Returns an error whose cause is in the log already.
    pub(crate) fn logged(kind: ErrorKind) -> Self {
        Self { kind, diagnostic: None, is_plan_outdated: false }
    }

    pub fn request(cause: impl Into<anyhow::Error>) -> Self {
        Self::new(ErrorKind::Request, cause)
    }

    pub fn input(cause: impl Into<anyhow::Error>) -> Self {
        Self::new(ErrorKind::Input, cause)
    }

    pub fn analysis(cause: impl Into<anyhow::Error>) -> Self {
        Self::new(ErrorKind::Analysis, cause)
    }

    pub(crate) fn new(kind: ErrorKind, cause: impl Into<anyhow::Error>) -> Self {
        Self {
            kind,
            diagnostic: Some(Diagnostic::from_error(&cause.into()).into()),
            ..Self::logged(kind)
        }
    }
}

/// The parts below report trouble with files, processes and connections in this form.
impl From<anyhow::Error> for Error {
    fn from(cause: anyhow::Error) -> Self {
        Self::new(ErrorKind::Environment, cause)
    }
}

impl From<StopReason> for Error {
    fn from(stopped: StopReason) -> Self {
        let kind = match stopped {
            StopReason::Failed => ErrorKind::Build,
            StopReason::Environment => ErrorKind::Environment,
        };
        Self::logged(kind)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.diagnostic {
            Some(diagnostic) => diagnostic.fmt(f),
            None => f.write_str("the build has failed, and its log says why"),
        }
    }
}

impl std::error::Error for Error {}
