//! The ways in which a command fails, and the one place that gives each its exit code.

use belljar_driver::{Error, ErrorKind};
use belljar_executor::ActionExit;
use belljar_report::Diagnostic;
use rustix::process::Signal;

use crate::persona::Persona;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    Error(Error),
    /// Work on repositories has failed at this stage.
    Repos(ReposStage, Box<Diagnostic>),
    /// The arguments are wrong, or ask for help. clap has printed either.
    Arguments(clap::Error, Persona),
    /// `diff` could not compare its operands.
    CannotCompare(Box<Failure>),
    /// The cause is in the log already.
    Reported(Box<Failure>),

    // In the other cases the command has done its work, and has said what it found.
    /// All was built, but some of it by actions that were allowed to fail and did.
    FailedArtifacts,
    /// An audit has found a flaw, or `verify` a difference.
    Findings,
    /// `check` has found mistakes in descriptions.
    Mistakes,
    FilesDiffer,
    StoreRepaired,
    NoSandbox,
    NothingToComplete,
    /// Anything has gone wrong under the name `ninja`.
    Ninja,
    /// The user's shell or program has ended in this way.
    Shell(ActionExit),
}

#[derive(Clone, Copy, Debug)]
pub enum ReposStage {
    Arguments,
    Configuration,
    Fetch,
    Update,
    SetUp,
    Launch,
    Other,
}

/// All codes but that of the findings are those of justbuild's programs, or of diff(1). Each of
/// just-mr's has the bit 64 set, which no code of a build has.
pub fn code<T>(outcome: &Outcome<T>) -> u8 {
    outcome.as_ref().err().map_or(0, Failure::code)
}

/// Fails because the command line asks for something that cannot be done.
pub fn refuse<T>(refusal: Diagnostic) -> Outcome<T> {
    Err(Error::request(refusal).into())
}

/// Returns the status that a shell would give for a process that has ended in this way.
pub fn status(exit: ActionExit) -> i32 {
    match exit {
        ActionExit::Code(code) => code,
        ActionExit::Signal(signal) => 128 + signal,
        ActionExit::TimedOut | ActionExit::Exceeded(_) => 128 + Signal::KILL.as_raw(),
    }
}

impl Failure {
    fn code(&self) -> u8 {
        match self {
            Self::Error(error) => match error.kind() {
                ErrorKind::Input | ErrorKind::Build => 1,
                ErrorKind::Analysis => 8,
                ErrorKind::Environment => 16,
                ErrorKind::Request => 32,
                ErrorKind::SetUp => 71,
            },
            Self::Repos(stage, _) => match stage {
                ReposStage::Launch => 64,
                ReposStage::Other => 65,
                ReposStage::Arguments => 67,
                ReposStage::Configuration => 68,
                ReposStage::Fetch => 69,
                ReposStage::Update => 70,
                ReposStage::SetUp => 71,
            },
            Self::Arguments(error, persona) => match persona {
                _ if !error.use_stderr() => 0,
                Persona::Belljar | Persona::Just => 32,
                Persona::JustMr => 67,
                Persona::Ninja => 1,
                Persona::JustLock | Persona::JustImportGit | Persona::JustDeduplicateRepos => 2,
            },
            Self::FilesDiffer | Self::StoreRepaired | Self::NothingToComplete | Self::Ninja => 1,
            Self::FailedArtifacts | Self::CannotCompare(_) => 2,
            Self::Findings => 3,
            Self::Mistakes => 8,
            Self::NoSandbox => 16,
            Self::Shell(exit) => status(*exit) as u8,
            Self::Reported(failure) => failure.code(),
        }
    }

    /// Returns what the user has yet to be told.
    pub fn diagnostic(&self) -> Option<&Diagnostic> {
        match self {
            Self::Error(error) => error.diagnostic(),
            Self::Repos(_, diagnostic) => Some(diagnostic),
            Self::CannotCompare(failure) => failure.diagnostic(),
            _ => None,
        }
    }

    pub fn kind(&self) -> Option<ErrorKind> {
        if let Self::Error(error) = self { Some(error.kind()) } else { None }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<(clap::Error, Persona)> for Failure {
    fn from((error, persona): (clap::Error, Persona)) -> Self {
        Self::Arguments(error, persona)
    }
}

/// As in the driver, an error without a kind is the environment's.
impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Error(error.into())
    }
}

/// Says at which stage of the work on repositories an error has come up.
pub trait During<T> {
    fn during(self, stage: ReposStage) -> Outcome<T>;
}

impl<T, E: Into<anyhow::Error>> During<T> for Result<T, E> {
    fn during(self, stage: ReposStage) -> Outcome<T> {
        self.map_err(|error| Failure::Repos(stage, Diagnostic::from_error(&error.into()).into()))
    }
}
