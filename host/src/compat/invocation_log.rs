//! A directory for each launch, with its command line, graph and profile.
//!
//! A log that cannot be written costs a warning, and not the build.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use belljar_remote::wire::uuid;
use belljar_report::Log;
use belljar_store::Hash;
use jiff::Timestamp;
use serde_json::{Map, json};

use super::launch::OptionLevel;
use crate::options::rc::RcFile;
use crate::options::rc_arguments::ArgumentList;
use crate::options::set_up::SetUpInputs;

const SECTION: &str = "invocation log";
const FILES: [(&str, OptionLevel); 5] = [
    ("--dump-graph", OptionLevel::Analysis),
    ("--dump-plain-graph", OptionLevel::Analysis),
    ("--dump-artifacts-to-build", OptionLevel::Analysis),
    ("--dump-artifacts", OptionLevel::Results),
    ("--profile", OptionLevel::Analysis),
];

pub struct InvocationLog {
    metadata: Option<PathBuf>,
    time: Timestamp,
    context_variables: Vec<String>,
}

impl InvocationLog {
    /// Makes the directory, if the rc file asks for one, and has the build tool write into it.
    pub fn start(
        inputs: &SetUpInputs,
        takes: OptionLevel,
        argv: &mut ArgumentList,
        log: &dyn Log,
    ) -> Result<Option<Self>> {
        let (rc, keys) = (&inputs.rc, [SECTION, "directory"]);
        let Some(top) = inputs.trusted_for(&keys, log)?.path(&keys)? else { return Ok(None) };
        let time = Timestamp::now();
        let name = format!("{}-{}", time.strftime("%Y-%m-%d-%H:%M:%S"), uuid());
        let directory = top.join(file_name(rc, "project id")?.unwrap_or("unknown")).join(&name);
        if let Err(error) = fs::create_dir_all(&directory) {
            log.warn(&format!("Cannot log the invocation in {}: {error}", directory.display()));
            return Ok(None);
        }
        if let Some(message) = rc.string(&[SECTION, "invocation message"])? {
            log.info(&format!("{message}{name}"));
        }
        log.info(&format!("Invocation logged at {}", directory.display()));
        for (option, _) in FILES.iter().filter(|(_, needs)| takes >= *needs) {
            argv.option(option, file_name(rc, option)?.map(|name| directory.join(name)));
        }
        Ok(Some(Self {
            metadata: file_name(rc, "metadata")?.map(|name| directory.join(name)),
            time,
            context_variables: rc.strings(&[SECTION, "context variables"])?.unwrap_or_default(),
        }))
    }

    pub fn finish(&self, argv: &ArgumentList, configuration: Option<Hash>, log: &dyn Log) {
        let Some(path) = &self.metadata else { return };
        let mut metadata = json!({"cmdline": argv.to_json(), "time": self.time.as_second()});
        if let Some(id) = configuration {
            metadata["configuration"] = id.to_string().into();
        }
        if !self.context_variables.is_empty() {
            let value = |name| {
                json!(std::env::var_os(name).map(|value| value.to_string_lossy().into_owned()))
            };
            let context = self.context_variables.iter().map(|name| (name.clone(), value(name)));
            metadata["context"] = context.collect::<Map<_, _>>().into();
        }
        if let Err(error) = fs::write(path, format!("{metadata:#}\n")) {
            log.warn(&format!("Cannot write {}: {error}", path.display()));
        }
    }
}

/// A project's rc file may choose these, so none may lead out of the directory.
fn file_name<'a>(rc: &'a RcFile, key: &str) -> Result<Option<&'a str>> {
    let Some(field) = rc.get(&[SECTION, key])? else { return Ok(None) };
    let name = field.string()?;
    if matches!(name, "" | "." | "..") || name.contains('/') {
        return Err(field.error("expected a plain file name").into());
    }
    Ok(Some(name))
}
