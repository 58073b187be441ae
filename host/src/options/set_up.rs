//! The options of a set-up, and how they combine with the rc file and the user's settings.

use std::path::PathBuf;

use anyhow::Result;
use belljar_report::{Diagnostic, Field, JsonFile, Level, Log};
use belljar_repos::{CheckoutLocations, DownloadTls, FetchSettings, GitProgram, ReposFile};
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::execution::{Launcher, launcher};
use super::rc::{ARGUMENTS, RcFile, RcLocation, in_home};
use super::remote::{EndpointOptions, ServeAddress};
use super::user_settings::UserSettings;
use super::{default_build_root, working_directory};
use crate::persona::Dialect;

pub const DEFAULT_LAUNCHER: [&str; 2] = ["env", "--"];
const LOOKUP_ORDER: [(&str, [&str; 2]); 4] = [
    ("workspace", ["repos.json"; 2]),
    ("workspace", ["etc/repos.json"; 2]),
    ("home", [".just-repos.json", ".jst-repos.json"]),
    ("system", ["etc/just-repos.json", "etc/jst-repos.json"]),
];

// A build takes these too, since it may have to fetch.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Repositories")]
pub struct FetchOptions {
    /// Look for archives here before downloading them; may be given several times
    #[arg(long, value_name = "PATH")]
    distdir: Vec<PathBuf>,

    /// Run the commands of "git tree" repositories, outside the sandbox
    #[arg(long)]
    pub allow_fetch_commands: bool,

    /// A file with a JSON list of the repositories that are absent, whatever their pragmas say
    #[arg(long, value_name = "PATH")]
    absent: Option<PathBuf>,

    /// Fetch absent repositories too
    #[arg(long)]
    fetch_absent: bool,

    /// A file with your checkouts and mirrors [default: ~/.just-local.json or ~/.jst-local.json]
    #[arg(long, value_name = "PATH")]
    checkout_locations: Option<PathBuf>,

    /// The certificate authorities to trust for downloads [default: the system's]
    #[arg(long, value_name = "PATH")]
    fetch_cacert: Option<PathBuf>,

    /// Check no certificate for downloads; their content is checked all the same
    #[arg(long)]
    no_fetch_ssl_verify: bool,

    /// The git program [default: git]
    #[arg(long, value_name = "PATH")]
    git: Option<PathBuf>,

    /// The rc file [default: ~/.just-mrrc or ~/.jstrc]
    #[arg(long, value_name = "PATH")]
    rc: Option<PathBuf>,

    /// Read no rc file
    #[arg(long)]
    norc: bool,
}

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Repositories")]
pub struct SetUpOptions {
    /// The file that describes the repositories [default: repos.json or etc/repos.json]
    #[arg(short = 'C', long, value_name = "PATH")]
    pub repository_config: Option<PathBuf>,

    /// The main repository [default: the file's "main", or else its first]
    #[arg(long, value_name = "NAME")]
    pub main: Option<String>,

    /// Where the store and the roots are kept [default: $XDG_CACHE_HOME/belljar]
    #[arg(long, value_name = "PATH", value_parser = OsStringValueParser::new().map(PathBuf::from))]
    local_build_root: Option<PathBuf>,

    #[command(flatten)]
    pub fetch: FetchOptions,

    /// A JSON list of words to put before each command [default: ["env", "--"]]
    #[arg(short = 'L', long, value_name = "JSON", value_parser = launcher)]
    local_launcher: Option<Launcher>,

    /// How many repositories to work on at once [default: the number of cores, at least 8]
    #[arg(short, long, value_name = "NUM")]
    jobs: Option<u16>,

    /// The endpoint names content by SHA-256, and not by git's ids
    #[arg(long, help_heading = "Remote execution")]
    pub compatible: bool,

    #[command(flatten)]
    pub endpoint: EndpointOptions,
    #[command(flatten)]
    pub serve: ServeAddress,

    #[arg(skip)]
    pub dialect: Dialect,
}

/// Everything that decides a set-up.
pub struct SetUpInputs {
    pub flags: SetUpOptions,
    pub rc: RcFile,
    /// This is the rc file as far as it may name commands, endpoints and places to write to.
    pub trusted_rc: RcFile,
    /// Whether the user lets projects run commands outside the sandbox.
    pub trusts_project: bool,
}

impl SetUpOptions {
    pub fn with(fetch: FetchOptions) -> Self {
        Self { fetch, ..Self::default() }
    }

    pub fn read_rc(&self, workspace: Option<PathBuf>, log: &dyn Log) -> Result<RcFile> {
        if self.fetch.norc {
            Ok(RcFile::empty(workspace, self.dialect))
        } else {
            RcFile::read(self.fetch.rc.as_deref(), workspace, self.dialect, log)
        }
    }
}

impl SetUpInputs {
    pub fn new(
        flags: SetUpOptions,
        rc: RcFile,
        sandbox_is_off: bool,
        log: &dyn Log,
    ) -> Result<Self> {
        let settings = UserSettings::read(log)?;
        let trusts_project =
            flags.fetch.allow_fetch_commands || sandbox_is_off || settings.allow_fetch_commands;
        let trusted_rc = if trusts_project { rc.clone() } else { rc.users() };
        Ok(Self { flags, rc, trusted_rc, trusts_project })
    }

    /// Returns the program that the rc file names under `key`, unless the project has a hand in that.
    pub fn program(&self, key: &str, log: &dyn Log) -> Result<Option<PathBuf>> {
        let location = self.trusted_rc.location(&[key])?;
        let trusted =
            location.filter(|it| self.trusts_project || !it.in_workspace).map(|it| it.path);
        if trusted != self.rc.path(&[key])? {
            self.warn_of_distrust(&[key], log)?;
        }
        Ok(trusted)
    }

    /// Returns the trusted rc file, for a key that names a place to write to. Warns if the project's value is dropped.
    pub fn trusted_for(&self, keys: &[&str], log: &dyn Log) -> Result<&RcFile> {
        let value = |rc: &RcFile| anyhow::Ok(rc.get(keys)?.map(Field::to_json));
        if value(&self.trusted_rc)? != value(&self.rc)? {
            self.warn_of_distrust(keys, log)?;
        }
        Ok(&self.trusted_rc)
    }

    /// Returns the rc file's "just args". A project's are taken only if all of them stay within the build.
    pub fn arguments_for(&self, subcommand: &str, log: &dyn Log) -> Result<Vec<String>> {
        let keys = [self.rc.key(ARGUMENTS), subcommand];
        let words = self.rc.strings(&keys)?.unwrap_or_default();
        if words.iter().all(|word| is_harmless(word)) {
            return Ok(words);
        }
        Ok(self.trusted_for(&keys, log)?.strings(&keys)?.unwrap_or_default())
    }

    /// Returns the distdirs that `fetch` may write to. The project may choose among its own directories.
    pub fn writable_distdirs(&self, distdirs: &[PathBuf]) -> Result<Vec<PathBuf>> {
        let (named, trusted) =
            (self.rc.paths(&["distdirs"])?, self.trusted_rc.paths(&["distdirs"])?);
        let is_projects_own = |path: &PathBuf| {
            let real = path.canonicalize().ok().zip(self.rc.workspace.as_ref());
            real.is_some_and(|(real, workspace)| {
                // The workspace's hidden directories, such as `.git`, hold commands.
                let visible = |name: &std::ffi::OsStr| !name.as_encoded_bytes().starts_with(b".");
                real.strip_prefix(workspace)
                    .is_ok_and(|inner| inner.file_name().is_some() && inner.iter().all(visible))
            })
        };
        let is_allowed = |path: &&PathBuf| {
            !named.contains(path) || trusted.contains(path) || is_projects_own(path)
        };
        Ok(distdirs.iter().filter(is_allowed).cloned().collect())
    }

    pub fn warn_of_distrust(&self, keys: &[&str], log: &dyn Log) -> Result<()> {
        let warning =
            Diagnostic::new("this is ignored, because it lets the project out of the sandbox")
                .label(self.rc.get(keys)?.map(|field| field.place()), "")
                .help("if you trust the project, pass --allow-fetch-commands");
        log.diagnostic(Level::Warning, &warning);
        Ok(())
    }

    pub fn named_build_root(&self, rc: &RcFile) -> Result<Option<PathBuf>> {
        match &self.flags.local_build_root {
            Some(path) => Ok(Some(working_directory()?.join(path).components().collect())),
            None => Ok(rc.path(&["local build root"])?),
        }
    }

    pub fn build_root(&self, rc: &RcFile) -> Result<PathBuf> {
        self.named_build_root(rc)?.map_or_else(default_build_root, Ok)
    }

    pub fn launcher(&self, rc: &RcFile) -> Result<Vec<String>> {
        let named =
            self.flags.local_launcher.clone().map(|it| it.0).or(rc.strings(&["local launcher"])?);
        Ok(named.unwrap_or_else(|| DEFAULT_LAUNCHER.map(String::from).into()))
    }

    /// Returns the files that the configuration is looked for in.
    pub fn lookup_order(&self) -> Result<Vec<RcLocation>> {
        if self.rc.get(&["config lookup order"])?.is_some() {
            return Ok(self.rc.locations(&["config lookup order"])?);
        }
        Ok(usual_configurations(&self.rc))
    }

    pub fn has_configuration(&self) -> Result<bool> {
        let is_named = self.flags.repository_config.is_some();
        Ok(is_named || self.lookup_order()?.iter().any(|location| location.path.is_file()))
    }

    pub fn configuration(&self, log: &dyn Log) -> Result<ReposFile> {
        if let Some(path) = &self.flags.repository_config {
            let base = working_directory()?;
            return Ok(ReposFile { file: JsonFile::read(path, log)?, base });
        }
        let candidates = self.lookup_order()?;
        let Some(found) = candidates.iter().find(|location| location.path.is_file()) else {
            let paths: Vec<_> = candidates.iter().map(|location| &location.path).collect();
            let error = Diagnostic::new("there is no repository configuration")
                .note(format!("these do not exist: {paths:?}"))
                .help("write a repos.json beside the workspace's ROOT file, or name one with -C");
            return Err(error.into());
        };
        Ok(ReposFile { file: JsonFile::read(&found.path, log)?, base: found.base.clone() })
    }

    pub fn fetch_settings(&self, log: &dyn Log) -> Result<FetchSettings> {
        let Self { flags, rc, .. } = self;
        let mut distdirs = [rc.paths(&["distdirs"])?, flags.fetch.distdir.clone()].concat();
        if distdirs.is_empty() {
            distdirs.extend(in_home(".distfiles"));
        }
        let read = |path: PathBuf| JsonFile::read(&path, log);
        let own = || rc.users_file([".just-local.json", ".jst-local.json"]);
        let usual = rc.path(&["checkout locations"])?.or_else(own);
        let locations =
            flags.fetch.checkout_locations.clone().or(usual.filter(|path| path.exists()));
        let locations =
            locations.map(read).transpose()?.map(|file| CheckoutLocations::parse(file.root()));
        let absent =
            flags.fetch.absent.clone().or(rc.first_file(&["absent"])?).map(read).transpose()?;
        let absent = absent.map(|file| file.root().strings()).transpose()?;
        let git = match &flags.fetch.git {
            Some(program) => program.clone(),
            None => self.program("git", log)?.unwrap_or_else(|| "git".into()),
        };
        let launcher = self.launcher(&self.trusted_rc)?;
        let launched = GitProgram { launcher, ..GitProgram::default() };
        Ok(FetchSettings {
            distdirs,
            locations: locations.transpose()?.unwrap_or_default(),
            tls: DownloadTls {
                skip_verification: flags.fetch.no_fetch_ssl_verify,
                ca_bundle: flags.fetch.fetch_cacert.clone(),
            },
            git: launched.with_program(git, &working_directory()?),
            allow_commands: self.trusts_project,
            absent: absent.map(FromIterator::from_iter),
            fetch_absent: flags.fetch.fetch_absent,
            backup_to_remote: false,
            jobs: flags.jobs.filter(|jobs| *jobs > 0).map(usize::from),
        })
    }
}

/// Returns the files that the configuration is looked for in, unless the rc file names others.
pub fn usual_configurations(rc: &RcFile) -> Vec<RcLocation> {
    let locate = |(root, names): (&str, [&str; 2])| {
        let below = |path| rc.below(root, path, ".");
        below(rc.dialect.choose(names, |it| below(it).is_some_and(|it| it.path.is_file())))
    };
    LOOKUP_ORDER.into_iter().filter_map(locate).collect()
}

/// Whether the word is a value, or an option that neither writes a file nor loosens a bound.
fn is_harmless(word: &str) -> bool {
    const WITH_VALUE: [&str; 5] = ["-D", "-P", "-J", "-j", "-c"];
    const OTHERS: &str = "-p -s -v --verbose --defines --config --print-to-stdout --print-unique-artifact \
        --show-runfiles --jobs --build-jobs --log-limit --restrict-stderr-log-limit --plain-log \
        --expression-log-limit --full-trace --action-timeout --target-cache-write-strategy \
        --main --json --rule --remember";
    let name = word.split('=').next().unwrap_or(word);
    !word.starts_with('-')
        || WITH_VALUE.iter().any(|option| word.starts_with(option))
        || OTHERS.split_whitespace().any(|option| option == name)
}
