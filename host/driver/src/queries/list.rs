//! Lists targets with their rules and documentation.

use belljar_analysis::{DescribeFormat, DescribeSubject, Evaluator, TargetName};
use belljar_base::json::reparse;
use belljar_report::{Diagnostic, Field};
use belljar_roots::Repositories;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::Value;

use crate::analysis::Selection;
use crate::error::{Error, Result};
use crate::targets::{label, listing};

#[derive(Serialize)]
pub struct ListedTarget {
    pub label: String,
    /// This is the name as the dumps have it.
    pub target: Value,
    /// This is the name of a built-in rule, or else a label.
    pub rule: String,
    /// This is the target's own documentation, or else its rule's.
    pub doc: Vec<String>,
}

pub fn list(
    Selection { session, evaluator, targets, .. }: &mut Selection,
) -> Result<Vec<ListedTarget>> {
    let mut listed = Vec::new();
    for module in targets.chunk_by(|a, b| (a.repository, &a.module) == (b.repository, &b.module)) {
        listed.extend(describe(module, &session.repositories, evaluator).map_err(Error::analysis)?);
    }
    Ok(listed)
}

/// `targets` are all of one module.
fn describe(
    targets: &[TargetName],
    repositories: &Repositories,
    evaluator: &mut Evaluator,
) -> Result<Vec<ListedTarget>, Diagnostic> {
    let file = listing::targets_file(&repositories[targets[0].repository], &targets[0].module)?;
    let mut rules = FxHashMap::default();
    let entry = |target: &TargetName| {
        let label = label::show(target, repositories);
        let definition = definition(file.root(), &target.name, &label)?;
        // The evaluator says what is wrong with a definition that has no rule.
        let written = definition.node.get("type").map(|rule| rule.to_canonical());
        if !rules.contains_key(&written) {
            let rule = evaluator.describe(target, DescribeSubject::Target, DescribeFormat::Json)?;
            rules.insert(written.clone(), reparse(&rule));
        }
        let (name, doc) = (&rules[&written]["type"], &rules[&written]["doc"]);
        let rule = name.as_str().map_or_else(|| label::show_json(name, repositories), Into::into);
        let own = definition.get("doc")?.and_then(|doc| doc.strings().ok());
        let doc = own.or_else(|| serde_json::from_value(doc.clone()).ok()).unwrap_or_default();
        Ok(ListedTarget { label, target: target.to_json(repositories), rule, doc })
    };
    targets.iter().map(entry).collect()
}

fn definition<'a>(file: Field<'a>, name: &str, label: &str) -> Result<Field<'a>, Diagnostic> {
    file.get(name)?.ok_or_else(|| {
        let names = file.node.as_object().into_iter().flatten().map(|member| &*member.key);
        Diagnostic::new(format!("there is no target {label}"))
            .help("`//DIRECTORY/...` lists all that are in a directory")
            .suggest(name, names)
    })
}
