//! What `belljar repos` and just-mr both do.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use belljar_remote::serve::ServeEndpoint;
use belljar_report::{Log, Silent};
use belljar_repos::{FetchSettings, Fetcher, ReposFile, RepositorySelection};
use belljar_store::{Scheme, Store};
use serde_json::json;

use crate::exit::{During, Outcome, ReposStage};
use crate::options::remote::EndpointOptions;
use crate::options::set_up::SetUpInputs;
use crate::output::{print_json, to_stdout};

#[derive(clap::Args)]
pub struct MainRepository {
    /// The main repository, as with --main
    #[arg(value_name = "MAIN")]
    repository: Option<String>,

    /// Also the repositories that the main one does not need
    #[arg(long)]
    all: bool,
}

#[derive(clap::Args)]
pub struct Fetch {
    #[command(flatten)]
    which: MainRepository,

    /// Where to put the files [default: the first distdir that exists]
    #[arg(short, value_name = "PATH")]
    output: Option<PathBuf>,

    /// Also put the archives and "git tree" roots into the store of the endpoint
    #[arg(long)]
    backup_to_remote: bool,
}

#[derive(clap::Args)]
pub struct Update {
    /// The "git" repositories to move to the heads of their branches
    #[arg(value_name = "NAME")]
    repositories: Vec<String>,
}

#[derive(clap::Args)]
pub struct Collect {
    /// Remove the roots that were not used since the last collection, and start no new period
    #[arg(long)]
    drop_only: bool,
}

pub struct ReposContext<'a> {
    pub inputs: &'a SetUpInputs,
    pub build_root: PathBuf,
    pub log: &'a Arc<dyn Log>,
}

impl ReposContext<'_> {
    pub fn print_set_up(&self, which: &MainRepository, without_main_roots: bool) -> Outcome {
        let done =
            self.set_up(&RepositorySelection { without_main_roots, ..self.selection(which) })?;
        self.log.info("Setup completed");
        to_stdout(|out| Ok(out.write_all(&[done.path.as_os_str().as_bytes(), b"\n"].concat())?))
    }

    pub fn set_up(&self, selection: &RepositorySelection) -> Outcome<belljar_repos::SetupResult> {
        let (configuration, options) = self.read_configuration()?;
        self.log.info("Performing repositories setup");
        let set_up = |all: &Fetcher| all.set_up(&configuration, selection);
        let done = self.with_fetcher(&options, ReposStage::SetUp, set_up)?;
        self.log.info(&format!("Found {} repositories involved", done.repositories));
        if !done.absent.is_empty() {
            let names = json!(done.absent);
            self.log.warn(&format!(
                "The roots of {names} are absent, and no serve endpoint was told of them"
            ));
        }
        Ok(done)
    }

    pub fn fetch(&self, fetch: &Fetch) -> Outcome {
        if fetch.backup_to_remote && self.endpoint()?.remote_execution_address.is_none() {
            let refusal = anyhow!(
                "--backup-to-remote needs an endpoint with git's ids: -r, and no --compatible"
            );
            return Err(refusal).during(ReposStage::Arguments);
        }
        let (configuration, options) = self.read_configuration()?;
        let options = FetchSettings { backup_to_remote: fetch.backup_to_remote, ..options };
        let writable =
            self.inputs.writable_distdirs(&options.distdirs).during(ReposStage::Configuration)?;
        let distdir = fetch.output.as_ref().or(writable.iter().find(|path| path.is_dir()));
        let distdir = distdir
            .context("no distdir exists; name a directory with -o")
            .during(ReposStage::Fetch)?;
        self.log.info("Performing repositories fetch");
        self.log.info(&format!("Fetching to {}", distdir.display()));
        let selection = self.selection(&fetch.which);
        let fetch = |all: &Fetcher| all.fetch(&configuration, &selection, distdir);
        if self.with_fetcher(&options, ReposStage::Fetch, fetch)? == 0 {
            self.log.info("No fetch required");
        }
        self.log.info("Fetch completed");
        Ok(())
    }

    pub fn update(&self, update: &Update) -> Outcome {
        let (configuration, options) = self.read_configuration()?;
        self.log.info("Performing repositories update");
        let updated =
            belljar_repos::update(&configuration, &update.repositories, &options, self.log);
        let updated = updated.during(ReposStage::Update)?;
        self.log.info("Update completed");
        print_json(&updated)
    }

    pub fn collect(&self, collect: &Collect) -> Outcome {
        let collected = belljar_repos::collect_garbage(&self.build_root, !collect.drop_only);
        let collected = collected.during(ReposStage::Other)?;
        let mebibytes = collected.freed_bytes as f64 / f64::from(1 << 20);
        self.log.info(&format!("Freed {mebibytes:.1} MiB of repository roots"));
        if collected.in_use > 0 {
            self.log.info("Roots that a running build uses were kept");
        }
        Ok(())
    }

    fn selection(&self, which: &MainRepository) -> RepositorySelection {
        let flag = &self.inputs.flags.main;
        if let (Some(word), Some(flag)) = (&which.repository, flag)
            && word != flag
        {
            self.log.warn(&format!("Two main repositories are named; taking {word:?}"));
        }
        RepositorySelection {
            main: which.repository.clone().or(flag.clone()),
            all: which.all,
            ..RepositorySelection::default()
        }
    }

    fn read_configuration(&self) -> Outcome<(ReposFile, FetchSettings)> {
        let Self { inputs, log, .. } = *self;
        let read = || anyhow::Ok((inputs.configuration(log)?, inputs.fetch_settings(log)?));
        read().during(ReposStage::Configuration)
    }

    pub(super) fn with_fetcher<T>(
        &self,
        options: &FetchSettings,
        stage: ReposStage,
        work: impl FnOnce(&Fetcher<'_>) -> Result<T>,
    ) -> Outcome<T> {
        let store = Arc::new(Store::open(&self.build_root).during(ReposStage::Other)?);
        let client = self.endpoint()?.client(&store, self.log).during(ReposStage::Configuration)?;
        let service = self.service(&store).during(ReposStage::Configuration)?;
        let repositories = Fetcher::new(&store, options, self.log).with_serve(service.as_ref());
        work(&repositories.with_endpoint(client.as_deref())).during(stage)
    }

    fn service(&self, store: &Arc<Store>) -> Result<Option<ServeEndpoint>> {
        let serve = self.inputs.serve(self.log)?;
        let Some(address) = serve.address()? else { return Ok(None) };
        let endpoint = serve.complete(self.inputs.endpoint(&Silent)?);
        let store = match self.inputs.is_compatible()? {
            true => Arc::new(Store::open_as(&self.build_root, Scheme::Compatible)?),
            false => store.clone(),
        };
        let service =
            |shared| ServeEndpoint::new(&address, &endpoint.access()?, shared, self.log.clone());
        endpoint.client(&store, self.log)?.map(service).transpose()
    }

    /// Repositories are named by git's ids, so an endpoint that has others is of no use.
    fn endpoint(&self) -> Outcome<EndpointOptions> {
        if self.inputs.is_compatible().during(ReposStage::Configuration)? {
            return Ok(EndpointOptions::default());
        }
        self.inputs.endpoint(self.log).during(ReposStage::Configuration)
    }
}
