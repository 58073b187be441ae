//! Reads the allow-list, which names known flaws that are not to fail an audit.

use belljar_report::{Diagnostic, Field, JsonFile, Place};
use serde_json::{Value, json};

use crate::cause::FlawCause;
use crate::report::Finding;

const FORMAT: f64 = 1.0;

#[derive(Default)]
pub struct AllowList {
    entries: Vec<Allowance>,
}

struct Allowance {
    /// The target has the form `["@", repository, module, name]`.
    target: Value,
    causes: Vec<&'static str>,
    /// An entry that names no outputs covers them all.
    outputs: Option<Vec<String>>,
    reason: Option<String>,
    place: Place,
    is_used: bool,
}

impl AllowList {
    /// Parses an allow-list. A target that names no repository belongs to `main`.
    pub fn parse(file: &JsonFile, main: &str) -> Result<Self, Diagnostic> {
        let root = only_keys(file.root(), &["format", "allow"])?;
        let format = root.require("format")?;
        if format.number()? != FORMAT {
            return Err(format.error(format!("this belljar reads allow-lists of format {FORMAT}")));
        }
        let entries = root.require("allow")?.items()?.into_iter();
        Ok(Self {
            entries: entries.map(|it| Allowance::parse(it, main)).collect::<Result<_, _>>()?,
        })
    }

    /// Returns the reasons given, if entries cover each cause of the finding in each output that it
    /// changes.
    pub fn allows(&mut self, finding: &Finding) -> Option<Vec<String>> {
        let (mut reasons, mut is_covered) = (Vec::new(), true);
        for proof in &finding.evidence {
            for output in &proof.outputs {
                let covers = |entry: &&mut Allowance| entry.covers(finding, proof.cause, output);
                let Some(entry) = self.entries.iter_mut().find(covers) else {
                    is_covered = false;
                    continue;
                };
                entry.is_used = true;
                let reason = entry.reason.clone();
                reasons.extend(reason.filter(|reason| !reasons.contains(reason)));
            }
        }
        is_covered.then_some(reasons)
    }

    /// Returns the places of the entries that have covered nothing so far.
    pub fn unused(&self) -> impl Iterator<Item = &Place> {
        self.entries.iter().filter(|entry| !entry.is_used).map(|entry| &entry.place)
    }
}

impl Allowance {
    fn parse(field: Field, main: &str) -> Result<Self, Diagnostic> {
        only_keys(field, &["target", "causes", "outputs", "reason"])?;
        let output = |field: Field| {
            belljar_base::path::checked(field.string()?).map_err(|it| field.error(it))
        };
        Ok(Self {
            target: target(field.require("target")?, main)?,
            causes: field
                .require("causes")?
                .items()?
                .into_iter()
                .map(cause)
                .collect::<Result<_, _>>()?,
            outputs: field
                .optional("outputs", |it| it.items()?.into_iter().map(output).collect())?,
            reason: field.optional("reason", |it| it.string().map(String::from))?,
            place: field.place(),
            is_used: false,
        })
    }

    fn covers(&self, finding: &Finding, cause: &str, output: &str) -> bool {
        // Inode numbers differ from run to run, and the first release knew them only as `random`.
        let is_cause = |it: &&str| *it == cause || (*it, cause) == ("random", "inode");
        let is_output = |path: &String| Some(path) == belljar_base::path::inside(output).as_ref();
        (self.target == finding.target || finding.other_targets.contains(&self.target))
            && self.causes.iter().any(is_cause)
            && self.outputs.as_ref().is_none_or(|outputs| outputs.iter().any(is_output))
    }
}

fn target(field: Field, main: &str) -> Result<Value, Diagnostic> {
    let words = match field.string() {
        Ok(name) => vec![name.to_owned()],
        Err(_) => field.strings().unwrap_or_default(),
    };
    let (repository, module, name) = match &words[..] {
        [name] => (main, "", name),
        [module, name] => (main, module.as_str(), name),
        [at, repository, module, name] if at == "@" => (repository.as_str(), module.as_str(), name),
        _ => {
            let forms = r#"NAME, [MODULE, NAME] or ["@", REPOSITORY, MODULE, NAME]"#;
            return Err(field.error(format!("a target is written as {forms}")));
        }
    };
    let module = belljar_base::path::checked(module).map_err(|flaw| field.error(flaw))?;
    Ok(json!(["@", repository, module, name]))
}

fn cause(field: Field) -> Result<&'static str, Diagnostic> {
    let (written, names) =
        (field.string()?, FlawCause::all().map(FlawCause::name).collect::<Vec<_>>());
    names.iter().copied().find(|name| *name == written).ok_or_else(|| {
        let error = field.error(format!("there is no cause {written:?}"));
        error.note(format!("the causes are {}", names.join(", "))).suggest(written, names.clone())
    })
}

/// Refuses unknown keys. If a misspelt `outputs` were passed over, the entry would allow more than
/// was meant.
fn only_keys<'a>(map: Field<'a>, known: &[&str]) -> Result<Field<'a>, Diagnostic> {
    let Some((key, _)) = map.members()?.into_iter().find(|(key, _)| !known.contains(key)) else {
        return Ok(map);
    };
    let error = Diagnostic::new(format!("unknown key {key:?}")).at(map.place_of_key(key));
    Err(error
        .note(format!("the keys are {}", known.join(", ")))
        .suggest(key, known.iter().copied()))
}
