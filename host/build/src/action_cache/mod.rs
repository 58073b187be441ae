//! Looks an action up in the action cache, or runs it: in this machine's sandbox or at an endpoint.
//!
//! A result that is made here is cached under its exact key and, if it may be found by its
//! [reads](crate::reads), under a strong key too. A hit by reads is never copied to the exact key,
//! so that key only ever leads to a run on those very inputs.

mod sharing;

use std::sync::Arc;

use anyhow::Result;
use belljar_base::key::KeyEncoder;
use belljar_graph::Action;
use belljar_store::{Hash, Object, Record, Table};

use crate::action_run::{ActionRun, RunConditions, RunError};
use crate::host_files::{HostFacts, HostQuery};
use crate::reads::{ReadCache, WeakKey};
use crate::remote::RemoteAction;
use crate::runner::Runner;
use crate::staging::StagedContent;

/// Returns the exact key of an action. It covers all that the action's process is given, and what
/// is taken from it.
pub fn action_key(action: &Action, inputs: &StagedContent) -> [u8; 32] {
    with_definition(KeyEncoder::untagged().list([inputs.object().hash.as_bytes()]), action).finish()
}

fn weak_key(action: &Action, confinement: &[u8]) -> WeakKey {
    let key = KeyEncoder::new("weak action key 1").field(confinement);
    WeakKey(with_definition(key, action).finish())
}

/// Adds all of an action but its inputs to a key.
fn with_definition(key: KeyEncoder, action: &Action) -> KeyEncoder {
    let key = key
        .list(&action.command)
        .list(&action.output_files)
        .list(&action.output_directories)
        .list(action.environment.iter().flat_map(|(name, value)| [name, value]))
        .list(action.execution_properties.iter().flat_map(|(name, value)| [name, value]))
        .list([&action.cwd]);
    action.setting.encoded().into_iter().fold(key, KeyEncoder::list)
}

pub struct ActionTask<'a>(Placement<'a>);

enum Placement<'a> {
    Cached(CachedTask<'a>),
    /// The action runs here, and the action cache is neither read nor written.
    Uncached(&'a Runner, &'a Action, StagedContent),
    Remote(&'a Runner, Box<RemoteAction<'a>>),
}

/// This is an action that runs here, unless this machine's cache has its result.
struct CachedTask<'a> {
    runner: &'a Runner,
    action: &'a Action,
    inputs: StagedContent,
    key: [u8; 32],
    reads: &'a ReadCache,
}

impl ActionTask<'_> {
    pub fn lookup(&self) -> Result<Option<ActionRun>> {
        match &self.0 {
            Placement::Cached(task) => task.lookup(),
            Placement::Uncached(..) => Ok(None),
            Placement::Remote(_, remote_action) => remote_action.lookup(),
        }
    }

    pub fn run(self) -> Result<ActionRun, RunError> {
        match self.0 {
            Placement::Cached(task) => task.execute_and_insert(),
            Placement::Uncached(runner, action, inputs) => {
                let (run, accesses) =
                    runner.execute_and_watch(action, inputs, RunConditions::of_build())?;
                Ok(ActionRun { input_accesses: accesses.unwrap_or_default(), ..run })
            }
            Placement::Remote(runner, remote_action) => {
                Ok(runner
                    .in_slot(&runner.settings().slots.remote, || remote_action.execute())??)
            }
        }
    }
}

impl Runner {
    /// Prepares an action. The action cache is used only if `reads` are given.
    pub(super) fn task<'a>(
        &'a self,
        action: &'a Action,
        inputs: StagedContent,
        reads: Option<&'a ReadCache>,
    ) -> Result<ActionTask<'a>, RunError> {
        let (remote, uses_cache) = (self.settings().remote.as_ref(), reads.is_some());
        let remote_action =
            remote.map(|it| it.remote_action(action, &inputs, self.timeout(action), uses_cache));
        Ok(ActionTask(match (remote_action.transpose()?.flatten(), reads) {
            (Some(remote_action), _) => Placement::Remote(self, remote_action.into()),
            (None, Some(reads)) if !action.no_cache => {
                let key = action_key(action, &inputs);
                Placement::Cached(CachedTask { runner: self, action, inputs, key, reads })
            }
            (None, _) => Placement::Uncached(self, action, inputs),
        }))
    }
}

impl CachedTask<'_> {
    fn lookup(&self) -> Result<Option<ActionRun>> {
        let cache = self.runner.cache();
        let local = cache.under_each_confinement(|confinement| {
            let Some(run) = self.lookup_locally(confinement)? else { return Ok(None) };
            self.offer(confinement, &run, || self.read_keys_of(confinement, &run))?;
            Ok(Some(run))
        })?;
        match (local, self.runner.remote_cache()) {
            (None, Some(remote)) => cache.under_each_confinement(|it| self.import(remote, it)),
            (local, _) => Ok(local),
        }
    }

    fn lookup_locally(&self, confinement: &[u8]) -> Result<Option<ActionRun>> {
        let Some(hit) = self.runner.cache().lookup_under(confinement, Table::Actions, &self.key)?
        else {
            return self.lookup_by_reads(confinement);
        };
        if !hit.was_young {
            // The second way to the result has to outlive the next garbage collection too.
            self.lookup_by_reads(confinement)?;
        }
        Ok(self.decode(hit.record, hit.facts))
    }

    fn lookup_by_reads(&self, confinement: &[u8]) -> Result<Option<ActionRun>> {
        let Some(weak) = self.weak_key(confinement) else { return Ok(None) };
        let cache = self.runner.cache();
        let found = self.reads.find(weak, &self.inputs, |strong| {
            cache.lookup_under(confinement, Table::Actions, strong)
        })?;
        let Some(hit) = found else { return Ok(None) };
        let facts = cache.host_files().keep(hit.facts.with_mark(HostQuery::MatchByReads))?;
        Ok(self.decode(hit.record, facts))
    }

    /// Executes the action, and caches its result if that is sound.
    fn execute_and_insert(self) -> Result<ActionRun, RunError> {
        let (cache, conditions) = (self.runner.cache(), RunConditions::of_build());
        let (mut run, accesses) =
            self.runner.execute_and_watch(self.action, self.inputs.clone(), conditions)?;
        let Some((outputs, facts)) = run.cacheable(self.action) else { return Ok(run) };
        let mut by_reads = None;
        if let Some(accesses) = accesses
            && let Some(weak) = self.weak_key(cache.confinement_in_force())
        {
            let (set, keys) = self.reads.insert(weak, &self.inputs, accesses)?;
            (run.read_set, by_reads) = (Some(set), Some(keys));
        }
        let keys = [&self.key].into_iter().chain(by_reads.as_ref().map(|keys| &keys.strong));
        let result = (encode(outputs, [run.stdout, run.stderr], run.read_set), facts);
        cache.insert(Table::Actions, keys.map(|key| (key, result.clone())))?;
        self.offer(cache.confinement_in_force(), &run, || by_reads)?;
        Ok(run)
    }

    /// Reads what [`encode`] has made.
    fn decode(&self, record: Record, facts: Arc<HostFacts>) -> Option<ActionRun> {
        let Record { mut objects, data } = record;
        let mut stream = |index| {
            if data.get(index) == Some(&1) { objects.pop() } else { Some(self.runner.no_output()) }
        };
        let (stderr, stdout) = (stream(1)?, stream(0)?);
        (objects.len() == self.action.outputs().count()).then(|| ActionRun {
            read_set: data.get(2..).and_then(Hash::from_bytes),
            ..ActionRun::cached(&objects, [stdout, stderr], Some(facts))
        })
    }

    /// Returns the weak key, if the action may be found by what it reads.
    fn weak_key(&self, confinement: &[u8]) -> Option<WeakKey> {
        (self.runner.settings().keys_by_reads() && self.reads.applies_to(self.action))
            .then(|| weak_key(self.action, confinement))
    }
}

/// Makes the record of a result. Its objects are the outputs, then what is not empty of stdout and
/// stderr. Its data has a byte for each of those two that says whether it is there, and then the
/// hash of any read set.
fn encode(mut objects: Vec<Object>, streams: [Object; 2], read_set: Option<Hash>) -> Record {
    objects.extend(streams.iter().filter(|stream| stream.size > 0));
    let mut data = Vec::from(streams.map(|stream| u8::from(stream.size > 0)));
    data.extend(read_set.iter().flat_map(Hash::as_bytes));
    Record { objects, data }
}

#[cfg(test)]
mod tests {
    use belljar_store::Kind;

    use super::*;

    /// Results that earlier releases have stored are found only while these keys stay the same.
    #[test]
    fn the_keys_are_pinned() {
        let action = Action {
            command: vec!["cc".into(), "a.c".into()],
            cwd: "src".into(),
            environment: vec![("PATH".into(), "/bin".into())],
            inputs: [].into(),
            output_files: vec!["a.o".into()],
            output_directories: vec!["logs".into()],
            may_fail: None,
            no_cache: false,
            timeout_scale: 1.0,
            execution_properties: vec![("os".into(), "linux".into())],
            setting: belljar_graph::Setting::Described,
        };
        let inputs = StagedContent::Stored(Object::of(Kind::Tree, b""));
        assert_eq!(
            hex::encode(action_key(&action, &inputs)),
            "a854f24d7faf087a0f35b2310bb84300eccb0d7123447f7aafa62fe986f68992"
        );
        assert_eq!(
            hex::encode(weak_key(&action, b"confinement").0),
            "26c3a19dfae01ad8803ad2dcefe7d32bea0a1dcfc02cdd55ac15b77e26a9ceae"
        );
    }
}
