//! Writes down what a build was made from, and asks for the same build again.

use belljar_executor::SandboxLevel;
use belljar_provenance::{BuildParameters, CommandParameters, RecordedProvenance, Sbom};
use belljar_report::Diagnostic;
use belljar_store::Scheme;

use crate::build::{Build, files_in};
use crate::command::CommandRequest;
use crate::error::{Error, Result};
use crate::plan::PlannedTarget;
use crate::request::{Request, TargetNames};
use crate::session::Session;
use crate::settings::{Caches, Settings};

/// Gathers the provenance of a build.
pub fn record(build: &Build) -> Result<RecordedProvenance> {
    let session = &build.session;
    let target = build.target.clone().filter(|_| !session.caches.reads_targets);
    let cause = "provenance needs a build that has visited every action of a target";
    let PlannedTarget { name, configuration, action_input, command, ninja_targets } =
        target.ok_or_else(|| Error::request(Diagnostic::new(cause)))?;
    let parameters = BuildParameters {
        target: [session.repositories[name.repository].name.clone(), name.module, name.name],
        configuration,
        main: session.overrides.main.clone(),
        file_names: session.overrides.file_names.clone(),
        action_input,
        compatible: session.store.scheme() == Scheme::Compatible,
        command,
        ninja_targets,
    };
    let mut products: Vec<_> = build.products().cloned().collect();
    if parameters.ninja_targets.is_some() {
        products = files_in(&session.store, products)?;
    }
    let subjects = products.iter().map(|(path, built)| (path.as_str(), built.object));
    let (repositories, evaluator) = (&session.repositories, belljar_analysis::EVALUATOR_SHA256);
    Ok(session.ledger.record(parameters, subjects, repositories, &session.runner, evaluator)?)
}

/// Measures the bill of materials of a build, whose provenance has been `recorded`.
pub fn sbom<'a>(build: &'a Build, recorded: &'a RecordedProvenance) -> Result<Sbom<'a>> {
    let Session { repositories, pins, source_tree, runner, log, .. } = &build.session;
    let BuildParameters { target: [.., target], command, .. } = &recorded.provenance.parameters;
    // Every command has the same target, so the name of its project's directory tells more.
    let project = command.as_ref().and(repositories[repositories.main].workspace.directory());
    let project = project.and_then(|root| root.path().file_name());
    let product = project.map_or_else(|| target.clone(), |name| name.to_string_lossy().into());
    Ok(Sbom::measure(product, recorded, pins, source_tree.as_deref(), runner, log)?)
}

/// Returns the scheme that the store needs for building a statement's subjects again.
pub fn scheme_for(parameters: &BuildParameters) -> Scheme {
    if parameters.compatible { Scheme::Compatible } else { Scheme::Git }
}

/// Returns the request that a statement was written for, and makes the `settings` build it afresh.
///
/// The statement is a stranger's, so it only fills in names that the user has not given. It has no
/// say over the sandbox.
pub fn restate(parameters: &BuildParameters, settings: &mut Settings) -> Result<Request> {
    let BuildParameters { target, configuration, main, file_names, action_input, .. } =
        parameters.clone();
    let overrides = &mut settings.overrides;
    overrides.main = overrides.main.take().or(main);
    for (own, stated) in overrides.file_names.iter_mut().zip(file_names) {
        *own = own.take().or(stated);
    }
    settings.caches = Caches::NONE;
    let request =
        Request { targets: TargetNames::Exact(target), configuration: String::new(), action_input };
    request.with_configuration(&configuration)
}

/// Returns the command that a statement was written for, as far as the user's `own` request leaves
/// it open.
///
/// The stranger chooses neither which ignored files it gets, nor what runs outside the sandbox or
/// with the network.
pub fn restate_command(
    stated: &CommandParameters,
    own: CommandRequest,
    settings: &Settings,
) -> Result<CommandRequest> {
    let CommandParameters { script, products, environment, date, .. } = stated.clone();
    let products = if own.products.is_empty() { products } else { own.products.clone() };
    let own = CommandRequest { products, date: Some(date), ..own };
    if !own.script.is_empty() {
        return Ok(own);
    }
    if settings.execution.level == SandboxLevel::Off || settings.execution.network {
        let refusal = "a statement's own command is run only in a sandbox without the network";
        return Err(Error::request(
            Diagnostic::new(refusal)
                .note(format!("it is {}", serde_json::json!(script)))
                .help("if you trust it, give it as --command, and its variables as --env"),
        ));
    }
    let environment = environment.into_iter().chain(own.environment).collect();
    Ok(CommandRequest { script, environment, ..own })
}
