//! The built-in rule `install`.

use std::task::Poll;

use super::fields::TargetFields;
use super::{Continuation, DepKind, Polled, Suspended, TargetGraph, TargetJob};
use crate::context::EvalContext;
use crate::error::{EvalError, Result, error, quote, quote_all};
use crate::expression::EvalScope;
use crate::host::Span;
use crate::operand::{ValueRole, ValueSite};
use crate::stage::{self, CheckedStage};
use crate::value::{Map, Str, TargetId, TargetResult, Value};

struct InstallTarget {
    fields: TargetFields,
    /// Each request of the job has one placement.
    placements: Vec<InstallAs>,
}

enum InstallAs {
    Runfiles,
    File(Str),
    Directory(Str),
}

pub fn begin(cx: &mut EvalContext, fields: TargetFields, job: &mut TargetJob) -> Result<Suspended> {
    let deps = fields.targets(cx, "deps")?;
    let mut wanted: Vec<_> = deps.into_iter().map(|target| (target, InstallAs::Runfiles)).collect();
    for file in fields.definition.members("files")? {
        wanted
            .push((fields.single_target(cx, &file.value)?, InstallAs::File(Str::from(&*file.key))));
    }
    wanted.extend(directories(cx, &fields)?);
    let (targets, placements): (Vec<_>, _) = wanted.into_iter().unzip();
    job.request(DepKind::Declared, targets, &Map::default());
    Ok(Box::new(InstallTarget { fields, placements }))
}

fn directories(
    cx: &mut EvalContext,
    fields: &TargetFields,
) -> Result<Vec<((TargetId, Span), InstallAs)>> {
    let field = fields.list(cx, "dirs", EvalScope::EarlyField)?;
    let entries = field.list(cx, "a list of pairs")?.iter().enumerate();
    let directory = |(index, entry): (usize, &Value)| {
        let span = fields.item_span("dirs", index);
        match entry.as_list().map(|pair| &pair[..]) {
            Some([target, Value::String(path)]) => {
                Ok((fields.target(cx, target, span)?, InstallAs::Directory(path.clone())))
            }
            _ => Err(EvalError::new(
                "each entry of `dirs` must be a pair of a target and a directory",
            )
            .label(span, format!("this is {}", cx.show(entry)))),
        }
    };
    entries.map(directory).collect()
}

impl Continuation for InstallTarget {
    fn resume(&mut self, cx: &mut EvalContext, graph: &TargetGraph, job: &mut TargetJob) -> Polled {
        let record = self.fields.make_record(cx, graph, job)?;
        let (deps, dirs) = (self.fields.site("deps"), self.fields.site("dirs"));
        let (mut runfiles, mut files, mut directories) = (Vec::new(), Vec::new(), Vec::new());
        for ((request, dependency), placement) in job.answered(graph).zip(&self.placements) {
            let result = &*dependency.result;
            match placement {
                InstallAs::Runfiles => runfiles.push(&result.runfiles),
                InstallAs::File(path) => {
                    files.push((path.clone(), only_file(result, path, request.span)?))
                }
                InstallAs::Directory(path) => {
                    let moved =
                        Map::union(&[&result.runfiles, &result.artifacts]).to_subdir(path, false);
                    directories.push(moved.map_err(|clash| stage::conflict(cx, &dirs, &clash))?);
                }
            }
        }
        let runfiles =
            Map::disjoint_union(&runfiles).map_err(|clash| stage::conflict(cx, &deps, &clash))?;
        if let Some((path, file)) = files.iter().find(|(path, _)| runfiles.get(path).is_some()) {
            return Err(error!("what is installed has a conflict at {}", quote(path))
                .label(self.fields.site("files").span, "this puts a file there")
                .label(deps.span, "and so do the runfiles of these")
                .between(file, runfiles.get(path).unwrap_or(file)));
        }
        let so_far = Map::union(&[&runfiles, &Map::from_sorted(files)]);
        let parts: Vec<_> = [&so_far].into_iter().chain(&directories).collect();
        let all =
            Map::disjoint_union(&parts).map_err(|clash| stage::conflict(cx, &dirs, &clash))?;
        // Dependents see the paths as they were spelt, so the stage is only checked.
        let site = ValueSite {
            span: self.fields.definition.name_span(),
            role: ValueRole::Other("what is installed"),
        };
        CheckedStage::new(cx, &all, &site)?;
        Ok(Poll::Ready((TargetResult::of_stage(all), record)))
    }
}

fn only_file(result: &TargetResult, path: &str, span: Span) -> Result<Value> {
    let stage = if result.artifacts.is_empty() { &result.runfiles } else { &result.artifacts };
    match stage.entries() {
        [(_, artifact)] => Ok(artifact.clone()),
        entries => Err(error!("exactly one artifact can be installed as {}", quote(path))
            .label(span, format!("this has {}", quote_all(entries.iter().map(|(path, _)| &**path))))
            .help("use `dirs` to install all that a target has")),
    }
}
