//! What `ACTION` and the rule `generic` have in common.

use belljar_path as path;

use crate::context::EvalContext;
use crate::error::{EvalError, Result, error, quote};
use crate::host;
use crate::operand::{Operand, ValueSite};
use crate::stage::{self, CheckedStage};
use crate::value::{Map, Str, Value};

pub struct ActionArguments<'a> {
    /// The command has at least one word.
    pub command: Vec<String>,
    pub inputs: (CheckedStage, ValueSite<'a>),
    pub outs: Operand<'a>,
    pub out_dirs: Operand<'a>,
    pub cwd: Operand<'a>,
    pub env: Operand<'a>,
    pub timeout_scaling: Operand<'a>,
    pub execution_properties: Operand<'a>,
    pub may_fail: Option<String>,
    pub no_cache: bool,
}

/// An output as it was spelt, and in normal form.
type OutputPath<'a> = (&'a Str, String);

impl ActionArguments<'_> {
    /// Declares the action, and maps each output's name, as it was spelt, to its artifact.
    pub fn declare(mut self, cx: &EvalContext) -> Result<Map> {
        let (files, directories) = (outputs(cx, &self.outs)?, outputs(cx, &self.out_dirs)?);
        let (output_files, output_directories) =
            (distinct_paths(&files), distinct_paths(&directories));
        self.check_outputs(&output_files, &output_directories)?;
        let action = host::Action {
            cwd: String::from(&**self.cwd.string(cx)?),
            environment: string_pairs(cx, &self.env)?,
            timeout_scale: match self.timeout_scaling.value {
                Value::Null => 1.0,
                Value::Number(scale) => scale,
                _ => return Err(self.timeout_scaling.mismatch(cx, "a number")),
            },
            execution_properties: match self.execution_properties.value {
                Value::Null => Vec::new(),
                _ => string_pairs(cx, &self.execution_properties)?,
            },
            inputs: self.inputs_with_cwd(cx)?.declare(cx, &self.inputs.1)?,
            command: std::mem::take(&mut self.command),
            output_files,
            output_directories,
            may_fail: self.may_fail.take(),
            no_cache: self.no_cache,
        };
        let artifacts = cx.host.declare_action(&action);
        let entry = |(spelt, path): &OutputPath| {
            let index = action.output_files.binary_search(path).unwrap_or_else(|_| {
                action.output_files.len()
                    + action.output_directories.partition_point(|other| other < path)
            });
            (Str::clone(spelt), Value::Artifact(artifacts[index]))
        };
        Ok(files.iter().chain(&directories).map(entry).collect())
    }

    fn check_outputs(&self, files: &[String], directories: &[String]) -> Result<()> {
        if files.is_empty() && directories.is_empty() {
            return Err(EvalError::new("an action needs an output, in `outs` or `out_dirs`")
                .label(self.outs.site.span, "there is none"));
        }
        match files.iter().find(|file| directories.binary_search(file).is_ok()) {
            Some(both) => {
                Err(error!("`outs` and `out_dirs` must be disjoint, but both have {}", quote(both))
                    .label(self.outs.site.span, "a file here")
                    .label(self.out_dirs.site.span, "a directory here"))
            }
            None => Ok(()),
        }
    }

    /// The working directory has to exist, so it becomes an input if none of them implies it.
    fn inputs_with_cwd(&self, cx: &EvalContext) -> Result<CheckedStage> {
        let (inputs, spelt) = (&self.inputs.0, self.cwd.string(cx)?);
        if spelt.is_empty() {
            return Ok(inputs.clone());
        }
        let cwd = path::inside(spelt).ok_or_else(|| stage::outside(&self.cwd.site, spelt))?;
        if cwd == path::TOP || inputs.covers(&cwd) {
            return Ok(inputs.clone());
        }
        Ok(inputs.with(&cwd, cx.host.declare_tree(&[])))
    }
}

fn outputs<'a>(cx: &EvalContext, operand: &'a Operand) -> Result<Vec<OutputPath<'a>>> {
    let output = |spelt: &'a Str| match path::inside(spelt) {
        Some(path) => Ok((spelt, path.into_owned())),
        None => Err(stage::outside(&operand.site, spelt)),
    };
    operand.strings(cx)?.into_iter().map(output).collect()
}

fn distinct_paths(outputs: &[OutputPath]) -> Vec<String> {
    let mut paths: Vec<_> = outputs.iter().map(|(_, path)| path.clone()).collect();
    paths.sort_unstable();
    paths.dedup();
    paths
}

fn string_pairs(cx: &EvalContext, operand: &Operand) -> Result<Vec<(String, String)>> {
    let map = operand.map_of(cx, "a map of strings", |value| value.as_str().is_some())?;
    let pair = |(key, value): &(Str, Value)| {
        Some((String::from(&**key), String::from(&**value.as_str()?)))
    };
    Ok(map.entries().iter().filter_map(pair).collect())
}
