//! Labels: one word for a target, or for all targets below a directory.
//!
//! ```text
//! :NAME
//! [@OPEN_NAME | @@GLOBAL_NAME]//MODULE[:NAME | /...]
//! ```
//!
//! Invariant: every target has a label, and what [`show`] writes [`parse`] reads back.

use belljar_analysis::TargetName;
use belljar_base::path;
use belljar_report::Diagnostic;
use belljar_roots::{Repositories, RepositoryId};
use serde_json::{Map, Value};

pub struct Label<'a> {
    /// This is what follows the first `@`, if there is one.
    pub repository: Option<&'a str>,
    /// Without one, the module is that of the working directory.
    pub module: Option<String>,
    pub targets: LabelTargets<'a>,
}

pub enum LabelTargets<'a> {
    Target(&'a str),
    /// Only the module is named.
    Default,
    /// All targets of the module's directory, and of those below it.
    AllBelow,
}

pub fn has_form(word: &str) -> bool {
    word.starts_with("//") || word.starts_with(':') || word.starts_with('@') && word.contains("//")
}

pub fn parse(word: &str) -> Result<Label<'_>, Diagnostic> {
    if let Some(name) = word.strip_prefix(':') {
        return Ok(Label { repository: None, module: None, targets: LabelTargets::Target(name) });
    }
    let (repository, rest) = word.split_once("//").filter(|_| has_form(word)).ok_or_else(|| {
        Diagnostic::new(format!("{word:?} is not a label"))
            .help("name each of several targets as //MODULE:TARGET or :TARGET")
    })?;
    let (module, name) = split_at_colon(rest);
    let (module, targets) = match (name, path::split(&module)) {
        (Some(name), _) => (&*module, LabelTargets::Target(name)),
        (None, (directory, "...")) => (directory, LabelTargets::AllBelow),
        (None, _) => (&*module, LabelTargets::Default),
    };
    let module = Some(checked_module(module)?);
    Ok(Label { repository: repository.strip_prefix('@'), module, targets })
}

pub fn checked_module(module: &str) -> Result<String, Diagnostic> {
    path::checked(module)
        .map_err(|flaw| Diagnostic::new(format!("there is no such module: {flaw}")))
}

/// Finds the repository that the main one knows as `open`.
pub fn bound_to(open: &str, repositories: &Repositories) -> Result<RepositoryId, Diagnostic> {
    let bindings = &repositories[repositories.main].bindings;
    bindings.get(open).and_then(|global| repositories.find(global)).ok_or_else(|| {
        Diagnostic::new(format!("no repository is bound to {open:?}"))
            .suggest(open, bindings.keys().map(String::as_str))
    })
}

/// `name` is as a [`Label`] has it.
pub fn find_repository(
    name: Option<&str>,
    repositories: &Repositories,
) -> Result<RepositoryId, Diagnostic> {
    let Some(name) = name else { return Ok(repositories.main) };
    let Some(global) = name.strip_prefix('@') else {
        return bound_to(name, repositories).map_err(|error| match repositories.find(name) {
            Some(_) => error.help(format!("the repository of that global name is @@{name}")),
            None => error,
        });
    };
    repositories.find(global).ok_or_else(|| {
        Diagnostic::new(format!("there is no repository {global:?}"))
            .suggest(global, repositories.names().iter().map(String::as_str))
    })
}

/// A backslash makes the next character a part of the module, even a colon.
fn split_at_colon(text: &str) -> (String, Option<&str>) {
    let (mut module, mut rest) = (String::new(), text.chars());
    while let Some(character) = rest.next() {
        match character {
            ':' => return (module, Some(rest.as_str())),
            '\\' => module.extend(rest.next()),
            other => module.push(other),
        }
    }
    (module, None)
}

pub fn show(target: &TargetName, repositories: &Repositories) -> String {
    format!("{}:{}", show_module(target.repository, &target.module, repositories), target.name)
}

pub fn show_module(repository: RepositoryId, module: &str, repositories: &Repositories) -> String {
    let global = &repositories[repository].name;
    let bindings = &repositories[repositories.main].bindings;
    let prefix = match bindings.iter().find(|(_, bound)| *bound == global) {
        _ if repository == repositories.main => String::new(),
        Some((open, _)) => format!("@{open}"),
        None => format!("@@{global}"),
    };
    format!("{prefix}//{}", module.replace('\\', "\\\\").replace(':', "\\:"))
}

/// Shows a name that the evaluator has written. An anonymous target has no label, so it stays JSON.
pub fn show_json(name: &Value, repositories: &Repositories) -> String {
    from_json(name, repositories).map_or_else(|| name.to_string(), |it| show(&it, repositories))
}

pub fn from_json(name: &Value, repositories: &Repositories) -> Option<TargetName> {
    let parts: Option<Vec<_>> = name.as_array()?.iter().map(Value::as_str).collect();
    let ["@", repository, module, name] = parts?[..] else { return None };
    let repository = repositories.find(repository)?;
    Some(TargetName { repository, module: module.into(), name: name.into() })
}

/// Returns each label, followed by the variables that tell it from others of the same name.
pub fn tell_apart(targets: &[(String, Value)]) -> Vec<String> {
    let mut configurations = rustc_hash::FxHashMap::<_, Vec<_>>::default();
    for (label, configuration) in targets {
        configurations.entry(label).or_default().push(configuration);
    }
    let show = |(label, configuration): &(String, Value)| {
        let differs = |(name, value): &(&String, &Value)| {
            !value.is_null() && configurations[label].iter().any(|other| other[name] != **value)
        };
        let variables = configuration.as_object().into_iter().flatten().filter(differs);
        let variables: Map<_, _> = variables.map(|(name, it)| (name.clone(), it.clone())).collect();
        if variables.is_empty() {
            label.clone()
        } else {
            format!("{label} {}", Value::from(variables))
        }
    };
    targets.iter().map(show).collect()
}
