//! The built-in rule `export`: its effective configuration is known beforehand, so its result
//! can come from the target-level cache, or from the serve endpoint.

use std::task::Poll;

use rustc_hash::FxHashSet;

use super::{
    AnalysedId, Continuation, DepKind, DepRequest, JobOutput, Polled, Suspended, TargetGraph,
    TargetJob, TargetRecord, export_codec,
};
use crate::context::EvalContext;
use crate::description::Definition;
use crate::error::{EvalError, Result, error, quote, quote_all};
use crate::host::{ExportKey, ExportName, Lookup};
use crate::value::{Map, QualifiedName, Str, Target, Value};

struct ExportTarget {
    query: CacheQuery,
    /// This is requested after a cache miss, and is `None` from then on.
    exported: Option<DepRequest>,
}

/// An export target whose targets file only the serve endpoint has.
struct AbsentExport {
    name: ExportName,
    /// The query starts once the serve endpoint has named the flexible variables.
    query: Option<CacheQuery>,
}

struct CacheQuery {
    /// The configuration is restricted to the flexible variables.
    configuration: Map,
    lookup: Option<Lookup>,
}

pub fn begin(
    cx: &mut EvalContext,
    job: &mut TargetJob,
    definition: &Definition,
) -> Result<Suspended> {
    let name = definition.require("target", "target")?;
    let target = Target::Named(definition.file.literal_name(cx, name)?);
    let configuration =
        job.configuration.restrict(&Map::set(definition.strings("flexible_config")?));
    let fixed = fixed_configuration(definition, &configuration)?;
    let exported = Some(DepRequest {
        target: cx.names.intern(target),
        edge: DepKind::Declared,
        configuration: Map::union(&[&configuration, &fixed]),
        transition: fixed,
        span: definition.file.focus(name),
    });
    let own_name = cx.names.export_name(definition.file.module, definition.name());
    let query = CacheQuery::start(cx, job, own_name, configuration);
    Ok(Box::new(ExportTarget { query, exported }))
}

pub fn begin_absent(cx: &EvalContext, job: &mut TargetJob, target: &QualifiedName) -> Suspended {
    let name = cx.names.export_name(target.module, &target.name);
    cx.host.start_variables(&name);
    job.is_waiting = true;
    Box::new(AbsentExport { name, query: None })
}

impl CacheQuery {
    fn start(
        cx: &EvalContext,
        job: &mut TargetJob,
        target: ExportName,
        configuration: Map,
    ) -> Self {
        let key = ExportKey { target, configuration: cx.json(&configuration.clone().into()) };
        let lookup = cx.host.start_lookup(&key);
        job.is_waiting = lookup.is_some_and(|lookup| cx.host.is_delegated(lookup));
        Self { configuration, lookup }
    }

    fn await_hit(&self, cx: &mut EvalContext) -> Result<Option<JobOutput>> {
        let hit = self.lookup.map(|lookup| cx.host.await_lookup(lookup)).transpose()?.flatten();
        hit.map(|hit| Ok((export_codec::decode(cx, hit)?, self.record()))).transpose()
    }

    fn record(&self) -> TargetRecord {
        TargetRecord {
            configuration: self.configuration.clone(),
            is_export: true,
            lookup: self.lookup,
            ..TargetRecord::default()
        }
    }
}

impl Continuation for AbsentExport {
    fn resume(&mut self, cx: &mut EvalContext, _: &TargetGraph, job: &mut TargetJob) -> Polled {
        if let Some(query) = &self.query {
            let missed = || EvalError::new("the serve endpoint does not have this absent target");
            return query.await_hit(cx)?.ok_or_else(missed).map(Poll::Ready);
        }
        let variables = cx.host.await_variables(&self.name)?.into_iter().map(Str::from);
        let configuration = job.configuration.restrict(&Map::set(variables));
        self.query = Some(CacheQuery::start(cx, job, self.name.clone(), configuration));
        Ok(Poll::Pending)
    }
}

fn fixed_configuration(definition: &Definition, flexible: &Map) -> Result<Map> {
    let members = definition.members("fixed_config")?;
    if let Some(both) = members.iter().find(|member| flexible.get(&member.key).is_some()) {
        return Err(error!("the variable {} is both fixed and flexible", quote(&both.key))
            .label(definition.file.span(both.key_span), "`flexible_config` has it too"));
    }
    Ok(members.iter().map(|member| (Str::from(&*member.key), Value::from(&member.value))).collect())
}

impl Continuation for ExportTarget {
    fn resume(&mut self, cx: &mut EvalContext, graph: &TargetGraph, job: &mut TargetJob) -> Polled {
        if let Some(exported) = self.exported.take() {
            let Some(hit) = self.query.await_hit(cx)? else {
                job.requests.push(exported);
                return Ok(Poll::Pending);
            };
            return Ok(Poll::Ready(hit));
        }
        let (span, exported) = (job.requests[0].span, graph.get(job.answers[0]));
        if let Some(TargetRecord { tainted, .. }) = exported.record.as_deref()
            && !tainted.is_empty()
        {
            return Err(EvalError::new("a tainted target cannot be exported").label(
                span,
                format!("tainted with {}", quote_all(tainted.keys().map(|taint| &**taint))),
            ));
        }
        if let Some((provider, value)) =
            exported.result.provides.entries().iter().find(|(_, value)| value.has_name())
        {
            return Err(EvalError::new("a target that provides target names cannot be exported")
                .label(span, format!("its provider {} is {}", quote(provider), cx.show(value))));
        }
        if let Some(lookup) = self.query.lookup
            && let Some(result) = export_codec::encode(cx, &exported.result)
        {
            cx.host.offer_export(lookup, &result, &nearest_lookups(graph, job.answers[0]));
        }
        Ok(Poll::Ready((exported.result.clone(), self.query.record())))
    }
}

/// Collects the look-ups of the eligible export targets nearest to `start`.
fn nearest_lookups(graph: &TargetGraph, start: AnalysedId) -> Vec<Lookup> {
    let (mut pending, mut seen, mut lookups) = (vec![start], FxHashSet::default(), Vec::new());
    while let Some(id) = pending.pop() {
        match graph.get(id).record.as_deref().filter(|_| seen.insert(id)) {
            Some(TargetRecord { lookup: Some(lookup), .. }) => lookups.push(*lookup),
            Some(record) => pending.extend(record.dependencies.iter().map(|(_, id)| *id)),
            None => {}
        }
    }
    lookups
}
