//! The steps that the commands on a workspace share, each with the files and the drawing that its
//! options ask for.

use std::cell::OnceCell;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use belljar_base::json::reparse;
use belljar_build::RunnerSettings;
use belljar_driver::ninja::{BuildDirectory, NinjaRequest};
use belljar_driver::{
    Analysis, Build, Caches, Observer, Plan, RepositorySource, Request, Selection, Settings,
    Workspace,
};
use belljar_report::{Diagnostic, Log};
use belljar_roots::watchlist::Watchlist;
use belljar_store::{Hash, Scheme, Store};
use serde_json::{Value, json};

use crate::exit::{Failure, Outcome, refuse};
use crate::options::logging::LogOptions;
use crate::options::ninja::{MANIFEST, NinjaOptions};
use crate::options::request::RequestOptions;
use crate::options::working_directory;
use crate::options::workspace::WorkspaceOptions;
use crate::output::{pretty, to_file};
use crate::persona::Persona;
use crate::ui::console::Console;
use crate::ui::profile::Profile;
use crate::ui::status::LiveStatus;
use crate::ui::trace::Trace;
use crate::ui::verbose::CommandLog;

/// What every command is given.
pub struct Context {
    pub console: Arc<Console>,
    pub logging: LogOptions,
    pub persona: Persona,
    /// This is set once a command with `--watch` begins to read the workspace.
    pub watchlist: OnceCell<Arc<Watchlist>>,
}

/// One attempt at a command on a workspace.
pub struct Invocation<'a> {
    pub console: &'a Arc<Console>,
    pub store: &'a Arc<Store>,
    context: &'a Context,
    options: &'a WorkspaceOptions,
    profile: &'a Arc<Profile>,
    began: Instant,
    /// With this, a command has the last word on how actions run.
    adjust: fn(&mut RunnerSettings),
}

impl Context {
    /// Does the `work` of a command that takes a request. See [`invoke_as`](Self::invoke_as).
    pub fn invoke<T>(
        &self,
        command: &str,
        request: &RequestOptions,
        work: impl Fn(&Invocation) -> Outcome<T>,
    ) -> Outcome<T> {
        let options = &request.workspace;
        self.invoke_as(options.store.scheme(), command, &request.words, options, work)
    }

    /// Opens the store and does `work`, again if the store was damaged or its plan outdated, and
    /// writes the profile however that ends.
    pub fn invoke_as<T>(
        &self,
        scheme: Scheme,
        command: &str,
        words: &[String],
        options: &WorkspaceOptions,
        work: impl Fn(&Invocation) -> Outcome<T>,
    ) -> Outcome<T> {
        let store = match options.store.open_as(scheme) {
            Ok(store) => store,
            Err(error) => return Profile::around(command, words, options, |_| Err(error.into())),
        };
        self.console.retrying(&store, || {
            Profile::around(command, words, options, |profile| {
                let (console, store, began) = (&self.console, &store, Instant::now());
                let (context, adjust) = (self, |_: &mut _| {});
                let invocation =
                    Invocation { console, store, context, options, profile, began, adjust };
                loop {
                    match work(&invocation) {
                        Err(Failure::Error(error)) if error.is_plan_outdated() => {}
                        outcome => return outcome,
                    }
                }
            })
        })
    }
}

impl Invocation<'_> {
    pub fn adjusted(&self, adjust: fn(&mut RunnerSettings)) -> Self {
        Self { adjust, ..*self }
    }

    /// Opens the workspace, and finds the targets that the command line names.
    pub fn select(
        &self,
        options: &RequestOptions,
        caches: Caches,
    ) -> Outcome<(Workspace, Selection)> {
        self.watch(options.config.as_deref())?;
        let request = options.request(self.context.persona, self.console)?;
        self.select_with(&self.settings(caches)?, &request)
    }

    pub fn settings(&self, caches: Caches) -> Outcome<Settings> {
        self.watch(None)?;
        Ok(self.completed(self.options.settings(self.context.persona, caches, self.console)?))
    }

    /// Returns the settings for a front end that reads no description, and no `repos.json`.
    pub fn directory_settings(&self, caches: Caches) -> Outcome<Settings> {
        self.watch(None)?;
        let (directory, persona) = (Some(RepositorySource::Directory), self.context.persona);
        Ok(self.completed(self.options.settings_with(directory, persona, caches, self.console)?))
    }

    /// Plans a request for the build directory that the options name, if they name one.
    pub fn plan_ninja(
        &self,
        options: &NinjaOptions,
        request: &NinjaRequest,
        caches: Caches,
    ) -> Outcome<Option<(Workspace, Plan)>> {
        if let Some(option) = options.stray() {
            return refuse(Diagnostic::new(format!("{option} needs --ninja")));
        }
        let Some(path) = &options.ninja else { return Ok(None) };
        let (settings, log) = (self.directory_settings(caches)?, self.console.clone());
        let mut directory =
            BuildDirectory::open(path, path, MANIFEST, settings.evaluation.limits, log)?;
        let workspace =
            directory.workspace(&working_directory()?, self.store.clone(), &settings)?;
        let plan = directory.plan(&workspace, request)?;
        Ok(Some((workspace, plan)))
    }

    fn completed(&self, mut settings: Settings) -> Settings {
        (self.adjust)(&mut settings.execution);
        Settings { watchlist: self.context.watchlist.get().cloned(), ..settings }
    }

    pub fn open(&self, settings: &Settings) -> Outcome<Workspace> {
        let (store, log) = (self.store.clone(), self.console.clone());
        let directory = match (working_directory(), &settings.repositories) {
            // As in justbuild, a configuration needs no working directory, and that may be gone.
            (Err(_), RepositorySource::Configuration(_)) => "/".into(),
            (directory, _) => directory?,
        };
        Ok(Workspace::open(&directory, store, settings, log)?)
    }

    pub fn select_with(
        &self,
        settings: &Settings,
        request: &Request,
    ) -> Outcome<(Workspace, Selection)> {
        let workspace = self.open(settings)?;
        let roots = workspace.computed_roots();
        self.write_serve_errors(&workspace)?;
        let roots = roots?;
        if let Some(path) = &self.options.dump_computed_roots {
            let entry = |(root, tree): &(String, Hash)| json!({"definition": reparse(root), "tree": tree.to_string()});
            let roots: Value = roots.iter().map(entry).collect();
            to_file(path, pretty(&json!({"format": 1, "roots": roots})))?;
        }
        let selection = workspace.select(request)?;
        Ok((workspace, selection))
    }

    pub fn analyse(&self, workspace: &Workspace, selection: Selection) -> Outcome<Analysis> {
        self.profile.set_request(&selection.name(), selection.configuration());
        let analysis = selection.analyse();
        self.write_serve_errors(workspace)?;
        Ok(analysis?)
    }

    /// `doing` is what the log calls the build.
    pub fn build(&self, doing: &str, workspace: &Workspace, plan: &Plan) -> Outcome<Build> {
        self.follow(doing, workspace, plan, |observer| workspace.build(plan, observer))
    }

    /// Follows the `build` of a plan with the live status, the profile and the trace.
    pub fn follow(
        &self,
        doing: &str,
        workspace: &Workspace,
        plan: &Plan,
        build: impl FnOnce(Arc<dyn Observer>) -> belljar_driver::Result<Build>,
    ) -> Outcome<Build> {
        let (console, began, titles) = (self.console, self.began, Arc::new(workspace.titles()));
        console.narrate(&format!("{doing} {}.", plan.title));
        let status = console.has_screen().then(|| LiveStatus {
            console: console.clone(),
            titles: titles.clone(),
            began,
        });
        let trace = self.options.follow.trace.clone().map(|path| Arc::new(Trace::new(path, began)));
        self.profile.mark("build start time");
        let commands = self.options.follow.verbose.then(|| CommandLog(console.clone()));
        let built = build(Arc::new(((trace.clone(), commands), (status, self.profile.clone()))));
        self.profile.mark("build stop time");
        console.set_status(&[]);
        let traced = trace.map_or(Ok(()), |trace| trace.finish(&plan.graph, &titles, console));
        let built = built?;
        traced.map(|()| built)
    }

    /// With `--watch`, puts the configurations on the watchlist before they are read.
    fn watch(&self, configuration: Option<&Path>) -> Outcome {
        if self.options.follow.watch {
            let watchlist = self.context.watchlist.get_or_init(Arc::default);
            for path in configuration
                .map(Path::to_owned)
                .into_iter()
                .chain(self.options.repositories_file()?)
            {
                watchlist.add(path);
            }
        }
        Ok(())
    }

    fn write_serve_errors(&self, workspace: &Workspace) -> Outcome {
        let Some(path) = &self.options.serve_errors_log else { return Ok(()) };
        to_file(path, pretty(&workspace.serve_failures()))
    }
}
